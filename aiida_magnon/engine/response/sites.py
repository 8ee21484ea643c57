"""The atoms' shares of the magnetisation, and the densities that turn one atom's moment rigidly."""

import numpy as np

from aiida_magnon.engine.crystal.cell import FieldBasis
from aiida_magnon.engine.crystal.space import Fields, Space
from aiida_magnon.engine.groundstate.model import Model

_WIDTH = 1.5  # bohr, of the Gaussians that divide space
_VACUUM = 1e-10  # where all Gaussians are below this, the atoms share equally
_MAGNETIC = 0.1  # of the largest moment


def _spectrum(waves: FieldBasis, position: np.ndarray) -> np.ndarray:
    """Packed  Σ_L exp(−|d|²/width² − iq·d)  with d = r − position − L: the periodic part of a Bloch sum."""
    packed = np.exp(-waves.squares * _WIDTH**2 / 4 - 2j * np.pi * (waves.miller @ position))
    return packed * np.pi**1.5 * _WIDTH**3 / waves.cell.volume


def _gaussian(waves: FieldBasis, position: np.ndarray) -> np.ndarray:
    return waves.unpack(_spectrum(waves, position))


def _cover(waves: FieldBasis, positions: np.ndarray) -> np.ndarray:
    return np.abs(sum(_gaussian(waves, position).real for position in positions)) + _VACUUM


def _integrals(waves: FieldBasis, positions: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """(atoms, fields): each atom's share of the integral of each of the (fields, *grid)."""
    weighted = fields / _cover(waves, positions) * waves.cell.volume / waves.cell.points
    return np.array(
        [np.tensordot(weighted, _gaussian(waves, at).real + _VACUUM / len(positions), 3) for at in positions]
    )


def atomic_moments(model: Model) -> np.ndarray:
    """(atoms, 3) μB."""
    return _integrals(model.ions.space.waves, model.ions.positions, model.density.field[1:])


class Sites:
    """The magnetic atoms, which divide all of the magnetisation among them."""

    def __init__(self, model: Model) -> None:
        self._space, self._density = space, density = model.ions.space, model.density
        sizes = np.linalg.norm(atomic_moments(model), axis=1)
        self.atoms = tuple(int(atom) for atom in np.flatnonzero(sizes > _MAGNETIC * sizes.max()))
        self._positions = model.ions.positions[list(self.atoms)]
        self._cover = _cover(space.waves, self._positions)
        energy = (model.potential.field[1:] * density.field[1:]).sum(0)
        integrals = _integrals(space.waves, self._positions, np.array([*density.field[1:], energy]))
        on_atoms = (model.potential.matrices[1:].conj() * density.matrices[1:]).sum(0).real * space.cell.volume
        self._moments = integrals[:, :3]
        self._energies = integrals[:, 3] + self._pair_shares(space).real @ on_atoms

    def _pair_shares(self, space: Space) -> np.ndarray:
        """(sites, elements): the mean of each site's wave at the two atoms of each element's pair."""
        shares, atoms = np.zeros((len(self._positions), space.pairs.size), complex), space.pairs.positions
        if not shares.size:
            return shares

        def at_atoms(waves: FieldBasis) -> np.ndarray:
            spectra = np.array([_spectrum(waves, position) for position in self._positions])
            return np.array([spectra @ np.exp(2j * np.pi * ((waves.miller + waves.q) @ at)) for at in atoms]).T

        values = at_atoms(space.waves) / (np.abs(at_atoms(self._space.waves).sum(0)) + _VACUUM)
        for pair, part in space.pairs.slices.items():
            right = values[:, pair.right.atom] * np.exp(2j * np.pi * space.q @ pair.translation)
            shares[:, part] = (values[:, pair.left.atom] + right)[:, None] / 2
        return shares

    def rotations(self, space: Space) -> np.ndarray:
        """Packed δm, (3 × sites, 3, length), that tilt each site's moment towards x, y and z in a wave of q.

        They are scaled so that ⟨K δm|ρ⟩ is the change of that moment in μB when ρ is a rigid rotation. At q = 0
        the Goldstone modes are in their span.
        """
        rotations, density = [], self._density
        sites = zip(self._positions, self._pair_shares(space), self._moments, self._energies, strict=True)
        for position, on_pairs, moment, energy in sites:
            share = Fields(
                _gaussian(space.waves, position) / self._cover * density.field[1:], on_pairs * density.matrices[1:]
            )
            packed = space.pack(share) / energy
            rotations += [np.cross(axis, packed, axisb=0, axisc=0) for axis in np.cross(moment, np.eye(3))]
        return np.array(rotations)
