"""Between fields on the grid and matrices in the small basis, for several reciprocal vectors G at once:

    matrix_ij(G) = phase(G) ⟨B_i| exp(iG·r) field |B_j⟩.

The phases make the matrices real, if the basis is real and the field is its own image under the inversion.
"""

import numpy as np

from aiida_magnon.engine.compressed.basis import SmallBasis, inner
from aiida_magnon.engine.kernels.transform import Transform

_SCALAR = np.zeros((1, 1), np.int64)


class Umklapps:
    def __init__(self, basis: SmallBasis, shifts: np.ndarray) -> None:
        """shifts: (G, 3) integer."""
        self.basis, self.shifts, grid = basis, shifts, basis.cell.grid
        self.phases = np.exp(-1j * np.pi * shifts @ (basis.reality.translation if basis.reality else np.zeros(3)))
        flat = np.ravel_multi_index(tuple((basis.miller - shifts[:, None]).T), grid, mode="wrap").T
        reached, places = np.unique(flat, return_inverse=True)
        self._places, self._shape = places.reshape(flat.shape), (1, basis.size, 1, len(reached))
        self._transform = Transform(grid, [np.transpose(np.unravel_index(reached, grid))], 1)

    def matrices(self, field: np.ndarray) -> np.ndarray:
        """(G, i, j), from a complex field (*grid)."""
        basis, products = self.basis, np.zeros(self._shape, complex)
        local = np.ascontiguousarray(field[None]), _SCALAR
        self._transform.run(np.arange(basis.size), target=products, orbitals=basis.on_grid, field=local)
        matrices = np.empty((len(self.shifts), basis.size, basis.size), basis.dtype)
        for matrix, places, phase in zip(matrices, self._places, self.phases, strict=True):
            taken = products[0, :, 0].take(places, axis=1)
            matrix[:] = inner(basis.vectors, taken if phase == 1 else phase * taken, basis.is_real)
        return matrices

    def field(self, matrices: np.ndarray) -> np.ndarray:
        """The adjoint: Σ conj(phase) matrix_ij(G) B_i exp(−iG·r) conj(B_j), (*grid)."""
        basis, sums = self.basis, np.zeros((self._shape[3], self.basis.size), complex)
        for matrix, places, phase in zip(matrices, self._places, self.phases, strict=True):
            if matrix.any():
                sums[places] += (matrix.T @ basis.vectors.view(basis.dtype)).view(complex).T * phase.conjugate()
        source, field = np.ascontiguousarray(sums.T).reshape(self._shape), np.zeros((1, *basis.cell.grid), complex)
        self._transform.run(np.arange(basis.size), source=source, orbitals=basis.on_grid, density=(field, _SCALAR))
        return field[0]
