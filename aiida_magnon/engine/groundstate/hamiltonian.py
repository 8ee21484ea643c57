"""H = |k + G|² + V_local + V_nonlocal, on several k-points at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft

from aiida_magnon.engine.groundstate.model import Model
from aiida_magnon.engine.kernels.linear import add_combination, overlaps, stack_padded
from aiida_magnon.engine.kernels.transform import Transform


class Hamiltonian:
    """Acts on orbitals (blocks, bands, spinor size, plane waves), padded with zeros; one k-point per block.

    With `conjugate` it is H*, which acts on complex-conjugated orbitals.
    """

    def __init__(
        self, model: Model, spin: int, bases: Sequence[tuple[np.ndarray, np.ndarray]], conjugate: bool = False
    ) -> None:
        """bases: for each block, k in crystal coordinates and its Miller indices (plane waves, 3)."""
        ions = model.ions
        potential, components = model.local(spin)
        self.spinor_size = ions.spinor_size
        self.local = potential, components.T if conjugate else components
        self.kinetic = stack_padded([ions.cell.squares(k + miller) for k, miller in bases])
        projectors = stack_padded([ions.projectors.at(k + miller) for k, miller in bases])
        self.projectors = projectors.conj() if conjugate else projectors
        self.coupling = ions.projectors.coupling
        self.millers = [-miller if conjugate else miller for _, miller in bases]
        self.transform = Transform(ions.cell.grid, self.millers, self.spinor_size)

    def apply(
        self, vectors: np.ndarray, members: np.ndarray, shifts: np.ndarray, out: np.ndarray, **fused: Any
    ) -> np.ndarray:
        """out = (H − shifts) vectors, with `shifts` (blocks, bands) in Ry.

        `members` and `fused` go to `Transform.run`, which can form a density on the way.
        """
        blocks, bands, size, waves = vectors.shape
        np.multiply(vectors, (self.kinetic[:, None, :] - shifts[:, :, None])[:, :, None, :], out=out)
        if self.coupling.size:
            projections = overlaps(self.projectors, vectors.reshape(blocks, bands * size, waves))
            weights = projections.reshape(blocks * bands, -1) @ self.coupling
            add_combination(
                out.reshape(blocks, bands * size, waves), weights.reshape(projections.shape), self.projectors
            )
        self.transform.run(members, source=vectors, target=out, local=self.local, **fused)
        return out

    def matrix(self) -> np.ndarray:
        """The first block as a dense matrix over (spinor size × plane waves)."""
        (potential, components), miller, size = self.local, self.millers[0], self.spinor_size
        differences = tuple(np.moveaxis(miller[:, None] - miller, -1, 0))
        index = np.ravel_multi_index(differences, self.transform.grid, mode="wrap")
        spectrum = scipy.fft.fftn(potential[components], axes=(-3, -2, -1), norm="forward").reshape(size, size, -1)
        matrix = np.block([[np.take(part, index) for part in row] for row in spectrum])
        projectors = np.kron(np.eye(size), self.projectors[0, :, : len(miller)])
        matrix += projectors.T @ (self.coupling @ projectors.conj())
        matrix[np.diag_indices_from(matrix)] += np.tile(self.kinetic[0, : len(miller)], size)
        return matrix
