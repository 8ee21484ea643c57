"""The Kohn-Sham model: ions and a density, and the potential that follows from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_magnon.engine.crystal.cell import Cell, FieldBasis
from aiida_magnon.engine.kernels.transform import SpinMatrix
from aiida_magnon.engine.terms.hartree import hartree_potential
from aiida_magnon.engine.terms.ionic import ionic_fields
from aiida_magnon.engine.terms.projectors import Projectors
from aiida_magnon.engine.terms.xc import ExchangeCorrelation, lsda
from aiida_magnon.formats.groundstate import Functional, GroundState

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
SPINOR_COMPONENTS = np.arange(4).reshape(2, 2)


class Ions:
    """What does not depend on the density.

    With an `axis`, the magnet is collinear along it: orbitals are scalars with `spin` 0 (along the axis) or 1.
    Without one they are spinors, and `spin` is always 0.
    """

    def __init__(self, state: GroundState, basis: FieldBasis, positions: np.ndarray, axis: np.ndarray | None) -> None:
        self.basis, self.positions, self.axis = basis, positions, axis
        self.cell: Cell = basis.cell
        self.cutoff = state.cutoff
        self.functional: Functional = state.functional
        self.spinor_size = 2 if axis is None else 1
        self.spins = range(1 if axis is None else 2)
        self.local, self.core = ionic_fields(basis, state.pseudos, positions)
        self.projectors = Projectors(self.cell, state.pseudos, positions, state.cutoff, self.spinor_size)

    @property
    def pauli(self) -> np.ndarray:
        """(components, 4): the elements of 1, σx, σy, σz between the spin states that the potential connects."""
        if self.axis is None:
            return PAULI.reshape(4, 4).T
        return np.array([[1, *self.axis], [1, *-self.axis]], complex)

    def components(self, spin: int) -> np.ndarray:
        """(spinor size, spinor size): the rows of `pauli` that act on orbitals of this `spin`."""
        return SPINOR_COMPONENTS if self.axis is None else np.array([[spin]])


@dataclass(frozen=True, eq=False)
class Model:
    ions: Ions
    density: np.ndarray  # (4, *grid) n, mx, my, mz in bohr⁻³

    @cached_property
    def xc(self) -> ExchangeCorrelation:
        return lsda(self.ions.functional, self.density[0] + self.ions.core, np.linalg.norm(self.density[1:], axis=0))

    @cached_property
    def potential(self) -> np.ndarray:
        """(components, *grid) complex, Ry."""
        scalar = self.ions.local + hartree_potential(self.ions.basis, self.density[0]).real + self.xc.potential
        exchange_field = self.xc.transverse * self.density[1:]
        return np.tensordot(self.ions.pauli, np.array([scalar, *exchange_field]), 1)

    def local(self, spin: int) -> SpinMatrix:
        return self.potential, self.ions.components(spin)
