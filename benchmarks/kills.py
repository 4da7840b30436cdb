"""Kill a rank at random moments, and see what the run leaves and whether it goes on.

    python -m benchmarks.kills WORK --kills 100

A moment is the n-th time that a rank reads the clock, as it does round every kernel and exchange,
or the n-th time that it writes, syncs, renames or removes a file. Half of the runs are to
replace an older result. After each kill the folder is checked, and `--resume` must finish the job.
"""

import argparse
import io
import json
import os
import random
import shutil
import signal
import subprocess
import sys
from collections import Counter
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np

from claire_mpi import timing
from claire_mpi.cli.launch import launcher
from claire_mpi.parallel.stack import assigned_rank

VOXEL = 5.5
OPTIONS = {"initial": "none", "max_iterations": 4, "checkpoint_interval": 0}
FILES = {"registration.h5", "summary.json", "warp.nii.gz", "warped.nii.gz"}
CALLS = {
    "computing": [(timing, "perf_counter")],
    "writing": [(os, name) for name in ("pwrite", "fsync", "replace", "rename", "unlink", "rmdir")],
}


def write_pair(folder):
    """The smallest heads whose files are large enough for several ranks to write."""
    import nibabel

    from claire_mpi.registration import phantom

    shape = np.array([30, 36, 28])
    affine = nibabel.affines.from_matvec(VOXEL * np.eye(3), -VOXEL * (shape - 1) / 2)
    points = nibabel.affines.apply_affine(affine, np.indices(shape).T).T
    paths = folder / "fixed.nii", folder / "moving.nii"
    for path, nodes in zip(paths, (phantom.true_map(points), points), strict=True):
        nibabel.Nifti1Image(phantom.head(nodes).astype(np.float32), affine).to_filename(path)
    return paths


def be_a_rank(plan, words):
    """Run `claire`, die at the planned moment, and otherwise note how many moments there were."""
    from claire_mpi.cli.main import main

    rank, counts = assigned_rank()[0], Counter()

    def counted(kind, function):
        def call(*arguments, **keywords):
            counts[kind] += 1
            if plan["moment"] == [rank, kind, counts[kind]]:
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*arguments, **keywords)

        return call

    for kind, calls in CALLS.items():
        for module, name in calls:
            setattr(module, name, counted(kind, getattr(module, name)))
    status = main(words)
    Path(plan["work"], f"counts-{rank}.json").write_text(json.dumps(counts))
    return status


def contents(folder):
    """The warp, and the warped image as written and as the stored map gives it. All must load."""
    import nibabel

    import claire_mpi

    json.loads((folder / "summary.json").read_text())
    files = (nibabel.load(folder / name) for name in ("warp.nii.gz", "warped.nii.gz"))
    again = claire_mpi.load(folder).apply(folder.parent / "moving.nii")
    return [image.get_fdata() for image in (*files, again)]


def same(found, expected):
    pairs = zip(found, expected, strict=True)
    return all(np.linalg.norm(a - b) <= 0.01 * np.linalg.norm(b) for a, b in pairs)


def measure(work, kills, ranks, seed):
    """Count what the killed runs left, by what they were doing. A fault raises."""
    plain = os.environ | launcher.one_node_settings(ranks)
    os.environ.update(launcher.one_node_settings(1))
    from claire_mpi import register

    work.mkdir(parents=True, exist_ok=True)
    (fixed, moving), out, old = write_pair(work), work / "out", work / "old"
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in OPTIONS.items()]

    def start(moment, replacing):
        shutil.rmtree(out, ignore_errors=True)
        if replacing:
            shutil.copytree(old, out)
        plan = json.dumps({"work": str(work), "moment": moment})
        command = [launcher.find_mpiexec(), "-n", ranks, sys.executable, "-m", __spec__.name]
        command += ["--rank", plan, "register", fixed, moving, "-o", out, "--no-report", *flags]
        command += ["--overwrite"] * replacing
        return subprocess.run([*map(str, command)], env=plain, capture_output=True, timeout=300)

    register(moving, fixed, old, overwrite=True, report=False, quiet=True, **OPTIONS)
    if (done := start(None, True)).returncode:
        raise RuntimeError(done.stderr.decode(errors="replace"))
    results = {"the old result": contents(old), "the new result": contents(out)}
    counts = [json.loads((work / f"counts-{rank}.json").read_text()) for rank in range(ranks)]
    draw, tally = random.Random(seed), Counter()
    while (number := tally.total()) < kills:
        kind, replacing = list(CALLS)[number % 2], number % 4 > 1
        (rank,) = draw.choices(range(ranks), [count[kind] for count in counts])
        moment = [rank, kind, draw.randint(1, counts[rank][kind])]
        # Checkpoints go by the time, so a run may have fewer moments than the first had.
        if (done := start(moment, replacing)).returncode == 0:
            continue
        if done.returncode not in (signal.SIGKILL, 128 + signal.SIGKILL):
            raise RuntimeError(f"{moment}: {done.stderr.decode(errors='replace')}")
        left = ["a checkpoint"] * (out / "checkpoint.h5").exists()
        if (out / "summary.json").exists():
            found = contents(out)
            if not (whole := [name for name, result in results.items() if same(found, result)]):
                raise RuntimeError(f"{moment}: {out} looks whole, and is not")
            left += whole
        how = {"resume": True, "overwrite": replacing, "report": False, "quiet": True}
        register(fixed, moving, out, **how, **OPTIONS)
        if set(os.listdir(out)) != FILES or not same(contents(out), results["the new result"]):
            raise RuntimeError(f"{moment}: {out} is wrong after --resume")
        tally[kind, " and ".join(left) or "neither a checkpoint nor a summary"] += 1
        print(f"{number + 1}: rank {rank}, {kind}, left {left}", file=sys.__stderr__, flush=True)
    return tally


def main():
    if sys.argv[1:2] == ["--rank"]:
        return be_a_rank(json.loads(sys.argv[2]), sys.argv[3:])
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.kills",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("work", type=Path, help="a folder for the images and the runs")
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with redirect_stderr(io.StringIO()):  # Each of the short runs warns that it was cut short.
        tally = measure(args.work, args.kills, args.ranks, args.seed)
    print("| the folder held |", " | ".join(f"killed while {kind}" for kind in CALLS), "|")
    print("| --- | --- | --- |")
    for left in sorted({left for _, left in tally}):
        print(f"| {left} |", " | ".join(str(tally[kind, left]) for kind in CALLS), "|")
    print(f"All {tally.total()} went on to the result of an unbroken run.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
