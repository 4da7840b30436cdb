"""How well the confidence map and the verdict tell wrong results from right ones.

usage: python -m benchmarks.trust RUNS.jsonl

Runs that the file lacks are made and added. Each pair of each set is registered as it is, and twice
spoilt on purpose. Labels or landmarks say whether a result is right.
"""

import json
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from PIL import Image
from scipy import ndimage, stats
from scipy.spatial.transform import Rotation

import claire_mpi
from benchmarks import anatomies
from benchmarks.common import data
from claire_mpi.registration.quality.verdict import ALIKE, FEWEST_CONFIRMED

FLAT = ("brain_slices", "histology", "retina")
SPOILS = ("stiff", "missing part", "wrong start", "another anatomy", "missing part", "mirror")
VOXELS, CELLS = 300_000, {2: 200, 3: 64}
"""Larger images are averaged down to this size. Landmark errors are counted in so many cells."""
THRESHOLDS = list(product((1, 0.75, 1.25), (2.5, 1.5, 4), (0.11, 0.06, 0.08, 0.15, 0.2)))


class Scan(NamedTuple):
    image: nib.Nifti1Image
    labels: nib.Nifti1Image | None
    landmarks: np.ndarray | None


def scan(path: Path) -> Scan:
    labels = landmarks = None
    if path.suffix == ".jpg":
        values = np.asarray(Image.open(path).convert("L"), np.float32).T
        affine = np.diag([-1.0, -1, 1, 1])
    else:
        values, affine = nib.load(path).get_fdata(dtype=np.float32), nib.load(path).affine
    if anatomies.beside(path, "_seg.nii.gz").exists():
        labels = nib.load(anatomies.beside(path, "_seg.nii.gz"))
        labels = nib.Nifti1Image(np.atleast_3d(np.asarray(labels.dataobj)), labels.affine)
    else:
        table = anatomies.landmarks(path)
        landmarks = np.pad(table, ((0, 0), (0, 3 - table.shape[1]))) * (-1, -1, 1)
    values = np.atleast_3d(values)
    while np.count_nonzero(values) > VOXELS:
        sizes = np.where(np.array(values.shape) > 1, nib.affines.voxel_sizes(affine), np.inf)
        steps = np.where(sizes < 1.5 * sizes.min(), 2, 1)
        values = ndimage.gaussian_filter(values, 0.7 * (steps - 1), truncate=2)
        values, affine = values[:: steps[0], :: steps[1], :: steps[2]], affine * [*steps, 1]
    return Scan(nib.Nifti1Image(values.squeeze(), affine), labels, landmarks)


def pairs() -> Iterator[tuple[str, Path, Path]]:
    for name in anatomies.SETS:
        for pair in anatomies.pairs(name) + anatomies.pairs(name, True) * (name == "abdomen"):
            yield name, *pair
    for other in ("na02", "na03", "na10"):
        yield "nirep", *(data("nirep", "half", f"{name}.nii.gz") for name in ("na01", other))
    yield "lung", data("lung", "fixed.nii.gz"), data("lung", "moving.nii.gz")


