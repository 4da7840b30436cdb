"""Predicts a run's grids, stages and memory from the headers alone. Imports without MPI."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil, prod

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry, corners
from claire_mpi.io.sources import name_of
from claire_mpi.parallel import indices
from claire_mpi.parallel.mesh import choose_mesh
from claire_mpi.parallel.resources import require_memory
from claire_mpi.registration.images.domain import choose_domain
from claire_mpi.registration.method import Method, resolve
from claire_mpi.registration.method.options import TRANSFORMS
from claire_mpi.registration.resources.footprint import LIBRARIES, MB, Footprint
from claire_mpi.registration.solve.schedule import Stage, ladder
from claire_mpi.text import counted, flag, is_available, sides

VOXELS_PER_RANK = 100_000
"""With fewer, a rank would mostly wait for the others."""
FOREGROUND = 0.88
"""The fraction of each axis that the foreground is assumed to fill, as headers cannot show it."""
LOADED = LIBRARIES // 2
"""The least that a rank already holds when it asks how much memory is left."""


@dataclass(frozen=True)
class Plan:
    """The plan of a run. The solver's `shape` and `spacing` are estimated unless given."""

    fixed: Geometry
    moving: Geometry
    settings: Method
    shape: tuple[int, ...] | None = None
    spacing: tuple[float, ...] | None = None

    @property
    def stages(self) -> list[Stage]:
        guess = self._solver_grid(FOREGROUND)
        return ladder(self.shape or guess.shape, self.settings, self.spacing or guess.spacing)

    def useful_ranks(self) -> int:
        return max(1, prod(self.stages[-1].shape) // VOXELS_PER_RANK)

    def memory(self, ranks: int) -> int:
        """Return the peak of the fullest rank, in bytes."""
        return self._footprint(ranks).peak(self.stages[-1])

    def require_memory(self, name: str, ranks: int, available: int) -> None:
        """Refuse a run that cannot fit the bytes that each rank has left, or PETSc's indices.

        While the solver's grid is a guess, only what does not depend on it counts.
        """
        budget = available + LOADED
        if self._known and self._deforms:
            require_indices(name, self.stages[-1], self.settings)
        if self._footprint(ranks).peak(self.stages[-1] if self._known else None) > budget:
            require_memory(name, self.memory(ranks), budget, ranks, self._remedies(ranks, budget))

    def lines(self, ranks: int) -> list[str]:
        """Return the text of a dry run."""
        settings, stages, memory = self.settings, self.stages, self.memory(ranks)
        if prod(settings.process_grid) > ranks:
            option = flag("--process-grid", settings.process_grid)
            raise InputError(f"{option} needs more than {ranks} ranks")
        if self._known and self._deforms:
            require_indices("the fixed image", stages[-1], settings)
        start = name_of(settings.initial, "given")
        if not self._deforms and start in TRANSFORMS:
            start = "a search"
        solver = settings.solver if self._deforms else f"{settings.transform} fit"
        lines = [
            f"fixed image    {sides(self.fixed.shape[::-1])} voxels",
            f"moving image   {sides(self.moving.shape[::-1])} voxels",
            f"decomposition  {counted(ranks, 'rank')}: {self._blocks(self.fixed.shape, ranks)}",
            f"schedule       initial alignment: {start}; then {solver}",
        ]
        peak = f"memory         about {memory / MB:.0f} MB per rank at the peak"
        if not self._deforms:
            return [*lines, peak]
        for number, stage in enumerate(stages, 1):
            lines.append(f"  stage {number:<7}{stage}; {self._blocks(stage.shape, ranks)}")
        if settings.search_beta != "none":
            lines.append("               the last stage is repeated in the search for beta")
        lines.append(peak)
        if settings.domain != "periodic":
            full = self._at_most()
            most = full.memory(ranks)
            least = self._footprint(ranks).peak(None)
            lines.append(
                f"The stages' grids are cropped to the foreground, here taken as {FOREGROUND:.0%}"
                f" of each axis.\nWith none or all of the image in it, memory goes from"
                f" {least / MB:.0f} to {max(most, memory) / MB:.0f} MB."
            )
            if not _fits_indices(full.stages[-1], settings):
                lines.append(f"A large foreground would be refused: it needs {indices.WIDER}.")
        return lines

    @property
    def _deforms(self) -> bool:
        return self.settings.transform == "deformable"

    @property
    def _known(self) -> bool:
        return self.shape is not None or self.settings.domain == "periodic"

    def _at_most(self) -> "Plan":
        """Return the plan for a foreground that fills the image."""
        grid = self._solver_grid(1.0)
        return replace(self, shape=grid.shape, spacing=tuple(grid.spacing))

    def _solver_grid(self, foreground: float) -> Geometry:
        ends = [((1 - foreground) * n / 2, (1 + foreground) * n / 2) for n in self.fixed.shape]
        cropped = self.settings.regularizer != "incompressible"
        content = corners(self.fixed, ends) if cropped else None
        return choose_domain(self.fixed, self.settings, content).geometry

    def _footprint(self, ranks: int) -> Footprint:
        return Footprint(self.fixed.shape, self.moving.shape, self.settings, ranks)

    def _blocks(self, shape: tuple[int, ...], ranks: int) -> str:
        mesh = choose_mesh(shape, ranks, self.settings.process_grid or None)
        block = tuple(ceil(n / parts) for n, parts in zip(shape, mesh, strict=True))
        idle = ranks - prod(mesh)
        spare = f", {counted(idle, 'rank')} idle" if idle else ""
        return f"{sides(mesh[::-1])} blocks of {sides(block[::-1])}{spare}"

    def _remedies(self, ranks: int, budget: int) -> Iterator[str]:
        settings = self.settings
        free = replace(self, settings=replace(settings, process_grid=()))
        for count in (ceil(ranks * 2 ** (n / 2)) for n in range(1, 27)):
            if free.memory(count) <= budget:
                yield f"{counted(count, 'rank')} with as much memory each, on more nodes"
                break
        for count in (ranks >> n for n in range(1, ranks.bit_length())):
            if free.memory(count) * count <= budget * ranks:
                yield f"{counted(count, 'rank')} on the same nodes"
                break

        if not is_available("--preset"):
            return

        def fits(other: Method) -> bool:
            return Plan(self.fixed, self.moving, other)._at_most().memory(ranks) <= budget

        if settings.precision == "double" and fits(replace(settings, precision="single")):
            yield flag("--precision", "single")
        kept = {name: getattr(settings, name) for name in ("channel", "fixed_mask", "moving_mask")}
        for preset in ("default", "fast"):
            if fits(
                replace(
                    resolve(self.fixed.shape, preset=preset), precision=settings.precision, **kept
                )
            ):
                yield flag("--preset", preset)
                break
        for halvings in range(1, 13 if settings.domain != "periodic" else 0):
            voxels = float(f"{max(prod(self.stages[-1].shape) >> halvings, 1000):.1g}")
            if fits(replace(settings, max_voxels=voxels, max_coarsening=16.0)):
                yield f"{flag('--max-voxels', round(voxels))} {flag('--max-coarsening', 16)}"
                break


def unknowns(stage: Stage, settings: Method) -> int:
    """Count the real numbers in a velocity's Fourier series, which has no Nyquist modes."""
    *leading, last = ((n - 1) // 2 for n in stage.velocity_shape)
    components = len(stage.shape) * (settings.time_intervals or 1)
    return 2 * components * prod(2 * k + 1 for k in leading) * (last + 1)


def require_indices(name: str, last: Stage, settings: Method) -> None:
    if not _fits_indices(last, settings):
        remedies = [indices.WIDER]
        if is_available("--preset"):
            remedies += [flag("--solver", "lbfgs"), flag("--preset", "default")]
        raise InputError(
            f"{name}: the solver {settings.solver} would have {unknowns(last, settings):,}"
            " unknowns, more than the 32-bit indices of this PETSc can count on any number of"
            f" ranks. What would fit: {'; '.join(remedies)}"
        )


def _fits_indices(last: Stage, settings: Method) -> bool:
    return not settings.needs.petsc_vectors or indices.fit(unknowns(last, settings))
