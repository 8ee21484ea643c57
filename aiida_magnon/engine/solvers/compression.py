"""Fewer poles for the same  Σ_t conj(g_t) g_tᵀ s_t / (E_t − z)  in a window, by block Gauss quadrature.

The poles of one sign in an interval are replaced by at most order × n poles of that sign with the same first
2 × order moments. The error falls with the distance of z from the interval, so far intervals can be long.
"""

from collections.abc import Iterator

import numpy as np

ORDER = 5
REACH = 2.3  # |z − centre| / half length, for an error of 3e-7 of the interval's share
_FAR, _FAR_ORDERS = 2.5, 20
Poles = tuple[np.ndarray, np.ndarray, np.ndarray]  # energies (t,), signs (t,), couplings (t, n)


def _quadrature(energies: np.ndarray, couplings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centre, half = (energies[-1] + energies[0]) / 2, max((energies[-1] - energies[0]) / 2, 1e-14)
    adjoint = couplings.conj().T
    polynomials = np.polynomial.chebyshev.chebvander((energies - centre) / half, 2 * ORDER - 1).T
    return gauss_poles(np.array([(adjoint * polynomial) @ couplings for polynomial in polynomials]), centre, half)


def gauss_poles(moments: np.ndarray, centre: float, half: float) -> tuple[np.ndarray, np.ndarray]:
    """Energies and couplings with these Chebyshev moments Σ T_k(x) conj(g) gᵀ, (2 × order, n, n), in an interval.

    This is Rayleigh-Ritz for the energy in the span of T_k(x) g.
    """
    scale = np.sqrt(np.maximum(moments[0].diagonal().real, 1e-290))
    moments = moments / scale / scale[:, None]

    def product(i: np.ndarray, j: np.ndarray) -> np.ndarray:  # T_i T_j = (T_(i+j) + T_|i−j|) / 2
        return (moments[i + j] + moments[abs(i - j)]).swapaxes(1, 2).reshape(ORDER * len(scale), -1) / 2

    i, j = np.ogrid[:ORDER, :ORDER]
    overlap, position = product(i, j), (product(i, j + 1) + product(i, abs(j - 1))) / 2
    norms, vectors = np.linalg.eigh(overlap)
    kept = norms > 1e-12 * norms[-1]
    basis = vectors[:, kept] / np.sqrt(norms[kept])
    nodes, mixing = np.linalg.eigh(basis.conj().T @ position @ basis)
    return centre + half * np.clip(nodes, -1, 1), (basis @ mixing).conj().T @ overlap[:, : len(scale)] * scale


def _intervals(energies: np.ndarray, part: slice, few: int, omega_max: float, eta: float) -> Iterator[slice]:
    """Halve a part of the sorted energies until each piece has `few` poles, or is far enough from the window."""
    low, high = energies[part.start], energies[part.stop - 1]
    centre = (low + high) / 2
    if part.stop - part.start <= few or np.hypot(max(abs(centre) - omega_max, 0), eta) >= REACH * (high - centre):
        yield part
    else:
        middle = int(np.searchsorted(energies, centre))
        for half in (slice(part.start, middle), slice(middle, part.stop)):
            yield from _intervals(energies, half, few, omega_max, eta)


def expand(poles: Poles, reach: float) -> tuple[Poles, np.ndarray]:
    """The poles near the disc |z| ≤ reach, and the others as a series in z, (orders, n, n), good to 1e-8 of them."""
    energies, signs, couplings = poles
    far = np.abs(energies) > _FAR * reach
    rows, inverse = couplings[far], 1 / energies[far]
    adjoint, series = rows.conj().T * signs[far], []
    for order in range(_FAR_ORDERS):
        kept = (reach * np.abs(inverse)) ** order > 1e-8
        adjoint, rows, inverse = adjoint[:, kept] * inverse[kept], rows[kept], inverse[kept]
        series.append(adjoint @ rows)
    return (energies[~far], signs[~far], couplings[~far]), np.array(series)


def compress(poles: Poles, omega_max: float, eta: float) -> Poles:
    """The same function for |Re z| ≤ omega_max and Im z ≥ eta."""
    energies, signs, couplings = poles
    strengths = np.linalg.norm(couplings / np.maximum(np.linalg.norm(couplings, axis=0), 1e-150), axis=1)
    few, pieces = ORDER * couplings.shape[1], [(energies[:0], signs[:0], couplings[:0])]
    for sign in (1.0, -1.0):
        chosen = np.flatnonzero((signs == sign) & (strengths > 1e-7))
        chosen = chosen[np.argsort(energies[chosen], kind="stable")]
        for part in _intervals(energies[chosen], slice(0, len(chosen)), few, omega_max, eta) if len(chosen) else ():
            nodes, rows = energies[chosen[part]], couplings[chosen[part]]
            if len(nodes) > few:
                nodes, rows = _quadrature(nodes, rows)
            pieces.append((nodes, np.full(len(nodes), sign), rows))
    energies, signs, couplings = map(np.concatenate, zip(*pieces, strict=True))
    return energies, signs, couplings
