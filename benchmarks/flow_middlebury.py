"""Optical flow on the Middlebury pairs in $CLAIRE_DATA/middlebury, on one core.

    python -m benchmarks.flow_middlebury accuracy [--picture FILE.png]
    python -m benchmarks.flow_middlebury race [--literal] [--pairs NAME ...]

`accuracy` sets both presets beside scikit-image's TV-L1 and, if it is installed, OpenCV's DIS.
`race` times the wave and the linearised solver to the same value of the paper's energy.
"""

import argparse
import os
from contextlib import suppress
from pathlib import Path
from time import perf_counter

import numpy as np
from mpi4py import MPI
from PIL import Image

import claire_mpi
from claire_mpi.io.formats.flo import read_flo
from claire_mpi.optical_flow.colour import colour_wheel
from claire_mpi.optical_flow.pyramid import Level
from claire_mpi.optical_flow.settings import PRESETS, FlowSettings
from claire_mpi.optical_flow.solve import iterates
from claire_mpi.options import build
from claire_mpi.parallel.grid import Grid

LUMA = np.float32([0.299, 0.587, 0.114])
NOT_IN_PAPER = "Urban2"  # as the folders of its authors' code show
MARGIN = 1.01  # the race ends at this multiple of the highest of the solvers' lowest energies


def load(folder):
    """Both frames as grey in [0, 1], and the true flow."""
    frames = [np.asarray(Image.open(folder / f"frame{n}.png"), np.float32) for n in (10, 11)]
    return np.stack(frames) @ LUMA / 255, read_flo(folder / "flow10.flo")


def end_point_error(vectors, truth):
    return np.nanmean(np.linalg.norm(vectors - truth, axis=-1))


def angular_error(vectors, truth):
    """The mean angle between the vectors (u, v, 1), in degrees, as Baker et al. define it."""
    ours, true = (np.dstack([v, np.ones(v.shape[:2])]) for v in (vectors, truth))
    sine = np.linalg.norm(np.cross(ours, true), axis=-1)
    return np.degrees(np.nanmean(np.arctan2(sine, np.sum(ours * true, axis=-1))))


def methods():
    """Functions from two frames to vectors (rows, columns, 2) that point (right, down)."""
    from skimage.registration import optical_flow_tvl1

    def ours(images, preset):
        result = claire_mpi.flow(
            *(i.T for i in images), preset=preset, comm=MPI.COMM_SELF, quiet=True
        )
        return result.array().swapaxes(0, 1)

    found = {
        "default": lambda images: ours(images, "default"),
        "`--preset paper`": lambda images: ours(images, "paper"),
        "scikit-image TV-L1": lambda images: np.dstack(optical_flow_tvl1(*images)[::-1]),
    }
    with suppress(ImportError):
        import cv2

        cv2.setNumThreads(1)
        dis = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
        found["OpenCV DIS, medium"] = lambda images: dis.calc(*np.uint8(255 * images + 0.5), None)
    return found


def accuracy(pairs, wanted=None, picture=None):
    columns = [*pairs, "mean", "seconds a pair"]
    papers = [name != NOT_IN_PAPER for name in pairs]
    if not all(papers):
        columns += ["the paper's pairs", "their angular error"]
    print(f"| method | {' | '.join(columns)} |\n|{' --- |' * (len(columns) + 1)}")
    flows = {}
    for name, method in methods().items():
        if wanted and not any(word in name for word in wanted):
            continue
        method(np.ascontiguousarray(next(iter(pairs.values()))[0][:, :64, :64]))  # lazy imports
        started = perf_counter()
        flows[name] = [method(images) for images, _ in pairs.values()]
        seconds = (perf_counter() - started) / len(pairs)
        both = [(f, truth) for f, (_, truth) in zip(flows[name], pairs.values(), strict=True)]
        errors, angles = np.array([[end_point_error(*b), angular_error(*b)] for b in both]).T
        cells = [*(f"{error:.2f}" for error in errors), f"{errors.mean():.3f}", f"{seconds:.3f}"]
        if not all(papers):
            cells += [f"{errors[papers].mean():.3f}", f"{angles[papers].mean():.2f}°"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    if picture:
        draw([np.nan_to_num(truth) for _, truth in pairs.values()], flows.values(), picture)


def draw(truths, rows, path):
    """The truth above each method's flows, every pair on its own colour scale."""
    scales = [np.linalg.norm(truth, axis=-1).max() for truth in truths]
    tiles = [
        [
            Image.fromarray(colour_wheel(*pair)).resize((240, 180))
            for pair in zip(row, scales, strict=True)
        ]
        for row in (truths, *rows)
    ]
    Image.fromarray(np.vstack([np.hstack(row) for row in tiles])).save(path)


def trace(images, **options):
    """(seconds, energy) after each round on the finest level, and the last flow."""
    settings = build(FlowSettings, PRESETS, preset="paper", **options)
    grid = Grid(MPI.COMM_SELF, images.shape[1:], lengths=images.shape[1:])
    points, seconds, resumed = [], 0.0, perf_counter()
    for now in iterates(Level(grid, "edge"), images, settings):
        seconds += perf_counter() - resumed
        if now.flow.shape[1:] == grid.shape:
            points.append((seconds, now.energy.value(now.flow)))
        resumed = perf_counter()
    return points, np.dstack(now.flow[::-1])


def race(pairs, literal):
    runners = {
        "wave": {},
        "linearized": {"solver": "linearized"},
        "linearized, literal": {"solver": "linearized", "literal": True},
    } | ({"wave, literal": {"literal": True}} if literal else {})
    print(f"| pair | energy | {' | '.join(runners)} |\n|{' --- |' * (len(runners) + 2)}")
    rows = []
    for name, (images, truth) in pairs.items():
        runs = [trace(images, **options) for options in runners.values()]
        goal = MARGIN * max(min(value for _, value in points) for points, _ in runs)
        rows.append(
            [
                (next(at for at, value in points if value <= goal), end_point_error(vectors, truth))
                for points, vectors in runs
            ]
        )
        print(f"| {name} | {goal:.1f} | {_cells(rows[-1])} |", flush=True)
    means = np.mean(rows, axis=0)
    print(f"| mean | | {_cells(means)} |")
    print(f"| time over the wave's | | {' | '.join(f'{t / means[0, 0]:.1f}' for t, _ in means)} |")


def _cells(row):
    return " | ".join(f"{seconds:.2f} s, {error:.2f} px" for seconds, error in row)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("accuracy", "race"))
    parser.add_argument("--pairs", nargs="+", help="the folders to use (default: all)")
    parser.add_argument("--methods", nargs="+", help="words from their names (default: all)")
    parser.add_argument("--literal", action="store_true", help="race Algorithm 6.2 as printed, too")
    parser.add_argument("--picture", help="draw all flows by the colour wheel to this file")
    args = parser.parse_args()
    root = Path(os.environ["CLAIRE_DATA"]) / "middlebury"
    names = args.pairs or sorted(path.parent.name for path in root.glob("*/flow10.flo"))
    loaded = {name: load(root / name) for name in names}
    if args.part == "accuracy":
        accuracy(loaded, args.methods, args.picture)
    else:
        race(loaded, args.literal)
