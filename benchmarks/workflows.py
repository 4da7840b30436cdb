"""Segmentation from atlases against a plain vote, and the error left in serial sections.

python -m benchmarks.workflows segment hippocampus [--targets N] [--first N] [--atlases N]
python -m benchmarks.workflows sections
"""

import argparse
import tempfile
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

import claire_mpi
from benchmarks import common
from claire_mpi.workflows.segment import vote

SECTIONS, PIXELS, TORN = 24, 96, 9
DISTURBANCES = ((10, 5, 1.5), (3, 2, 2), (0, 0, 0))
"""The largest rotation in degrees and translation in pixels, and the bends' standard deviation."""


def values(path: Path) -> np.ndarray:
    return np.asarray(nibabel.load(path).dataobj)


def mean_dice(truth: np.ndarray, found: np.ndarray) -> float:
    ids, sizes = np.unique(truth[truth > 0], return_counts=True)
    both, own = truth[truth == found], found[found > 0]
    return np.mean(
        [
            2 * np.sum(both == n) / (np.sum(own == n) + size)
            for n, size in zip(ids, sizes, strict=True)
        ]
    )


def leave_one_out(name: str, first: int, targets: int, count: int) -> None:
    """Each target's atlases are the subjects that follow it."""
    labels = sorted(common.data("anatomies", name).glob("*_seg.nii.gz"))
    subjects = [(path.with_name(path.name.replace("_seg", "")), path) for path in labels]
    scores = []
    for target in range(first, first + targets):
        (image, truth), *atlases = (subjects[target:] + subjects[:target])[: count + 1]
        with tempfile.TemporaryDirectory() as folder:
            claire_mpi.segment(image, atlases, folder, quiet=True)
            maps = map(claire_mpi.load, sorted(Path(folder, "maps").iterdir()))
            carried = [
                one.apply(own, labels=True, interpolation="linear").dataobj
                for one, (_, own) in zip(maps, atlases, strict=True)
            ]
            plain = vote(np.array(carried), np.ones(np.shape(carried), np.float32))[0]
            fused = values(Path(folder, "labels.nii.gz"))
        scores.append([mean_dice(values(truth), found) for found in (plain, fused)])
        print(image.name, "plain vote {:.4f}, fused {:.4f}".format(*scores[-1]), flush=True)
    print("mean: plain vote {:.4f}, fused {:.4f}".format(*np.mean(scores, axis=0)))


def cut(path: Path) -> np.ndarray:
    """Return the middle slices of a volume, made smaller, and with a margin."""
    volume = values(path).astype(np.float32)
    start, zoom = (volume.shape[2] - SECTIONS) // 2, PIXELS / max(volume.shape[:2])
    slab = ndimage.gaussian_filter(volume[..., start : start + SECTIONS], (0.3 / zoom,) * 2 + (0,))
    return np.pad(ndimage.zoom(slab, (zoom, zoom, 1), order=1), [(12, 12), (12, 12), (0, 0)])


def stack(volume: np.ndarray, degrees: float, pixels: float, bend: float) -> None:
    """Print the tissue's mean distance from its true place. Points are complex numbers."""
    random, (i, j) = np.random.default_rng(0), np.indices(volume.shape[:2])
    grid, sections, origins = i + 1j * j, [], []
    for plane in np.moveaxis(volume, -1, 0):
        rotation = np.exp(1j * np.radians(random.uniform(-degrees, degrees)))
        waves = ndimage.gaussian_filter(random.normal(size=(2, *i.shape)), (0, 14, 14), mode="wrap")
        moves = bend * waves / waves.std() + random.uniform(-pixels, pixels, (2, 1, 1))
        origins.append(rotation * (grid - grid.mean()) + grid.mean() + moves[0] + 1j * moves[1])
        sections.append(ndimage.map_coordinates(plane, [origins[-1].real, origins[-1].imag]))
    sections[TORN][: len(i) // 2] = 0
    found = []
    with tempfile.TemporaryDirectory() as folder:
        rows = claire_mpi.series(np.stack(sections, -1), folder, sections=True, quiet=True)
        for number in {*range(SECTIONS)} - {TORN}:
            tissue = volume[..., number] > volume.mean()
            result = claire_mpi.load(Path(folder, f"maps/{number:03d}.h5"))
            there = result.apply_points(np.argwhere(tissue), inverse=True).T
            after = ndimage.map_coordinates(origins[number], there, order=1, mode="nearest")
            found.append([grid[tissue], origins[number][tissue], after])
    truth, *places = np.hstack(found)
    errors = [np.abs(points - truth).mean() for points in places]
    # No method can know the pose of the whole stack.
    truth, after = truth - truth.mean(), places[1] - places[1].mean()
    errors.append(np.abs(after * np.exp(1j * np.angle(np.vdot(after, truth))) - truth).mean())
    print(
        f"{degrees} degrees, {pixels} px, bends {bend} px:",
        "{:.2f} px before, {:.2f} after, {:.2f} without the stack's pose;".format(*errors),
        f"doubted: {[row['frame'] for row in rows if not row['trusted']]}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("job", choices=("segment", "sections"))
    parser.add_argument("set", nargs="?", default="hippocampus")
    for name, default in ("first", 0), ("targets", 8), ("atlases", 7):
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    if args.job == "segment":
        leave_one_out(args.set, args.first, args.targets, args.atlases)
    for disturbance in DISTURBANCES if args.job == "sections" else ():
        stack(cut(common.data("anatomies/brain_cortex/m3.nii.gz")), *disturbance)
