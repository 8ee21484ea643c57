"""Integrals on the mesh of a UPF file."""

import numpy as np


def simpson_weights(dr: np.ndarray, points: int) -> np.ndarray:
    """(mesh,) weights over the first `points` points, less the last if their number is even. dr: (mesh,) bohr."""
    odd = points - 1 + points % 2
    weights = np.zeros(len(dr))
    weights[0 : odd - 1 : 2] += 1
    weights[1:odd:2] += 4
    weights[2:odd:2] += 1
    return weights * dr / 3
