"""The potential U of a flow u = φ − x (equation 3.32), and its model at one flow.

    U(u) = Σ_x P(I₁(x + u) − I₀(x)) + α Σ_x Σ_b w_b P(|∂_b u|)

P(s) is s²/2, or the robust ε (√(s² + ε²) − ε), which agrees with it for small s. ∂_b is the
forward difference along axis b, and w_b is 1 unless the penalty is robust. Nodes that the flow
takes out of the image have no data term.
"""

from dataclasses import dataclass

import numpy as np

from claire_mpi.kernels import flow as kernels
from claire_mpi.kernels.interpolate import GHOST
from claire_mpi.kernels.library import Array
from claire_mpi.operators.filters import gaussian
from claire_mpi.optical_flow.pyramid import Level
from claire_mpi.optical_flow.settings import FlowSettings

_DATA_SCALE = 0.03  # ε for intensities
_JUMP_SCALE = 0.05  # ε for derivatives of the flow: a smooth bend stays below it
_WINDOW = 2.0  # σ of the neighbourhood whose lighting is taken as even, in pixels
_FAINT = 0.001  # contrast below this is the rounding of 8 bits, and is not amplified
_CONTRAST = 0.1  # what is left is scaled to that of an ordinary picture, so that α suits both
_EDGE = 0.1  # the step in intensity across which smoothness weakens by a factor of e
_WEAKEST = 0.05  # the share of it that is left across the sharpest edge


@dataclass(frozen=True)
class Model:
    """The quadratic ½ Σ (slope·u + offset)² + ½ Σ diffusivities |u(x + e_b) − u(x)|².

    It has the gradient of U (equation 3.34) at the flow where it was made.
    """

    level: Level
    slope: Array
    offset: Array
    diffusivities: Array

    def gradient(self, flow: Array) -> Array:
        """Return the gradient. Collective, like `hessian_product`."""
        return kernels.gradient(self.level.pad(flow), self.slope, self.offset, self.diffusivities)

    def hessian_product(self, direction: Array) -> Array:
        return kernels.gradient(self.level.pad(direction), self.slope, None, self.diffusivities)

    def stiffness(self) -> Array:
        """Return a number s at each node such that diag(s) bounds the Hessian, by Gershgorin."""
        total = _dot(self.slope, self.slope)
        for axis, diffusivities in enumerate(self.diffusivities):
            total += 2 * (
                self.level.shifted(diffusivities, axis, 0)
                + self.level.shifted(diffusivities, axis, -1)
            )
        return total


