"""The sizes of a run whose ground state is not yet computed, or not at hand."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import scipy.fft

from aiida_magnon.costs.counting import RegularMesh, Turns, coarser_meshes, compressed_meshes
from aiida_magnon.costs.sizes import BasisSizes, CellSizes, MeshSizes, Sizes, Species, has_poles
from aiida_magnon.formats.settings import EngineSettings, with_trial_window
from aiida_magnon.units import MEV_PER_RY

FAR = 8  # these four are the engine's: windows, and Ry, above the occupied bands
LEAST_HEADROOM = 0.25
LEAST_WITH_SHELLS = 0.1
HEADROOM = 0.4  # of the states that shape the compressed basis
_SMEARING_REACH = 4  # widths
_BAND_BOTTOM = 0.5  # Ry below the Fermi energy, of the free electrons that the high bands are counted as
_EMPTY_SHELL = 4  # states of a magnetic atom
_SHELL_WIDTH = 0.2  # Ry above the Fermi energy, within which they lie
_MAGNETIC = 0.25  # of the largest starting moment; smaller ones are seeds
_LARGE_CELL = 1e5  # electrons × plane waves; a smaller one stays on pw.x's grid, which may not let the spins swap
_SAME_MOMENT = 1e-3  # of it
_SAME_PLACE = 1e-4  # bohr


@dataclass(frozen=True, eq=False)
class Outline:
    """What the input of pw.x says of a ground state."""

    cell: np.ndarray  # (3, 3) rows, bohr
    positions: np.ndarray  # (atoms, 3) crystal coordinates
    elements: Sequence[int]  # equal for the atoms that only their moments tell apart
    moments: np.ndarray  # (atoms, 3) in any unit
    species: tuple[Species, ...]
    electrons: float
    cutoff: float  # Ry
    density_cutoff: float  # Ry
    has_gradients: bool
    has_spin_orbit: bool
    hubbard_functions: int
    smearing: float  # Ry; 0 for an insulator
    divisions: Sequence[int]  # of pw.x's mesh
    kinds: tuple[Species, ...] = ()  # pw.x's species, if moments part those above further

    @cached_property
    def _volume(self) -> float:
        return abs(float(np.linalg.det(self.cell)))

    @cached_property
    def is_collinear(self) -> bool:
        sizes = np.append(np.linalg.svd(self.moments, compute_uv=False), 0)
        return bool(not self.has_spin_orbit and sizes[1] <= _SAME_MOMENT * sizes[0])

    @cached_property
    def turns(self) -> Turns:
        """As the engine finds them: the spins stay, or else they all follow the lattice."""
        import spglib

        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            found = spglib.get_symmetry((self.cell, self.positions, self.elements), symprec=_SAME_PLACE)  # type: ignore
        operations = zip(found["rotations"], found["translations"], strict=True) if found else [(np.eye(3), 0)]
        tolerance = _SAME_MOMENT * np.abs(self.moments).max()
        kept: dict[tuple[bool, int], list[np.ndarray]] = {way: [] for way in product((False, True), (1, -1))}
        for rotation, translation in operations:
            offsets = (self.positions @ rotation.T + translation)[:, None] - self.positions
            images = self.moments[np.abs(offsets - np.rint(offsets)).sum(-1).argmin(1)]
            axial = self.cell.T @ rotation @ np.linalg.inv(self.cell.T) * np.linalg.det(rotation)
            for (follows, sign), turns in kept.items():
                if np.abs(sign * (self.moments @ axial.T if follows else self.moments) - images).max() <= tolerance:
                    turns.append(sign * np.rint(np.linalg.inv(rotation)))

        def stacked(turns: list[np.ndarray]) -> np.ndarray:
            return np.array(turns, int).reshape(-1, 3, 3)

        if self.is_collinear:  # conjugation keeps each spin's Hamiltonian
            return Turns(*(stacked([*kept[False, sign], *np.negative(kept[False, sign])]) for sign in (1, -1)))
        groups = [kept[follows, 1] + kept[follows, -1] for follows in (True, False)[: 2 - self.has_spin_orbit]]
        return Turns(stacked(max(groups, key=len)), stacked([]))

    def waves(self, cutoff: float) -> float:
        """The number of plane waves up to so many Ry."""
        return self._volume * cutoff**1.5 / (6 * np.pi**2)

    def grid_points(self, cutoff: float) -> int:
        """As pw.x chooses the grid."""
        reach = np.sqrt(cutoff) * np.linalg.norm(self.cell, axis=1) / (2 * np.pi)
        return math.prod(scipy.fft.next_fast_len(2 * int(most) + 1, real=True) for most in reach)

    @property
    def _is_large(self) -> bool:
        return self.electrons * self.waves(self.cutoff) >= _LARGE_CELL

    @cached_property
    def _magnetic_atoms(self) -> int:
        sizes = np.linalg.norm(self.moments, axis=1)
        return int(np.count_nonzero(sizes >= _MAGNETIC * sizes.max()))

    def _states(self, headroom: float) -> float:
        """Of both spins at one k-point, up to so many Ry above the occupied ones."""
        height = headroom + _SMEARING_REACH * self.smearing
        free = self._volume / (3 * np.pi**2) * ((_BAND_BOTTOM + height) ** 1.5 - _BAND_BOTTOM**1.5)
        shells = _EMPTY_SHELL * self._magnetic_atoms * min(height / _SHELL_WIDTH, 1) * bool(self.smearing)
        return self.electrons + free + shells

    def _cell_sizes(self, settings: EngineSettings) -> CellSizes:
        spins = 2 if self.is_collinear and settings.use_collinear else 1
        is_augmented = any(each.is_augmented for each in self.species)
        headroom = 2 * self.smearing
        if settings.solver == "reduced" and settings.basis != "compressed":
            relies_on_shells = self.hubbard_functions and self._is_large and not self.smearing
            least = LEAST_WITH_SHELLS if relies_on_shells else LEAST_HEADROOM
            headroom = max(FAR * (settings.omega_max or 0) / MEV_PER_RY, least)
        return CellSizes(
            self.species,
            self._magnetic_atoms,
            self.hubbard_functions,
            waves=self.waves(self.cutoff),
            orbital_points=self.grid_points(4 * self.cutoff),
            components=self.waves(self.density_cutoff if is_augmented else 4 * self.cutoff),
            dense_points=self.grid_points(self.density_cutoff),
            spinor_size=2 // spins,
            has_spin_axis=self.is_collinear,
            has_gradients=self.has_gradients,
            is_metal=bool(self.smearing),
            has_poles=has_poles(bool(self.smearing), settings),
            filled=self.electrons / spins,
            occupied=self._states(0) / spins,
            computed=self._states(headroom) / spins,
        )

    def _plane_wave_meshes(
        self, settings: EngineSettings, turns: Turns, points: np.ndarray, channels: list[str]
    ) -> tuple[MeshSizes, ...]:
        divisions = settings.k_mesh or self.divisions
        is_reduced = settings.solver == "reduced"
        if not (is_reduced and self._is_large):
            turns = Turns(turns.plain, turns.swapping[:0])
        wanted = RegularMesh(divisions, turns).sizes(points, channels, is_reduced and settings.use_symmetry)
        is_from_pw = tuple(divisions) == tuple(self.divisions)
        wanted = replace(wanted, is_from_pw=is_from_pw, has_guesses=is_from_pw and is_reduced)
        if settings.k_mesh is None:
            return (wanted,)
        # An insulator's is the same mesh, shifted.
        others = coarser_meshes(divisions) if self.smearing else [tuple(divisions)]
        return *(RegularMesh(mesh, turns).sizes(points, channels[:1], settings.use_symmetry) for mesh in others), wanted

    def sizes(self, settings: EngineSettings, points: np.ndarray) -> Sizes:
        """points: the q of one run, (n, 3) in crystal coordinates."""
        sizes = self._sizes(with_trial_window(settings, bool(self.smearing)), points)
        return replace(sizes, finds_window=settings.finds_window)

    def _sizes(self, settings: EngineSettings, points: np.ndarray) -> Sizes:
        cell = self._cell_sizes(settings)
        turns = self.turns if settings.use_symmetry else Turns(np.eye(3, dtype=int)[None], np.zeros((0, 3, 3), int))
        channels = ["spinor"] * (1 if settings.solver == "reduced" else 2)
        if cell.spinor_size == 1:
            is_along = settings.ipol in (3, 4) or (cell.is_metal and settings.ipol == 0)
            channels = ["transverse", "longitudinal"] if is_along else ["transverse"]
        if settings.basis != "compressed":
            return Sizes(settings, cell, self._plane_wave_meshes(settings, turns, points, channels))
        zone_radius = np.sqrt(((np.pi * np.linalg.inv(self.cell)) ** 2).sum())  # at most
        has_inversion = np.count_nonzero((turns.plain == np.eye(3)).all(axis=(1, 2))) == 2
        basis = BasisSizes(
            self.waves((np.sqrt(self.cutoff) + zone_radius) ** 2),
            cell.orbital_points,
            self._states(HEADROOM),
            len(turns.plain),
            cell.spinor_size == 1 and has_inversion,
        )
        meshes = compressed_meshes(settings.k_mesh or self.divisions, turns, points, channels)
        return Sizes(settings, cell, meshes, basis)