def spoilt(kind: str, fixed: Scan, moving: Scan, stranger: Scan) -> tuple[Scan, dict[str, Any]]:
    """Return the moving scan and the options of a run that is unlikely to end well."""
    values, affine = np.atleast_3d(moving.image.dataobj), moving.image.affine
    shape = np.array(values.shape)
    if kind == "stiff":
        return moving, {"initial": "center", "beta": 0.3, "beta_div": 1e-2}
    if kind == "another anatomy":
        scale = np.diag([*(shape / [*stranger.image.shape, 1][:3]), 1])
        other = nib.Nifti1Image(np.asarray(stranger.image.dataobj), affine @ scale)
        return moving._replace(image=other), {}
    if kind == "missing part":
        profile = np.cumsum(abs(values - values[0, 0, 0]).sum(axis=(0, 2)))
        values = values.copy()
        values[:, np.searchsorted(profile, 0.65 * profile[-1]) :] = values[0, 0, 0]
        return moving._replace(image=nib.Nifti1Image(values.squeeze(), affine)), {}
    if kind == "mirror":
        flip = nib.affines.from_matvec(np.diag([1.0, -1, 1]), (0, shape[1] - 1, 0))
        mirror = affine @ flip @ np.linalg.inv(affine)
        image = nib.Nifti1Image(values[:, ::-1].squeeze(), affine)
        if moving.labels is None:
            return Scan(image, None, apply_affine(mirror, moving.landmarks)), {}
        labels = nib.Nifti1Image(np.asarray(moving.labels.dataobj), mirror @ moving.labels.affine)
        return Scan(image, labels, None), {}
    start, axis = np.eye(4), affine[:3, 2] / np.linalg.norm(affine[:3, 2])
    start[:3, :3] = Rotation.from_rotvec(np.radians(70) * axis).as_matrix()
    own = apply_affine(fixed.image.affine, (np.array([*fixed.image.shape, 1][:3]) - 1) / 2)
    start[:3, 3] = apply_affine(affine, (shape - 1) / 2) - start[:3, :3] @ own
    return moving, {"initial": start}


def read_at(image: nib.Nifti1Image, points: np.ndarray) -> np.ndarray:
    indices = apply_affine(np.linalg.inv(image.affine), points).T
    values = np.atleast_3d(image.dataobj)
    return ndimage.map_coordinates(values, indices, order=0, mode="grid-constant")


