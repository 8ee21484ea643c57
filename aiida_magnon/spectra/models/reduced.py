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


def induced_moments(model: ReducedModel, z: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Σ_z weights χ(q + G, site; z) in μB²/Ry, (G, 3, 3 sites), after the Miller indices, (G, 3).

    This is the response of the uniform field at q + G to the fields on the sites. None if the result did not keep it.
    """
    miller, parts = None, []
    for sector in model.sectors:
        if (induced := sector.induced) is None:
            continue
        miller = induced.miller
        for drives, sign, spin in ((sector.readout, 1, induced.spin.conj()), (sector.mirror, -1, induced.spin)):
            if drives is not None:
                amounts = induced.projection @ np.tensordot(
                    weights, solve_sector(sector, sign * z, drives[:, 3:])[1], 1
                )
                parts.append(spin.T @ np.einsum("kcg,kd->gcd", induced.densities, amounts, optimize=True))
    return None if miller is None else (miller.astype(int), np.sum(parts, axis=0))
