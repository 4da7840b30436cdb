"""Multi-atlas segmentation: the atlases' labels are carried onto an image and fused there.

Each atlas votes in each voxel with the weight c / (d + FLOOR)², where c follows the confidence of
its map, and d is the local mean of the squared difference between the two images' local contrast.
"""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.boxes import in_step, size_of, split, whole, within
from claire_mpi.io.images import Image, open_image
from claire_mpi.io.sources import Source, name_of
from claire_mpi.io.storage.folder import SCRATCH, ResultFolder
from claire_mpi.io.storage.output import PathLike
from claire_mpi.io.writers import write_image
from claire_mpi.kernels.library import Array
from claire_mpi.maps.confidence import Confidence
from claire_mpi.maps.inferred_geometry import state_spacing
from claire_mpi.maps.mistakes import looks_like_labels
from claire_mpi.maps.volumes import label_means, rounded, voxel_volume
from claire_mpi.operators.filters import gaussian
from claire_mpi.options import explicit
from claire_mpi.parallel.communicator import communicator
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.grid import Grid
from claire_mpi.progress import Progress
from claire_mpi.registration.method import PRESETS, Settings
from claire_mpi.registration.result import Result
from claire_mpi.text import counted, flag
from claire_mpi.workflows.farm import (
    fewest_ranks,
    input_files,
    register_quietly,
    require_fields,
    run_tasks,
)
from claire_mpi.workflows.members import MEMBER_FILES, saved_member, write_members
from claire_mpi.workflows.overview import Entry, write_csv
from claire_mpi.workflows.similarity import grid_of, local_contrast, read_covered, write_covered

LABELS, VOLUMES = "labels.nii.gz", "volumes.csv"
PATCH, FLOOR = 0.8, 0.3
"""The standard deviation of a patch in voxels, and the difference that still counts as none."""
CONTRADICTED = 0.25
"""The weight of a vote where its map is contradicted, against 1 where it is confirmed."""
VOTES_HELD = 2**22
"""The votes that a rank holds at a time, however many atlases and labels there are."""
FIELDS = 10
"""The arrays of the image's size that are alive while an atlas is weighed."""


def segment(
    image: Source,
    atlases: Sequence[tuple[Source, Source]],
    output: PathLike,
    *,
    comm: MPI.Comm | None = None,
    ranks_each: int | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Any,
) -> list[dict[str, Any]]:
    """Label `image` from `atlases`, each a pair of an image and its label map. Collective.

    Writes labels.nii.gz, volumes.csv and each atlas's registration, and returns the table's rows.
    `options` are those of `register`.
    """
    world, options = communicator(comm), explicit(Settings, PRESETS, **options)
    atlases = _pairs(atlases)
    inputs = [image, *(source for pair in atlases for source in pair), *input_files(options)]
    folder = ResultFolder(output, world, [VOLUMES, *MEMBER_FILES], inputs, overwrite, LABELS)
    target = open_image(image, world, "the image")
    if spacing := options.get("fixed_spacing"):
        state_spacing([target], spacing, flag("--fixed-spacing"))
    require_fields(world, target, FIELDS)
    grids = [(target.geometry, _checked(pair, target, world).geometry) for pair in atlases]
    if ranks_each is None:
        ranks_each = fewest_ranks(world, grids, options, FIELDS)

    with folder.staging() as stage:
        scratch = stage / SCRATCH
        votes = [
            (scratch / f"labels-{n}.nii", scratch / f"weights-{n}.nii") for n in range(len(atlases))
        ]

        def work(index: int, group: MPI.Comm) -> Entry:
            (scan, labels), name = atlases[index], name_of(image, "in memory")
            result = register_quietly(image, scan, comm=group, **options)
            result.apply(labels, votes[index][0], labels=True, interpolation="linear")
            _write_weights(result, scan, votes[index][1])
            entry = saved_member(result, stage, index, name, scan, warp=False)
            Progress(group, quiet).line(f"{entry.status:<8} {entry.folder}")
            return entry

        entries = run_tasks(world, len(atlases), work, scratch, ranks_each)
        grid = Grid(world, target.geometry.shape)
        labels, support = _fused(grid, votes)
        voxel, means = voxel_volume(target.geometry), label_means(world, [(labels, [support])])
        rows = [
            {"label": label, "voxels": int(count), "volume": rounded(count * voxel)}
            | {"confidence": round(fraction, 4)}
            for label, (count, fraction) in means.items()
        ]
        if not rows:
            raise InputError(f"{target.name}: gets no label but 0; do the atlases show the same?")
        write_image(stage / LABELS, grid, labels, target.geometry)
        on_root(world, lambda: write_csv(stage / VOLUMES, rows))
        write_members(stage, "segmentation", os.fspath(output), entries, world)
    Progress(world, quiet).line(f"{counted(len(rows), 'label')}: {Path(output) / LABELS}")
    return rows


