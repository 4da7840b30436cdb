"""Grids made from grids: with stated voxel sizes, at other resolutions, or carried. No MPI here."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry, corners, nearest_orthogonal, placed, transformed
from claire_mpi.io.voxels import MAX_VOXELS
from claire_mpi.kernels.library import Array


def checked_spacing(spacing: Any, geometry: Geometry, option: str) -> Array:
    """Return voxel sizes along the internal axes, from one size or one for each file axis."""
    try:
        sizes = np.array(spacing, float).ravel()
    except (TypeError, ValueError):
        sizes = np.zeros(0)
    if len(sizes) == len(geometry.file_shape):
        sizes = sizes[geometry.file_axes][::-1]
    if len(sizes) not in (1, geometry.ndim) or not ((sizes > 1e-12) & (sizes < 1e12)).all():
        raise InputError(
            f"{option} must be one voxel size in mm or {geometry.ndim}, all above 0, not {spacing}"
        )
    return np.broadcast_to(sizes[::-1], geometry.ndim)


def extent(geometry: Geometry) -> Array:
    """The length of each axis in mm."""
    return np.asarray(np.multiply(geometry.shape, geometry.spacing))


def with_spacing(geometry: Geometry, spacing: Any, option: str = "spacing") -> Geometry:
    """Return the grid with these voxel sizes. Its axes and its first voxel's centre stay."""
    sizes, axes = checked_spacing(spacing, geometry, option), geometry.file_axes

    def scaled(affine: Array) -> Array:
        affine = affine.copy()
        affine[:3, axes] *= sizes / np.linalg.norm(affine[:3, axes], axis=0)
        return affine

    itk = None if geometry.itk_affine is None else scaled(geometry.itk_affine)
    return replace(geometry, affine=scaled(geometry.affine), itk_affine=itk)


def laid_over(known: Geometry, shape: tuple[int, ...], spacing: Array) -> Geometry:
    """Return a grid with the axes and the outer corner of another, as image programs resize."""
    steps = spacing / known.spacing
    return known.regridded(shape, steps, (steps - 1) / 2)


def resampled(known: Geometry, spacing: Any, option: str) -> Geometry:
    """The grid with voxels of these sizes that covers another."""
    sizes = checked_spacing(spacing, known, option)
    shape = np.rint(extent(known) / sizes)
    if shape.min() < 2 or shape.prod() > MAX_VOXELS:
        counts = " x ".join(f"{n:.0f}" for n in shape[::-1])
        raise InputError(f"{option}: the output would have {counts} voxels; sizes are in mm")
    return laid_over(known, tuple(shape.astype(int)), sizes)


def lattice_on(geometry: Geometry, most: int = 64) -> Geometry:
    """Return a grid for a smooth map: with the same corners, and at `most` so many nodes a side."""
    counts = np.minimum(geometry.shape, most)
    steps = np.subtract(geometry.shape, 1) / (counts - 1)
    return placed(counts.tolist(), geometry.to_world * [*steps, 1])


def is_resized(own: Geometry, known: Geometry) -> bool:
    """Whether one shape is the other times a factor, but for rounding and a border's width."""
    small, large = sorted((np.array(own.shape), np.array(known.shape)), key=np.prod)
    factor = large.max() / small.max()
    return bool(factor >= 1.2 and np.abs(large / factor - small).max() <= 1)


def as_itk_places(geometry: Geometry) -> Geometry:
    return replace(geometry, affine=geometry.to_itk @ geometry.affine, itk_affine=None)


def carried(grid: Geometry, matrix: Array) -> Geometry:
    """Return a grid that holds another after `matrix`: the same one, if it hardly moves."""
    grid = replace(grid, itk_affine=None)
    moved = matrix @ grid.to_world
    there = transformed(matrix, corners(grid))
    if np.linalg.norm(there - corners(grid), axis=0).max() < 0.1 * np.linalg.norm(extent(grid)):
        return grid
    # ITK reads no sheared grid, so the carried axes are set at right angles.
    axes = nearest_orthogonal(moved[:3, :-1] / grid.spacing)
    spacing = np.linalg.norm(moved[:3, :-1], axis=0)
    along = axes.T @ (there - there.mean(axis=1, keepdims=True))
    shape = np.ceil(np.ptp(along, axis=1) / spacing - 1e-3).astype(int) + 1
    moved[:3, :-1] = axes * spacing
    moved[:3, -1] = there.mean(axis=1) - moved[:3, :-1] @ (shape - 1) / 2
    return placed(shape, moved)


def shared(one: Geometry, other: Geometry, matrix: Array) -> float:
    """How much of the smaller grid the other covers, once `matrix` has carried the first."""
    shares = []
    for inner, outer, there in (one, other, matrix), (other, one, np.linalg.inv(matrix)):
        lattice = np.array(
            list(product(*((np.arange(6) + 0.5) / 6 * n - 0.5 for n in inner.shape)))
        )
        shares.append(outer.holds(transformed(there @ inner.to_world, lattice.T)).mean())
    return float(max(shares))
