"""The node-by-node parts of local correlation and mutual information."""

import numpy as np

from claire_mpi.kernels.library import Array, Library

_library = Library("similarity")


def moments(moving: Array, fixed: Array) -> Array:
    """(m, m², m f)."""
    out = np.empty((3, *moving.shape), moving.dtype)
    _library("moments", out.dtype, moving.size, moving, fixed, out)
    return out


def correlate(means: Array, fixed: Array, weight: Array, scale: float, epsilon: float) -> Array:
    """The coefficients (A, B, C) of the derivative, from the window means of `moments`.

    `fixed` is f's (mean, variance + ε). `means` becomes m's (mean, variance + ε) and the loss.
    """
    out = np.empty_like(means)
    _library("correlate", out.dtype, weight.size, scale, epsilon, weight, fixed, means, out)
    return out


def correlation_derivative(means: Array, moving: Array, fixed: Array) -> Array:
    """B m - A f - C, from the window means of the coefficients."""
    out = np.empty_like(moving)
    _library("correlation_derivative", out.dtype, out.size, means, moving, fixed, out)
    return out


def joint_histogram(fixed: Array, moving: Array, weight: Array, bins: int) -> Array:
    """Weighted counts [f, m] of intensities in [0, 1], smooth in m."""
    counts = np.zeros((bins, bins))
    arguments = (weight, fixed, moving, counts.view(np.uint8))
    _library("joint_histogram", fixed.dtype, fixed.size, bins, *arguments)
    return counts


def histogram_derivative(fixed: Array, moving: Array, weight: Array, table: Array) -> Array:
    """The derivative of Σ table · joint_histogram by each value of `moving`."""
    out = np.empty_like(moving)
    arguments = (weight, fixed, moving, table.astype(out.dtype), out)
    _library("histogram_derivative", out.dtype, out.size, len(table), *arguments)
    return out
