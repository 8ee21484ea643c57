"""Evaluating a Lanczos chain:  χ_λ(z) = Σ_j zeta[j, λ] x_j  with  (z − T) x = e_0."""

import numpy as np

from aiida_magnon.formats.response import Chain

_BATCH = 2048  # frequencies whose work arrays stay in the cache
_LONGEST_BLOCK, _SHORTEST_BLOCK = 128, 4
_TERMS = 16  # of a block's power series in z
_REACH = 0.7  # length |z| / β of a block; term k of its series is then about 0.7^k / k!
_LAST_TERMS = 1e-12  # the most that the last two terms of a series may be
_MOST_GROWTH = 1e2  # a block whose solutions grow more than this would lose the decaying one to round-off


def chain_susceptibility(
    chain: Chain, z: np.ndarray, steps: int | None = None, self_energy: np.ndarray | None = None
) -> np.ndarray:
    """One column of χ in μB²/Ry, (frequencies, 3), at the complex frequencies `z` in Ry, from the first `steps` steps.

    `self_energy`, (frequencies,) Ry, stands for the steps beyond: it is added to the last α.
    """
    z = np.asarray(z, complex)
    alpha, beta, gamma, zeta = (values[:steps] for values in (chain.alpha, chain.beta, chain.gamma, chain.zeta))
    chi = np.zeros((len(z), 3), complex)
    if len(alpha) == 0:
        return chi
    last = z - alpha[-1] - (0 if self_energy is None else self_energy)
    # Batches of like size, since small |z| allow long blocks.
    for part in np.array_split(np.argsort(np.abs(z)), max(-(-len(z) // _BATCH), 1)):
        chi[part] = _continued_fraction(alpha, beta, gamma, zeta, z[part], last[part]).T
    return chi


def _continued_fraction(
    alpha: np.ndarray, beta: np.ndarray, gamma: np.ndarray, zeta: np.ndarray, z: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """From the far end, where it is stable. With the ratios r_j = x_{j+1} / x_j,

    r_j = β_j / d_{j+1},   d_j = z − α_j − γ_j r_j,   s_j = ζ_j + r_j s_{j+1},   χ = s_0 / d_0.

    A magnon's |z| is far below β, so many steps at once are a short power series in z: one matrix product.
    """
    pivot = last.copy()
    total = np.repeat(zeta[-1, :, None].astype(complex), len(z), axis=1)

    def step_through(steps: range) -> None:
        for step in reversed(steps):
            np.divide(beta[step], pivot, out=pivot)
            total[:] = total * pivot + zeta[step, :, None]
            pivot[:] = z - alpha[step] - gamma[step] * pivot

    count, radius = len(alpha) - 1, np.abs(z).max(initial=1e-30)
    length = int(min(_REACH * np.median(beta) / radius, _LONGEST_BLOCK, np.sqrt(count)))
    blocked = count - count % length if length >= _SHORTEST_BLOCK else 0
    step_through(range(blocked, count))
    if blocked:
        blocks = (values[:blocked].reshape(-1, length, *values.shape[1:]) for values in (alpha, beta, gamma, zeta))
        series, safe = _block_series(radius, *blocks)
        powers = np.vander(z / radius, _TERMS, increasing=True).T.copy()
        for block in reversed(range(len(series))):
            if not safe[block]:
                step_through(range(block * length, (block + 1) * length))
                continue
            values = series[block] @ powers
            values = values[:5] * pivot + values[5:]
            inverse = 1 / values[0]
            pivot[:] = values[1] * inverse
            total[:] = (total + values[2:]) * inverse
    return total / pivot


def _block_series(
    radius: float, alpha: np.ndarray, beta: np.ndarray, gamma: np.ndarray, zeta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The steps of each block, (blocks, length), as series in z / `radius`; and whether each series can be trusted.

    With x = 1 on the step after the block, x_j, d_j x_j and Σ ζ x at its first step are linear in the d of that step.
    The result, (blocks, 10, terms), holds the slopes of these five, then their values at d = 0.
    """
    x, product = np.zeros((2, len(alpha), 2, _TERMS), complex)
    x[:, 1, 0] = product[:, 0, 0] = 1
    history = np.empty((*alpha.shape, 2, _TERMS), complex)
    with np.errstate(all="ignore"):
        for step in reversed(range(alpha.shape[1])):
            after, x = x, product / beta[:, step, None, None]
            product = -alpha[:, step, None, None] * x - gamma[:, step, None, None] * after
            product[:, :, 1:] += radius * x[:, :, :-1]
            history[:, step] = x
        overlaps = (zeta.swapaxes(1, 2) @ history.reshape(*alpha.shape, -1)).reshape(-1, 3, 2, _TERMS)
        # d is of the order of β.
        sizes = np.abs(history[:, :, 0]) * beta[:, -1, None, None] + np.abs(history[:, :, 1])
        safe = (sizes.max(axis=(1, 2)) < _MOST_GROWTH) & (sizes[:, :, -2:].max(axis=(1, 2)) < _LAST_TERMS)
    series = np.concatenate([x[:, None], product[:, None], overlaps], axis=1)
    return series.swapaxes(1, 2).reshape(-1, 10, _TERMS), safe
