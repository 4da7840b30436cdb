"""How well the verdict tells wrong results from right ones, over real pairs and spoilt ones.

usage: python -m benchmarks.trust RUNS.jsonl

Runs that the file lacks are made and added. Each pair of each set is registered in both directions
as it is, and twice spoilt. Labels or landmarks say whether a result is right. Even and odd pairs
are counted apart, so that thresholds can be fixed on one half and judged on the other.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

import claire_mpi
from benchmarks import anatomies
from benchmarks.common import data

SETS = ("abdomen", "heart", "hippocampus", "brain_slices", "histology")
FLAT = ("brain_slices", "histology")
SPOILS = ("another anatomy", "wrong start", "mirror", "no overlap")
VOXELS = 250_000
"""Larger images are averaged down to about this size, to keep the runs short."""


class Scan(NamedTuple):
    image: nib.Nifti1Image
    marks: np.ndarray
    """Labelled points (n, 4): RAS millimetres and a label, or landmarks with their row."""


def scan(path: Path) -> Scan:
    stem = path.with_name(path.name.split(".")[0])
    if path.suffix == ".jpg":
        values, affine = np.asarray(Image.open(path).convert("L"), np.float32).T, np.eye(4)
        table = np.loadtxt(f"{stem}.csv", delimiter=",", skiprows=1)
        marks = np.column_stack([table, np.zeros(len(table)), np.arange(len(table))])
    else:
        image, labels = nib.load(path), np.atleast_3d(nib.load(f"{stem}_seg.nii.gz").dataobj)
        values, affine, nodes = image.get_fdata(dtype=np.float32), image.affine, np.argwhere(labels)
        nodes = nodes[:: max(len(nodes) // 20_000, 1)]
        marks = np.column_stack([nib.affines.apply_affine(affine, nodes), labels[tuple(nodes.T)]])
    values = np.atleast_3d(values)
    while values.size > VOXELS:
        sizes = np.where(np.array(values.shape) > 1, nib.affines.voxel_sizes(affine), np.inf)
        steps = np.where(sizes < 1.5 * sizes.min(), 2, 1)
        values = ndimage.gaussian_filter(values, 0.7 * (steps - 1))
        values, affine = values[:: steps[0], :: steps[1], :: steps[2]], affine * [*steps, 1]
    return Scan(nib.Nifti1Image(values.squeeze(), affine), marks)


def pairs() -> Iterator[tuple[str, int, Path, Path]]:
    for name in SETS:
        for index, pair in enumerate(anatomies.pairs(name)):
            yield name, index, *pair
    for index, other in enumerate(("na02", "na03", "na10")):
        yield "nirep", index, *(data("nirep", "half", f"{n}.nii.gz") for n in ("na01", other))


def spoilt(kind: str, fixed: Scan, moving: Scan, stranger: Scan) -> tuple[Scan, dict[str, Any]]:
    """The moving scan and the options of a run that is unlikely to end well."""
    shape, affine = np.array([*moving.image.shape, 1][:3]), moving.image.affine
    center = nib.affines.apply_affine(affine, (shape - 1) / 2)
    own = np.array([*fixed.image.shape, 1][:3])
    start = np.eye(4)
    if kind == "another anatomy":
        scale = np.diag([*(shape / [*stranger.image.shape, 1][:3]), 1])
        return Scan(
            nib.Nifti1Image(np.asarray(stranger.image.dataobj), affine @ scale), moving.marks[:0]
        ), {}
    if kind == "mirror":
        # Front and back, or in a slice its second axis: no turn undoes it but by left and right.
        flip = np.diag([1.0, -1, 1, 1])
        flip[1, 3] = shape[1] - 1
        marks = moving.marks.copy()
        marks[:, :3] = nib.affines.apply_affine(affine @ flip @ np.linalg.inv(affine), marks[:, :3])
        return Scan(nib.Nifti1Image(np.asarray(moving.image.dataobj)[:, ::-1], affine), marks), {}
    if kind == "wrong start":
        axis = affine[:3, 2] / np.linalg.norm(affine[:3, 2])
        start[:3, :3] = Rotation.from_rotvec(np.radians(70) * axis).as_matrix()
    else:
        center = center + 0.7 * shape[0] * affine[:3, 0]
    start[:3, 3] = center - start[:3, :3] @ nib.affines.apply_affine(
        fixed.image.affine, (own - 1) / 2
    )
    return moving, {"initial": start}


def error(result: claire_mpi.Result, fixed: Scan, moving: Scan) -> float:
    """How far each label's centre, or each landmark, ends from its partner, over their spread."""
    shared = np.intersect1d(fixed.marks[:, 3], moving.marks[:, 3])
    if not len(shared):
        return np.inf
    moved = result.apply_points(fixed.marks[:, :3], inverse=True)
    gaps = [
        moved[fixed.marks[:, 3] == n].mean(0) - moving.marks[moving.marks[:, 3] == n, :3].mean(0)
        for n in shared
    ]
    spread = np.linalg.norm(moving.marks[:, :3].std(axis=0))
    return float(np.linalg.norm(gaps, axis=1).mean() / spread)


def runs() -> Iterator[tuple[dict[str, Any], Scan, Scan, dict[str, Any]]]:
    listed = list(pairs())
    for number, (name, index, *paths) in enumerate(listed):
        one, two = map(scan, paths)
        flat = name in FLAT
        others = [p for p in listed if p[0] != name and (p[0] in FLAT) == flat]
        for way, (fixed, moving) in enumerate(((one, two), (two, one))):
            about = {"set": name, "pair": index, "way": way}
            yield about | {"kind": "as it is"}, fixed, moving, {}
            kind = SPOILS[(number // 2 + 2 * way) % len(SPOILS)]
            stranger = scan(others[7 * number % len(others)][2]) if kind == SPOILS[0] else moving
            yield about | {"kind": kind}, fixed, *spoilt(kind, fixed, moving, stranger)


def measured(fixed: Scan, moving: Scan, options: dict[str, Any]) -> dict[str, Any]:
    try:
        result = claire_mpi.register(fixed.image, moving.image, quiet=True, **options)
    except claire_mpi.InputError as refusal:
        return {"error": np.inf, "trusted": False, "verdict": str(refusal)}
    kept = ("trusted", "verdict", "evidence", "motion", "stop_reason", "relative_gradient")
    return {"error": error(result, fixed, moving)} | {name: result.summary[name] for name in kept}


def is_wrong(run: dict[str, Any]) -> bool:
    """A 3D map cannot mirror, however near the labels' centres happen to end."""
    return run["error"] > 0.4 or (run["kind"] == "mirror" and run["set"] not in FLAT)


def main(path: Path) -> None:
    done = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    for number, (about, *run) in enumerate(runs()):
        if number >= len(done):
            done.append(about | measured(*run))
            with open(path, "a") as file:
                print(json.dumps(done[-1]), file=file)
    print("| pairs | wrong results | of them doubted | right results | of them doubted |")
    print("| --- | --- | --- | --- | --- |")
    for half, title in enumerate(("even", "odd")):
        cells = []
        for wrong in (True, False):
            own = [r for r in done if r["pair"] % 2 == half and is_wrong(r) == wrong]
            cells += [len(own), sum(not r["trusted"] for r in own)]
        print(f"| {title} | " + " | ".join(map(str, cells)) + " |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
