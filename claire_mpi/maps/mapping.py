"""A map between two images, and what can be moved or made with it."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from claire_mpi.errors import InputError
from claire_mpi.io import writers
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.images import Image, open_image
from claire_mpi.io.placement import place_like
from claire_mpi.io.points import read_points, write_points
from claire_mpi.io.sources import Source, is_path
from claire_mpi.io.storage.output import PathLike, check_output
from claire_mpi.io.voxels import reading
from claire_mpi.kernels.library import Array
from claire_mpi.maps import stored
from claire_mpi.maps.choices import INTERPOLATIONS, POINT_SUFFIXES, PRODUCTS, TABLE_SUFFIXES
from claire_mpi.maps.products import Products
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.warping import Sampler, Warp
from claire_mpi.parallel.communicator import communicator
from claire_mpi.parallel.failure import on_root
from claire_mpi.progress import Progress
from claire_mpi.text import counted, suggestion


class Map:
    """A map with the `notes` that are stored beside it. Every method is collective."""

    def __init__(self, transformation: Transformation, notes: dict[str, Any]) -> None:
        self._transformation, self._notes = transformation, notes
        self._fixed, self._moving = (Geometry.from_dict(notes[s]) for s in ("fixed", "moving"))
        self._grids = {"fixed": self._fixed, "moving": self._moving}
        self._comm = transformation.comm
        self._file: Path | None = None

    @classmethod
    def _load(cls, folder: PathLike, comm: MPI.Comm | None) -> Self:
        comm, path = communicator(comm), Path(folder)
        if on_root(comm, path.is_dir):
            path /= stored.RESULT
            if not on_root(comm, path.exists):
                raise InputError(
                    f"{folder}: holds no finished registration ({stored.RESULT} is missing)"
                )
        transformation, notes = stored.read_result(path, comm)
        with reading(path):
            names = "fixed", "moving", "files", "summary", "history"
            loaded = cls(transformation, {name: notes[name] for name in names})
        loaded._file = path
        return loaded

    @property
    def affine(self) -> Array:
        """The initial alignment: a 4 x 4 matrix from fixed to moving RAS millimetres."""
        return self._transformation.affine

    def apply(
        self,
        image: Source,
        output: PathLike | None = None,
        *,
        labels: bool = False,
        inverse: bool = False,
        interpolation: str | None = None,
        smoothing: float = 0.0,
        reference: Source | None = None,
        fill: float | None = None,
        modulate: bool = False,
        space: str = "ras",
    ) -> Any:
        """Carry an image, a series, a label map or a table of points from moving to fixed space.

        `inverse` goes the other way. The result lies on the grid of `reference`, by default the
        fixed (or moving) image's. `interpolation` is "linear" for images and "nearest" for
        `labels`; otherwise, or with `smoothing` (voxels), the label with the largest interpolated
        indicator wins. `fill` is the value beyond the image and in its NaN patches.
        `modulate` multiplies by the determinant, which preserves a density's mass.

        With `output` the result is written in parts and nothing is returned. Without, every rank
        gets all of it: an array for an array or for points, else a nibabel image.
        """
        if output is not None:
            check_output(output, self._comm, [image, reference, self._file])
        if is_path(image) and Path(image).suffix.lower() in POINT_SUFFIXES:
            return self._apply_to_table(image, output, inverse, space)
        interpolation = interpolation or ("nearest" if labels else "linear")
        _choose("interpolation", interpolation, INTERPOLATIONS)
        if not 0 <= smoothing <= 100 or (smoothing and not labels):
            raise InputError("smoothing is for labels, and must be 0 to 100 voxels")
        if labels and (modulate or fill is not None):
            raise InputError("modulate and fill are for images: labels keep their own ids")

        start, end = ("fixed", "moving") if inverse else ("moving", "fixed")
        source, here = self._open(image, start, "the image"), self._grids[end]
        if reference is not None:
            here = self._open(reference, end, "the reference").geometry
        if output is not None:
            writers.check_format(output, here)
        warp = Warp(self._transformation, here, inverse)
        sampler = Sampler.of(warp, source, interpolation)
        frames: Iterable[Array] = sampler.frames(source, fill)
        if labels:
            maps = (source.read_labels(sampler.grid, frame) for frame in range(source.frames))
            frames = map(partial(sampler.labels, smoothing=smoothing), maps)
        elif modulate:
            frames = map(warp.determinant().__mul__, frames)
        dtype = None if labels or modulate else _stored_type(source, output)

        moved = None
        if output is not None:
            writers.write_image(output, warp.grid, frames, here, dtype, source.time_step)
        elif isinstance(image, np.ndarray):
            moved = writers.to_array(warp.grid, frames, here, dtype)
        else:
            moved = writers.to_nibabel(warp.grid, frames, here, dtype, source.time_step)
        self._warn(source.notices)
        return moved

    def apply_points(
        self, points: ArrayLike, *, inverse: bool = False, space: str = "ras"
    ) -> Array:
        """Carry points (n, 3), or (n, 2) in 2D, from moving to fixed space, or back if `inverse`.

        `space` names their frame, "ras" or "lps". Every rank passes all the points.
        """
        _choose("space", space, ("ras", "lps"))
        try:
            given = np.array(points, float, ndmin=2)
        except (TypeError, ValueError):
            raise InputError("points must be rows of x, y, z, all of them numbers") from None
        if given.ndim != 2 or not self._fixed.itk_ndim <= given.shape[1] <= 3:
            raise InputError(f"points must be rows of x, y, z, not an array of {given.shape}")
        if not np.isfinite(given).all():
            raise InputError("points must be finite")
        signs = np.diag(LPS)[:3, None] if space == "lps" else 1.0
        world = np.vstack([given.T, np.zeros(len(given))])[:3] * signs
        mine = np.array_split(world, self._comm.size, axis=1)[self._comm.rank]
        # An image is pulled back by the map, so its points travel with the inverse.
        moved = np.hstack(self._comm.allgather(self._transformation.points(mine, not inverse)))
        return np.asarray((moved * signs).T[:, : given.shape[1]])

    def export(
        self,
        what: str,
        output: PathLike,
        *,
        fixed: Source | None = None,
        moving: Source | None = None,
    ) -> None:
        """Write "warp", "inverse-warp", "affine", "velocity", "jacobian", "log-jacobian",
        "deformation-gradient", "ravens", "residual" or "overlap".

        `fixed` and `moving` are the label maps for "overlap" and "ravens", or the images for
        "residual", which by default are the registered ones.
        """
        _choose("what", what, PRODUCTS)
        given = {"fixed": fixed, "moving": moving}
        if what == "residual":
            given = {s: self._notes["files"][s] if v is None else v for s, v in given.items()}
        check_output(output, self._comm, [*given.values(), self._file])

        used: list[Image] = []

        def opened(side: str) -> Image:
            if given[side] is None:
                kind = "image" if what == "residual" else "label map"
                raise InputError(f"{what} needs the {side} {kind}: pass --{side} FILE")
            used.append(self._open(given[side], side, f"the given {side} image"))
            return used[-1]

        images = partial(opened, "fixed"), partial(opened, "moving")
        products = Products(self._transformation, self._fixed, self._moving, *images)
        getattr(products, what.replace("-", "_"))(Path(output))
        self._warn(notice for image in used for notice in image.notices)

    def _apply_to_table(
        self, path: PathLike, output: PathLike | None, inverse: bool, space: str
    ) -> Array | None:
        _choose("space", space, ("ras", "lps"))
        if output is not None and Path(output).suffix.lower() not in TABLE_SUFFIXES:
            raise InputError(f"{output}: the name of a table must end in .csv, .tsv or .txt")
        table = on_root(self._comm, lambda: read_points(path, space, self._fixed.itk_ndim))
        side = "fixed" if inverse else "moving"
        if outside := np.count_nonzero(~self._grids[side].holds(table.points)):
            count = f"{outside} of {counted(len(table.rows), 'point')}"
            self._warn(
                [f"{path}: has {count} outside the {side} image; check --space and the unit"]
            )
        moved = self.apply_points(table.points.T, inverse=inverse)
        if output is None:
            return (moved * np.diag(LPS)[:3] if space == "lps" else moved)[:, : table.ndim]
        on_root(self._comm, lambda: write_points(output, table, moved.T))
        return None

    def _open(self, source: Source, side: str, name: str) -> Image:
        """An image in the space of the "fixed" or the "moving" one."""
        image = open_image(source, self._comm, name)
        if image.geometry.ndim != self._fixed.ndim:
            raise InputError(
                f"{image.name}: is {image.geometry.ndim}D, but the result is {self._fixed.ndim}D"
            )
        place_like(image, self._grids[side], f"the {side} image")
        return image

    def _warn(self, notices: Iterable[str]) -> None:
        for notice in notices:
            Progress(self._comm).warn(notice)


def load_map(folder: PathLike, comm: MPI.Comm | None = None) -> Map:
    """Read a map from a result's folder, or from its registration.h5 alone. Collective."""
    return Map._load(folder, comm)


def _stored_type(image: Image, output: PathLike | None) -> Any:
    """Pictures keep their integers; everything else is interpolated to reals."""
    named = output is not None and Path(output).suffix.lower() in writers.PICTURES
    return image.dtype if image.geometry.kind == "picture" or named else None


def _choose(name: str, value: str, choices: Iterable[str]) -> None:
    if value not in choices:
        hint = suggestion(str(value), list(choices))
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}{hint}")
