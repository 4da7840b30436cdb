"""Real data, whole-process timing, and scoring by SimpleITK, which shares no code with us."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import SimpleITK as sitk

ROOT = Path(__file__).parent.parent
# Taken before any MPI starts here, which would make a child process take itself for a rank.
ENVIRONMENT = dict(os.environ)


def data(*parts: str) -> Path:
    if "CLAIRE_DATA" not in os.environ:
        sys.exit("set CLAIRE_DATA to the folder of real images; see docs/benchmarks/README.md")
    return Path(os.environ["CLAIRE_DATA"], *parts)


def timed_process(*command: object) -> tuple[float, str]:
    """The seconds from a program's start to its exit, and what it printed."""
    began = time.perf_counter()
    done = subprocess.run(
        [str(word) for word in command],
        env=ENVIRONMENT,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=3600,
    )
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stdout}{done.stderr}")
    return time.perf_counter() - began, done.stdout


def register(fixed: Path, moving: Path, folder: Path, *flags: object, ranks: int = 2) -> dict:
    """Run `claire register`. Returns its summary, with the whole process's `wall` seconds."""
    words = ["register", fixed, moving, "-o", folder, "--overwrite", "-j", ranks, *flags]
    wall, _ = timed_process(sys.executable, "-m", "claire_mpi", *words)
    summary = json.loads((folder / "summary.json").read_text())
    return summary | {"wall": wall, "mb": summary["ranks"] * summary["peak_mb_per_rank"]}


def peer(name: str, fixed: Path, moving: Path, warp: Path) -> dict:
    """Run a peer under $PEERS_PYTHON (default: this Python). Returns `wall` seconds and `mb`."""
    python = os.environ.get("PEERS_PYTHON", sys.executable)
    wall, output = timed_process(python, "-m", "benchmarks.peers", name, fixed, moving, warp)
    return {"wall": wall, "mb": float(output.split()[-1])}


def read_warp(path: Path) -> tuple[sitk.Transform, np.ndarray]:
    """A field as a transform, and its determinant by central differences, in SimpleITK's order."""
    field = sitk.ReadImage(str(path), sitk.sitkVectorFloat64)
    ndim = field.GetDimension()
    to_world = np.reshape(field.GetDirection(), (ndim, ndim)) * field.GetSpacing()
    vectors = sitk.GetArrayViewFromImage(field).astype(np.float32)
    voxels = np.tensordot(np.linalg.inv(to_world).astype(np.float32), vectors, (1, ndim))
    rows = [np.gradient(component)[::-1] for component in voxels]
    for axis in range(ndim):
        rows[axis][axis][...] += 1
    if ndim == 2:
        (a, b), (c, d) = rows
        determinant = a * d - b * c
    else:
        (a, b, c), (d, e, f), (g, h, i) = rows
        determinant = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
    return sitk.DisplacementFieldTransform(field), determinant


def score(warp: Path, fixed: Path, fixed_labels: Path, moving_labels: Path) -> dict:
    """Mean Dice over NIREP's labels 1 to 32, the spread of log det within the brain, and folds."""
    transform, determinant = read_warp(warp)
    target = sitk.ReadImage(str(fixed_labels))
    source = sitk.ReadImage(str(moving_labels))
    moved = sitk.Resample(source, target, transform, sitk.sitkNearestNeighbor)
    a, b = (sitk.GetArrayFromImage(labels).astype(np.uint8).ravel() for labels in (target, moved))
    sizes = [np.bincount(labels, minlength=33)[1:33] for labels in (a, b, a[a == b])]
    image = sitk.GetArrayFromImage(sitk.ReadImage(str(fixed)))
    inside = determinant[image > 0.05 * image.max()]
    return {
        "dice": float(np.mean(2 * sizes[2] / (sizes[0] + sizes[1]))),
        "spread": float(np.log(np.maximum(inside, 1e-3)).std()),
        "folds": int(np.count_nonzero(determinant <= 0)),
    }


def nirep(resolution: str, subject: str) -> tuple[Path, Path, Path, Path]:
    """The fixed image, the moving one, and their labels."""
    names = ("na01", subject, "na01_seg", f"{subject}_seg")
    fixed, moving, *labels = (data("nirep", resolution, f"{name}.nii.gz") for name in names)
    return fixed, moving, labels[0], labels[1]
