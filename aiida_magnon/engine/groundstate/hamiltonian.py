"""H = |k + G|² + V(r) + Σ |p_a⟩ D_ab ⟨p_b|, on several k-points at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft

from aiida_magnon.engine.groundstate.model import Model
from aiida_magnon.engine.groundstate.projection import Projection
from aiida_magnon.engine.kernels.linear import stack_padded
from aiida_magnon.engine.kernels.precision import in_single
from aiida_magnon.engine.kernels.sparse import add_product
from aiida_magnon.engine.kernels.transform import Transform


class Hamiltonian:
    """Acts on vectors (blocks, bands, spinor size, plane waves), padded with zeros; one k-point per block.

    With `conjugate` it is H*, which acts on complex-conjugated vectors. For S ≠ 1, see `projection.py`.
    """

    def __init__(
        self, model: Model, spin: int, bases: Sequence[tuple[np.ndarray, np.ndarray]], conjugate: bool = False
    ) -> None:
        """bases: for each block, k in crystal coordinates and its Miller indices (plane waves, 3)."""
        ions = model.ions
        components = np.ascontiguousarray(ions.components(spin).T if conjugate else ions.components(spin))
        self.spinor_size, self._conjugate = ions.spinor_size, conjugate
        self.local, self._matrices = (model.felt.field, components), model.felt.matrices
        self.kinetic = stack_padded([ions.cell.squares(k + miller) for k, miller in bases])
        self.projection = Projection(ions, bases, conjugate)
        self._pattern, self._betas = self.projection.pattern(components, self.projection), ions.projectors.count
        self._coupling = ions.projectors.coupling.reshape(2 * [self.spinor_size * self._betas])
        self.millers = [-miller if conjugate else miller for _, miller in bases]
        self._on_grid = [ions.cell.along_grid(miller) for miller in self.millers]
        self.transform = Transform(ions.cell.grid, self._on_grid, self.spinor_size)

    def in_single(self) -> "Hamiltonian":
        return in_single(self, (Hamiltonian, Projection))

    def _add_nonlocal(self, out: np.ndarray, projections: np.ndarray) -> None:
        if not projections.size:
            return
        own = projections[..., : self._betas]
        coupling = self._coupling if self._conjugate else self._coupling.T
        weights = np.zeros_like(projections)
        weights[..., : self._betas] = (own.reshape(own.shape[0] * own.shape[1], -1) @ coupling).reshape(own.shape)
        if self._matrices.size:
            add_product(weights, self._matrices, self._pattern, projections)
        self.projection.finish(out, weights)

    def apply(
        self, vectors: np.ndarray, members: np.ndarray, shifts: np.ndarray, out: np.ndarray, **fused: Any
    ) -> np.ndarray:
        """out = (H − shifts) vectors, with `shifts` (blocks, bands) in Ry. Returns the projections of the vectors.

        `members` and `fused` go to `Transform.run`, which can form a density on the way.
        """
        orbitals, projections = self.projection.orbitals(vectors)
        early = np.zeros_like(shifts) if self.projection.has_overlap else shifts
        np.multiply(orbitals, (self.kinetic[:, None, :] - early[:, :, None])[:, :, None, :], out=out)
        self.transform.run(members, source=orbitals, target=out, local=self.local, **fused)
        self._add_nonlocal(out, projections)
        if self.projection.has_overlap:
            out -= shifts[:, :, None, None] * vectors
        return projections

    def matrix(self) -> np.ndarray:
        """As a dense matrix over (spinor size × plane waves). There must be one block."""
        (potential, components), (miller,), size = self.local, self._on_grid, self.spinor_size
        differences = tuple(np.moveaxis(miller[:, None] - miller, -1, 0))
        index = np.ravel_multi_index(differences, self.transform.grid, mode="wrap")
        spectrum = scipy.fft.fftn(potential[components], axes=(-3, -2, -1), norm="forward").reshape(size, size, -1)
        matrix = np.block([[np.take(part, index) for part in row] for row in spectrum])
        matrix[np.diag_indices_from(matrix)] += np.tile(self.kinetic[0], size)
        orbitals, projections = self.projection.orbitals(
            np.eye(len(matrix), dtype=complex).reshape(1, -1, size, len(miller))
        )
        images = orbitals.reshape(matrix.shape) @ matrix.T if self.projection.has_overlap else matrix.T.copy()
        self._add_nonlocal(images.reshape(orbitals.shape), projections)
        return images.T
