"""The response the slow and obvious way: spinors, every k-point, every empty state, full library transforms.

It takes the potential, the projectors and the occupations from the engine; pw.x's eigenvalues vouch for those.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from aiida_magnon.engine.crystal.spin import PAULI
from aiida_magnon.engine.groundstate.model import Ions, Model
from aiida_magnon.engine.groundstate.system import analyse
from aiida_magnon.engine.terms.xc.local import local_derivatives
from aiida_magnon.formats.save import read_ground_state

GRID_AXES = (-3, -2, -1)


def spinor_model(save):
    system = analyse(read_ground_state(save), use_collinear=False)
    return system, Model(Ions(system), system.space.unpack_real(system.density))


def dense_hamiltonian(model, k):
    """The Miller indices, and H over (spin, plane wave)."""
    ions = model.ions
    miller = ions.cell.sphere(k, ions.cutoff)
    spectrum = np.fft.fftn(model.felt.field, axes=GRID_AXES, norm="forward")
    local = spectrum[:, *np.moveaxis((miller[:, None] - miller) % ions.cell.grid, -1, 0)]
    projectors = np.kron(np.eye(2), ions.projectors.at(k + miller))
    coupling = ions.projectors.coupling.reshape(len(projectors), len(projectors))
    kinetic = np.diag(np.tile(ions.cell.squares(k + miller), 2))
    return miller, kinetic + np.block([[*local[:2]], [*local[2:]]]) + projectors.T @ coupling @ projectors.conj()


def to_grid(grid, miller, vectors):
    spectrum = np.zeros((*vectors.shape[:-1], *grid), complex)
    spectrum[..., *(miller % grid).T] = vectors
    return np.fft.ifftn(spectrum, axes=GRID_AXES, norm="forward")


def from_grid(miller, fields):
    return np.fft.fftn(fields, axes=GRID_AXES, norm="forward")[..., *(miller % fields.shape[-3:]).T]


class PlainResponse:
    """q in crystal coordinates."""

    def __init__(self, save, q):
        system, self.model = spinor_model(save)
        self.cell, state, filling = system.cell, system.state, system.occupations
        fields = self.model.density.field
        charge, size = (fields[0] + self.model.ions._core).ravel(), np.linalg.norm(fields[1:], axis=0).ravel()
        self.xc = local_derivatives(state.functional, charge, size, np.zeros_like(size))
        self.terms = []
        for k, weight in zip(state.mesh, state.mesh_weights, strict=True):
            miller, energies, vectors = self._states(k)
            count = filling.occupied(energies, 0)
            orbitals = to_grid(state.grid, miller, vectors[:count])
            for direction in (1, -1):
                end_miller, end_energies, ends = self._states(k + direction * q)
                delta = end_energies - energies[:count, None]
                weights = (
                    weight * (filling(energies, 0)[:count, None] - filling(end_energies, 0)) * filling.share(delta)
                )
                self.terms.append((direction, orbitals, end_miller, ends, delta, weights))
        # The Hartree term: each component of the grid stands for its shortest wave vector q + G.
        self.coulomb = np.zeros(state.grid)
        miller = self.cell.sphere(q, 4 * state.cutoff)
        squares = self.cell.squares(miller + q)
        np.maximum.at(
            self.coulomb, tuple((miller % state.grid).T), 8 * np.pi / np.where(squares > 1e-12, squares, np.inf)
        )

    def _states(self, k):
        miller, matrix = dense_hamiltonian(self.model, k)
        energies, vectors = np.linalg.eigh(matrix)
        return miller, energies, vectors.T.reshape(len(energies), 2, -1)

    def bare(self, potential, z):
        """(n, mx, my, mz) that the potential Σ V_a σ_a induces, both (4, *grid)."""
        matrix, density = np.zeros((2, 2, 2, *self.cell.grid), complex)
        for direction, orbitals, miller, ends, delta, weights in self.terms:
            matrix = np.einsum("ast,a...->st...", PAULI, potential if direction > 0 else potential.conj())
            products = from_grid(miller, np.einsum("st...,nt...->ns...", matrix, orbitals))
            elements = np.tensordot(products, ends.conj(), ((1, 2), (1, 2)))
            amplitudes = weights * elements / ((z if direction > 0 else -np.conj(z)) - delta)
            changes = to_grid(self.cell.grid, miller, np.tensordot(amplitudes, ends, 1))
            part = np.einsum("ns...,nt...->st...", orbitals.conj(), changes)
            density += part if direction > 0 else part.conj().swapaxes(0, 1)
        return np.einsum("ast,st...->a...", PAULI, density) / self.cell.volume

    def kernel(self, density):
        xc, magnetisation = self.xc, self.model.density.field[1:].reshape(3, -1)
        hartree, density = np.fft.ifftn(self.coulomb * np.fft.fftn(density[0])).ravel(), density.reshape(4, -1)
        direction = magnetisation / np.maximum(np.linalg.norm(magnetisation, axis=0), 1e-300)
        along = (direction * density[1:]).sum(0)
        field = xc.transverse * (density[1:] - along * direction) + (xc.nm * density[0] + xc.mm * along) * direction
        return np.array([hartree + xc.nn * density[0] + xc.nm * along, *field]).reshape(4, *self.cell.grid)

    def column(self, ipol, z, interacting=True):
        """χ in μB²/Ry, (3,), at one z in Ry, from Dyson's equation."""
        external = np.zeros((4, *self.cell.grid), complex)
        external[ipol] = 1
        density = self.bare(external, z)
        if interacting:

            def dyson(flat):
                return flat - self.bare(self.kernel(flat.reshape(external.shape)), z).ravel()

            operator = LinearOperator((density.size,) * 2, dyson, dtype=complex)
            density, failed = gmres(operator, density.ravel(), rtol=1e-7, restart=100, maxiter=1)
            assert not failed
        return density.reshape(4, -1)[1:].mean(1) * self.cell.volume
