"""A map between two images, and what can be moved or made with it."""

import os
from collections.abc import Iterable
from dataclasses import replace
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
from claire_mpi.io.points import as_rows, check_name, read_points, write_points
from claire_mpi.io.sources import MOTION, Source, is_path, is_table
from claire_mpi.io.storage.output import PathLike, check_output
from claire_mpi.io.voxels import Stated, reading
from claire_mpi.kernels.library import Array
from claire_mpi.maps import stored
from claire_mpi.maps.choices import (
    COMPONENTS,
    INTERPOLATIONS,
    OF_THE_DEFORMATION,
    PRODUCTS,
)
from claire_mpi.maps.grids import as_itk_places, laid_over, resampled
from claire_mpi.maps.inferred_geometry import place
from claire_mpi.maps.meshes import Mesh, is_mesh, read_mesh
from claire_mpi.maps.mistakes import looks_like_labels, wrong_frame
from claire_mpi.maps.parts import Space, open_part, result_file
from claire_mpi.maps.products import ANTS_FILES, Products
from claire_mpi.maps.reorientation import kind_of, reorientation
from claire_mpi.maps.sampling import carried
from claire_mpi.maps.series import frame_by_frame, open_series, time_points
from claire_mpi.maps.transformation import Transformation
from claire_mpi.parallel.communicator import communicator
from claire_mpi.parallel.failure import on_root
from claire_mpi.progress import Progress
from claire_mpi.text import counted, flag, suggestion


