"""Bessel transforms of radial functions:  F(K) = 4π ∫ f(r) j_l(Kr) dr."""

import numpy as np
from scipy.special import spherical_jn

_STEP = 0.01  # bohr⁻¹; cubic interpolation on it is good to 1e-8


def simpson_weights(dr: np.ndarray, points: int) -> np.ndarray:
    """Simpson's rule over the first `points` of a mesh with the derivative `dr`; an even count loses its last."""
    odd = min(points, len(dr))
    odd -= 1 - odd % 2
    weights = np.where(np.arange(odd) % 2, 4.0, 2.0)
    weights[[0, -1]] = 1.0
    return weights * dr[:odd] / 3


class RadialTable:
    """F(K) for K up to `reach`, bohr⁻¹. The integral runs over as many points of `r` as there are `weights`."""

    def __init__(self, r: np.ndarray, weights: np.ndarray, f: np.ndarray, momentum: int, reach: float) -> None:
        x = np.outer(np.arange(int(reach / _STEP) + 6) * _STEP, r[: len(weights)])
        bessel = spherical_jn(momentum, x) if momentum else np.sinc(x / np.pi)
        self._values = 4 * np.pi * bessel @ (weights * f[: len(weights)])

    def __call__(self, lengths: np.ndarray) -> np.ndarray:
        first = np.maximum((lengths / _STEP).astype(int) - 1, 0)
        x = lengths / _STEP - first
        a, b, c, d = (self._values[first + i] for i in range(4))
        return (x - 2) * (x - 3) * (b * x / 2 - a * (x - 1) / 6) + x * (x - 1) * (d * (x - 2) / 6 - c * (x - 3) / 2)
