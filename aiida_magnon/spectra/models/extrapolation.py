"""Lengthening a chain with α = 0, ζ = 0 and averaged β = γ: one value ('constant') or two that alternate ('osc')."""

from typing import Literal

import numpy as np

from aiida_magnon.errors import InputError
from aiida_magnon.formats.response import Chain

Extrapolation = Literal["no", "constant", "osc"]
_FEWEST_STEPS = 8
_TRANSIENT = 150  # steps that have not reached the asymptote; turbo_spectrum.x leaves out as many
_SCATTER = 2.0  # Ry; β strays this far from its mean in a healthy chain


def tail_self_energy(chain: Chain, z: np.ndarray, steps: int, total: int, scheme: Extrapolation) -> np.ndarray:
    """What the steps from `steps` to `total` add to the last computed α: (frequencies,) Ry, at `z` in Ry.

    Each step is the map Σ → β² / (z − Σ), a 2×2 matrix, so the cost grows only with the logarithm of `total`.
    """
    first, second = (_step(z, beta) for beta in tail_couplings(chain, steps, scheme))
    pairs, odd = divmod(total - steps, 2)
    fraction = np.zeros((len(z), 2, 1), complex)
    fraction[:, 1] = 1
    if odd:
        fraction = first @ fraction
    power = first @ second
    while pairs:
        if pairs % 2:
            fraction = _scaled(power @ fraction)
        power, pairs = _scaled(power @ power), pairs // 2
    return fraction[:, 0, 0] / fraction[:, 1, 0]


def tail_couplings(chain: Chain, steps: int, scheme: Extrapolation) -> tuple[float, float]:
    """The next two β in Ry, from the steps after the transient, or from the second half of a short chain."""
    if steps < _FEWEST_STEPS:
        raise InputError(f"extrapolation needs at least {_FEWEST_STEPS} Lanczos steps, not {steps}; use 'no'")
    couplings = np.sqrt(np.abs(chain.beta[: steps - 1] * chain.gamma[: steps - 1]))
    pairs = couplings[-2 * max(steps // 4, (steps - _TRANSIENT) // 2) :].reshape(-1, 2)
    # A near breakdown throws single β far out; such pairs are left out.
    distance = np.abs(pairs - np.median(pairs, axis=0)).max(axis=1)
    first, second = pairs[distance <= max(5 * np.median(distance), _SCATTER)].mean(axis=0)
    return (first, second) if scheme == "osc" else ((first + second) / 2, (first + second) / 2)


def _step(z: np.ndarray, beta: float) -> np.ndarray:
    matrix = np.zeros((len(z), 2, 2), complex)
    matrix[:, 0, 1], matrix[:, 1, 0], matrix[:, 1, 1] = beta**2, -1, z
    return matrix


def _scaled(matrices: np.ndarray) -> np.ndarray:
    return matrices / np.abs(matrices).max(axis=(1, 2), keepdims=True)