class Map:
    """A map with the `notes` that are stored beside it. Every method is collective."""

    def __init__(self, transformation: Transformation, notes: dict[str, Any]) -> None:
        self._transformation, self._notes = transformation, notes
        self._fixed, self._moving = (Geometry.from_dict(notes[s]) for s in ("fixed", "moving"))
        self._grids = {"fixed": self._fixed, "moving": self._moving}
        self._spaces = {side: Space.of(notes, side) for side in self._grids}
        self._comm = transformation.comm
        self._file: Path | None = None

    @classmethod
    def _load(
        cls, folder: PathLike, comm: MPI.Comm | None, reference: Source | None = None
    ) -> Self:
        """A linear transform takes the grid of `reference`."""
        comm = communicator(comm)
        if series := open_series(folder, comm):
            verdict = (
                f"Check this result: {series.warnings[0]}." if series.warnings else "A series."
            )
            summary = {
                "trusted": not series.warnings,
                "verdict": verdict,
                "warnings": series.warnings,
            }
            loaded = cls(series.chain, series.notes(summary))
            loaded._file = Path(folder, MOTION)
            return loaded
        path = result_file(folder, comm)
        if path is None:
            part = open_part(folder, comm)
            if part.linear and reference is not None:
                grid = as_itk_places(open_image(reference, comm, "the reference").geometry)
                part = replace(part, fixed=Space(grid, itk=True))
            verdict = f"Read from {part.name}."
            summary = {"trusted": True, "verdict": verdict, "warnings": part.notices}
            loaded = cls(part.chain, part.completed().notes(summary))
            loaded._warn(part.notices)
        else:
            transformation, notes = stored.read_result(path, comm)
            with reading(path):
                names = "fixed", "moving", "files", "summary", "history"
                kept = {name: notes[name] for name in names}
                kept |= {name: notes[name] for name in ("frames", "confidence") if name in notes}
                # Results of the first release have only their verdict.
                summary = notes["summary"]
                summary.setdefault("trusted", not summary["verdict"].startswith("Check"))
                loaded = cls(transformation, kept | {"spaces": notes.get("spaces", {})})
        loaded._file = path or Path(folder)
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
        spacing: ArrayLike | None = None,
        output_spacing: ArrayLike | None = None,
        components: str | None = None,
    ) -> Any:
        """Carry an image, a label map, a table of points or a mesh from moving to fixed space.

        `inverse` goes the other way. The result lies on the grid of `reference`, by default the
        fixed (or moving) image's. By default images are interpolated linearly, and averaged
        onto coarser grids. `labels` are "nearest"; otherwise, or with `smoothing` (voxels), the
        label with the largest interpolated indicator wins. `fill` is the value beyond the image and
        in its NaN patches. `modulate` multiplies by the determinant, which preserves a mass.

        `spacing` states the image's voxel sizes in mm, and `output_spacing` those of the result.
        `components` names the kind of tensors or vectors that its frames hold, which are turned.

        With `output` the result is written in parts and nothing is returned. Without, every rank
        gets all of it: an array for an array or for points, else a nibabel image.
        """
        mesh = is_path(image) and on_root(self._comm, lambda: is_mesh(image))
        if output is not None:
            is_ours = partial(_is_moved_mesh, image, space) if mesh else None
            check_output(output, self._comm, [image, reference, self._file], is_ours)
        if is_table(image):
            return self._apply_to_table(image, output, inverse, space)
        if mesh:
            return self._apply_to_mesh(image, output, inverse, space)
        if components is not None:
            _choose("components", components, COMPONENTS)
        if interpolation:
            _choose("interpolation", interpolation, INTERPOLATIONS)
        elif components == "fsl-vectors":
            # The sign of a fibre's direction is arbitrary, so that neighbours would cancel.
            interpolation = "nearest"
        if not 0 <= smoothing <= 100 or (smoothing and not labels):
            raise InputError("smoothing is for labels, and must be 0 to 100 voxels")
        if labels and (modulate or fill is not None):
            raise InputError("modulate and fill are for images: labels keep their own ids")

        start, end = ("fixed", "moving") if inverse else ("moving", "fixed")
        source = self._opened(image, "the image")
        frames = self._frame_maps(source, inverse)
        view = self._from_the_frames() if frames else self
        place(source, view._spaces[start], f"the {start} image", spacing, flag("--spacing"))
        here, header = view._output_grid(end, reference, output_spacing)
        kind = "scalars" if labels else kind_of(source, components)
        reorient = reorientation(kind, source, here)
        if reorient is not None and (modulate or fill):
            raise InputError(f"{source.name}: modulate and fill are not for {kind}")
        fill = fill if reorient is None else 0.0
        if output is not None:
            writers.check_format(output, here)
        carry = partial(
            carried,
            image=source,
            geometry=here,
            inverse=inverse,
            labels=labels,
            interpolation=interpolation,
            smoothing=smoothing,
            fill=fill,
            modulate=modulate,
            reorient=reorient,
        )
        chain = self._transformation
        content = frame_by_frame(chain, frames, carry) if frames else carry(chain)
        moved, content = None, replace(content, geometry=header)
        if output is not None:
            writers.write(output, content)
        else:
            moved = (writers.as_array if isinstance(image, np.ndarray) else writers.as_nibabel)(
                content
            )
        blended = not (content.labels or modulate or interpolation == "nearest")
        if blended and looks_like_labels(source, self._comm, fill):
            source.note(
                "looks like a label map, and its ids are being mixed; if so, pass"
                f" {flag('--labels', True)}"
            )
        self._warn([*source.notices, *self._transformation.notices])
        return moved

    def apply_points(
        self, points: ArrayLike, *, inverse: bool = False, space: str = "ras"
    ) -> Array:
        """Carry points (n, 3), or (n, 2) in 2D, from moving to fixed space, or back if `inverse`.

        `space` names their frame, "ras" or "lps". Every rank passes all the points. Named columns
        are taken by their names; the result is always in the order x, y, z.
        """
        _choose("space", space, ("ras", "lps"))
        given = as_rows(points, space, "points")
        if given.ndim != 2 or not self._fixed.itk_ndim <= given.shape[1] <= 3:
            raise InputError(f"points must be rows of x, y, z, not an array of {given.shape}")
        if not np.isfinite(given).all():
            raise InputError("points must be finite")
        signs = np.diag(LPS)[:3, None] if space == "lps" else 1.0
        world = np.vstack([given.T, np.zeros(len(given))])[:3] * signs
        self._check_points(None, world, inverse, space)
        return np.asarray((self._moved(world, inverse) * signs).T[:, : given.shape[1]])

    def _moved(self, points: Array, inverse: bool) -> Array:
        """Carry RAS points (3, n), of which every rank has all."""
        mine = np.array_split(points, self._comm.size, axis=1)[self._comm.rank]
        # An image is pulled back by the map, so its points travel with the inverse.
        moved = np.hstack(self._comm.allgather(self._transformation.points(mine, not inverse)))
        self._warn(self._transformation.notices)
        return moved

    def export(
        self,
        what: str,
        output: PathLike,
        *,
        fixed: Source | None = None,
        moving: Source | None = None,
        without_affine: bool = False,
    ) -> None:
        """Write "warp", "inverse-warp", "affine", "velocity", "jacobian", "log-jacobian",
        "deformation-gradient", "confidence", "ravens", "residual", "overlap", "volumes" or "ants".

        `fixed` and `moving` are the label maps for "overlap", "volumes" and "ravens", or the images
        for "residual", which by default are the registered ones. `without_affine` leaves the affine
        part out of the warps and of their derivatives. For "ants", `output` is the files' prefix.
        """
        _choose("what", what, PRODUCTS)
        chain, there = self._transformation, self._moving
        if without_affine:
            if what not in OF_THE_DEFORMATION:
                raise InputError(
                    f"{flag('--without-affine')} is for {', '.join(OF_THE_DEFORMATION)}"
                )
            chain, there = chain.without_affine(), self._fixed
        if what == "inverse-warp" and not without_affine:
            self._output_grid("moving", None, None)
        given = {"fixed": fixed, "moving": moving}
        if what == "residual":
            given = {s: self._notes["files"][s] if v is None else v for s, v in given.items()}
        paths = [os.fspath(output) + end for end in (ANTS_FILES if what == "ants" else [""])]
        for path in paths:
            check_output(path, self._comm, [*given.values(), self._file])

        used: list[Image] = []

        def opened(side: str) -> Image:
            if given[side] is None:
                kind = "image" if what == "residual" else "label map"
                raise InputError(
                    f"{what} needs the {side} {kind}: pass {flag(f'--{side}', 'FILE')}"
                )
            used.append(self._open(given[side], side, f"the given {side} image"))
            return used[-1]

        images = partial(opened, "fixed"), partial(opened, "moving")
        products = Products(chain, self._fixed, there, *images, self._notes)
        getattr(products, what.replace("-", "_"))(*map(Path, paths))
        self._warn([*(notice for image in used for notice in image.notices), *chain.notices])

    def _frame_maps(self, image: Image, inverse: bool) -> list[Transformation]:
        """Return the map of each frame, if this map is that of a series and the image is one."""
        frames, times = self._notes.get("frames", {}).get("chains", []), time_points(image)
        if frames and times not in (1, len(frames)):
            raise InputError(f"{image.name}: has {times} frames, but the series had {len(frames)}")
        if frames and times == 1 and not inverse:
            image.note("is one image, and is taken to be aligned with the series' reference")
        if frames and os.path.basename(image.name) == "corrected.nii.gz" and not inverse:
            image.note("would be corrected for motion twice; give the original series")
        return frames if times > 1 else []

    def _from_the_frames(self) -> "Map":
        """Return this map with the grid of the series' frames at its moving end."""
        frames = self._notes["frames"]
        spaces = self._notes["spaces"] | {"moving": {"spacing": frames["spacing"]}}
        return Map(self._transformation, self._notes | {"moving": frames["grid"], "spaces": spaces})

    def _apply_to_table(
        self, path: PathLike, output: PathLike | None, inverse: bool, space: str
    ) -> Array | None:
        _choose("space", space, ("ras", "lps"))
        if output is not None:
            check_name(output)
        table = on_root(self._comm, lambda: read_points(path, space, self._fixed.itk_ndim))
        self._warn(table.notices)
        self._check_points(path, table.points, inverse, space)
        moved = self._moved(table.points, inverse).T
        if output is None:
            return (moved * np.diag(LPS)[:3] if space == "lps" else moved)[:, : table.ndim]
        on_root(self._comm, lambda: write_points(output, table, moved.T))
        return None

    def _apply_to_mesh(
        self, path: PathLike, output: PathLike | None, inverse: bool, space: str
    ) -> Array | None:
        _choose("space", space, ("ras", "lps"))
        meshes: list[Mesh] = []

        def read() -> tuple[Array, list[str]]:
            meshes.append(mesh := read_mesh(path, space))
            if output is not None:
                mesh.check_name(output)
            return mesh.vertices, [f"{path}: {notice}" for notice in mesh.notices]

        vertices, notices = on_root(self._comm, read)
        if np.linalg.det(self.affine) < 0:
            notices.append(f"{path}: the map is a reflection, which turns its faces inside out")
        self._warn(notices)
        self._check_points(path, vertices, inverse, space)
        moved = self._moved(vertices, inverse).T
        if output is None:
            return moved * np.diag(LPS)[:3] if space == "lps" else moved
        grid = self._grids["moving" if inverse else "fixed"]
        on_root(self._comm, lambda: meshes[0].save(output, moved.T, grid))
        return None

    def _check_points(
        self, path: PathLike | None, points: Array, inverse: bool, space: str
    ) -> None:
        side = "fixed" if inverse else "moving"
        if self._spaces[side].guessed:
            return
        outside = np.count_nonzero(~self._grids[side].holds(points))
        if warning := wrong_frame(points, self._grids[side], space, f"the {side} image"):
            self._warn([warning if path is None else f"{path}: {warning}"])
        elif outside and path is not None:
            count = f"{outside} of {counted(points.shape[1], 'point')}"
            self._warn(
                [
                    f"{path}: has {count} outside the {side} image; check {flag('--space')} and the"
                    " unit"
                ]
            )

    def _output_grid(
        self, side: str, reference: Source | None, spacing: Any
    ) -> tuple[Geometry, Geometry]:
        """Return the output's grid as it lies in the map's space, and as its header states it.

        They differ if the map was found on a thumbnail without voxel sizes.
        """
        grid, header, option = self._grids[side], None, flag("--output-spacing")
        if reference is None and self._spaces[side].guessed:
            self._warn([f"the map does not know the {side} image's grid, so one is guessed"])
        if reference is not None:
            image = self._opened(reference, "the reference")
            # The sizes are the reference's own if it states none.
            own, spacing = (spacing, None) if image.stated == Stated.NOTHING else (None, spacing)
            header = place(image, self._spaces[side], f"the {side} image", own, option)
            self._warn(image.notices)
            grid = image.geometry
        if spacing is not None and header is not None:
            scale, header = (
                np.divide(grid.spacing, header.spacing),
                resampled(header, spacing, option),
            )
            grid = laid_over(grid, header.shape, scale * header.spacing)
        elif spacing is not None:
            grid = resampled(grid, spacing, option)
        return grid, header or grid

    def _open(self, source: Source, side: str, name: str, spacing: Any = None) -> Image:
        """An image in the space of the "fixed" or the "moving" one."""
        image = self._opened(source, name)
        place(image, self._spaces[side], f"the {side} image", spacing, flag("--spacing"))
        return image

    def _opened(self, source: Source, name: str) -> Image:
        image = open_image(source, self._comm, name, self._fixed.ndim)
        if image.geometry.ndim != self._fixed.ndim:
            raise InputError(
                f"{image.name}: is {image.geometry.ndim}D, but the result is {self._fixed.ndim}D"
            )
        return image

    def _warn(self, notices: Iterable[str]) -> None:
        for notice in notices:
            Progress(self._comm).warn(notice)


def load_map(
    folder: PathLike, comm: MPI.Comm | None = None, reference: Source | None = None
) -> Map:
    """Read a result, a field, or a linear transform on the grid of `reference`. Collective."""
    return Map._load(folder, comm, reference)


def _is_moved_mesh(source: PathLike, space: str, path: Path) -> bool:
    """A mesh keeps the form of its input, so an earlier output shows by its number of vertices."""
    return read_mesh(path, space).vertices.shape == read_mesh(source, space).vertices.shape


def _choose(name: str, value: str, choices: Iterable[str]) -> None:
    if value not in choices:
        hint = suggestion(str(value), list(choices))
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}{hint}")
