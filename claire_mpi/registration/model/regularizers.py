"""Regularizers ½ ⟨v, R v⟩, as Fourier symbols.

R(k) has one eigenvalue `along` the wave vector k and another `across` it, which gives any power of
R in closed form. Where a seminorm's symbol vanishes, at k = 0, |k|² is taken as 1.
"""

from collections.abc import Callable

import numpy as np

from claire_mpi.kernels.library import Array

_SYMBOLS: dict[str, Callable[[Array, Array, float], Array]] = {
    "h1-div": lambda k2, positive, gamma: positive,
    "incompressible": lambda k2, positive, gamma: positive,
    "h1": lambda k2, positive, gamma: positive,
    "h2": lambda k2, positive, gamma: positive**2,
    "h3": lambda k2, positive, gamma: positive**3,
    "l2": lambda k2, positive, gamma: np.ones_like(k2),
    "h1-norm": lambda k2, positive, gamma: k2 + gamma,
    "h2-norm": lambda k2, positive, gamma: k2**2 + gamma,
    "h3-norm": lambda k2, positive, gamma: k2**3 + gamma,
    "helmholtz": lambda k2, positive, gamma: (k2 + gamma) ** 2,
}


def eigenvalues(
    name: str, k2: Array, beta: float, beta_div: float, gamma: float
) -> tuple[Array, Array]:
    """Return the eigenvalues of R across and along k, at the squared wave numbers `k2`."""
    across = beta * _SYMBOLS[name](k2, np.where(k2 > 0, k2, 1), gamma)
    if name == "h1-div":
        # β_w (‖∇ div v‖² + ‖div v‖²)
        return across, across + beta_div * (1 + k2) * k2
    if name == "incompressible":
        # With an infinite penalty on div v, R^(-1/2) contains the Leray projection.
        return across, np.where(k2 > 0, np.inf, across).astype(k2.dtype)
    return across, across
