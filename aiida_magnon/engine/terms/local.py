"""The local potential of the ions and their core charge:  Σ_atoms F(|G|) exp(−iG·τ) / Ω."""

from collections.abc import Sequence

import numpy as np
from scipy.special import erf

from aiida_magnon.engine.crystal.cell import FieldBasis
from aiida_magnon.engine.terms.hartree import coulomb_kernel
from aiida_magnon.engine.terms.radial import RadialTable, atom_weights
from aiida_magnon.formats.groundstate import Pseudopotential


def _form_factors(pseudo: Pseudopotential, waves: FieldBasis, slab: bool) -> np.ndarray:
    """(2, G): the local potential and the core charge of one atom."""
    squares = waves.squares
    r, charge, lengths = pseudo.r, 2 * pseudo.valence, np.sqrt(squares)
    weights = atom_weights(pseudo)
    factors = np.zeros((2, len(squares)))
    # −2Z erf(r)/r is transformed by hand. Its divergence at G = 0 cancels the electrons'.
    short_range = RadialTable(r, weights, r * (r * pseudo.local + charge * erf(r)), 0, lengths.max())(lengths)
    factors[0] = short_range - pseudo.valence * np.exp(-squares / 4) * coulomb_kernel(waves, slab)
    if not slab:
        factors[0, squares == 0] = 4 * np.pi * weights @ (r * (r * pseudo.local + charge))[: len(weights)]
    if pseudo.core_density is not None:
        factors[1] = RadialTable(r, weights, r**2 * pseudo.core_density, 0, lengths.max())(lengths)
    return factors


def ionic_fields(
    basis: FieldBasis, pseudos: Sequence[Pseudopotential], positions: np.ndarray, slab: bool
) -> np.ndarray:
    """(2, *grid): the local potential in Ry and the core charge in bohr⁻³, of atoms at crystal `positions`."""
    factors = {pseudo: _form_factors(pseudo, basis, slab) for pseudo in dict.fromkeys(pseudos)}
    packed = np.zeros((2, len(basis)), complex)
    for pseudo, position in zip(pseudos, positions, strict=True):
        packed += factors[pseudo] * np.exp(-2j * np.pi * (basis.miller @ position))
    return basis.unpack(packed).real / basis.cell.volume
