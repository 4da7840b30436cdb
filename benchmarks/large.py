"""Time and memory on generated OME-Zarr stores that no rank could hold.

usage: python -m benchmarks.large apply [VOXELS ...]     by default 2e8 and 2e9
       python -m benchmarks.large register [VOXELS ...]  by default 1.3e8

The stores go to a temporary folder (TMPDIR), and take about 2 bytes a voxel together. The moving
one is the fixed one bent by two per cent and turned by ten degrees. `apply` uses a map that was
found at 64³. The error is the mean one of the warped image, in per cent of its range.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.common import ENVIRONMENT, ROOT
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.headers import read_header

RANKS, BRIGHTEST = 2, 4000


def pattern(n: int, box: tuple[slice, ...], bent: bool) -> np.ndarray:
    """Blobs of three sizes in a cube of side one, which fade towards its faces."""
    along = [(np.arange(part.start, part.stop) + 0.5) / n for part in box]
    along = [x + bent * 0.02 * np.sin(2 * np.pi * x) for x in along]
    total = np.float32(0)
    for waves, weight in (0, 0.4), (2.3, 0.35), (5.1, 0.25):
        z, y, x = (
            np.float32(np.sin(np.pi * x) ** 0.5 * np.cos(np.pi * waves * (x + axis) ** 1.3) ** 2)
            for axis, x in enumerate(along)
        )
        total = total + np.multiply.outer(BRIGHTEST * weight * np.outer(z, y), x)
    return total


def generate(path: str, n: int, bent: bool) -> None:
    from claire_mpi.io import writers
    from claire_mpi.io.content import Content
    from claire_mpi.parallel.communicator import communicator

    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("y", 10 * bent, degrees=True).as_matrix() / n
    affine[:3, 3] = -affine[:3, :3] @ np.full(3, (n - 1) / 2)
    geometry = Geometry((n,) * 3, LPS @ affine, unit=1e-3)
    made = Content(communicator(), geometry, np.dtype("u2"), lambda _, box: pattern(n, box, bent))
    writers.write(path, made)


def measured(*words: object) -> tuple[float, float]:
    """The seconds of a Python command, and the megabytes of its largest process."""
    began, command = time.perf_counter(), [sys.executable, "-m", *map(str, words)]
    process = subprocess.Popen(command, env=ENVIRONMENT, cwd=ROOT, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed")
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def pair(folder: Path, n: int, suffix: str = ".ome.zarr") -> list[Path]:
    paths = [folder / f"{side}{n}{suffix}" for side in ("fixed", "moving")]
    for bent, path in enumerate(paths):
        measured("benchmarks.large", "generate", path, n, bent)
    return paths


def error(path: Path, n: int) -> float:
    """In a slab through the middle."""
    box = (slice(n // 2, n // 2 + 4), *[slice(n // 8, n - n // 8)] * 2)
    found = read_header(path).voxels.read(0, box)
    return float(np.abs(found - pattern(n, box, False)).mean() / BRIGHTEST * 100)


def main(job: str, *counts: str) -> None:
    print(f"| Voxels | Seconds on {RANKS} ranks | MB per rank | Error, % |\n|" + " --- |" * 4)
    for count in counts or {"apply": ("2e8", "2e9"), "register": ("1.3e8",)}[job]:
        n = int(np.ceil(float(count) ** (1 / 3)))
        with tempfile.TemporaryDirectory() as name:
            folder, claire = Path(name), ("claire_mpi", "register")
            result, warped = folder / "result", folder / "warped.ome.zarr"
            if job == "register":
                figures = measured(*claire, *pair(folder, n), "-o", result, "-j", RANKS)
                warped = result / "warped.nii.gz"
            else:
                measured(*claire, *pair(folder, 64), "-o", result, "--no-report", "-j", 1)
                measured("benchmarks.large", "generate", moving := folder / "a.ome.zarr", n, 1)
                words = result, moving, "--output-spacing", 1 / n, "-o", warped, "-j", RANKS
                figures = measured("claire_mpi", "apply", *words)
            cells = f"{figures[0]:.1f} | {figures[1]:.0f} | {error(warped, n):.2f}"
            print(f"| {n}³ = {n**3:.3g} | {cells} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["generate"]:
        generate(sys.argv[2], int(sys.argv[3]), sys.argv[4] == "1")
    elif sys.argv[1:2] in (["apply"], ["register"]):
        main(*sys.argv[1:])
    else:
        sys.exit(__doc__)
