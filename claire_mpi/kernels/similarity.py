"""The node-by-node parts of local correlation and mutual information."""

import numpy as np

from claire_mpi.kernels.library import Array, Library, require

_library = Library("similarity")


def correlate(
    means: Array, weight: Array, trust: Array, scale: float, epsilon: tuple[float, float]
) -> tuple[Array, Array]:
    """Return each window's loss, and the coefficients (B_m, C_m, A, B_f, C_f) of its derivatives.

    `means` are those of w (m, f, m², f², m f), and become
    (mean m, mean f, var m + ε, var f + ε, cov).
    """
    loss, out = np.empty_like(weight), np.empty_like(means)
    require(weight.size, weight, trust)
    require(5 * weight.size, means)
    _library("correlate", out.dtype, weight.size, scale, *epsilon, weight, trust, means, loss, out)
    return loss, out


def joint_histogram(fixed: Array, moving: Array, weight: Array, bins: int) -> Array:
    """Return weighted counts [f, m] of intensities in [0, 1], smooth in both."""
    _require_bins(bins)
    require(fixed.size, moving, weight)
    counts, part = np.zeros((bins, bins)), np.empty((bins, bins), fixed.dtype)
    arguments = (weight, fixed, moving, part, counts.view(np.uint8))
    _library("joint_histogram", fixed.dtype, fixed.size, bins, *arguments)
    return counts


def histogram_derivative(fixed: Array, moving: Array, weight: Array, table: Array) -> Array:
    """Return the derivative of Σ table · joint_histogram by each value of `moving`."""
    _require_bins(len(table))
    require(len(table) ** 2, table)
    require(moving.size, fixed, weight)
    out = np.empty_like(moving)
    arguments = (weight, fixed, moving, np.ascontiguousarray(table, out.dtype), out)
    _library("histogram_derivative", out.dtype, moving.size, len(table), *arguments)
    return out


def _require_bins(bins: int) -> None:
    if not 4 <= bins <= 2**15:
        raise ValueError(f"a histogram needs 4 to 32,768 bins, not {bins}")
