"""The Hartree potential:  V(q + G) = 8π n(q + G) / |q + G|²,  without q + G = 0."""

import numpy as np

from aiida_magnon.engine.crystal.cell import FieldBasis


def coulomb_kernel(basis: FieldBasis) -> np.ndarray:
    """(G,) Ry bohr³."""
    return 8 * np.pi / np.where(basis.squares > 1e-12, basis.squares, np.inf)


def hartree_potential(basis: FieldBasis, charge: np.ndarray) -> np.ndarray:
    """Complex (*grid) in Ry, from the charge density (*grid) in bohr⁻³."""
    return basis.unpack(coulomb_kernel(basis) * basis.pack(charge))
