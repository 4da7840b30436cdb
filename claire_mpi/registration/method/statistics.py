"""What is measured of a pair of images before the method is chosen."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PairStatistics:
    """The statistics of the main images, once they are roughly aligned."""

    shapes: bool = False
    """Whether both are black and white alike, so that outlines are all there is to match."""
    noise: float = 0.0
    """The variance of the noise in a voxel of the solver, for intensities in [0, 1]."""
    motion: float = 0.0
    """The largest displacement of tissue, in voxels of the solver."""
    linear_residual: float = 0.0
    """The fraction of one image's variance that a line in the other's intensity leaves."""
    curve_residual: float = 0.0
    """The fraction that any curve leaves."""
    local_correlation: float = 0.0
    """The mean squared correlation in small windows."""
    samples: float = 0.0
    """The number of tissue voxels from which the three above were estimated."""
    descent_ratio: float = 0.0
    """The mismatch of fine detail after a coarse deformation, over that before it."""
