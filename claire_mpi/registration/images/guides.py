"""What guides a registration besides its images: landmarks, label maps and allowed axes."""

from dataclasses import dataclass

import numpy as np

from claire_mpi.io.geometry import Geometry, transformed
from claire_mpi.kernels.library import Array

MOST_LABEL_CHANNELS, LABEL_WEIGHT = 5, 0.2
"""The most channels that encode labels, and the weight of each. The images' weights sum to 1."""


@dataclass(frozen=True)
class BoxGuides:
    """The guides of the solver's box, which hold for any grid of it."""

    landmarks: Array | None = None
    """The points as (fixed or moving, axis, n), in fractions of the box's sides."""
    label_channels: int = 0
    """The number of channels, at the end, that encode labels."""
    axes: tuple[int, ...] | None = None
    """The axes of the box along which tissue may move."""


@dataclass(frozen=True)
class Guides:
    landmarks: Array | None = None
    """The points as (fixed or moving, 3, n), each in its image's world."""
    label_channels: int = 0
    directions: Array | None = None
    """(3, m): the axes of the fixed grid along which tissue may move."""

    def in_box(self, box: Geometry, affine: Array) -> BoxGuides:
        """Convert to the box, with the moving landmarks pulled back by `affine`."""
        landmarks = axes = None
        if self.landmarks is not None:
            matrices = box.to_index, box.to_index @ np.linalg.inv(affine)
            indices = np.array(list(map(transformed, matrices, self.landmarks)))
            landmarks = indices / np.reshape(box.shape, (-1, 1))
        if self.directions is not None:
            axes = tuple(np.abs(box.to_index[:-1, :3] @ self.directions).argmax(axis=0).tolist())
        return BoxGuides(landmarks, self.label_channels, axes)
