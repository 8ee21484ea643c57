"""Collinear magnets: spin rotations about the moments' axis carry one column of the transverse χ into the others.

This is exact without spin-orbit coupling, and holds with it as far as the precession is circular.
"""

from collections.abc import Sequence

import numpy as np

from aiida_magnon.formats.response import Response
from aiida_magnon.spectra.analysis.resonances import Susceptibility


def magnetic_axis(response: Response) -> np.ndarray | None:
    """The unit vector along the first of the largest moments; None if they are not collinear or not known."""
    if response.crystal is not None:
        moments = response.crystal.moments
        _, sizes, directions = np.linalg.svd(moments)
        if sizes[0] == 0 or sizes[1:].sum() > 0.1 * sizes[0]:
            return None
        along = moments @ directions[0]
        return directions[0] * np.sign(along[np.argmax(np.abs(along) > 0.99 * np.abs(along).max())])
    # At high energies χ_λμ → 2i ε_λμν m_ν / z, and the first ζ is that coefficient. It is blind to m_μ.
    chains = {ipol - 1: chain for ipol, chain in response.chains.items() if len(chain.zeta)}
    moment = sum((np.cross(np.eye(3)[column], chain.zeta[0].imag) / 2 for column, chain in chains.items()), np.zeros(3))
    moment /= np.maximum(len(chains) - np.isin(range(3), list(chains)), 1)
    return moment / np.linalg.norm(moment) if np.linalg.norm(moment) > 0.02 else None


def column_to_complete(columns: Sequence[int], axis: np.ndarray | None) -> int | None:
    """The column, counted from 0, that best stands for a missing transverse one; None if there is no need or way."""
    held = np.isin([1, 2, 3], columns)
    if axis is None or (axis[~held] ** 2 > 0.99).all():
        return None
    tilts = held * (1 - axis**2)
    return int(np.argmax(tilts)) if tilts.max() > 0.01 else None


def completed(susceptibility: Susceptibility, column: int, axis: np.ndarray) -> Susceptibility:
    """The transverse χ, (frequencies, 3, 3), that this one column implies."""
    first = np.eye(3)[column] - axis[column] * axis
    tilt = np.linalg.norm(first)
    first = first / tilt
    second = np.cross(axis, first)
    along = np.outer(first, first) + np.outer(second, second)
    across = np.outer(second, first) - np.outer(first, second)
    completion = (np.multiply.outer(first, along) + np.multiply.outer(second, across)) / tilt
    return lambda z: np.tensordot(susceptibility(z)[:, :, column], completion, 1)
