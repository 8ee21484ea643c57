"""The adiabatic magnons of a ferromagnet, by the magnetic force theorem, to compare with codes that compute those.

This reads private parts of a reduced model: its first basis functions turn each atom's moment rigidly.
"""

import numpy as np
from aiida import orm
from common import results

from aiida_magnon.spectra.models.reduced import bare_response
from aiida_magnon.units import MEV_PER_RY


def print_adiabatic(node: orm.WorkChainNode) -> None:
    """The first q must be Γ. There the Goldstone mode's slope in ω gives the mean exchange splitting."""
    splitting = None
    for response in (result.response for result in results(node)):
        (sector,), atoms = response.model.sectors, len(response.model.sites)
        z = 1j * response.eta  # as near to ω = 0 as the model holds; it adds η²/splitting
        bare = bare_response(sector, np.array([z]))[0, 1 : 1 + atoms, 1 : 1 + atoms]
        costs, patterns = np.linalg.eigh(-sector.kernel[:atoms, :atoms] - (bare + bare.conj().T) / 2)
        splitting = splitting or abs(z / (patterns[:, 0].conj() @ bare @ patterns[:, 0]).imag)
        print(f"  rigid and adiabatic: {', '.join(f'{cost * splitting * MEV_PER_RY:.1f}' for cost in costs)} meV")
