"""H = |k + G|² + V(r) + Σ |p_a⟩ D_ab ⟨p_b|, on several k-points at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from aiida_magnon.engine.arrays.orbitals import REAL, Orbitals
from aiida_magnon.engine.arrays.plain import Array
from aiida_magnon.engine.groundstate.model import Model
from aiida_magnon.engine.groundstate.projection import Projection


class Hamiltonian:
    """Acts in the precision of its vectors. On conjugated ones it is H*. For S ≠ 1, see `projection`."""

    def __init__(self, model: Model, spin: int, projection: Projection) -> None:
        self.projection = projection
        self.waves = waves = projection.waves
        self._potential = model.on_orbitals.on(waves.device)
        k = np.array([k for k, _ in waves.bases])
        values, pattern = model.ions.nonlocal_part(self._potential.host.matrices, spin, k, waves.conjugate)
        self._components = pattern[0]
        self._coupling = waves.device.coupling(pattern, projection.functions)
        self._values = waves.device.put(values)
        self._nonlocal: dict[int, Callable[[Array], Array]] = {}
        self._kinetic = {bits: waves.device.put(waves.kinetic.astype(dtype)) for bits, dtype in REAL.items()}

    def _add_nonlocal(self, out: Orbitals, projections: Array, shifts: np.ndarray | None = None) -> None:
        """shifts: times which S − 1 is subtracted."""
        if not projections.size:
            return
        bits = out.bits
        if bits not in self._nonlocal:
            self._nonlocal[bits] = self._coupling.operator(self._values, bits)
        weights = self._nonlocal[bits](projections)
        if shifts is not None:
            overlap = self.projection.overlap_weights(projections)
            factors = self.waves.device.put(shifts.astype(REAL[bits])[..., None, None])
            weights[..., : overlap.shape[-1]] -= factors * overlap
        self.projection.finish(out, weights)

    def apply(self, vectors: Orbitals, members: np.ndarray, shifts: np.ndarray, out: Orbitals, **fused: Any) -> Array:
        """out = (H − shifts S) vectors, with `shifts` (blocks, rows) in Ry. Returns the projections of the vectors.

        `members` and `fused` are those of `Orbitals.add_local`.
        """
        orbitals, projections = self.projection.orbitals(vectors)
        has_root = self.projection.has_root
        self.waves.device.diagonal(out.data, self._kinetic[out.bits], 0 * shifts if has_root else shifts, orbitals.data)
        out.add_local(self._potential, self._components, orbitals, members, **fused)
        self._add_nonlocal(out, projections, shifts if self.projection.has_overlap and not has_root else None)
        if has_root:
            out.add(vectors, -shifts)
        return projections

    def times(self, vectors: Orbitals) -> Orbitals:
        """H vectors."""
        images = vectors.empty()
        shifts = np.zeros((len(self.waves.bases), len(vectors)))
        self.apply(vectors, np.arange(shifts.size), shifts, images)
        return images

    def matrix(self) -> np.ndarray:
        """As a dense matrix over (spinor size × plane waves). There must be one block, on one rank."""
        waves = self.waves
        ((_, miller),) = waves.bases
        miller = waves.cell.along_grid(miller)
        differences = tuple(np.moveaxis(miller[:, None] - miller, -1, 0))
        index = np.ravel_multi_index(differences, waves.cell.grid, mode="wrap")
        potential = self._potential.host.field[self._components]
        spectrum = scipy.fft.fftn(potential, axes=(-3, -2, -1), norm="forward").reshape(waves.spins, waves.spins, -1)
        matrix = np.block([[np.take(part, index) for part in row] for row in spectrum])
        matrix[np.diag_indices_from(matrix)] += np.tile(waves.kinetic[0], waves.spins)

        shape = len(matrix), waves.spins, len(miller)
        units = Orbitals.of(waves, [np.eye(len(matrix), dtype=complex).reshape(shape)])
        orbitals, projections = self.projection.orbitals(units)
        rows = orbitals.host().reshape(matrix.shape) @ matrix.T if self.projection.has_overlap else matrix.T.copy()
        images = Orbitals.of(waves, [rows.reshape(shape)])
        self._add_nonlocal(images, projections)
        return images.host().reshape(matrix.shape).T
