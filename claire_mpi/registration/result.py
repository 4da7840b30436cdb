"""A finished registration, with the methods that apply, inspect and save it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from html import escape
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from mpi4py import MPI

import claire_mpi
from claire_mpi.errors import ClaireError, InputError
from claire_mpi.io import toolkits, writers
from claire_mpi.io.geometry import LPS
from claire_mpi.io.images import Image, open_image
from claire_mpi.io.locations import located
from claire_mpi.io.sources import Source, is_path
from claire_mpi.io.storage.folder import ResultFolder
from claire_mpi.io.storage.output import PathLike
from claire_mpi.kernels.library import Array
from claire_mpi.maps import stored
from claire_mpi.maps.confidence import Confidence
from claire_mpi.maps.mapping import Map
from claire_mpi.maps.overlap import overlap_rows
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.warping import Warp, Warps
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.grid import Grid
from claire_mpi.parallel.threads import in_turn
from claire_mpi.registration.saving import FILES, Inputs, is_density, report_planes, write_folder
from claire_mpi.report.page import write_report
from claire_mpi.report.plot import plot

_SIDES = ("fixed", "moving")
_FRAME = '<iframe sandbox="allow-scripts" width="100%" height="720" srcdoc="{}"></iframe>'


class Result(Map):
    """The map that `register` found or `load` read. Every method is collective, pickling too.

    `summary` holds the figures of summary.json. Images are returned whole on every rank, and are
    of the kind that was registered: nibabel's for a path.
    """

    def __init__(
        self, transformation: Transformation, notes: dict[str, Any], inputs: Inputs | None = None
    ) -> None:
        super().__init__(transformation, notes)
        self.summary: dict[str, Any] = notes["summary"]
        self._inputs = inputs
        # The images that were given, the main pair first. The caller may change its folder.
        given = [] if inputs is None else inputs.sources
        self._sources = [located(source) if is_path(source) else source for source in given]

    def __repr__(self) -> str:
        return f"<claire_mpi.Result: {self.summary['verdict']}>"

    @wraps(Map.apply)
    def apply(self, image: Source, *arguments: Any, **keywords: Any) -> Any:
        moved, kind = super().apply(image, *arguments, **keywords), toolkits.kind_of(image)
        if moved is None or kind is None:
            return moved
        grids: tuple[Any, ...] = keywords.get("reference"), self._fixed, self._moving
        return toolkits.restored(moved, kind, (g.affine for g in grids if hasattr(g, "affine")))

    def warped(self, *, inverse: bool = False) -> Any:
        """Return the moving image on the fixed grid, or if `inverse` the reverse."""
        return self.apply(
            self._source(_SIDES[not inverse]), inverse=inverse, modulate=is_density(self._notes)
        )

    def field(self, *, inverse: bool = False) -> Any:
        """Return the displacement from each fixed voxel to its place in the moving image.

        An image holds ITK's vectors, in LPS mm. An array holds RAS ones along its last axis, which
        for a pair of arrays are in voxels along (i, j, k).
        """
        side = _SIDES[inverse]
        warp = Warp(self._transformation, self._grids[side], inverse)
        count = max(grid.itk_ndim for grid in self._grids.values())
        if warp.geometry.kind == "array":
            vectors = writers.to_array(warp.grid, warp.displacement[:count], warp.geometry)
            return vectors.reshape(*warp.geometry.file_shape, count)
        signs = np.diag(LPS).tolist()
        return self._image(side, warp.grid, [warp.displacement[a] * signs[a] for a in range(count)])

    def jacobian(self, *, without_affine: bool = False) -> Any:
        """Return the Jacobian determinant on the fixed grid: moving volume over fixed.

        `without_affine` leaves the affine part out, as ANTs does.
        """
        chain = self._transformation
        warp = Warp(chain.without_affine() if without_affine else chain, self._fixed)
        if self._fixed.kind == "array":
            return writers.to_array(warp.grid, [warp.determinant()], self._fixed)
        return self._image("fixed", warp.grid, [warp.determinant()])

    def confidence(self) -> Any:
        """Return how well the map is supported, on the fixed grid.

        It is 1 where an independent check confirms the map, 0 where that contradicts it, and 0.5
        where there is no way to tell.
        """
        grid = Grid(self._comm, self._fixed.shape)
        values = [Confidence.required(self._notes).in_box(self._fixed, grid.slices)]
        if self._fixed.kind == "array":
            return writers.to_array(grid, values, self._fixed)
        return self._image("fixed", grid, values)

    def overlap(self, fixed: Source, moving: Source) -> list[dict[str, Any]]:
        """Return Dice and error rates of two label maps: a row per label, and their union."""
        target = self._open(fixed, "fixed", "the fixed label map")
        source = self._open(moving, "moving", "the moving label map")
        rows = overlap_rows(self._transformation, target, source)
        self._warn([*target.notices, *source.notices])
        return rows

    def plot(self) -> Any:
        """Return a Matplotlib figure of the images before and after; None on other ranks than 0."""
        planes = report_planes(self._pair(), self._warps(), self._notes)
        deforms = bool(self._transformation.flows or self._transformation.fields)
        return plot(planes, self.summary["verdict"], deforms) if planes else None

    def save(
        self, folder: PathLike, *, overwrite: bool = False, report: bool = True, warp: bool = True
    ) -> None:
        """Write the result's files, all or none. A loaded result has no images to warp or show."""
        target = ResultFolder(folder, self._comm, FILES, self._sources, overwrite)
        inputs = self._pair() if self._sources else None
        write_folder(target, self._transformation, self._notes, inputs, report, self._warps(), warp)

    def _repr_html_(self) -> str | None:
        """Return the report, in a frame that isolates its style from the notebook's."""
        with suppress(ClaireError, OSError):
            if self._comm.size == 1:
                return _FRAME.format(escape(self._report()))
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the map in its stored form, which has a version."""
        with _scratch(self._comm) as path:
            stored.write_result(path, self._transformation, self._notes)
            return unpickled_result, (on_root(self._comm, path.read_bytes), self._sources)

    def _warps(self) -> Warps:
        return Warps(self._transformation, self._fixed)

    def _report(self) -> str:
        if self._file is not None and (saved := self._file.with_name("report.html")).exists():
            return saved.read_text("utf-8", "replace")
        pair = self._pair()
        planes = report_planes(pair, self._warps(), self._notes)
        with _scratch(self._comm) as path:
            names = pair.fixed.name, pair.moving.name
            write_report(path, planes, self.summary, self._notes["history"], names)
            return path.read_text("utf-8")

    def _source(self, side: str) -> Source:
        source = self._sources[_SIDES.index(side)] if self._sources else self._notes["files"][side]
        if source is None:
            raise InputError(f"this result does not hold its {side} image: give that to apply()")
        return source

    def _pair(self) -> Inputs:
        return self._inputs or Inputs(self._sources, *map(self._reopened, _SIDES))

    def _reopened(self, side: str) -> Image:
        image = open_image(self._source(side), self._comm, f"the {side} image")
        if image.geometry.shape != self._grids[side].shape:
            raise InputError(f"{image.name}: is no longer the image that was registered")
        image.geometry = self._grids[side]
        return image

    def _image(self, side: str, grid: Grid, components: list[Array]) -> Any:
        """Return values on one side's grid as the kind of image that the caller gave."""
        image = writers.to_nibabel(grid, components, self._grids[side])
        if len(components) > 1:
            image = type(image)(np.expand_dims(image.dataobj, 3), image.affine, image.header)
            image.header.set_intent("vector")
        pair = self._sources[:2][:: 1 if side == "fixed" else -1]
        if kind := next(filter(None, map(toolkits.kind_of, pair)), None):
            plain = toolkits.Kind(kind.toolkit, kind.ndim)
            return toolkits.restored(image, plain, [self._grids[side].affine])
        return image


def load(folder: PathLike, *, comm: MPI.Comm | None = None) -> Result:
    """Read a result from its folder, or from its registration.h5 alone. Collective."""
    return Result._load(folder, comm)


def unpickled_result(data: bytes, sources: list[Source], comm: MPI.Comm = MPI.COMM_SELF) -> Result:
    """Rebuild a pickled result. Pickles name this function, so it must not move."""

    with in_turn(comm), _scratch(comm) as path:
        on_root(comm, lambda: path.write_bytes(data))
        result = claire_mpi.load(path, comm=comm)  # which gives it the methods of a public result
    result._file, result._sources = None, sources
    return result


@contextmanager
def _scratch(comm: MPI.Comm) -> Iterator[Path]:
    """Yield a name for a file in rank 0's temporary folder. Collective."""
    with TemporaryDirectory(prefix="claire-", ignore_cleanup_errors=True) as folder:
        yield Path(comm.bcast(folder), "result")
        comm.Barrier()
