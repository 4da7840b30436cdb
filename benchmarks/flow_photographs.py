"""Optical flow on photographs that are bent smoothly, by a known flow of several pixels.

    python -m benchmarks.flow_photographs [--seed N]

The photographs come with scikit-image, and most have flat areas such as sky. The methods are those
of `flow_middlebury accuracy`.
"""

import argparse

import numpy as np
from scipy import ndimage
from skimage import data

from benchmarks.flow_middlebury import LUMA, accuracy

PHOTOGRAPHS = ("camera", "rocket", "astronaut", "coffee", "moon", "coins", "clock", "cell")
NOISES = (0, 2)  # grey levels


def bent(name, noise, seed):
    """Two frames of 8 bits, in [0, 1], and the flow: three waves of 3 pixels along each axis."""
    second = getattr(data, name)().astype(float)
    second = second @ LUMA if second.ndim == 3 else second
    random, x = np.random.default_rng([seed, *name.encode()]), np.indices(second.shape)
    angles, phases = random.uniform(0, 2 * np.pi, (2, 2, 3, 1, 1))
    along = (np.cos(angles) * x[0] + np.sin(angles) * x[1]) / random.uniform(200, 500, angles.shape)
    flow = 3 * np.sin(2 * np.pi * along + phases).sum(axis=1)
    first = ndimage.map_coordinates(second, x + flow, mode="reflect")
    frames = np.rint([first, second] + noise * random.standard_normal(x.shape)).clip(0, 255)
    return np.float32(frames / 255), np.dstack(flow[::-1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--methods", nargs="+", help="words from their names (default: all)")
    args = parser.parse_args()
    for noise in NOISES:
        print(f"\nNoise of {noise} grey levels\n")
        accuracy({name: bent(name, noise, args.seed) for name in PHOTOGRAPHS}, args.methods)
