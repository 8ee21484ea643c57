"""Densities and potentials: a field on the grid, and matrices on the atoms.

A potential is  V(r) + Σ |p_a⟩ D_ab ⟨p_b|.  A density is  n(r)  and  ρ_ab / Ω,  with  ρ_ab = Σ f ⟨p_a|ψ⟩⟨ψ|p_b⟩.
Divided by the volume Ω, a matrix element counts like a Fourier component: an energy is Ω Σ conj(potential) density
over both, once they are *packed* into one array (components, G + elements).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aiida_magnon.engine.crystal.cell import FieldBasis
from aiida_magnon.engine.crystal.pairs import Pairs


@dataclass(frozen=True, eq=False)
class Fields:
    field: np.ndarray  # (components, *grid): the periodic part, without exp(iq·r)
    matrices: np.ndarray  # (components, elements) complex

    @classmethod
    def view(cls, flat: np.ndarray, grid: tuple[int, ...]) -> Self:
        """Onto an array (components, grid points + elements)."""
        points = grid[0] * grid[1] * grid[2]
        return cls(flat[:, :points].reshape(len(flat), *grid), flat[:, points:])

    def zeros(self) -> Self:
        return type(self)(np.zeros(self.field.shape, self.field.dtype), np.zeros(self.matrices.shape, complex))

    def mixed(self, matrix: np.ndarray) -> Self:
        """With the components `matrix` @ components."""
        return type(self)(np.tensordot(matrix, self.field, 1), matrix @ self.matrices)


Density = Fields  # bohr⁻³
Potential = Fields  # Ry


class Space:
    """The densities and potentials of one wave vector q."""

    def __init__(self, waves: FieldBasis, pairs: Pairs) -> None:
        self.waves, self.pairs = waves, pairs
        self.cell, self.q, self.miller, self.find = waves.cell, waves.q, waves.miller, waves.find

    def __len__(self) -> int:
        return len(self.waves) + self.pairs.size

    def split(self, packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the Fourier components and of the matrices."""
        return packed[..., : len(self.waves)], packed[..., len(self.waves) :]

    def pack(self, fields: Fields) -> np.ndarray:
        packed = self.waves.pack(fields.field)
        return np.concatenate([packed, fields.matrices], -1) if self.pairs.size else packed

    def unpack(self, packed: np.ndarray) -> Fields:
        spectrum, matrices = self.split(packed)
        return Fields(self.waves.unpack(spectrum), matrices.copy())

    def unpack_real(self, packed: np.ndarray) -> Fields:
        """For (n, mx, my, mz) of the ground state."""
        fields = self.unpack(packed)
        return Fields(fields.field.real.copy(), fields.matrices)
