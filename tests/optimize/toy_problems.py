"""Small least-squares problems, spread unevenly over the ranks, with dense serial references."""

import weakref

import numpy as np


class Spread:
    """A problem of `size` unknowns. On several ranks, rank 1 holds none of them."""

    def __init__(self, comm, size, dtype=np.float64):
        self.comm, self.size, self.dtype = comm, size, dtype
        shares = np.array([rank != 1 for rank in range(comm.size)])
        ends = np.concatenate([[0], np.cumsum(shares)]) * size // shares.sum()
        self.mine = slice(ends[comm.rank], ends[comm.rank + 1])

    def part(self, whole):
        return np.asarray(whole)[self.mine].astype(self.dtype)

    def whole(self, part):
        assert part.dtype == self.dtype
        return np.concatenate(self.comm.allgather(part)).astype(np.float64)

    def zeros(self):
        return self.part(np.zeros(self.size))


class Fit(Spread):
    """½|f(Ax) - b|² + ½|x|² with f(u) = u + bend · sin u. It records how it is used."""

    def __init__(self, comm, dtype=np.float64, bend=0.5, size=24, rows=18, terms=6, gain=1.0):
        super().__init__(comm, size, dtype)
        random = np.random.default_rng(0)
        self.a = gain * random.standard_normal((rows, size)) * np.geomspace(1, 0.1, size)
        self.b = random.standard_normal(rows)
        self.bend, self.term_count = bend, terms
        self.points, self.alive, self.most_alive = [], weakref.WeakSet(), 0
        self.gradients = self.products = 0
        self.evaluation_class = FitEvaluation

    def evaluate(self, x):
        evaluation = self.evaluation_class(self, self.whole(x))
        self.points.append(evaluation.x.tobytes())
        self.alive.add(evaluation)
        self.most_alive = max(self.most_alive, len(self.alive))
        return evaluation

    def residual(self, x):
        """Of the whole objective, regularizer included."""
        u = self.a @ x
        return np.concatenate([u + self.bend * np.sin(u) - self.b, x])


class FitEvaluation:
    def __init__(self, problem, x):
        self.problem, self.x = problem, x
        self.u = problem.a @ x
        self.residual = problem.residual(x)[: self.u.size]
        self.jacobian = (1 + problem.bend * np.cos(self.u))[:, None] * problem.a
        self.value = 0.5 * (self.residual @ self.residual + x @ x)

    def gradient(self):
        self.problem.gradients += 1
        return self.problem.part(self.jacobian.T @ self.residual + self.x)

    def hessian(self, exact):
        a, second = self.problem.a, -self.problem.bend * np.sin(self.u) * self.residual
        return np.eye(self.x.size) + self.jacobian.T @ self.jacobian + exact * (a.T * second) @ a

    def hessian_product(self, direction, exact):
        self.problem.products += 1
        return self.problem.part(self.hessian(exact) @ self.problem.whole(direction))

    def terms(self):
        groups = np.array_split(np.arange(self.u.size), self.problem.term_count)
        return (
            [0.5 * self.residual[rows] @ self.residual[rows] for rows in groups],
            [self.problem.part(self.jacobian[rows].T @ self.residual[rows]) for rows in groups],
        )


def history(problem, x0=None, **options):
    """The outcome of a run, and its iterates without their evaluations."""
    from dataclasses import replace

    from claire_mpi.optimize import minimize

    seen = []
    outcome = minimize(
        problem,
        problem.zeros() if x0 is None else x0,
        callback=lambda iterate: seen.append(replace(iterate, evaluation=None)),
        **options,
    )
    return outcome, seen
