"""How far a Lanczos chain is from its limit in a window."""

import numpy as np

from aiida_magnon.formats.response import Chain
from aiida_magnon.spectra.models.chain import chain_susceptibility

_SHORTER = (0.6, 0.7, 0.8, 0.9)
_MARGIN = 4.0  # while a chain has not told two peaks apart, χ can drift by only a third of its error
_NOTHING = 1e-6  # μB²/Ry; a column this small is rounding, and has nothing to converge


def is_due(steps: int) -> bool:
    """Whether to test at this length: every 50 steps at first, later about every tenth of the length."""
    return steps % (50 * 2 ** max(0, (steps // 400).bit_length() - 1)) == 0


def estimate_error(chain: Chain, omega_max: float, eta: float) -> float:
    """From the largest change of χ in the window, given in Ry, over the last 40 % of the chain; relative to its top.

    All of the complex column counts, on a grid that resolves η: a peak can stand still while its weight is wrong.
    """
    z = np.linspace(0, omega_max, int(np.clip(omega_max / eta, 20, 1000)) + 1) + 1j * eta
    steps = len(chain.alpha)
    chi = chain_susceptibility(chain, z)
    changes = [
        np.abs(chain_susceptibility(chain, z, max(1, 2 * int(share * steps / 2))) - chi).max() for share in _SHORTER
    ]
    return float(_MARGIN * max(changes) / max(np.abs(chi).max(), _NOTHING))
