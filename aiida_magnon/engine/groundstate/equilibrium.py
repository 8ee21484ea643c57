"""The ground state in the engine's own Hamiltonian: solved, checked against pw.x, and made self-consistent."""

from collections.abc import Sequence

import numpy as np

from aiida_magnon.engine.control import Control
from aiida_magnon.engine.crystal.space import Fields
from aiida_magnon.engine.crystal.symmetry import Group, symmetrise_density, wedge
from aiida_magnon.engine.groundstate.library import Levels, StateLibrary
from aiida_magnon.engine.groundstate.mixing import MAX_STEPS, Mixer, iterate
from aiida_magnon.engine.groundstate.model import Ions, Model
from aiida_magnon.engine.groundstate.occupations import FixedOccupations
from aiida_magnon.engine.groundstate.projection import Projection
from aiida_magnon.engine.groundstate.system import System
from aiida_magnon.engine.groundstate.wanted import Wanted
from aiida_magnon.engine.kernels.simd import LANES
from aiida_magnon.engine.kernels.sparse import add_outer
from aiida_magnon.engine.kernels.transform import Transform, scratch_cells
from aiida_magnon.engine.parallel import rounder
from aiida_magnon.engine.terms.xc.local import has_gradients
from aiida_magnon.errors import UnsupportedError

_TIGHT = 1e-10  # Ry, of pw.x's estimated error
_SETTLED = 1e-5  # of an occupation


def needs_refining(system: System) -> bool:
    """Spin-orbit coupling leaves no Goldstone mode to keep, so a tight density of the same functional will do."""
    state = system.state
    return not system.spin_orbit or has_gradients(state.functional) or state.scf_error > _TIGHT


def whole_density(ions: Ions, group: Group, made: Fields) -> np.ndarray:
    """The packed density, (4, length), from what the orbitals of the group's wedge have made on their grid."""
    density = ions.pauli.conj().T @ ions.augmentation.complete(made)
    if ions.axis is not None:  # the states at −k are the conjugates of those at k
        ions.space.split(density)[1].imag = 0
    return symmetrise_density(group, ions.space, density)


