"""How much of a Lanczos chain can be used, and how far it is from its limit in a window."""

from collections.abc import Iterable

import numpy as np

from aiida_magnon.formats.coefficients import is_exhausted
from aiida_magnon.formats.response import Chain
from aiida_magnon.spectra.models.chain import chain_susceptibility

_SHORTER = (0.6, 0.7, 0.8, 0.9)
_MARGIN = 4.0  # while a chain has not told two peaks apart, χ can drift by only a third of its error
_NOTHING = 1e-6  # μB²/Ry; a column this small is rounding, and has nothing to converge
_CENTRED = 0.1  # α/β below which the poles of a chain pair up at ±ω


def is_exact(chain: Chain, steps: int | None = None) -> bool:
    """Whether the first `steps` span the chain's whole space."""
    return is_exhausted(chain) and (steps is None or steps >= len(chain.alpha))


def usable_steps(chain: Chain, steps: int | None = None) -> int:
    """At most `steps`, and an even number: poles come in pairs at ±ω, so an odd chain has a false one at ω = 0."""
    used = min(steps or len(chain.alpha), len(chain.alpha))
    if used % 2 == 0 or used == 1 or is_exact(chain, used):
        return used
    centred = np.median(np.abs(chain.alpha[:used])) < _CENTRED * np.median(chain.beta[: used - 1])
    return used - 1 if centred else used


def estimate_error(chains: Iterable[Chain], window: tuple[float, float], eta: float, steps: int | None = None) -> float:
    """From the largest change of χ in the window over the last 40 % of the steps; relative to its top. Energies in Ry.

    All of each complex column counts, on a grid that resolves η: a peak can stand still while its weight is wrong.
    """
    z = np.linspace(*window, int(np.clip((window[1] - window[0]) / eta, 20, 1000)) + 1) + 1j * eta
    change, top = 0.0, _NOTHING
    for chain in chains:
        used = usable_steps(chain, steps)
        chi = chain_susceptibility(chain, z, used)
        top = max(top, np.abs(chi).max())
        for shorter in () if is_exact(chain, used) else {2 * int(share * used / 2) for share in _SHORTER}:
            change = np.maximum(change, np.abs(chain_susceptibility(chain, z, shorter) - chi).max())
    return float(_MARGIN * change / top)
