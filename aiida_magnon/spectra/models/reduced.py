"""Evaluating a reduced model; `Sector` gives the formulas."""

import numpy as np

from aiida_magnon.formats.response import ReducedModel, Sector


def bare_response(sector: Sector, z: np.ndarray) -> np.ndarray:
    """A(z), (frequencies, n, n), at the complex frequencies `z` in Ry."""
    couplings = sector.couplings
    n = couplings.shape[1]
    wedge = np.zeros((len(z), n * n), complex)
    for start in range(0, len(couplings), 512):
        part = slice(start, start + 512)
        residues = (couplings[part, :, None].conj() * couplings[part, None, :]).reshape(-1, n * n)
        wedge += (sector.signs[part] / (sector.energies[part] - z[:, None])) @ residues
    wedge = wedge.reshape(-1, n, n)
    total = np.zeros_like(wedge)
    for matrix, antiunitary in zip(sector.operations, sector.antiunitary, strict=True):
        total += matrix.conj().T @ (wedge.swapaxes(1, 2) if antiunitary else wedge) @ matrix
    powers = z[:, None] ** np.arange(len(sector.series))
    return total / len(sector.operations) + np.tensordot(powers, sector.series, 1)


def solve_sector(sector: Sector, z: np.ndarray, drives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Respond to the fields `drives`, (n, d), at `z`.

    Returns χ between them, (frequencies, d, d), and the induced density in the basis, (frequencies, basis, d).
    """
    bare = bare_response(sector, z)
    basis = slice(bare.shape[1] - len(sector.kernel), None)
    driven = bare @ drives
    induced = -np.linalg.solve(sector.kernel + bare[:, basis, basis], driven[:, basis])
    return -drives.conj().T @ (driven + bare[:, :, basis] @ induced), induced


def model_susceptibility(model: ReducedModel, z: np.ndarray) -> np.ndarray:
    """χ in μB²/Ry at `z` in Ry, (frequencies, 3 + 3 sites, 3 + 3 sites): the uniform field first, then the sites."""
    size = 3 + 3 * len(model.sites)
    chi = np.zeros((len(z), size, size), complex)
    for start in range(0, len(z), 1024):
        part = slice(start, start + 1024)
        for sector in model.sectors:
            chi[part] += solve_sector(sector, z[part], sector.readout)[0]
            if sector.mirror is not None:
                chi[part] += solve_sector(sector, -z[part], sector.mirror)[0]
    return chi
