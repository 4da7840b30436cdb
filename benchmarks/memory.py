"""The memory that `claire register --dry-run` predicts, against the peak of the real run.

    python -m benchmarks.memory DIR --size 128                  every preset, solver and precision
    python -m benchmarks.memory DIR --size 512 --case "-j 2"
    python -m benchmarks.memory DIR --pair FIXED MOVING --case "-j 8 --preset claire"

With --size the pair is a generated head, kept in DIR, and the map's error is shown too.
"""

import argparse
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np

from claire_mpi.io.headers import read_header
from claire_mpi.registration import phantom
from claire_mpi.registration.method import Settings
from claire_mpi.registration.resources.plan import MB, Plan

SIDE = 190.0
CLAIRE = "--preset claire --max-iterations 2"
CASES = [
    *(f"-j 1 --max-iterations 7 --preset {preset}" for preset in ("default", "fast", "accurate")),
    *(f"-j {ranks} --max-iterations 7" for ranks in (2, 6)),
    *(f"-j {ranks} {CLAIRE}" for ranks in (1, 2, 6)),
    *(
        f"-j 1 {CLAIRE} {flags}"
        for flags in (
            "--precision double",
            "--preconditioner spectral",
            "--preconditioner h0",
            "--krylov gmres",
            "--time-steps 12",
            "--solver lbfgs",
        )
    ),
    *(
        f"-j 1 --max-iterations 3 {flags}"
        for flags in (
            "--precision double",
            "--distance ssd",
            "--distance mi",
            "--model continuity",
            "--channel {fixed} {moving}",
            "--solver gauss-newton",
            "--solver newton",
            "--solver nonlinear-cg",
            "--solver gradient-descent",
            "--solver gogn",
        )
    ),
    *(f"-j 1 --max-iterations 12 --solver {solver}" for solver in ("ga-ngmres", "anderson")),
]


def generated_pair(folder, size):
    """Two files of size³ voxels, written plane by plane."""
    affine = nibabel.affines.from_matvec(np.eye(3) * SIDE / size, [-SIDE / 2] * 3)
    header = nibabel.Nifti1Image(np.broadcast_to(np.float32(0), [size] * 3), affine).header
    header.set_data_offset(352)
    axis = np.linspace(-SIDE / 2, SIDE / 2, size, endpoint=False, dtype=np.float32)
    paths = {
        folder / f"fixed-{size}.nii": phantom.true_map,
        folder / f"moving-{size}.nii": np.array,
    }
    for path, where in paths.items():
        if not path.exists():
            with open(folder / "draft", "wb") as file:
                header.write_to(file)
                for z in axis:
                    plane = np.broadcast_arrays(axis, axis[:, None], z)
                    file.write(phantom.head(where(np.stack(plane))).astype(np.float32))
            (folder / "draft").replace(path)
    return list(paths)


def map_error(result):
    """The mean distance from the true map in mm, at random points of the head."""
    points = np.random.default_rng(0).uniform(-80, 80, (3, 5000))
    points = points[:, phantom.radius(phantom.true_map(points)) < 1]
    given, moved = result / "points.csv", result / "moved.csv"
    np.savetxt(given, points.T, delimiter=",", header="x,y,z", comments="")
    claire("apply", result, given, "-o", moved, "--inverse", "-j", 1)
    found = np.loadtxt(moved, delimiter=",", skiprows=1).T
    return np.linalg.norm(found - phantom.true_map(points), axis=0).mean()


def claire(*words):
    command = [sys.executable, "-m", "claire_mpi", *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def compare(fixed, moving, output, flags):
    """The MB per rank predicted from the headers and from the cropped grid, and the summary."""
    words = "register", fixed, moving, "-o", output, *flags
    predicted = re.search(r"(\d+) MB per rank", claire(*words, "--dry-run"))[1]
    grid = re.findall(r"stage \d+: grid ([\d x]+)", claire(*words, "--overwrite"))[-1]
    summary = json.loads((output / "summary.json").read_text())
    geometries = (read_header(path).geometry for path in (fixed, moving))
    shape = tuple(int(n) for n in reversed(grid.split("x")))
    plan = Plan(*geometries, Settings(**summary["settings"]), shape)
    return (int(predicted), plan.memory(summary["ranks"]) / MB), summary


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.memory",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("folder", type=Path, metavar="DIR")
    images = parser.add_mutually_exclusive_group(required=True)
    images.add_argument("--size", type=int, metavar="N")
    images.add_argument("--pair", nargs=2, metavar=("FIXED", "MOVING"))
    parser.add_argument("--case", action="append", metavar="FLAGS", help="repeatable")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    fixed, moving = args.pair or generated_pair(args.folder, args.size)
    output = args.folder / "result"

    print("| flags | peak MB | dry run | with the grid known | mismatch | folds | map error |")
    print("| --- " * 7 + "|")
    for case in args.case or CASES:
        flags = [word.format(fixed=fixed, moving=moving) for word in shlex.split(case)]
        predicted, summary = compare(fixed, moving, output, flags)
        peak = summary["peak_mb_per_rank"]
        cells = [f"`{case}`", f"{peak:.0f}", *(f"{mb / peak - 1:+.0%}" for mb in predicted)]
        cells += [f"{summary['relative_mismatch']:.3f}", summary["folded_voxels"]]
        cells.append("" if args.pair else f"{map_error(output):.2f} mm")
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
