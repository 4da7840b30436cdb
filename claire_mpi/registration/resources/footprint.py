"""Estimates the peak memory of the fullest rank, by counting the arrays that are alive together.

A dry run cannot know what the images will call for, and counts local correlation on one interval.
`python -m benchmarks.memory` compares these counts with real runs. Imports without MPI.
"""

from dataclasses import dataclass
from functools import cache
from math import ceil, prod
from pathlib import Path

from claire_mpi.optimize.settings import Settings as Driver
from claire_mpi.parallel.mesh import choose_mesh
from claire_mpi.registration.images import reading
from claire_mpi.registration.images.guides import MOST_LABEL_CHANNELS
from claire_mpi.registration.method import Method
from claire_mpi.registration.solve.schedule import Stage

MB = 2**20
LIBRARIES = 100 * MB
"""The memory of Python, NumPy, MPI, PETSc and HDF5 on each rank."""
SLACK = 1.1
"""A factor for fragmentation, as the heap cannot reuse every hole that a freed array leaves."""
MOVEMENT = 0.03
"""The fraction of an axis by which a map is assumed to move its points."""

_GHOST = 4
_DISTANCE_FIELDS = {"ssd": (0, 0), "ncc": (1, 2), "lncc": (0, 2), "mi": (0, 1), "mind": (0, 0)}
"""The fields that a distance derives from the fixed image, and that it keeps per evaluation."""
_OTHER_DISTANCE = 1, 2
"""A distance that is not listed is assumed to need as much as the largest that is."""

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Footprint:
    """The bytes that a run on `ranks` ranks holds in each of its phases."""

    fixed: Shape
    moving: Shape
    settings: Method
    ranks: int

    def peak(self, last: Stage | None) -> int:
        """Return the peak of a run whose finest stage is `last`, or for None a lower bound."""
        phases = [self._reading(), self._writing()]
        if last is not None:
            phases.append(self._sampling(last))
            if self.settings.transform == "deformable":
                phases.append(self._solving(last))
        return LIBRARIES + int(SLACK * max(phases))

    def _reading(self) -> float:
        """Count the images, and the copies that preparing one of them takes."""
        return self._images() + 3 * max(self._held(self.fixed), self._held(self.moving))

    def _sampling(self, last: Stage) -> float:
        return self._images() + (14 + 3 * self._channels) * self._field(last.shape)

    def _solving(self, last: Stage) -> float:
        settings, ndim, channels = self.settings, len(last.shape), self._channels
        by_map, steps = settings.transported == "map", settings.flow_steps
        sides, intervals = 1 + settings.symmetric, self._intervals
        flow = last.velocity_shape if by_map else last.shape
        image = self._field(last.shape)
        carried, padded = self._field(flow), self._field(flow, _GHOST)
        terms = list(settings.distance_weights)
        fields = [_DISTANCE_FIELDS.get(term, _OTHER_DISTANCE) for term in terms]
        derived, kept = map(sum, zip(*fields, strict=True))
        described = "mind" in terms
        compared = channels * (2 * ndim * described + (terms != ["mind"]))

        level = 2 + channels * (2 + derived + 2 * bool(last.sigma))
        level = (level + compared * (2 * described + sides * by_map)) * image + 4 * carried
        segments = intervals + settings.symmetric * (intervals % 2)
        path = segments * (ndim * carried + self._routes(flow, MOVEMENT / steps))
        steps = segments * ceil(steps / segments)
        states = ndim * steps if by_map else compared * (steps + segments)
        evaluation = intervals * ndim * carried + path + states * padded
        evaluation += sides * (compared * (1 + by_map * ndim) + channels * kept) * image
        adjoint = path + carried
        passing = ((1 if by_map else 2) * ndim + 1) * image + by_map * self._routes(
            last.shape, MOVEMENT
        )

        # A Hessian product holds about as much as a second evaluation.
        held = 1 + ("hessian_product" in settings.needs.methods)
        total = level + held * evaluation + adjoint + passing
        if settings.solver == "newton":
            total += 2 * (steps + 1) * padded
        if "hessian_product" in settings.needs.methods:
            coarse = self._field(tuple((n + 1) // 2 for n in last.shape), _GHOST // 2) / image
            total += {"two-level": coarse * total, "h0": 6 * carried}.get(
                settings.preconditioner, 0
            )
        return total + self._unknowns(last)

    def _unknowns(self, last: Stage) -> float:
        """Count the driver's vectors: PETSc's in its precision, and ours in the fields'."""
        settings, needs = self.settings, self.settings.needs
        past = 2 * getattr(Driver(**settings.driver), needs.keeps, 0)
        own, petsc = needs.vectors, needs.petsc_vectors
        own, petsc = (own, petsc + past) if petsc else (own + past, petsc)
        own += self._channels * ("terms" in needs.methods)
        # GMRES adds a vector or two with each step of its longest solve, taken here to be short.
        petsc += 10 * ("hessian_product" in needs.methods and "gmres" in settings.krylov)
        vector = self._intervals * len(last.shape) * self._field(last.velocity_shape)
        return vector * (own + petsc * _petsc_real() / self._real)

    def _writing(self) -> float:
        """Count the tiles that are kept, and the work on a file or on the report."""
        fixed, moving = (prod(shape) / self.ranks for shape in (self.fixed, self.moving))
        # A slab, the tile at hand, and its part of the moving image.
        file = 2 * min(fixed, 2**24) + 12 * min(fixed, 2**21) + 2.5 * min(moving, 3 * 2**21)
        # Both overviews, and the slices, which end on rank 0.
        slices = min(prod(self.fixed), 2**21)
        overviews = min(fixed + moving, 5e7 / self.ranks)
        report = overviews + slices * (10 + 8 / self.ranks)
        return self._real * (3.2 * min(fixed, 2**25) + max(file, report))

    def _images(self) -> float:
        sides = (self.fixed, self.settings.fixed_mask), (self.moving, self.settings.moving_mask)
        return sum(self._held(shape) * (self._channels + (m is not None)) for shape, m in sides)

    def _held(self, shape: Shape) -> float:
        """Count an image as it is read. A large one has about the solver's resolution."""
        settings, voxels = self.settings, prod(shape)
        if voxels <= reading.LARGE or settings.domain == "periodic":
            return self._field(shape)
        wanted = prod(self.fixed) / settings.max_coarsening ** len(shape)
        fraction = max(wanted, settings.max_voxels, reading.FEWEST) / voxels
        return self._field(shape) * (fraction if fraction < 1.5 ** -len(shape) else 1)

    def _routes(self, shape: Shape, movement: float) -> float:
        """Count the points that cross to another rank, with their coordinates and indices."""
        crossing = min(1, movement * sum(parts for parts in self._mesh(shape) if parts > 1))
        return crossing * self._field(shape) * (len(shape) + 8 / self._real)

    def _field(self, shape: Shape, ghost: int = 0) -> int:
        blocks = zip(shape, self._mesh(shape), strict=True)
        return self._real * prod(ceil(n / parts) + 2 * ghost for n, parts in blocks)

    def _mesh(self, shape: Shape) -> Shape:
        return choose_mesh(shape, self.ranks, self.settings.process_grid or None)

    @property
    def _channels(self) -> int:
        labels = MOST_LABEL_CHANNELS * bool(self.settings.match_labels)
        return 1 + len(self.settings.channel) + labels

    @property
    def _intervals(self) -> int:
        return self.settings.time_intervals or 1

    @property
    def _real(self) -> int:
        return 4 if self.settings.precision == "single" else 8


@cache
def _petsc_real() -> int:
    """Read the size of PETSc's reals from its header, as importing PETSc would start it."""
    try:
        import petsc4py

        config = petsc4py.get_config()
        folder = Path(config["PETSC_DIR"], config["PETSC_ARCH"].split(":")[0])
        return 4 if "PETSC_USE_REAL_SINGLE 1" in (folder / "include/petscconf.h").read_text() else 8
    except (ImportError, KeyError, OSError):
        return 8
