"""The sum rule up to a bound W:  m_z = (1/4π) ∫ Re[χ_xy − χ_yx] dω  from −W to W, and cyclically."""

from collections.abc import Callable, Sequence

import numpy as np

_NODES = 32


def integrated_moments(
    susceptibility: Callable[[np.ndarray], np.ndarray], columns: Sequence[int], bounds: np.ndarray, eta: float
) -> np.ndarray:
    """The moment in μB, (bounds, 3), from χ in μB²/meV as a function of complex energies in meV.

    χ is analytic above the real axis, so the half circle over the line ω + iη gives the same integral, and no peak
    can fall between its nodes. They crowd towards its ends, where χ varies on the scale of η.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    radius = bounds[:, None]
    scale = np.minimum(eta / np.maximum(radius, eta), 1)
    span = np.log1p(np.pi / 2 / scale)
    angle = scale * np.expm1(span * (nodes + 1) / 2)
    measure = np.tile((angle + scale) * span * weights / 2, 2)
    arc = radius * np.exp(1j * np.hstack([angle, np.pi - angle]))
    chi = susceptibility((arc + 1j * eta).ravel()).reshape(*arc.shape, 3, 3)
    integral = np.einsum("bn,bnlm->blm", -1j * arc * measure, chi).real

    moments = np.zeros((len(bounds), 3))
    for axis in range(3):
        first, second = (axis + 1) % 3, (axis + 2) % 3
        # Each of the two elements gives the whole moment; take the mean of those that were computed.
        held = max((first + 1 in columns) + (second + 1 in columns), 1)
        moments[:, axis] = (integral[:, first, second] - integral[:, second, first]) / (2 * np.pi * held)
    return moments
