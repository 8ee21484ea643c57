"""One batch of transitions, and the maps between its amplitudes and potentials or densities.

An amplitude has an *explicit* part over the computed bands, (blocks, bands, computed bands), and a *tail* in plane
waves, which is orthogonal to those bands. The source orbitals carry the tail's √|W|, so g[V] is V ψ on the tail and
`ratio` ⟨m|V ψ⟩ on the explicit part. Everything is collective within the team of the plane waves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_magnon.engine.arrays.orbitals import GridPotential, Orbitals
from aiida_magnon.engine.arrays.plain import Array, Device
from aiida_magnon.engine.arrays.planewaves import PlaneWaves
from aiida_magnon.engine.crystal.space import Density
from aiida_magnon.engine.groundstate.hamiltonian import Hamiltonian
from aiida_magnon.engine.groundstate.model import Ions, Model
from aiida_magnon.engine.groundstate.occupations import Occupations
from aiida_magnon.engine.groundstate.projection import Projection
from aiida_magnon.engine.groundstate.shells import ShellStates, shell_states
from aiida_magnon.engine.groundstate.states import States
from aiida_magnon.engine.kernels.linear import stack_padded
from aiida_magnon.engine.parallel import World
from aiida_magnon.engine.response.channels import Leg
from aiida_magnon.engine.response.plan import Block, stacked_weights


@dataclass(frozen=True, eq=False)
class Source:
    """Where the transitions of a batch start. The slices of one k-point share it."""

    states: Sequence[States]  # for each block
    waves: PlaneWaves
    projection: Projection | None  # if a density or a potential has matrices on the atoms

    @classmethod
    def build(cls, ions: Ions, leg: Leg, states: Sequence[States], team: World, device: Device) -> "Source":
        waves = ions.plane_waves([item.basis for item in states], leg.direction < 0, team, device)
        return cls(states, waves, Projection(ions, waves) if ions.space.pairs.size else None)


@dataclass(frozen=True, eq=False)
class Target:
    """Where they end. The slices share this too."""

    hamiltonian: Hamiltonian
    bands: Orbitals  # the computed ones
    duals: Orbitals  # S times those; the same, if the vectors are S^½ ψ

    @classmethod
    def build(
        cls, model: Model, leg: Leg, states: Sequence[States], team: World, device: Device, on_orbitals: bool
    ) -> "Target":
        """on_orbitals: whether its vectors are to be ψ, as in `Projection.on_orbitals`."""
        waves = model.ions.plane_waves([item.basis for item in states], leg.direction < 0, team, device)
        projection = Projection(model.ions, waves)
        bands = duals = Orbitals.of(waves, [item.vectors(waves.own) for item in states])
        if on_orbitals and projection.has_overlap:
            bands, projections = projection.orbitals(bands)
            duals = projection.times_overlap(bands, projections)
            projection = projection.on_orbitals()
        return cls(Hamiltonian(model, leg.target_spin, projection), bands, duals)

    @cached_property
    def shells(self) -> ShellStates | None:
        return shell_states(self.hamiltonian, self.bands.fixed(32), self.duals.fixed(32))

    @property
    def nbytes(self) -> int:
        return self.bands.nbytes * (1 + (self.duals is not self.bands)) + self.hamiltonian.projection.rows.nbytes


class Batch:
    def __init__(
        self, blocks: Sequence[Block], leg: Leg, occupations: Occupations, source: Source, target: Target
    ) -> None:
        self.blocks = blocks
        self.leg = leg
        self.target = target
        self.hamiltonian = target.hamiltonian
        self.waves = target.hamiltonian.waves
        self.differences, explicit, tail = stacked_weights(blocks, occupations)
        self.members = np.flatnonzero(tail)
        self.exists = explicit != 0
        self.ratio = np.sqrt(np.abs(explicit) / np.where(tail, np.abs(tail), 1)[:, :, None])
        self.explicit_signs = np.sign(explicit)
        self.tail_signs = np.where(tail < 0, -1.0, 1.0)
        self.energies = stack_padded([block.source.energies[block.bands] for block in blocks])

        pairs = zip(blocks, source.states, strict=True)
        self.sources = Orbitals.of(
            source.waves, [states.vectors(source.waves.own, block.bands) for block, states in pairs]
        )
        self.sources = self.sources.copy()  # they may be the library's own
        self.sources.scale(np.sqrt(np.abs(tail)))
        self._coupling = None
        if source.projection:
            self.sources, self._projections = source.projection.orbitals(self.sources)
            self._coupling = self.hamiltonian.projection.coupling(leg.components, source.projection)

    def add_on_atoms(self, potential: GridPotential, products: Orbitals) -> None:
        """Complete V(r) ψ to V ψ, in the form in which vectors are stored."""
        if self._coupling is not None:
            weights = self._coupling.operator(potential.matrices, 64)(self._projections)
            self.hamiltonian.projection.finish(products, self.waves.device.cast(weights, products.bits))

    def add_matrices(self, density: Density, projections: Array, rounder: float) -> None:
        """The part of g† x on the atoms, from the projections of the change. One rank of a team adds it."""
        if self._coupling is not None and self.waves.team.rank == 0:
            projections = self.waves.device.cast(projections, 64)
            self._coupling.add_outer(density.matrices, projections, self._projections, rounder)

    def _products(self, potentials: Sequence[GridPotential], bits: int) -> list[Orbitals]:
        products = self.sources.fixed(bits).times(potentials, self.leg.components, self.members, self.waves)
        for potential, product in zip(potentials, products, strict=True):
            self.add_on_atoms(potential, product)
        return products

    def couple(self, potentials: Sequence[GridPotential], bits: int = 64) -> tuple[np.ndarray, Orbitals]:
        """g[potential] of each, as further bands: explicit, (blocks, potentials, bands, computed), and tail."""
        tails = Orbitals.joined(self._products(potentials, bits))
        parts = self.waves.device.get(tails.project_out(self.target.bands.fixed(bits), self.target.duals.fixed(bits)))
        return self.ratio[:, None] * parts.reshape(len(parts), len(potentials), *self.ratio.shape[1:]), tails

    def explicit_couplings(self, potentials: Sequence[GridPotential], bits: int) -> np.ndarray:
        """(transitions that exist, potentials)."""
        bands = self.target.bands.fixed(bits)
        device = self.waves.device
        parts = device.get(device.xp.stack([bands.projections(each) for each in self._products(potentials, bits)]))
        return (self.ratio * parts)[:, self.exists].T

    def on_bands(self, explicit: np.ndarray, bits: int) -> Orbitals:
        """The change of each source orbital that an explicit amplitude means."""
        return self.target.bands.fixed(bits).combined((self.ratio * explicit).astype(complex, copy=False))

    def add_densities(self, changes: Sequence[Orbitals], densities: Sequence[Density]) -> None:
        """density += g† x, which is Ω ρ, on the device, for each change of the sources. All have one precision."""
        if self._coupling is not None:
            changes = list(changes)
            for index, density in enumerate(densities):
                changes[index], projections = self.hamiltonian.projection.orbitals(changes[index])
                self.add_matrices(density, projections, 0.0)
        fields = [density.field for density in densities]
        self.sources.fixed(changes[0].bits).add_densities(changes, fields, self.leg.components, self.members)