def parts(result: claire_mpi.Result, fixed: Scan, moving: Scan) -> list[tuple[float, np.ndarray]]:
    """Return each label's Dice or each landmark's error in cells, with its points."""
    if fixed.labels is None:
        sides = np.multiply(fixed.image.shape, fixed.image.header.get_zooms())
        cell = sides.prod() ** (1 / len(sides)) / CELLS[len(sides)]
        gaps = result.apply_points(fixed.landmarks, inverse=True) - moving.landmarks
        return list(zip(np.linalg.norm(gaps, axis=1) / cell, fixed.landmarks[:, None], strict=True))
    values = np.asarray(fixed.labels.dataobj)
    nodes = np.indices(values.shape).reshape(3, -1).T[:: values.size // 200_000 * 2 + 1]
    points, own = apply_affine(fixed.labels.affine, nodes), values[tuple(nodes.T)]
    carried = read_at(moving.labels, result.apply_points(points, inverse=True))
    masks = [(own == n, carried == n) for n in np.intersect1d(own[own > 0], moving.labels.dataobj)]
    return [(2 * (a & b).sum() / (a.sum() + b.sum()), points[a]) for a, b in masks]


def runs() -> Iterator[tuple[dict[str, Any], Scan, Scan, dict[str, Any]]]:
    listed = list(pairs())
    for number, (name, *paths) in enumerate(listed):
        fixed, moving = map(scan, paths)
        about = {"set": name, "pair": number, "labels": fixed.labels is not None}
        yield about | {"kind": "as it is"}, fixed, moving, {}
        others = [p for p in listed if p[0] != name and (p[0] in FLAT) == (name in FLAT)]
        for kind in (SPOILS[(2 * number + n + 3) % len(SPOILS)] for n in (0, 1)):
            stranger = moving
            if kind == "another anatomy":
                stranger = scan(others[7 * number % len(others)][2])
            yield about | {"kind": kind}, fixed, *spoilt(kind, fixed, moving, stranger)


def measured(fixed: Scan, moving: Scan, options: dict[str, Any]) -> dict[str, Any]:
    result = claire_mpi.register(fixed.image, moving.image, quiet=True, **options)
    confidence, found = result.confidence(), parts(result, fixed, moving)
    summary = result.summary
    return {name: summary[name] for name in ("trusted", "verdict", "confirmed", "contradicted")} | {
        "block_agreement": summary["evidence"]["block_agreement"],
        "region": (summary["worst_region"] or {"fraction": 0})["fraction"],
        "checking": summary["time"]["checking"] / summary["seconds"],
        "scores": [float(score) for score, _ in found],
        "confidences": [float(read_at(confidence, points).mean()) for _, points in found],
    }


def truth(run: dict[str, Any], plain: dict[str, Any]) -> str:
    """Judge a run against the same pair as it is. Some runs are neither right nor wrong."""
    own, usual = np.mean(run["scores"]), np.mean(plain["scores"])
    if run["kind"] == "another anatomy":
        return "wrong"
    if run["kind"] == "mirror" and run["set"] not in FLAT:
        return "wrong"  # A 3D map cannot mirror, however well the labels happen to overlap.
    if run["set"] == "abdomen" and own < 0.6:
        return "wrong"
    if run["labels"]:
        return "right" if own > 0.9 * usual else "wrong" if own < 0.75 * usual else "neither"
    return "right" if own < 1.5 * usual else "wrong" if own > max(2.5 * usual, 2) else "neither"


def area_under_curve(own: list[dict[str, Any]]) -> str:
    """For landmarks over two cells off, and for labels under Dice 0.6."""
    own = [run for run in own if run["kind"] != "another anatomy"]
    scores, confidences = (np.concatenate([r[k] for r in own]) for k in ("scores", "confidences"))
    bad = scores < 0.6 if own[0]["labels"] else scores > 2
    if bad.all() or not bad.any():
        return ""
    wins = stats.mannwhitneyu(confidences[~bad], confidences[bad]).statistic
    return f"{wins / bad.sum() / (~bad).sum():.2f}"


def flags(run: dict[str, Any], fewest: float, odds: float, region: float) -> bool:
    """Apply the verdict's rules on the confidence with other thresholds."""
    fewest *= FEWEST_CONFIRMED[2 if run["set"] in FLAT else 3]
    unconfirmed = run["confirmed"] < fewest and run["block_agreement"] < ALIKE
    outweighed = run["contradicted"] > max(run["confirmed"] / odds, region / 2)
    reasons = run["verdict"].split(";") if not run["trusted"] else []
    others = any("confirmed" not in reason and "not match" not in reason for reason in reasons)
    return bool(others or unconfirmed or outweighed or run["region"] > region)


def table(done: list[dict[str, Any]]) -> None:
    """Print the verdict as it is, and with its thresholds fitted to the other sets alone."""
    plain = {run["pair"]: run for run in done if run["kind"] == "as it is"}
    for run in done:
        run["truth"] = truth(run, plain[run["pair"]])
    names = [*dict.fromkeys(run["set"] for run in done)]
    for name in names:
        others = [run for run in done if run["set"] != name and run["truth"] != "neither"]
        errors = [sum(flags(r, *t) != (r["truth"] == "wrong") for r in others) for t in THRESHOLDS]
        for run in (run for run in done if run["set"] == name):
            run["left out"] = flags(run, *THRESHOLDS[np.argmin(errors)])
    print("| set | wrong: flagged | left out | right: flagged | left out | area under the curve |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name in [*names, "all"]:
        own, cells = [run for run in done if name in (run["set"], "all")], []
        for kind in "wrong", "right":
            some = [run for run in own if run["truth"] == kind]
            cells.append(f"{sum(not run['trusted'] for run in some)} of {len(some)}")
            cells.append(str(sum(run["left out"] for run in some)))
        print(
            f"| {name} | {' | '.join(cells)} | {'' if name == 'all' else area_under_curve(own)} |"
        )


def main(path: Path) -> None:
    done = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    for number, (about, *run) in enumerate(runs()):
        if number >= len(done):
            done.append(about | measured(*run))
            with open(path, "a") as file:
                print(json.dumps(done[-1]), file=file)
    table(done)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
