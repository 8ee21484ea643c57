"""The bare response  g† (D − z S)⁻¹ g,  D = sign(W) Δ,  in the form that the reduced solver needs.

Over the explicit transitions it is a sum of poles. Over the tail it is the series  Σ_p z^p g† S^p D^(−p−1) g.
"""

from collections.abc import Sequence

import numpy as np

from aiida_magnon.engine.crystal.space import Fields
from aiida_magnon.engine.crystal.symmetry import FieldAction
from aiida_magnon.engine.response.batch import Batch
from aiida_magnon.engine.response.kernel import Kernel
from aiida_magnon.engine.response.sternheimer import preconditioner, solve_tail
from aiida_magnon.engine.response.transitions import Transitions
from aiida_magnon.errors import SolverError

GRID_BYTES = 150e6  # for the fields that are on the grid at one time


class BareResponse:
    """The reduced solver's `Problem`. Fields and densities are packed, (functions, components, length). Collective."""

    def __init__(self, transitions: Transitions, kernel: Kernel | None) -> None:
        self._transitions, self._kernel, self._basis = transitions, kernel, transitions.basis
        self._world, self._control = transitions.world, transitions.equilibrium.control
        self.volume = self._basis.cell.volume
        self.actions = [FieldAction(op, self._basis, transitions.channel.action(op)) for op in transitions.group]
        batches = transitions.batches
        self.energies = self._join([(batch.leg.direction * batch.differences)[batch.ratio > 0] for batch in batches])
        self.signs = self._join([(batch.leg.direction * batch.explicit_signs)[batch.ratio > 0] for batch in batches])
        self._starts = np.cumsum([0, *self._join([np.array([np.count_nonzero(batch.ratio)]) for batch in batches])])
        blocks = [block for blocks in transitions.plan for block in blocks]
        self.gap = min(block.target.next_energy - block.source.energies[block.bands[-1]] for block in blocks)

    def _join(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """One array per batch of this rank → those of all batches, end to end."""
        shares = self._world.gather(dict(zip(self._transitions.mine, parts, strict=True)))
        return np.concatenate([shares[owner][index] for index, owner in enumerate(self._transitions.owners)])

    def _groups(self, count: int, grids_each: int) -> list[slice]:
        size = max(1, int(GRID_BYTES / (16 * grids_each * np.prod(self._transitions.flat_shape))))
        return [slice(first, first + size) for first in range(0, count, size)]

    def _pack_densities(self, densities: np.ndarray) -> np.ndarray:
        """From (..., *flat_shape), as the batches made them."""
        complete, grid = self._transitions.augmentation.complete, self._transitions.grid
        packed = [complete(Fields.view(flat, grid)) for flat in densities.reshape(-1, *densities.shape[-2:])]
        return np.array(packed).reshape(*densities.shape[:-1], len(self._basis)) / self.volume

    def kernel(self, densities: np.ndarray) -> np.ndarray:
        """K ρ."""
        potentials = np.zeros_like(densities)
        for index, density in enumerate(densities if self._kernel else ()):
            potentials[index] = self._basis.pack(self._kernel(self._basis.unpack(density)))  # type: ignore[misc]
        return potentials

    def weigh(self, densities: np.ndarray) -> np.ndarray:
        """|K| ρ: the metric in which an error of the density costs an error of χ."""
        potentials = np.zeros_like(densities)
        for index, density in enumerate(densities if self._kernel else ()):
            potentials[index] = self._basis.pack(self._kernel.magnitude(self._basis.unpack(density)))  # type: ignore[union-attr]
        return potentials

    def separate(self, densities: np.ndarray) -> np.ndarray:
        """The charge of each density, on which K is mostly positive, then its spin, on which K is negative."""
        unit = self._transitions.channel.pauli[:, 0]
        if not unit.any():
            return densities
        charge = np.outer(unit, unit) / 2 @ densities
        return np.concatenate([charge, densities - charge])

    def respond(self, fields: np.ndarray, tolerances: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """g[field] on the explicit transitions, (transitions, fields), and the wedge's density for each order of the
        series, (fields, orders, components, length), each solved to its tolerance."""
        parts = [self._respond(fields[group], tolerances) for group in self._groups(len(fields), len(tolerances) + 1)]
        return np.hstack([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def _respond(self, packed: np.ndarray, tolerances: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        transitions = self._transitions
        fields = [transitions.augmentation.lower(potential) for potential in packed]
        couplings: dict[Batch, np.ndarray] = {}
        failures: list[Exception] = []

        def solve(batch: Batch, densities: np.ndarray) -> None:
            orbitals, inverse = batch.orbitals(), preconditioner(batch)
            explicit = []
            for field, norm, orders in zip(fields, np.linalg.norm(packed, axis=(1, 2)), densities, strict=True):
                coupling, tail = batch.couple(field, orbitals)
                explicit.append(coupling[batch.ratio > 0])
                tail *= batch.tail_signs[:, :, None]
                for order, (tolerance, flat) in enumerate(zip(tolerances, orders, strict=True)):
                    density = Fields.view(flat, transitions.grid)
                    tail = solve_tail(batch, tail, tolerance, inverse)
                    batch.add_density(tail, orbitals, density, transitions.rounder(norm / self.gap ** (order + 1)))
                    tail *= batch.leg.direction
            couplings[batch] = np.array(explicit).T

        def attempt(batch: Batch, densities: np.ndarray) -> None:
            try:
                if not (self._control.signalled or failures):
                    solve(batch, densities)
            except SolverError as error:
                failures.append(error)

        def report() -> None:
            if failures:
                raise failures[0]

        shape = len(fields), len(tolerances), *transitions.flat_shape
        densities = self._world.accumulate(shape, attempt, transitions.batches)
        self._world.together(report)
        self._control.check_signal()
        return self._join([couplings[batch] for batch in transitions.batches]), self._pack_densities(densities)

    def density(self, amplitudes: np.ndarray) -> np.ndarray:
        """The wedge's densities of amplitudes on the explicit transitions, (transitions, count)."""
        return np.concatenate([self._density(amplitudes[:, group]) for group in self._groups(amplitudes.shape[1], 1)])

    def _density(self, amplitudes: np.ndarray) -> np.ndarray:
        transitions = self._transitions
        rounders = [transitions.rounder(norm) for norm in np.linalg.norm(amplitudes, axis=0)]

        def add(unit: tuple[int, Batch], densities: np.ndarray) -> None:
            index, batch = unit
            rows = amplitudes[self._starts[index] : self._starts[index + 1]]
            if len(rows) and not self._control.signalled:
                orbitals, tail = batch.orbitals(), np.zeros(batch.tail_shape, complex)
                explicit = np.zeros(batch.ratio.shape, complex)
                for column, flat, big in zip(rows.T, densities, rounders, strict=True):
                    explicit[batch.ratio > 0] = column
                    batch.add_density(batch.merge(explicit, tail), orbitals, Fields.view(flat, transitions.grid), big)

        units = list(zip(transitions.mine, transitions.batches, strict=True))
        densities = self._world.accumulate((len(rounders), *transitions.flat_shape), add, units)
        self._control.check_signal()
        return self._pack_densities(densities)
