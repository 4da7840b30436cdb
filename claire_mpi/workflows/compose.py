"""One map from several."""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

from claire_mpi import __version__
from claire_mpi.errors import InputError
from claire_mpi.io.images import open_image
from claire_mpi.io.sources import Source
from claire_mpi.io.storage.folder import ResultFolder
from claire_mpi.io.storage.output import PathLike
from claire_mpi.maps.inferred_geometry import onto
from claire_mpi.maps.joining import joined
from claire_mpi.maps.parts import open_part
from claire_mpi.maps.series import open_series
from claire_mpi.maps.warping import Warps
from claire_mpi.parallel.communicator import communicator
from claire_mpi.progress import Progress
from claire_mpi.registration.result import Result
from claire_mpi.registration.saving import FILES, write_folder
from claire_mpi.text import counted, flag


def compose(
    *links: Any,
    output: PathLike | None = None,
    reference: Source | None = None,
    comm: MPI.Comm | None = None,
    overwrite: bool = False,
    warp: bool = True,
) -> Result:
    """Join maps in the order in which an image travels. Collective over `comm`.

    A link is a result or its folder, an ITK field, a linear transform's file or a 4 x 4 RAS matrix.
    The first may be a series' folder, and `apply` then moves each frame by its own map.
    "inverse:PATH" and ("inverse", link) turn one round. The map ends on the grid of `reference`,
    by default that of the last link. With `output` it is saved there, as `register` saves its own.
    """
    comm = communicator(comm)
    if not links:
        raise InputError("compose needs at least one transform")
    if output is None:
        return _joined(links, reference, comm)
    inputs = [link[-1] if isinstance(link, tuple) and link else link for link in links]
    with ResultFolder(output, comm, FILES, [*inputs, reference], overwrite) as folder:
        result = _joined(links, reference, comm)
        write_folder(
            folder, result._transformation, result._notes, None, False, result._warps(), warp
        )
    return result


def _joined(links: tuple[Any, ...], reference: Source | None, comm: MPI.Comm) -> Result:
    parts = [open_series(links[0], comm) or open_part(links[0], comm, "link 1")]
    parts += [open_part(link, comm, f"link {n}") for n, link in enumerate(links[1:], 2)]
    whole, progress = joined(parts), Progress(comm)
    notices = whole.notices
    if reference is not None:
        image = open_image(reference, comm, "the reference")
        whole = onto(whole, image)
        notices = notices + image.notices
    whole = replace(whole.completed(), frames=parts[0].frames)
    assert whole.fixed.grid is not None
    if whole.fixed.guessed:
        notices.append(
            f"{parts[-1].name}: does not say on which grid it ends; pass {flag('--reference')}"
        )

    low, high, folded = Warps(whole.chain, whole.fixed.grid, keep=0).determinants
    warnings = [*whole.warnings, *whole.chain.notices]
    if folded:
        warnings.append(f"the map folds at {counted(folded, 'voxel')}")
    for warning in (*notices, *warnings):
        progress.warn(warning)
    sound = f"Composed {counted(len(parts), 'transform')}"
    sound += ", and the map has no folds." if whole.chain.flows or whole.chain.fields else "."
    summary = {
        "links": [part.name for part in parts],
        "det_min": low,
        "det_max": high,
        "folded_voxels": folded,
        "trusted": not warnings,
        "verdict": f"Check this result: {'; '.join(warnings)}." if warnings else sound,
        "warnings": progress.warnings,
        "format_version": 1,
        "claire_mpi_version": __version__,
    }
    return Result(whole.chain, whole.notes(summary))
