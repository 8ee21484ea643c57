"""The non-local pseudopotential:  V = Σ |β_i Y_lm, s⟩ D_ij P_(ms, m′s′) ⟨β_j Y_lm′, s′|.

P is 1 in a scalar file. With spin-orbit coupling it projects on j = l ± ½:
(l + 1 + L·σ)/(2l + 1) or (l − L·σ)/(2l + 1).
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from aiida_magnon.engine.crystal.cell import Cell
from aiida_magnon.engine.terms.radial import RadialTable, simpson_weights
from aiida_magnon.formats.groundstate import Projector, Pseudopotential


def spherical_harmonics(degree: int, directions: np.ndarray) -> np.ndarray:
    """Y_lm for m = −l … l, (2l + 1, n), at the unit vectors (n, 3), with the Condon-Shortley phase."""
    x, y, z = directions.T
    harmonics = np.empty((2 * degree + 1, len(z)), complex)
    for m in range(degree + 1):
        below, legendre = np.zeros_like(z), np.full_like(z, math.prod(range(1, 2 * m, 2)))  # P_l^m / sin^m θ
        for n in range(m + 1, degree + 1):
            below, legendre = legendre, ((2 * n - 1) * z * legendre - (n + m - 1) * below) / (n - m)
        norm = math.sqrt((2 * degree + 1) / (4 * math.pi) * math.factorial(degree - m) / math.factorial(degree + m))
        positive = norm * legendre * (x + 1j * y) ** m
        harmonics[degree - m], harmonics[degree + m] = positive.conj(), (-1) ** m * positive
    return harmonics


def _spin_angular(projector: Projector, spins: int) -> np.ndarray:
    """P, (spins, 2l + 1, spins, 2l + 1)."""
    momentum = projector.angular_momentum
    size = 2 * momentum + 1
    matrix = np.eye(spins * size)
    if projector.total_momentum is not None and spins == 2:
        m = np.arange(-momentum, momentum + 1.0)
        raising = np.diag(np.sqrt(momentum * (momentum + 1) - m[:-1] * (m[:-1] + 1)), -1)
        l_sigma = np.block([[np.diag(m), raising.T], [raising, -np.diag(m)]])
        upper = ((momentum + 1) * matrix + l_sigma) / size
        matrix = upper if projector.total_momentum > momentum else matrix - upper
    return matrix.reshape(spins, size, spins, size)


def _atom_coupling(pseudo: Pseudopotential, spins: int) -> np.ndarray:
    """(spins, functions, spins, functions), Ry."""
    starts = np.cumsum([0] + [2 * projector.angular_momentum + 1 for projector in pseudo.projectors])
    coupling = np.zeros((spins, starts[-1], spins, starts[-1]))
    for i, left in enumerate(pseudo.projectors):
        for j, right in enumerate(pseudo.projectors):
            if (left.angular_momentum, left.total_momentum) == (right.angular_momentum, right.total_momentum):
                block = pseudo.coupling[i, j] * _spin_angular(left, spins)
                coupling[:, starts[i] : starts[i + 1], :, starts[j] : starts[j + 1]] = block
    return coupling


class Projectors:
    """`coupling` is (spins × functions, spins × functions), real and symmetric, in Ry."""

    def __init__(
        self, cell: Cell, pseudos: Sequence[Pseudopotential], positions: np.ndarray, cutoff: float, spins: int
    ) -> None:
        self._cell, self._atoms = cell, list(zip(pseudos, positions, strict=True))
        self._tables = {pseudo: self._tabulate(pseudo, cutoff) for pseudo in dict.fromkeys(pseudos)}
        atoms = [_atom_coupling(pseudo, spins) for pseudo in pseudos]
        blocks = [[block_diag(*(atom[s, :, t] for atom in atoms)) for t in range(spins)] for s in range(spins)]
        self.coupling = np.block(blocks).astype(complex)
        self.count = len(self.coupling) // spins

    @staticmethod
    def _tabulate(pseudo: Pseudopotential, cutoff: float) -> list[RadialTable]:
        r, reach = pseudo.r, math.sqrt(cutoff)
        return [
            RadialTable(r, simpson_weights(pseudo.dr, pseudo.projector_points), r * p.r_beta, p.angular_momentum, reach)
            for p in pseudo.projectors
        ]

    def at(self, wavevectors: np.ndarray) -> np.ndarray:
        """⟨k + G|β⟩, (functions, plane waves), at k + G in crystal coordinates. The (−i)^l cancels and is left out."""
        cartesian = wavevectors @ self._cell.reciprocal
        lengths = np.linalg.norm(cartesian, axis=1)
        directions = cartesian / np.maximum(lengths, 1e-300)[:, None]
        degrees = {projector.angular_momentum for pseudo in self._tables for projector in pseudo.projectors}
        angular = {degree: spherical_harmonics(degree, directions) / math.sqrt(self._cell.volume) for degree in degrees}
        shapes = {
            pseudo: [
                table(lengths) * angular[p.angular_momentum] for p, table in zip(pseudo.projectors, tables, strict=True)
            ]
            for pseudo, tables in self._tables.items()
        }
        rows = [np.empty((0, len(lengths)), complex)]
        for pseudo, position in self._atoms:
            phase = np.exp(-2j * np.pi * (wavevectors @ position))
            rows += [shape * phase for shape in shapes[pseudo]]
        return np.concatenate(rows)
