"""The kernel K of adiabatic LSDA: Hartree on n, the curvature of E_xc in (n, |m|), and b_xc/|m| across m."""

import numba
import numpy as np

from aiida_magnon.engine.crystal.cell import FieldBasis
from aiida_magnon.engine.groundstate.model import Model
from aiida_magnon.engine.response.channels import Channel
from aiida_magnon.engine.terms.hartree import coulomb_kernel, hartree_potential


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _exchange_correlation(table: np.ndarray, pauli: np.ndarray, density: np.ndarray, potential: np.ndarray) -> None:
    """table: (points, 7) nn, nm, mm, transverse, and the direction of m. density, potential: (components, points)."""
    for point in range(len(table)):
        nn, nm, mm, transverse, ex, ey, ez = table[point]
        n = x = y = z = 0j
        for c in range(len(pauli)):
            value = density[c, point]
            n += pauli[c, 0].conjugate() * value
            x += pauli[c, 1].conjugate() * value
            y += pauli[c, 2].conjugate() * value
            z += pauli[c, 3].conjugate() * value
        along = ex * x + ey * y + ez * z
        scalar, extra = nn * n + nm * along, nm * n + (mm - transverse) * along
        x, y, z = transverse * x + extra * ex, transverse * y + extra * ey, transverse * z + extra * ez
        for c in range(len(pauli)):
            potential[c, point] = pauli[c, 0] * scalar + pauli[c, 1] * x + pauli[c, 2] * y + pauli[c, 3] * z


class Kernel:
    def __init__(self, model: Model, basis: FieldBasis, channel: Channel) -> None:
        xc, magnetisation = model.xc, model.density[1:]
        direction = magnetisation / np.maximum(np.linalg.norm(magnetisation, axis=0), 1e-300)
        self._table = np.stack([xc.nn, xc.nm, xc.mm, xc.transverse, *direction], -1).reshape(-1, 7)
        self._stiffness = 2 * np.abs(xc.transverse)
        self._basis, self._pauli = basis, np.ascontiguousarray(channel.pauli)
        self._charged = np.flatnonzero(channel.pauli[:, 0])

    def __call__(self, density: np.ndarray) -> np.ndarray:
        """The potential in Ry from a density in bohr⁻³, both (components, *grid)."""
        potential = np.empty_like(density)
        flat = len(density), -1
        _exchange_correlation(self._table, self._pauli, density.reshape(flat), potential.reshape(flat))
        if len(self._charged):
            hartree = hartree_potential(self._basis, density[self._charged].sum(0))
            for component in self._charged:
                potential[component] += hartree
        return potential

    def magnitude(self, packed: np.ndarray) -> np.ndarray:
        """A positive operator of the size of K, on a packed density (components, G): Hartree plus |b_xc/m|."""
        potential = self._basis.pack(self._stiffness * self._basis.unpack(packed))
        potential[self._charged] += coulomb_kernel(self._basis) * packed[self._charged].sum(0)
        return potential
