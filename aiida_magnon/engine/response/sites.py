"""The atoms' shares of the magnetisation, and the densities that turn one atom's moment rigidly."""

import numpy as np

from aiida_magnon.engine.crystal.cell import FieldBasis
from aiida_magnon.engine.groundstate.model import Model

_WIDTH = 1.5  # bohr, of the Gaussians that divide space
_VACUUM = 1e-10  # where all Gaussians are below this, the atoms share equally
_MAGNETIC = 0.1  # of the largest moment


def _gaussian(basis: FieldBasis, position: np.ndarray) -> np.ndarray:
    """Σ_L exp(−|d|²/width² − iq·d) with d = r − position − L: the periodic part of a Bloch sum, (*grid)."""
    packed = np.exp(-basis.squares * _WIDTH**2 / 4 - 2j * np.pi * (basis.miller @ position))
    return basis.unpack(packed) * np.pi**1.5 * _WIDTH**3 / basis.cell.volume


def _cover(basis: FieldBasis, positions: np.ndarray) -> np.ndarray:
    return np.abs(sum(_gaussian(basis, position).real for position in positions)) + _VACUUM


def _integrals(model: Model, positions: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """(atoms, fields): each atom's share of the integral of each of the (fields, *grid)."""
    basis = model.ions.basis
    weighted = fields / _cover(basis, positions) * basis.cell.volume / basis.cell.points
    return np.array(
        [np.tensordot(weighted, _gaussian(basis, at).real + _VACUUM / len(positions), 3) for at in positions]
    )


def atomic_moments(model: Model) -> np.ndarray:
    """(atoms, 3) μB."""
    return _integrals(model, model.ions.positions, model.density[1:])


class Sites:
    """The magnetic atoms, which divide all of the magnetisation among them."""

    def __init__(self, model: Model) -> None:
        self._model = model
        sizes = np.linalg.norm(atomic_moments(model), axis=1)
        self.atoms = tuple(int(atom) for atom in np.flatnonzero(sizes > _MAGNETIC * sizes.max()))
        self._positions = model.ions.positions[list(self.atoms)]
        self._cover = _cover(model.ions.basis, self._positions)
        energy = model.xc.transverse * (model.density[1:] ** 2).sum(0)
        integrals = _integrals(model, self._positions, np.array([*model.density[1:], energy]))
        self._moments, self._energies = integrals[:, :3], integrals[:, 3]

    def rotations(self, basis: FieldBasis) -> np.ndarray:
        """Packed δm, (3 × sites, 3, G), that tilt each site's moment towards x, y and z in a wave of the basis's q.

        They are scaled so that ⟨K δm|ρ⟩ is the change of that moment in μB when ρ is a rigid rotation. At q = 0
        the Goldstone modes are in their span.
        """
        rotations = []
        for position, moment, energy in zip(self._positions, self._moments, self._energies, strict=True):
            share = _gaussian(basis, position) / self._cover / energy
            for axis in np.cross(moment, np.eye(3)):
                rotations.append(basis.pack(share * np.cross(axis, self._model.density[1:], axisb=0, axisc=0)))
        return np.array(rotations)
