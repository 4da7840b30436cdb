"""GOGN, nonlinear CG and L-BFGS on waveform inversion, with the steps of the paper's section 5.2.

    python -m benchmarks.waveform_paper

Every search starts from a change of 5% and takes the first decrease. The two rivals are
preconditioned by diag(H 1) + DᵀD, and the step of L-BFGS is smoothed afterwards. One rank only.
"""

import numpy as np
from scipy import sparse
from scipy.fft import dctn, idctn
from scipy.sparse.linalg import splu

from apps.waveform.inversion import Inversion
from benchmarks.waveform import BUDGET, COMM, LAYOUTS, SHARED, TRUTH, experiment
from claire_mpi.optimize.gogn import direction

NOISE, HISTORY = 0.1, 5
# The preconditioned rivals fit the noise unless the regularizer is stronger still.
REGULARIZERS = [*SHARED, (1000, 10)]


class Setting:
    """The problem in the model m, where `Inversion` has x = Dm in the cosine basis."""

    def __init__(self, case, length, strength):
        weight = strength * NOISE / length
        self.problem = Inversion(COMM, *experiment(*case), weight, length)
        n, spacing = len(TRUTH), self.problem.propagator.survey.spacing
        differences = sparse.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n))
        laplacian = sparse.kronsum(*[differences.T @ differences] * 2)
        self.d = weight * (sparse.identity(n * n) + (length / spacing) ** 2 * laplacian)
        self.start = self.problem.evaluate(self.problem.zeros())
        ones = self.to_x(np.ones(n * n))
        curvature = self.by_model(self.start.hessian_product(ones, False) - ones).clip(0)
        self.precondition = splu((sparse.diags(curvature) + self.d @ self.d).tocsc()).solve
        self.smooth = splu((self.d @ self.d).tocsc()).solve

    def to_x(self, model):
        return dctn((self.d @ model).reshape(TRUTH.shape), norm="ortho").ravel()

    def by_model(self, gradient):
        return self.d @ idctn(gradient.reshape(TRUTH.shape), norm="ortho").ravel()


def gogn(setting, point, gradients, steps):
    return setting.problem.model(direction(COMM, point.x, *point.terms())).ravel()


def nonlinear_cg(setting, point, gradients, steps):
    descent = -setting.precondition(gradients[-1])
    if not steps:
        return descent
    old = gradients[-2]
    beta = -descent @ (gradients[-1] - old) / (old @ setting.precondition(old))
    return descent + max(beta, 0) * steps[-1][0]


def lbfgs(setting, point, gradients, steps):
    pairs = zip(steps, np.diff(gradients, axis=0), strict=True)
    pairs = [(length * p, y) for (p, length), y in pairs if p @ y > 0][-HISTORY:]
    q, weights = -gradients[-1], []
    for s, y in reversed(pairs):
        weights.append(s @ q / (s @ y))
        q = q - weights[-1] * y
    q = setting.precondition(q)
    for s, y in pairs[-1:]:
        q *= s @ y / (y @ setting.precondition(y))
    for (s, y), weight in zip(pairs, reversed(weights), strict=True):
        q = q + (weight - y @ q / (s @ y)) * s
    return setting.smooth(q)


def model_error(setting, method):
    problem, point, gradients, steps = setting.problem, setting.start, [], []
    end = problem.pde_solves + BUDGET
    while problem.pde_solves < end:
        gradients.append(setting.by_model(point.gradient()))
        p = method(setting, point, gradients, steps)
        if p @ gradients[-1] >= 0:
            p = -setting.precondition(gradients[-1])
        length, slope = 0.05 / np.abs(p).max(), p @ gradients[-1]
        for attempt in range(10):
            trial = problem.evaluate(point.x + length * setting.to_x(p))
            if trial.value < point.value:
                break
            lowest = -slope * length / (2 * (trial.value - point.value - slope * length))
            length *= lowest if attempt < 5 and lowest > 0 else 0.5
        else:
            break
        point = trial
        steps.append((p, length))
    return np.linalg.norm(point.model - TRUTH) / np.linalg.norm(TRUTH)


def main():
    methods = gogn, nonlinear_cg, lbfgs
    print("The least model error over the regularizers\n")
    print("| layout | sources | gogn | nonlinear CG | L-BFGS |\n" + "| --- " * 5 + "|")
    for name, sources in LAYOUTS:
        settings = (Setting((name, sources, NOISE, 0), n, s) for s, n in REGULARIZERS)
        errors = np.min([[model_error(s, method) for method in methods] for s in settings], axis=0)
        print(
            f"| {name} | {sources} | " + " | ".join(f"{e:.3f}" for e in errors) + " |", flush=True
        )


if __name__ == "__main__":
    main()
