"""From the headers of a run's images to their values and the solver's box. All is collective."""

from dataclasses import replace
from functools import partial

from mpi4py import MPI

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.resources import available_memory
from claire_mpi.progress import Progress
from claire_mpi.registration.affine.guidance import guided, read_landmarks
from claire_mpi.registration.checkpoint.policy import Checkpoints
from claire_mpi.registration.images.apertures import apertures
from claire_mpi.registration.images.domain import Domain, choose_domain
from claire_mpi.registration.images.pairs import Files, Pair, Side
from claire_mpi.registration.images.reading import coarsest_spacing, held_voxels
from claire_mpi.registration.method import Method
from claire_mpi.registration.resources.budget import MemoryBudget
from claire_mpi.registration.start import GivenStart
from claire_mpi.timing import timed

READING_FIELDS = 8
"""The copies of an image that are alive while it is made ready."""


class Loader:
    """Reads a pair, and refuses beforehand what cannot fit the memory."""

    def __init__(
        self,
        files: tuple[Files, Files],
        method: Method,
        comm: MPI.Intracomm,
        progress: Progress,
    ) -> None:
        self.files, self.method, self.comm, self.progress = files, method, comm, progress
        self.given = GivenStart.open(files, method, comm)
        self.landmarks = read_landmarks(self.files, method, comm)
        self.name, self.fixed = files[0].channels[0].name, files[0].channels[0].geometry
        free = not method.given & {"max_coarsening", "max_voxels"} and method.domain != "periodic"
        grids = self.fixed, files[1].channels[0].geometry
        self._budget = MemoryBudget(*grids, comm.size, available_memory(comm), free)
        self._coarsest = self._budget.fitted(method, partial(choose_domain, self.fixed))
        self._spacing = coarsest_spacing(self.fixed, self._coarsest)

    def pair(self, checkpoints: Checkpoints | None) -> Pair:
        """The images, which must be those of a run that is resumed."""
        self._budget.require(self.name, self._coarsest)
        if checkpoints is not None:
            self._spacing = checkpoints.kept("reading", self._spacing, before=0.0)
        pair = self._read()
        images = (image for side in self.files for image in side.all)
        for notice in (*(n for image in images for n in image.notices), *self.given.notices):
            self.progress.warn(notice)
        if checkpoints is not None:
            prints = {"fixed": pair.fixed.fingerprints, "moving": pair.moving.fingerprints}
            checkpoints.require_inputs(prints | self.given.fingerprints())
        return pair

    def domain(self, pair: Pair, affine: Array, method: Method) -> tuple[Pair, Domain]:
        """Return the box that the chosen method can afford, and the pair in voxels to match."""
        settings = self._budget.fitted(method, pair.domains(affine))
        pair = replace(pair, settings=settings)
        domain = pair.domain(affine)
        self._budget.require(self.name, settings, domain)
        spacing = min(domain.geometry.spacing)
        if spacing * 1.3 < self._spacing and self._held(spacing) > self._held(self._spacing):
            # The foreground is small, so the solver can afford more of its detail.
            real = pair.fixed.channels[0].values.itemsize
            if (
                READING_FIELDS * real * self._held(spacing)
                < self._budget.available * self.comm.size
            ):
                self._spacing = spacing
                pair = replace(self._read(), settings=settings)
        size = max(spacing, min(pair.fixed.channels[0].geometry.spacing))
        if settings.max_coarsening > self.method.max_coarsening or size > 1.3 * spacing:
            self.progress.warn(
                f"{self.name}: to fit the memory, it is registered in voxels of {size:.3g} mm,"
                f" {size / min(self.fixed.spacing):.2g} times its own; ranks on more nodes would"
                " keep finer detail"
            )
        return pair, domain

    @timed("preparation")
    def _read(self) -> Pair:
        fixed, moving = (
            Side.read(side.reduced(self.fixed, self._spacing), self.method, self.comm)
            for side in self.files
        )
        if "apertures" in self.method.adapt and self.method.rescale:
            views = apertures([fixed.channels[0], moving.channels[0]])
            fixed, moving = (
                side if view is None else side.within(view, self.method.clip)
                for side, view in zip((fixed, moving), views, strict=True)
            )
        pair = guided(Pair(fixed, moving, self.method), self.files, self.landmarks)
        return self.given.pulled(pair)

    def _held(self, spacing: float) -> int:
        images = (image for side in self.files for image in side.all)
        return sum(held_voxels(image.geometry, self.fixed, spacing) for image in images)