class Equilibrium:
    """Building it is collective."""

    def __init__(
        self, system: System, wanted: Sequence[Wanted], control: Control, also: Sequence[tuple[np.ndarray, int]] = ()
    ) -> None:
        """wanted: for each spin. also: requests for the library that are solved along with the mesh."""
        self.system, self.control = system, control
        self.is_refined = False
        self._other_density: np.ndarray | None = None  # the refined one, or the one before, whichever is not in use
        ions, self._density = Ions(system, system.orbital_cell), system.density
        model = Model(ions, system.space.unpack_real(system.density), as_pw=ions.differs_from_pw)
        making = system.mesh if needs_refining(system) else None
        self.library = StateLibrary(model, system.group, wanted, making, control)
        self.occupations = system.occupations
        self._points, self._weights = wedge(system.group, system.mesh, system.state.mesh_weights)
        self._update(also)
        self._settle_between_sites()
        self._compare_with_pw()
        if model.as_pw:
            self._change(self._density)

    @property
    def model(self) -> Model:
        return self.library.model

    @property
    def density(self) -> np.ndarray:
        """Packed, (4, length)."""
        return self._density

    def _update(self, also: Sequence[tuple[np.ndarray, int]] = ()) -> None:
        spins = self.model.ions.spins
        found = self.library.request([*((self._points, spin) for spin in spins), *also])
        self._mesh_levels = [levels for row in found[: len(spins)] for levels in row]
        self._level_weights = np.tile(self._weights, len(spins))
        bands = [levels.energies for levels in self._mesh_levels]
        weights = np.repeat(self._level_weights, [len(band) for band in bands])
        self.occupations = self.control.world.on_first(
            lambda: self.system.occupations.holding(self.system.state.electrons, np.concatenate(bands), weights)
        )

    def _change(self, density: np.ndarray, as_pw: bool = False) -> None:
        """Solve the states of another packed density."""
        self._density = density
        self.library.change_model(Model(self.model.ions, self.system.space.unpack_real(density), as_pw))
        self._update()

    def _settle_between_sites(self) -> None:
        """Find the matrices between different sites, which pw.x's files do not give, with all else held."""
        space = self.system.space
        unknown = [part for pair, part in space.pairs.slices.items() if not pair.is_on_site]
        for _ in range(MAX_STEPS if unknown else 0):
            density, made = self._density.copy(), space.split(self._output_density())[1]
            for part in unknown:
                space.split(density)[1][:, part] = made[:, part]
            change = np.abs(density - self._density).max() * space.cell.volume
            self._change(density, self.model.as_pw)
            if not self.control.world.any(change > _SETTLED):
                break

    def forget_off_mesh(self) -> None:
        self.library.keep_only(self._mesh_levels)

    def _compare_with_pw(self) -> None:
        state, occupations = self.system.state, self.system.occupations
        found = self.library.request([(state.kpoints, spin) for spin in self.model.ions.spins])
        worst = 0.0
        for theirs, *per_spin in zip(state.eigenvalues, *found, strict=True):
            ours = np.sort(np.concatenate([[*levels.energies, levels.next_energy] for levels in per_spin]))
            if isinstance(occupations, FixedOccupations):
                count = sum(occupations.counts)
                self._check_common_filling(per_spin)
            else:  # pw.x converges its empty bands loosely
                count = int(np.searchsorted(theirs, occupations.fermi_energy))
            count = min(count, len(ours), len(theirs))
            worst = max(worst, np.abs(ours[:count] - theirs[:count]).max(initial=0))
        # pw.x's eigenvalues belong to the density of its last iteration but one.
        allowed = 5e-5 + 5 * np.sqrt(state.scf_error)
        if worst > allowed:
            raise UnsupportedError(
                f"the rebuilt Hamiltonian misses pw.x's eigenvalues by {worst:.1e} Ry (allowed: {allowed:.0e}), so the "
                "ground state holds a term that is not modelled, or the UPF files are not those that pw.x read; "
                "rerun pw.x without fields (such as B_field), constraints or corrections"
            )
        self.control.say(f"eigenvalues agree with pw.x's to {worst:.1e} Ry")

    def _check_common_filling(self, per_spin: Sequence[Levels]) -> None:
        highest, lowest = self.band_edges(per_spin)
        if len(per_spin) > 1 and highest > lowest + 1e-4:
            raise UnsupportedError(
                "the fixed moment leaves a filled state of one spin above an empty one of the other, so it acts as "
                "a constraint, which is not modelled; correct tot_magnetization, or rerun pw.x with smearing"
            )

    def band_edges(self, levels: Sequence[Levels]) -> tuple[float, float]:
        """The highest filled and the lowest empty level among these, in Ry."""
        highest, lowest = -np.inf, np.inf
        for item in levels:
            filled = self.occupations.occupied(item.energies, item.key[1])
            bounded = [-np.inf, *item.energies, item.next_energy]
            highest, lowest = max(highest, bounded[filled]), min(lowest, bounded[filled + 1])
        return highest, lowest

    def _output_density(self) -> np.ndarray:
        """The packed density, (4, length), of the occupied orbitals."""
        ions, space, group = self.model.ions, self.system.space, self.system.group
        big = rounder(4 * ions.cell.volume * self.model.density.field[0].max() * len(group))

        def add(unit: tuple[Levels, float], flat: np.ndarray) -> None:
            levels, weight = unit
            if (states := self.library.owned(levels)) is None:
                return
            spin, total = levels.key[1], Fields.view(flat, ions.cell.grid)
            count, components = self.occupations.occupied(levels.energies, spin), ions.components(spin)
            filling = weight * self.occupations(levels.energies, spin)[:count, None, None]
            vectors = states.vectors[None, :count]
            if space.pairs.size and count:
                projection = Projection(ions, [(states.k, states.miller)])
                vectors, parts = projection.orbitals(vectors)
                add_outer(total.matrices, projection.pattern(components, projection), filling * parts, parts, big)
            transform = Transform(ions.cell.grid, [ions.cell.along_grid(states.miller)], ions.spinor_size)
            for first in range(0, count, LANES):
                source = np.ascontiguousarray(vectors[:, first : first + LANES])
                members, weighted = np.arange(source.shape[1]), source * filling[first : first + LANES]
                orbitals = transform.to_real(members, source, scratch_cells("orbitals", transform.cells(LANES)))
                transform.run(
                    members, source=weighted, orbitals=orbitals, density=(total.field, components), rounder=big
                )

        units = list(zip(self._mesh_levels, self._level_weights, strict=True))
        flat = self.control.world.accumulate((len(ions.pauli), ions.cell.points + space.pairs.size), add, units)
        return whole_density(ions, group, Fields.view(flat / ions.cell.volume, ions.cell.grid))

    def refine(self) -> None:
        """Finish pw.x's iterations. The Goldstone mode is exact only for a self-consistent density."""
        mixer = Mixer(self.system.space, self._density, self.system.spin_orbit)
        self.is_refined, self._other_density = True, self._density

        def output(density: np.ndarray) -> np.ndarray:
            if density is not self._density:
                self._change(density)
            return self._output_density()

        for _ in iterate(mixer, self._density, output, self.control):
            pass

    def use_refined(self, refined: bool) -> None:
        """After `refine`, go back to the density as it was read, or forward again."""
        if refined != self.is_refined and self._other_density is not None:
            self.is_refined, density, self._other_density = refined, self._other_density, self._density
            self._change(density)
