"""The kernels on one core: interpolation against SciPy's, and each against the machine's limits.

python -m benchmarks.interpolation [--quick]

Points and fields are those of a registration. The limits are measured too: arithmetic by a matrix
product, and memory by a copy. A kernel's bytes are those of its inputs and outputs, each once.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import time
from collections.abc import Callable
from functools import partial

import nibabel
import numpy as np
from scipy import ndimage

import claire_mpi
from benchmarks import common
from claire_mpi.cli.launch.rank import keep_freed_memory
from claire_mpi.kernels import interpolate, stencil, vectors
from claire_mpi.operators import resampling
from claire_mpi.operators.windows import Windows
from claire_mpi.pde import maps
from claire_mpi.pde.characteristics import Characteristics

Kernels = dict[str, tuple[Callable[[], object], float, float]]
"""By name: a call, and the operations and the single-precision values that it needs for a node."""


def best_seconds(function: Callable[[], object], repeats: int = 10) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def limits() -> tuple[float, float]:
    """Single-precision operations, and bytes read and written, per second."""
    matrix, (source, target) = np.ones((1024, 1024), np.float32), np.ones((2, 2**25), np.float32)
    return (
        2 * len(matrix) ** 3 / best_seconds(lambda: matrix @ matrix, 5),
        2 * source.nbytes / best_seconds(lambda: np.copyto(target, source), 5),
    )


def interpolations(flow: Characteristics, image: np.ndarray, path: str) -> Kernels:
    grid = flow.grid
    block = interpolate.Block(grid.shape, grid.start, grid.shape, periodic=True)
    run = partial(block.interpolate, path=path)
    near = flow.interpolate.points.reshape(3, -1)
    far = grid.displaced(maps.displacement(flow)).reshape(3, -1)
    one, three = (grid.pad(fields, interpolate.GHOST) for fields in (image[None], flow.velocity))
    # A tricubic sum has 64 + 16 + 4 products, and with its slopes 128 + 48 + 16.
    return {
        f"tricubic, {path}": (lambda: run(one, near, 3), 2 * 84, 5),
        f"tricubic of 3 fields, {path}": (lambda: run(three, near, 3), 6 * 84, 9),
        f"tricubic with slopes, {path}": (lambda: run(one, far, 3, slopes=True), 2 * 192, 8),
        f"trilinear, {path}": (lambda: run(one, near, 1), 2 * 14, 5),
    }


def others(flow: Characteristics, image: np.ndarray) -> Kernels:
    grid, field = flow.grid, flow.velocity
    coarse = grid.resized([n // 2 for n in grid.shape])
    up, down = resampling.prolongation(coarse, grid), resampling.restriction(grid, coarse)
    small, windows, (w, m, f) = down(field), Windows(grid, 2), field
    moments = [(w, m), (w, f), (w, m, m), (w, f, f), (w, m, f)]
    padded, out = grid.pad(image, stencil.GHOST), grid.zeros(3)
    past = [image.flatten() for _ in range(13)]
    # Halving with t taps takes t (1/2 + 1/4 + 1/8) products a fine node, and doubling twice that.
    return {
        "ghost layers of 3 fields": (lambda: grid.pad(field, stencil.GHOST), 0, 6),
        "prolongation of 3 fields": (lambda: up(small), 3 * 14, 3 + 3 / 8),
        "restriction of 3 fields": (lambda: down(field), 3 * 14, 3 + 3 / 8),
        "window means of 5 products": (lambda: windows.mean.of_products(moments), 78, 3 + 5 / 8),
        "weighted gradient, added": (lambda: stencil.add_gradient(out, 1, padded, padded), 42, 7),
        "12 by 3 inner products": (lambda: vectors.inner_products(past[:12], past[10:]), 144, 13),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small images, to check the script")
    step = 4 if parser.parse_args().quick else 1
    keep_freed_memory()
    fixed, moving = (
        nibabel.load(path).get_fdata(dtype=np.float32)[::step, ::step, ::step]
        for path in common.nirep("half", "na02")[:2]
    )
    result = claire_mpi.register(fixed, moving, preset="claire", quiet=True)
    (found,) = result._transformation.flows
    flow = Characteristics(found.grid, found.velocity, found.steps)
    image, points = np.ascontiguousarray(moving.T), flow.interpolate.points
    assert image.shape == flow.grid.shape

    scipy = partial(ndimage.map_coordinates, image, points, order=3, mode="grid-wrap")
    ghosts = best_seconds(lambda: flow.grid.pad(image, interpolate.GHOST))
    kernels = {}
    for path in interpolate.paths():
        kernels |= interpolations(flow, image, path)
    kernels |= others(flow, image)
    seconds = {name: best_seconds(call) for name, (call, *_) in kernels.items()}

    times = {
        "SciPy's cubic `map_coordinates`": best_seconds(scipy, 3),
        "The same without its prefilter": best_seconds(lambda: scipy(prefilter=False), 3),
    }
    for path in interpolate.paths():
        times[f"Our tricubic with its ghost layers, {path}"] = ghosts + seconds[f"tricubic, {path}"]
    print("| | ns a point | Speed |\n| --- | --- | --- |")
    for name, time_ in times.items():
        speed = next(iter(times.values())) / time_
        print(f"| {name} | {time_ / image.size * 1e9:.1f} | {speed:.1f} |")

    arithmetic, memory = limits()
    print(f"\nLimits: {arithmetic / 1e9:.0f} GFLOP/s and {memory / 1e9:.1f} GB/s.\n")
    print("| Kernel | ns a node | Share of arithmetic | Share of memory |")
    print("| --- | --- | --- | --- |")
    for name, (_, operations, values) in kernels.items():
        rate = image.size / seconds[name]
        shares = operations * rate / arithmetic, 4 * values * rate / memory
        print(f"| {name} | {1e9 / rate:.1f} | {shares[0]:.0%} | {shares[1]:.0%} |")


if __name__ == "__main__":
    main()
