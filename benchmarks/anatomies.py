"""Overlap or landmark error on nine kinds of scan, and what each mechanism adds to it.

python -m benchmarks.anatomies             the default
python -m benchmarks.anatomies held-out    the same images, paired otherwise than in tuning
python -m benchmarks.anatomies ablation    variants of the default
python -m benchmarks.anatomies stability   the abdomens with a flipped axis, faint noise and 3 ranks
"""

import csv
import sys
import tempfile
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import SimpleITK as sitk

import claire_mpi
from benchmarks import common
from claire_mpi.registration.method import ADAPTATIONS

SETS: tuple[str, ...] = ("abdomen", "heart", "hippocampus", "brain_slices", "histology")
SETS += ("liver_breathing", "retina", "mouse_brain", "brain_cortex")
VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "`--distance lncc`": {"distance": "lncc"},
    "no `slices`": {"adapt": [name for name in ADAPTATIONS if name != "slices"]},
    "no `search`": {"adapt": [name for name in ADAPTATIONS if name != "search"]},
    "`--time-intervals 2`": {"time_intervals": 2},
    "`--symmetric`": {"symmetric": True},
}


def beside(image: Path, ending: str) -> Path:
    return image.with_name(image.name.split(".")[0] + ending)


def landmarks(image: Path) -> np.ndarray:
    """Return the points beside an image, in LPS."""
    (table,) = (p for p in (beside(image, ".csv"), beside(image, "_points.csv")) if p.exists())
    return np.loadtxt(table, delimiter=",", skiprows=1)


def scored(fixed: Path, moving: Path, options: dict[str, Any]) -> tuple[float, float, int, bool]:
    """Mean Dice or landmark error, the spread of log det, the folds, and whether it is trusted."""
    with tempfile.TemporaryDirectory() as folder:
        result = claire_mpi.register(fixed, moving, folder, report=False, quiet=True, **options)
        transform, determinant = common.read_warp(Path(folder, "warp.nii.gz"))
    if beside(fixed, ".csv").exists():
        here, there = landmarks(fixed), landmarks(moving)
        score = np.linalg.norm([transform.TransformPoint(p) for p in here] - there, axis=1).mean()
    else:
        target, source = (sitk.ReadImage(str(beside(p, "_seg.nii.gz"))) for p in (fixed, moving))
        moved = sitk.Resample(source, target, transform, sitk.sitkNearestNeighbor)
        a, b, present = map(sitk.GetArrayFromImage, (target, moved, source))
        masks = ((a == n, b == n) for n in np.intersect1d(a[a > 0], present))
        score = np.mean([2 * (one & two).sum() / (one.sum() + two.sum()) for one, two in masks])
    spread = np.log(determinant.clip(1e-3)).std()
    return score, spread, np.count_nonzero(determinant <= 0), result.summary["trusted"]


def pairs(name: str, held_out: bool = False) -> list[tuple[Path, Path]]:
    folder = common.data("anatomies", name)
    with open(folder / "pairs.csv") as file:
        rows = list(csv.DictReader(file))
    fixed, moving = ([folder / row[side] for row in rows] for side in ("fixed", "moving"))
    if held_out and name == "heart":  # a frame has no partner but its own
        fixed, moving = moving, fixed
    elif held_out and name == "histology":  # all rows share the fixed section
        fixed, moving = moving[:-1], moving[1:]
    elif held_out:
        moving = moving[2:] + moving[:2]
    return list(zip(fixed, moving, strict=True))


def table(name: str, options: dict[str, Any], held_out: bool = False) -> np.ndarray:
    return np.array([scored(*pair, options) for pair in pairs(name, held_out)])


def stability(fixed: Path, moving: Path) -> list[float]:
    """Return the Dice as it is, with a flipped axis, with noise of 1e-6, and on three ranks."""
    scores = [scored(fixed, moving, {})[0]]
    with tempfile.TemporaryDirectory() as folder:
        for variant in "flipped", "noisy":
            image = nib.load(fixed)
            values = image.get_fdata(dtype=np.float32)
            if variant == "noisy":
                values += 1e-6 * values.max() * np.random.default_rng(0).normal(size=values.shape)
            image = nib.Nifti1Image(values, image.affine)
            labels = nib.load(beside(fixed, "_seg.nii.gz"))
            for ending, own in (".nii", image), ("_seg.nii.gz", labels):
                order = [[0, -1 if variant == "flipped" else 1], [1, 1], [2, 1]]
                own.as_reoriented(order).to_filename(Path(folder, variant + ending))
            scores.append(scored(Path(folder, f"{variant}.nii"), moving, {})[0])
    return [*scores, scored(fixed, moving, {"ranks": 3})[0]]


if __name__ == "__main__":
    if sys.argv[1:] == ["stability"]:
        for pair in pairs("abdomen"):
            print(pair[0].name, np.round(stability(*pair), 3), flush=True)
    elif sys.argv[1:] == ["ablation"]:
        for title, options in VARIANTS.items():
            means = [f"{table(name, options)[:, 0].mean():.3f}" for name in SETS]
            print("|", " | ".join([title, *means]), "|", flush=True)
    else:
        for name in SETS:
            scores, spreads, folds, trusted = table(name, {}, sys.argv[1:] == ["held-out"]).T
            print(
                f"{name}: {scores.mean():.3f} {scores.round(2)}, sd log det {spreads.mean():.2f},"
                f" {folds.sum():.0f} folds, {trusted.sum():.0f} trusted",
                flush=True,
            )
