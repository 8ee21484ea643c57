"""The local potential of the ions and their core charge:  Σ_atoms F(|G|) exp(−iG·τ) / Ω."""

from collections.abc import Sequence

import numpy as np
from scipy.special import erf

from aiida_magnon.engine.crystal.cell import FieldBasis
from aiida_magnon.engine.terms.radial import RadialTable, simpson_weights
from aiida_magnon.formats.groundstate import Pseudopotential

_RADIUS = 10.0  # bohr; pw.x integrates no further, because the tails of the files are noise


def _form_factors(pseudo: Pseudopotential, squares: np.ndarray) -> np.ndarray:
    """(2, G): the local potential and the core charge of one atom."""
    r, charge, lengths = pseudo.r, 2 * pseudo.valence, np.sqrt(squares)
    weights = simpson_weights(pseudo.dr, int(np.searchsorted(r, _RADIUS, side="right")) + 1)
    factors = np.zeros((2, len(squares)))
    # −2Z erf(r)/r is transformed by hand. Its divergence at G = 0 cancels the electrons'.
    short_range = RadialTable(r, weights, r * (r * pseudo.local + charge * erf(r)), 0, lengths.max())(lengths)
    factors[0] = short_range - 4 * np.pi * charge * np.exp(-squares / 4) / np.where(squares > 0, squares, 1)
    factors[0, squares == 0] = 4 * np.pi * weights @ (r * (r * pseudo.local + charge))[: len(weights)]
    if pseudo.core_density is not None:
        factors[1] = RadialTable(r, weights, r**2 * pseudo.core_density, 0, lengths.max())(lengths)
    return factors


def ionic_fields(basis: FieldBasis, pseudos: Sequence[Pseudopotential], positions: np.ndarray) -> np.ndarray:
    """(2, *grid): the local potential in Ry and the core charge in bohr⁻³, of atoms at crystal `positions`."""
    factors = {pseudo: _form_factors(pseudo, basis.squares) for pseudo in dict.fromkeys(pseudos)}
    packed = np.zeros((2, len(basis)), complex)
    for pseudo, position in zip(pseudos, positions, strict=True):
        packed += factors[pseudo] * np.exp(-2j * np.pi * (basis.miller @ position))
    return basis.unpack(packed).real / basis.cell.volume
