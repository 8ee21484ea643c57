"""The poles of a function, from a rational fit (AAA) to its values."""

import warnings

import numpy as np


def rational_poles(z: np.ndarray, values: np.ndarray, others: np.ndarray, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Fit `values` at `z`, both (points,), with at most `terms` terms.

    Returns the poles, and the residues there, (poles, n), of `others`, (points, n), which share its denominator.
    """
    from scipy.interpolate import AAA

    centre, size = z.mean(), np.abs(values).max()
    if size == 0:
        return z[:0], others[:0]
    scale = np.abs(z - centre).max()
    points = (z - centre) / scale
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # a continuum takes more than `terms`; its fit is still of use
        fit = AAA(points, values / size, rtol=1e-12, max_terms=terms, clean_up=False)
        poles = fit.poles()
        # r(z) = Σ w f/(z − s) / Σ w/(z − s) over the support points s.
        distances = poles[:, None] - fit.support_points
        support = np.abs(fit.support_points[:, None] - points).argmin(axis=1)
        residues = -(fit.weights / distances) @ others[support] / (fit.weights / distances**2).sum(1, keepdims=True)
    finite = np.isfinite(residues).all(axis=1)
    return poles[finite] * scale + centre, residues[finite] * scale
