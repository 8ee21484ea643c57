"""The bare response  g† (D − z S)⁻¹ g,  D = sign(W) Δ,  in plane waves, as the reduced solver needs it.

Over the tail it is the series  Σ_p z^p g† S^p D^(−p−1) g.  The explicit transitions are poles; but if all of them lie
far beyond the window, as in most insulators, they join the series.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from aiida_magnon.engine.arrays.orbitals import COMPLEX, GridPotential, Orbitals, density_in
from aiida_magnon.engine.arrays.plain import Array
from aiida_magnon.engine.crystal.space import Fields
from aiida_magnon.engine.response.batch import Batch
from aiida_magnon.engine.response.plan import stacked_weights
from aiida_magnon.engine.response.sternheimer import TailSolver
from aiida_magnon.engine.response.transitions import Transitions
from aiida_magnon.engine.solvers.problem import Accuracy
from aiida_magnon.errors import SolverError

FAR = 8  # windows, beyond which a transition can be taken into the series
GRID_BYTES = 150e6  # for the fields that are on the grid at one time, on all ranks together
_LEAST_GRID_BYTES = 32e6  # the same on one rank, however many there are
ROWS = 64  # fields are solved side by side, to share the products with the target: up to so many rows for each rank
_TAIL_BYTES = 20e6  # and up to this size on a rank


def _ranges(count: int, most: int) -> Iterator[slice]:
    """Even parts of at most this size."""
    parts = -(-count // max(most, 1))
    for part in range(parts):
        yield slice(part * count // parts, (part + 1) * count // parts)


class PlaneWaveResponse:
    """A `BareResponse`. Fields and densities are packed, (functions, components, length). Collective."""

    def __init__(self, transitions: Transitions, omega_max: float, room: float) -> None:
        """omega_max: Ry. room: bytes for this rank's batches."""
        self._transitions = transitions
        self._world = transitions.world
        self._control = transitions.equilibrium.control
        self._device = transitions.device
        self._batches = transitions.batches(room, on_orbitals=True)
        self._team = transitions.teams.team

        poles = [self._poles_of(index) for index in transitions.teams.mine]
        nearest = min((np.abs(energies).min(initial=np.inf) for energies, _ in poles), default=np.inf)
        nearest = min(self._world.gather(nearest))
        self.has_poles = bool(nearest <= FAR * omega_max)
        blocks = [block for blocks in transitions.plan for block in blocks]
        self.gap = min(block.target.next_energy - block.source.energies[block.bands[-1]] for block in blocks)
        if not self.has_poles:
            self.gap = min(self.gap, nearest)
            poles = []
        # The ranks of a team divide the poles of its batches.
        self._counts = [len(energies) for energies, _ in poles]
        own = [[array[self._team.part(len(array))] for array in pair] for pair in poles]
        self._starts = np.cumsum([0, *(len(energies) for energies, _ in own)])
        self.energies, self.signs = np.hstack([np.zeros((2, 0)), *own])

    def _poles_of(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Their energies and signs. They come from the plan, since making a batch is costly."""
        transitions = self._transitions
        blocks = transitions.plan[index]
        differences, weights, _ = stacked_weights(blocks, transitions.occupations)
        direction = transitions.channel.legs[blocks[0].leg].direction
        return direction * differences[weights != 0], direction * np.sign(weights[weights != 0])

    def _groups(self, count: int, grids_each: int) -> Iterator[slice]:
        room = max(GRID_BYTES / self._world.size, _LEAST_GRID_BYTES) / self._world.threads
        room = self._device.room.fields if self._device.room else room
        return _ranges(count, int(room / (16 * grids_each * np.prod(self._transitions.flat_shape))))

    def _lowered(self, potentials: np.ndarray) -> list[GridPotential]:
        with self._control.timed("augmentation"):
            return [GridPotential(self._device, self._transitions.augmentation.lower(each)) for each in potentials]

    def _over_batches(self, count: int, work: Callable[[int, list[Fields]], None]) -> np.ndarray:
        """The packed densities, (count, components, length), to which `work` has added for each batch."""
        transitions = self._transitions
        device = self._device
        failures: list[Exception] = []

        def attempt(index: int, flat: Array) -> None:
            try:
                if not (self._team.any(self._control.signalled) or failures):
                    work(index, [density_in(device, flat[each, ...], transitions.grid) for each in range(count)])
            except SolverError as error:
                failures.append(error)

        def report() -> None:
            if failures:
                raise failures[0]

        flat = device.accumulate(self._world, (count, *transitions.flat_shape), attempt, range(len(self._batches)))
        self._world.together(report)
        self._control.check_signal()
        packed = np.empty((count, flat.shape[1], len(transitions.space)), complex)
        with self._control.timed("augmentation"):
            for index, density in enumerate(packed):
                made = self._world.sum(device.get(flat[index, ...]))
                density[:] = transitions.augmentation.complete(Fields.view(made, transitions.grid))
        return packed / transitions.space.cell.volume

    def _sides_at_once(self, batch: Batch) -> int:
        if self._device.room:
            return int(self._device.room.piece / batch.sources.nbytes)
        room = max(_TAIL_BYTES, batch.target.nbytes / 2)
        return min(ROWS * self._team.size // len(batch.sources), int(room / batch.sources.nbytes))

    def couplings(self, potentials: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        couplings = np.zeros((len(self.energies), len(potentials)), complex)
        for group in self._groups(len(potentials) if self.has_poles else 0, 1):
            fields = self._lowered(potentials[group])

            def couple(index: int, _: list[Fields], group: slice = group, fields: list[GridPotential] = fields) -> None:
                batch = self._batches[index]
                rows = couplings[self._starts[index] : self._starts[index + 1], group]
                for sides in _ranges(len(fields), self._sides_at_once(batch)):
                    found = batch.explicit_couplings(fields[sides], accuracy.bits)
                    rows[:, sides] = found[self._team.part(len(found))]

            with self._control.timed("couplings"):
                self._over_batches(0, couple)
        return couplings

    def series(self, potentials: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        orders = len(accuracy.residuals)
        series = np.empty((len(potentials), orders, *potentials.shape[1:]), complex)
        for group in self._groups(len(potentials), orders + 1):
            fields = self._lowered(potentials[group])

            def solve(index: int, densities: list[Fields], fields: list[GridPotential] = fields) -> None:
                batch = self._batches[index]
                for sides in _ranges(len(fields), self._sides_at_once(batch)):
                    self._add_series(
                        batch, fields[sides], accuracy, densities[sides.start * orders : sides.stop * orders]
                    )

            with self._control.timed("Sternheimer"):
                series[group] = self._over_batches(len(fields) * orders, solve).reshape(series[group].shape)
        return series

    def _add_series(
        self, batch: Batch, fields: Sequence[GridPotential], accuracy: Accuracy, densities: Sequence[Fields]
    ) -> None:
        """densities: for each field, each order."""
        orders = len(accuracy.residuals)
        solver = TailSolver(batch)
        explicit, tails = batch.couple(fields, accuracy.bits)
        tails.scale(np.tile(batch.tail_signs, len(fields)))
        inverse = np.divide(1, batch.differences, out=np.zeros_like(batch.differences), where=batch.exists)
        explicit *= batch.explicit_signs[:, None]
        changes: dict[int, list[tuple[Orbitals, Fields]]] = {32: [], 64: []}
        for order, residual in enumerate(accuracy.residuals):
            tails = solver.solve(batch.hamiltonian.projection.times_overlap(tails) if order else tails, residual)
            explicit *= inverse[:, None]
            bits = accuracy.bits if order == 0 else tails.bits
            for side, tail in enumerate(tails.parts(len(fields))):
                change = tail.copy(bits)
                if not self.has_poles:
                    change.add(batch.on_bands(explicit[:, side], bits))
                change.scale(np.full(batch.energies.shape, float(batch.leg.direction) ** order))
                changes[bits].append((change, densities[side * orders + order]))
        del tails, tail
        for pairs in filter(None, changes.values()):
            batch.add_densities(*zip(*pairs, strict=True))

    def density(self, amplitudes: np.ndarray, bits: int) -> np.ndarray:
        parts = []
        for group in self._groups(amplitudes.shape[1], 1):

            def add(index: int, densities: list[Fields], group: slice = group) -> None:
                if not self._counts[index]:
                    return
                batch = self._batches[index]
                rows: np.ndarray = np.zeros((self._counts[index], len(densities)), COMPLEX[bits])
                rows[self._team.part(len(rows))] = amplitudes[self._starts[index] : self._starts[index + 1], group]
                rows = self._team.sum(rows)
                explicit = np.zeros(batch.exists.shape, complex)
                for sides in _ranges(len(densities), 4 * self._sides_at_once(batch) or 4):
                    changes = []
                    for column in rows.T[sides]:
                        explicit[batch.exists] = column
                        changes.append(batch.on_bands(explicit, bits))
                    batch.add_densities(changes, densities[sides])

            parts.append(self._over_batches(group.stop - group.start, add))
        return np.concatenate(parts)