def _pairs(atlases: Any) -> list[tuple[Source, Source]]:
    pairs = list(atlases) if isinstance(atlases, Iterable) else []
    if not pairs or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError("atlases must be a list of pairs, each an image and its label map")
    return pairs


def _checked(pair: tuple[Source, Source], target: Image, world: MPI.Comm) -> Image:
    """Refuse now what would fail after other atlases have been registered. Return the image."""
    scan, labels = (open_image(source, world, "an atlas") for source in pair)
    for image in target, scan, labels:
        image.require_one_frame()
        if image.geometry.ndim != target.geometry.ndim:
            raise InputError(f"{image.name}: is not {target.geometry.ndim}D, as {target.name} is")
    ids = labels.survey(world, labels=True)
    if ids.low == ids.high:
        raise InputError(f"{labels.name}: holds one label only")
    if looks_like_labels(scan, world, None) and not looks_like_labels(labels, world, None):
        raise InputError(f"{scan.name}: looks like a label map; name an atlas's image first")
    return scan


def _write_weights(result: Result, scan: Source, path: Path) -> None:
    """Write the weight of an atlas's vote in each voxel. It is 0 where the atlas does not reach."""
    target = result._pair().fixed
    grid = grid_of(result._comm, target.geometry)
    write_covered(result, scan, path)
    warped, inside = read_covered(path, grid)
    first, second = (local_contrast(grid, values, inside) for values in (target.read(grid), warped))
    if grid.dot(first, second) < 0:  # The contrast is inverted, as between T1 and T2.
        second = -second
    difference = gaussian(grid, (first - second) ** 2, PATCH / grid.cells, "edge")
    weights = inside / (difference + FLOOR) ** 2
    if confidence := Confidence.of(result._notes):
        weights *= CONTRADICTED + (1 - CONTRADICTED) * confidence.in_box(
            target.geometry, grid.slices
        )
    write_image(path, grid, weights, target.geometry)


def _fused(grid: Grid, votes: list[tuple[Path, Path]]) -> tuple[Array, Array]:
    """Return each voxel's label, and the fraction of the weight that voted for it."""
    comm = grid.comm
    files = [(open_image(ids, comm), open_image(weights, comm)) for ids, weights in votes]
    dtype = np.result_type(*(ids.dtype for ids, _ in files))
    labels, support = (
        np.zeros(grid.local_shape, np.int64 if dtype.kind == "f" else dtype),
        grid.zeros(),
    )
    boxes = split(grid.slices, max(VOTES_HELD // len(files), 1))
    for box in in_step(comm, boxes, whole([0] * grid.ndim)):
        ids = np.array([image.read_label_box(comm, box) for image, _ in files], labels.dtype)
        weights = np.array([image.read_box(comm, box) for _, image in files])
        if size_of(box):
            labels[within(box, grid.slices)], support[within(box, grid.slices)] = vote(ids, weights)
    return labels, support


def vote(ids: Array, weights: Array) -> tuple[Array, Array]:
    """Return the label with the most weight along the first axis, and its fraction of all."""
    winners, total = ids[0].copy(), weights.sum(axis=0)
    best, disputed = total.copy(), (ids != ids[0]).any(axis=0)
    ids, weights = ids[:, disputed], weights[:, disputed]
    scores = np.array([(weights * (ids == own)).sum(axis=0) for own in ids])
    winners[disputed] = np.take_along_axis(ids, scores.argmax(axis=0)[None], 0)[0]
    best[disputed] = scores.max(axis=0)
    return winners, best / np.maximum(total, 1e-30)
