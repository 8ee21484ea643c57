"""The ground state in the engine's own Hamiltonian: solved, checked against pw.x, and made self-consistent."""

from collections.abc import Sequence

import numpy as np

from aiida_magnon.engine.control import Control
from aiida_magnon.engine.crystal.symmetry import symmetrise_density, wedge
from aiida_magnon.engine.groundstate.eigensolver import Wanted
from aiida_magnon.engine.groundstate.library import Levels, StateLibrary
from aiida_magnon.engine.groundstate.model import Ions, Model
from aiida_magnon.engine.groundstate.occupations import FixedOccupations
from aiida_magnon.engine.groundstate.system import System
from aiida_magnon.engine.kernels.simd import LANES
from aiida_magnon.engine.kernels.transform import Transform, scratch_cells
from aiida_magnon.engine.parallel import rounder
from aiida_magnon.errors import UnsupportedError

_SELF_CONSISTENT = 2e-8  # relative change of the density; times the exchange splitting, it bounds the Goldstone gap
_MAX_STEPS = 30


class Equilibrium:
    """Building it is collective."""

    def __init__(
        self, system: System, wanted: Sequence[Wanted], control: Control, also: Sequence[tuple[np.ndarray, int]] = ()
    ) -> None:
        """wanted: for each spin. also: requests for the library that are solved along with the mesh."""
        self.system, self.control = system, control
        ions = Ions(system.state, system.basis, system.positions, system.axis)
        model = Model(ions, system.basis.unpack(system.density).real.copy())
        self.library = StateLibrary(model, system.group, wanted, system.mesh, control)
        self.occupations = system.occupations
        self._points, self._weights = wedge(system.group, system.mesh, system.state.mesh_weights)
        self._update(also)
        self._compare_with_pw()

    @property
    def model(self) -> Model:
        return self.library.model

    def _update(self, also: Sequence[tuple[np.ndarray, int]] = ()) -> None:
        spins = self.model.ions.spins
        found = self.library.request([*((self._points, spin) for spin in spins), *also])
        self._mesh_levels = [levels for row in found[: len(spins)] for levels in row]
        self._level_weights = np.tile(self._weights, len(spins))
        bands = [levels.energies for levels in self._mesh_levels]
        self.occupations = self.system.occupations.holding(
            self.system.state.electrons, bands, list(self._level_weights)
        )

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
                "rerun pw.x with plain LDA, without fields, constraints or corrections"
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
        """The packed density, (4, G), of the occupied orbitals."""
        ions, system = self.model.ions, self.system
        big = rounder(4 * ions.cell.volume * self.model.density[0].max() * len(system.group))

        def add(unit: tuple[Levels, float], total: np.ndarray) -> None:
            levels, weight = unit
            if (states := self.library.owned(levels)) is None:
                return
            spin = levels.key[1]
            filling = weight * self.occupations(levels.energies, spin)
            transform = Transform(ions.cell.grid, [states.miller], ions.spinor_size)
            occupied = np.arange(self.occupations.occupied(levels.energies, spin))
            for first in occupied[::LANES]:
                bands = occupied[first : first + LANES]
                members, vectors = bands - first, states.vectors[None, bands]
                orbitals = transform.to_real(members, vectors, scratch_cells("orbitals", transform.cells(LANES)))
                weighted, density = vectors * filling[bands, None, None], (total, ions.components(spin))
                transform.run(members, source=weighted, orbitals=orbitals, density=density, rounder=big)

        units = list(zip(self._mesh_levels, self._level_weights, strict=True))
        total = self.control.world.accumulate((len(ions.pauli), *ions.cell.grid), add, units)
        density = np.tensordot(ions.pauli.conj().T, total, 1).real / ions.cell.volume
        return symmetrise_density(system.group, system.basis, system.basis.pack(density))

    def refine(self) -> None:
        """Finish pw.x's iterations, by Pulay mixing. The Goldstone mode is exact only for a self-consistent density."""
        basis = self.system.basis
        screened = basis.squares / (basis.squares + 0.6)  # Kerker's factor damps the sloshing of charge
        mixing = np.array([0.8 * screened, *[np.ones(len(basis))] * 3])
        density, inputs, residuals = self.system.density, list[np.ndarray](), list[np.ndarray]()
        scales = np.array([np.linalg.norm(density[0]), *[np.linalg.norm(density[1:])] * 3])[:, None]
        changes: list[float] = []
        while True:
            residual = self._output_density() - density
            residual[0, np.argmin(basis.squares)] = 0  # the number of electrons is the Fermi energy's business
            changes.append(float(np.linalg.norm(residual / scales)))
            self.control.say(f"  density step {len(changes) - 1}: change {changes[-1]:.1e}", 2)
            stalled = len(changes) > 8 and min(changes[-6:]) > 0.5 * min(changes[:-6])
            if changes[-1] < _SELF_CONSISTENT or len(changes) > _MAX_STEPS or stalled:
                break
            inputs, residuals = [*inputs[-9:], density], [*residuals[-9:], residual]
            history = np.array([((old - residual) / scales).ravel().view(float) for old in residuals])
            weights = np.linalg.lstsq(history.T, -(residual / scales).ravel().view(float), rcond=1e-8)[0]
            weights[-1] = 1 - weights[:-1].sum()
            density = np.tensordot(weights, inputs, 1) + mixing * np.tensordot(weights, residuals, 1)
            self.library.change_model(Model(self.model.ions, basis.unpack(density).real.copy()))
            self._update()
        self.control.say(f"density refined in {len(changes) - 1} steps: change {changes[0]:.0e} → {changes[-1]:.0e}")
        if changes[-1] > 100 * _SELF_CONSISTENT:
            self.control.warn(
                f"the density is self-consistent only to {changes[-1]:.0e}, which can open a Goldstone gap; "
                "lower conv_thr in pw.x, and give it enough bands"
            )