class Energy:
    """U on one level, for a stack of two images in [0, 1]. Everything here is collective."""

    def __init__(self, level: Level, images: Array, settings: FlowSettings) -> None:
        self.level, self.alpha = level, settings.alpha
        self.first_image = images[0]
        self._robust = settings.penalty == "robust"
        # α on each link. The robust energy lowers it where the first image has an edge.
        self._weights = np.full(
            (level.grid.ndim, *level.pad(images).shape[1:]), self.alpha, images.dtype
        )
        if self._robust:
            edges = np.sqrt(_squared_derivatives(level, images[:1]))
            self._weights *= _WEAKEST + (1 - _WEAKEST) * np.exp(-edges / _EDGE)
        self._first, second = local_contrast(level, images) if settings.lighting else images
        self._second = level.pad(np.stack([second, *_image_gradient(level, second)]), GHOST)

    def value(self, flow: Array) -> float:
        residual, _, inside = self._warp(flow)
        data = inside * self._penalty(residual**2, _DATA_SCALE)
        jumps = _squared_derivatives(self.level, flow)
        smoothness = self.level.grid.interior(self._weights * self._penalty(jumps, _JUMP_SCALE))
        return self.level.grid.sum(data) + self.level.grid.sum(smoothness)

    def residual(self, flow: Array) -> Array:
        """I₁∘φ − I₀, of the images as they are compared."""
        return np.asarray(self.level.sampler(flow, 3).of_padded(self._second[0]) - self._first)

    def model(self, flow: Array) -> Model:
        """Linearise the second image about `flow`, and freeze the robust weights there."""
        residual, slope, weight = self._warp(flow)
        if self._robust:
            weight *= _robust_weight(residual**2, _DATA_SCALE)
        root = np.sqrt(weight)
        offset = root * (residual - _dot(slope, flow))
        return Model(self.level, root * slope, offset, self._links(flow))

    def eulerian_gradient(self, flow: Array, inverse: Array) -> Array:
        """(I₁ − I₀∘ψ) ∇I₁ − α (Δφ)∘ψ of equation 3.33, for the `inverse` ψ − x."""
        level = self.level
        bending = kernels.gradient(level.pad(flow), 0 * flow, None, self._links(flow))
        pulled = level.sampler(inverse)(np.stack([self._first, *bending]))
        residual = level.grid.interior(self._second[0]) - pulled[0]
        if self._robust:
            residual *= _robust_weight(residual**2, _DATA_SCALE)
        return np.asarray(residual * level.slopes(self._second[0]) + pulled[1:])

    def bound(self, model: Model) -> float:
        """Z of equation 6.34, 1 + 4 n α on cubic cells, unless the model is stiffer still."""
        nominal = 1 + 4 * self.alpha * float(np.sum(self.level.spacing**-2))
        return max(nominal, self.level.grid.max(model.stiffness()))

    def _links(self, flow: Array) -> Array:
        diffusivities = self._weights / self.level.per_axis(self.level.spacing**2)
        if self._robust:
            diffusivities *= _robust_weight(_squared_derivatives(self.level, flow), _JUMP_SCALE)
        return diffusivities

    def _warp(self, flow: Array) -> tuple[Array, Array, Array]:
        """I₁∘φ − I₀, ∇I₁∘φ, and a weight that falls to 0 within a pixel outside the image."""
        sampler = self.level.sampler(flow, 3)
        warped = sampler.of_padded(self._second)
        inside = np.ones_like(self._first)
        if self.level.boundary == "edge":
            for points, n in zip(sampler.points, self.level.grid.shape, strict=True):
                inside *= np.clip(np.minimum(points + 1, n - points), 0, 1)
        return warped[0] - self._first, warped[1:], inside

    def _penalty(self, squares: Array, scale: float) -> Array:
        if self._robust:
            return np.asarray(squares / (1 + np.sqrt(1 + squares / scale**2)))
        return squares / 2


def local_contrast(level: Level, images: Array) -> Array:
    """Images less their local mean, over their local deviation. Collective."""
    sigma = _WINDOW / level.spacing
    detail = images - gaussian(level.grid, images, sigma, level.boundary)
    variance = gaussian(level.grid, detail**2, sigma, level.boundary)
    return np.asarray(_CONTRAST * detail / np.sqrt(variance + _FAINT**2))


def _robust_weight(squares: Array, scale: float) -> Array:
    """P'(s) / s."""
    return np.asarray(scale / np.sqrt(squares + scale**2))


def _image_gradient(level: Level, image: Array) -> list[Array]:
    """Fourth-order central differences."""
    padded = level.pad(image, 2)

    def across(axis: int, reach: int) -> Array:
        return np.asarray(level.shifted(padded, axis, reach) - level.shifted(padded, axis, -reach))

    return [(8 * across(a, 1) - across(a, 2)) / float(12 * h) for a, h in enumerate(level.spacing)]


def _squared_derivatives(level: Level, field: Array) -> Array:
    """|∂_b field|² for each axis b, on the block with one ghost layer; 0 on its last layer."""
    padded = level.pad(field)
    out = np.zeros((level.grid.ndim, *padded.shape[1:]), padded.dtype)
    for axis, h in enumerate(level.spacing.tolist()):
        difference = np.diff(padded, axis=axis + 1)
        out[axis][(slice(None),) * axis + (slice(-1),)] = _dot(difference, difference) / h**2
    return out


def _dot(a: Array, b: Array) -> Array:
    total = a[0] * b[0]
    for x, y in zip(a[1:], b[1:], strict=True):
        total += x * y
    return np.asarray(total)
