"""Tricubic interpolation against SciPy's, on one core, at the departure points of a registration.

python -m benchmarks.interpolation
"""

import time

import nibabel
import numpy as np
from scipy import ndimage

import claire_mpi
from benchmarks import common
from claire_mpi.cli.launch.rank import keep_freed_memory
from claire_mpi.pde.characteristics import Characteristics


def best_seconds(function: object, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def main() -> None:
    keep_freed_memory()
    fixed, moving, *_ = common.nirep("half", "na02")
    found = claire_mpi.register(fixed, moving, preset="claire", quiet=True)._transformation
    interpolate = Characteristics(found.grid, found.velocity, found.steps).interpolate
    image = np.ascontiguousarray(nibabel.load(moving).get_fdata(dtype=np.float32).T)
    padded, points = found.grid.pad(image, 3), interpolate.points

    def scipy(prefilter: bool) -> None:
        ndimage.map_coordinates(image, points, order=3, mode="grid-wrap", prefilter=prefilter)

    seconds = {
        "ours": best_seconds(lambda: interpolate(image), 30),
        "ours, the kernel alone": best_seconds(lambda: interpolate.of_padded(padded), 30),
        "SciPy": best_seconds(lambda: scipy(True), 3),
        "SciPy without its prefilter": best_seconds(lambda: scipy(False), 3),
    }
    for name, value in seconds.items():
        ratio = seconds["SciPy"] / value
        print(f"{name}: {value / image.size * 1e9:.1f} ns a point, {ratio:.0f} times SciPy's speed")

    source, target = np.ones((2, 2**26), np.float32)
    bandwidth = 2 * source.nbytes / best_seconds(lambda: np.copyto(target, source), 5)
    # Three coordinates and one value come in for each point, and one value goes out.
    moved = 5 * image.nbytes / seconds["ours, the kernel alone"]
    print(
        f"kernel: {moved / 1e9:.1f} GB/s, {moved / bandwidth:.0%} of a copy's {bandwidth / 1e9:.1f}"
    )


if __name__ == "__main__":
    main()
