"""What follows from a velocity, in the original's units and signs. All is collective.

Each axis is 2π long. The map y has deformed(x) = template(y(x)), the displacement is x - y, and
the "deformation gradient" is F = (∇y)⁻¹, whose determinant is above 1 where the template expands.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from claire_mpi.cli.original.files import Files
from claire_mpi.kernels.library import Array
from claire_mpi.operators import differences
from claire_mpi.operators.fourier import fourier
from claire_mpi.parallel.grid import Grid
from claire_mpi.pde import maps
from claire_mpi.pde.characteristics import Characteristics

AXES = ("-x1", "-x2", "-x3")


class Flow:
    """The flow of a stored `velocity`, or with `sign` = -1 of its negative."""

    def __init__(self, grid: Grid, velocity: Array, steps: int, order: int, sign: int = 1) -> None:
        self.grid, self.velocity = grid, velocity
        self._spacing = grid.spacing.astype(grid.dtype).reshape(3, 1, 1, 1)
        self.characteristics = Characteristics(grid, velocity / self._spacing, steps, sign, order)

    def map(self) -> Array:
        return np.asarray(self.grid.displaced(self._moves) * self._spacing)

    def displacement(self) -> Array:
        return np.asarray(-self._moves * self._spacing)

    def inverse_displacement(self) -> Array:
        return np.asarray(-maps.displacement(self.characteristics.reversed()) * self._spacing)

    def differenced_determinant(self) -> Array:
        """det ∇y by differences of y. Unlike the transported one, it shows folds."""
        return differences.determinant(self.grid, self._moves)

    def determinant(self, power: int = 1) -> Array:
        """det F, from ∂J/∂t + v·∇J = J div v; or det ∇y, for the `power` -1."""
        with fourier(self.grid) as transform:
            parts = zip(self.velocity, transform.modes.waves, strict=True)
            divergence = sum(transform.filter(v, 1j * k) for v, k in parts)
        return np.asarray(self._grown(power * np.asarray(divergence)[None, None])[0, 0])

    def gradient(self) -> Array:
        """F, from ∂F/∂t + v·∇F = (∇v) F."""
        with fourier(self.grid) as transform:
            waves = transform.modes.waves
            rate = np.stack([transform.filter(self.velocity, 1j * k) for k in waves], axis=1)
        return self._grown(rate)

    @cached_property
    def _moves(self) -> Array:
        return maps.displacement(self.characteristics)

    def _grown(self, rate: Array) -> Array:
        """The matrix field with dF/dt = rate · F along the characteristics and F(0) = I, by RK2."""

        def times(a: Array, b: Array) -> Array:
            return np.asarray(np.einsum("ij...,jk...->ik...", a, b))

        dt, interpolate = self.characteristics.dt, self.characteristics.interpolate
        upstream = interpolate(rate)
        identity = np.eye(len(rate), dtype=rate.dtype).reshape(len(rate), -1, 1, 1, 1)
        state = factor = identity + dt / 2 * (upstream + rate + dt * times(rate, upstream))
        for _ in range(self.characteristics.steps - 1):
            state = times(factor, interpolate(state))
        return np.asarray(state)


class Output(NamedTuple):
    """Some files, and how to make their contents from the flow."""

    paths: list[str]
    make: Callable[[Flow], Iterable[Array]]
    metadata: str = ""
    dtypes: Sequence[np.dtype] | None = None

    def write(self, files: Files, flow: Flow) -> None:
        for n, (path, values) in enumerate(zip(self.paths, self.make(flow), strict=True)):
            files.write(path, values, self.dtypes[n] if self.dtypes else None)
            if self.metadata:
                low, high = flow.grid.min(values), flow.grid.max(values)
                files.flags.progress.line(f"{path}: {self.metadata}, from {low:.4g} to {high:.4g}")


def field_outputs(files: Files, direct: bool, inverse: bool) -> list[Output]:
    """The fields that both programs write; `direct` asks for det F and `inverse` for det ∇y.

    An inverse has the name of its counterpart, as in the original, unless both are asked for.
    """
    flags, outputs = files.flags, []

    def add(name: str, parts: Sequence[str], make: Callable[[Flow], Array], metadata: str) -> None:
        paths = [files.prefixed(name + part) for part in parts]
        shape = (len(parts), *files.grid.local_shape)
        outputs.append(Output(paths, lambda flow: make(flow).reshape(shape), metadata))

    def determinant(power: int) -> Callable[[Flow], Array]:
        if flags.get("detdefgradfromdeffield"):
            return lambda flow: flow.differenced_determinant() ** -power
        return lambda flow: flow.determinant(power)

    if flags.get("defmap"):
        add("deformation-map", AXES, Flow.map, "y")
    if both := flags.get("deffield", False):
        add("displacement-field", AXES, Flow.displacement, "x - y")
    if flags.get("invdeffield"):
        add("inv-" * both + "displacement-field", AXES, Flow.inverse_displacement, "x - inverse y")
    if direct := direct or ("detdefgradfromdeffield" in flags and not inverse):
        add("det-deformation-grad", [""], determinant(1), "1 / det grad y")
    if inverse:
        add("inv-" * direct + "det-deformation-grad", [""], determinant(-1), "det grad y")
    if flags.get("defgrad"):
        entries = [f"-x{i}{j}" for i, j in product("123", repeat=2)]
        add("deformation-grad", entries, Flow.gradient, "inverse grad y")
    return outputs
