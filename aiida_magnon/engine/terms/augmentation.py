"""The augmentation of ultrasoft and PAW atoms:  n(r) += Σ_ab Q_ab(r) ρ_ab,  and its adjoint  D_ab += ∫ V Q_ab.

The orbitals live on a smooth grid, and Q on the dense one. Every other term sees the augmented density, and so does an
external field. With spin-orbit coupling ρ and D are sandwiched between the projectors on each function's j.
"""

import math
from collections.abc import Sequence

import numpy as np

from aiida_magnon.engine.crystal.cell import Cell, FieldBasis
from aiida_magnon.engine.crystal.harmonics import harmonics
from aiida_magnon.engine.crystal.space import Density, Fields, Potential, Space
from aiida_magnon.engine.terms.multipoles import Multipoles
from aiida_magnon.engine.terms.projectors import atom_matrix, projector_weights
from aiida_magnon.engine.terms.radial import RadialTable
from aiida_magnon.formats.groundstate import Pseudopotential

_STEP = 0.02  # bohr⁻¹; Q is compact, so its transform is smooth


class AugmentedSpecies:
    """What does not depend on q."""

    def __init__(self, pseudo: Pseudopotential, cutoff: float) -> None:
        """cutoff: of the density, Ry."""
        assert pseudo.augmentation is not None
        self.multipoles, functions = Multipoles(pseudo), pseudo.augmentation.functions
        self.tables = [
            RadialTable(pseudo.r, projector_weights(pseudo), functions[total, i, j], total, math.sqrt(cutoff), _STEP)
            for total, (i, j) in enumerate(self.multipoles.radial)
        ]
        self.has_kernel = pseudo.partial_waves is not None
        self._on_j = None
        if any(projector.total_momentum is not None for projector in pseudo.projectors):
            matrix = atom_matrix(pseudo, np.eye(len(pseudo.projectors)), 2)
            self._on_j = matrix.reshape(2 * matrix.shape[1], -1)

    def sandwich(self, matrices: np.ndarray) -> np.ndarray:
        """P matrix P, for (components, elements)."""
        if self._on_j is None:
            return matrices
        size = len(self._on_j) // 2
        full = self._on_j @ matrices.reshape(2, 2, size, size).swapaxes(1, 2).reshape(2 * size, -1) @ self._on_j
        return full.reshape(2, size, 2, size).swapaxes(1, 2).reshape(4, -1)


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    square = matrices.reshape(len(matrices), math.isqrt(matrices.shape[1]), -1)
    return (square + square.mT).reshape(matrices.shape) / 2


class Augmentation:
    """Between what the orbitals make and feel, on their grid, and the packed densities and potentials of `space`.

    Without augmented atoms this only moves fields between the two grids. It `is_trivial` if those are one.
    """

    def __init__(self, space: Space, cell: Cell, cutoff: float, atoms: Sequence[AugmentedSpecies | None]) -> None:
        """cell: with the grid of the orbitals. cutoff: theirs, Ry."""
        self._space = space
        self._atoms = [
            (atoms[p.left.atom], p.left.atom, part) for p, part in space.pairs.of_kind("augmentation").items()
        ]
        self.is_trivial = not self._atoms and cell.grid == space.cell.grid
        if not self.is_trivial:
            # Where both grids are one, their spheres are too; a product of two orbitals has no longer waves.
            self._smooth = space.waves if cell.grid == space.cell.grid else FieldBasis(cell, space.q, 4 * cutoff)
            self._inner = space.find(self._smooth.miller)
        if self._atoms:
            lengths = np.sqrt(space.waves.squares)
            directions = space.waves.wavevectors.T / np.maximum(lengths, 1e-300)[:, None]
            kinds = [species for species in dict.fromkeys(atoms) if species]
            self._radial = {species: [table(lengths) for table in species.tables] for species in kinds}
            self._angular = [harmonics(n, directions) for n in range(max(len(species.tables) for species in kinds))]

    def _phases(self, atom: int) -> np.ndarray:
        """exp(−i(q + G)·τ), from one factor for each axis."""
        space, position = self._space, self._space.pairs.positions[atom]
        phases = np.exp(-2j * np.pi * space.q @ position)
        for indices, x in zip(space.miller.T, position, strict=True):
            lowest = indices.min()
            phases = phases * np.exp(-2j * np.pi * x * np.arange(lowest, indices.max() + 1))[indices - lowest]
        return phases

    def complete(self, density: Density) -> np.ndarray:
        """The packed density, (components, length). Of an atom's matrix it keeps what a kernel acts on."""
        if self.is_trivial:
            return self._space.pack(density)
        packed = np.zeros((len(density.field), len(self._space)), complex)
        spectrum, matrices = self._space.split(packed)
        spectrum[:, self._inner], matrices[:] = self._smooth.pack(density.field), density.matrices
        for species, atom, part in self._atoms:
            assert species
            own, total = species.sandwich(matrices[:, part]), np.zeros((2, *spectrum.shape))
            for degree, moments in enumerate(species.multipoles.moments(own)):
                moments = moments * (-1j) ** degree
                shapes = np.stack([moments.real, moments.imag]) @ self._radial[species][degree]
                total += np.einsum("rcmg,mg->rcg", shapes, self._angular[degree])
            spectrum += (total[0] + 1j * total[1]) * self._phases(atom)
            matrices[:, part] = _symmetric(own) * species.has_kernel
        return packed

    def lower(self, packed: np.ndarray) -> Potential:
        """The adjoint: what the orbitals feel of a packed potential."""
        if self.is_trivial:
            return self._space.unpack(packed)
        spectrum, matrices = self._space.split(packed)
        matrices = matrices.copy()
        for species, atom, part in self._atoms:
            assert species
            centred, moments = spectrum * self._phases(atom).conj(), []
            parts = np.stack([centred.real, centred.imag])[:, :, None]
            for degree, radial in enumerate(self._radial[species]):
                real, imaginary = (parts * self._angular[degree]) @ radial.T
                moments.append((real + 1j * imaginary) * 1j**degree)
            own = _symmetric(matrices[:, part]) * species.has_kernel
            matrices[:, part] = species.sandwich(own + species.multipoles.matrices(moments))
        return Fields(self._smooth.unpack(spectrum[:, self._inner]), matrices)
