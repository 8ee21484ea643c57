"""The plane waves of a few k-points, and how a team of ranks divides them.

For matrix products each rank has all orbitals, and a share of the plane waves. For transforms it has all plane waves
of some orbitals; where those are too few to go round, several ranks take the same ones, on other planes of the grid.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from aiida_magnon.engine.arrays.plain import Array, Device
from aiida_magnon.engine.crystal.cell import Cell
from aiida_magnon.engine.kernels.linear import stack_padded
from aiida_magnon.engine.parallel import ALONE, World, even_bounds

Basis = tuple[np.ndarray, np.ndarray]  # k in crystal coordinates, and its Miller indices (plane waves, 3)

_REPEATED = 0.25  # the share of a transform's work that does not shrink with its planes


def own_waves(count: int, ranks: int, rank: int) -> slice:
    """A rank's share of so many plane waves."""
    width = -(-count // ranks)
    return slice(min(rank * width, count), min((rank + 1) * width, count))


class PlaneWaves:
    """One k-point for each *block*. Blocks and shares are padded with zeros to one `width`.

    With `conjugate`, the orbitals are stored as their complex conjugates.
    """

    def __init__(
        self,
        cell: Cell,
        bases: Sequence[Basis],
        spins: int,
        device: Device,
        conjugate: bool = False,
        team: World = ALONE,
    ) -> None:
        assert team.size == 1 or len(bases) == 1
        self.cell = cell
        self.bases = bases
        self.spins = spins
        self.device = device
        self.conjugate = conjugate
        self.team = team
        longest = max(len(miller) for _, miller in bases)
        self.width = -(-longest // team.size)
        self.own = own_waves(longest, team.size, team.rank)
        self.wavevectors = [k + miller[self.own] for k, miller in bases]  # this rank's k + G, crystal coordinates

    def stacked(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """From one array (…, this rank's plane waves) for each block."""
        stack = stack_padded(arrays)
        missing = self.width - stack.shape[-1]
        return np.pad(stack, [(0, 0)] * (stack.ndim - 1) + [(0, missing)]) if missing else stack

    @cached_property
    def kinetic(self) -> np.ndarray:
        """(blocks, width) Ry."""
        return self.stacked([self.cell.squares(each) for each in self.wavevectors])

    def summed(self, array: Array) -> Array:
        """Over the team. MPI is given only the host's arrays."""
        return array if self.team.size == 1 else self.device.put(self.team.sum(self.device.get(array)))

    @cached_property
    def transform(self) -> Any:
        millers = [self.cell.along_grid(-miller if self.conjugate else miller) for _, miller in self.bases]
        return self.device.transform(self.cell.grid, millers, self.spins, self.width * self.team.size)

    @cached_property
    def _lanes(self) -> dict[int, int]:
        return self.team.agree({bits: self.device.lanes(bits) for bits in (32, 64)})

    def spread(self, members: np.ndarray, rows: int, bits: int) -> "Spread":
        """For transforms of the `members` among so many rows in each block. A team transforms all rows."""
        if self.team.size == 1:
            return Spread(self, members, rows, bits)
        return TeamSpread(self, rows, bits, self._lanes[bits])


class Spread:
    """Orbitals on their way through the transforms of one rank."""

    def __init__(
        self, waves: PlaneWaves, members: np.ndarray, rows: int, bits: int, planes: range | None = None
    ) -> None:
        self.members = members
        self.planes = planes
        self._waves = waves
        self._rows = rows
        self._bits = bits

    def chunks(self) -> Iterator[np.ndarray]:
        """The members, as many at a time as may be kept on the grid."""
        waves = self._waves
        shape = len(waves.bases), self._rows, waves.spins * waves.cell.points
        return waves.device.chunks(self.members, shape, self._bits)

    def source(self, data: Array) -> Array:
        """The orbitals to transform, with all their plane waves."""
        return data

    def add_to(self, targets: Sequence[Array], add: Callable[[Sequence[Array]], None]) -> None:
        """`add` is given arrays like a `source`, and what it adds to them ends in the `targets`."""
        add(targets)


@lru_cache(256)
def _layout(rows: int, lanes: int, ranks: int, may_share: bool) -> tuple[np.ndarray, np.ndarray, int]:
    """The first row and the count of rows of each rank, and how many ranks share their rows."""
    registers = -(-rows // lanes)

    def time(sharing: int) -> float:
        return -(-registers // (ranks // sharing)) * (_REPEATED + (1 - _REPEATED) / sharing)

    sharing = min(range(1, ranks + 1), key=time) if may_share else 1
    bounds = np.minimum(lanes * even_bounds(registers, ranks // sharing), rows)
    idle = ranks % sharing
    return np.pad(bounds[:-1].repeat(sharing), (0, idle)), np.pad(np.diff(bounds).repeat(sharing), (0, idle)), sharing


class TeamSpread(Spread):
    """The same for a team. All methods but `chunks` are collective."""

    def __init__(self, waves: PlaneWaves, rows: int, bits: int, lanes: int) -> None:
        team = waves.team
        self._firsts, self._counts, sharing = _layout(rows, lanes, team.size, waves.device.divides_planes)
        self._sharing = sharing
        self._places = self._firsts + rows * (np.arange(team.size) % sharing)  # all rows of one range of planes in turn
        own = int(self._counts[team.rank])
        self._each = np.full(team.size, own)
        place = team.rank % sharing
        planes = range(*even_bounds(waves.cell.grid[0], sharing)[place : place + 2].tolist())
        super().__init__(waves, np.arange(own if planes else 0), own, bits, planes)

    def source(self, data: Array) -> Array:
        waves = self._waves
        xp = waves.device.xp
        size = waves.team.size
        width = data.shape[-1]
        shares = waves.team.exchange(waves.device.get(data)[0], self._counts, self._each, starts=self._firsts)
        whole = xp.permute_dims(waves.device.put(shares.reshape(size, self._rows, waves.spins, width)), (1, 2, 0, 3))
        return xp.reshape(whole, (1, self._rows, waves.spins, size * width))

    def add_to(self, targets: Sequence[Array], add: Callable[[Sequence[Array]], None]) -> None:
        waves = self._waves
        device = waves.device
        xp = device.xp
        size = waves.team.size
        _, rows, spins, width = targets[0].shape
        wholes = [device.zeros((1, self._rows, spins, size * width), self._bits) for _ in targets]
        add(wholes)
        for target, whole in zip(targets, wholes, strict=True):
            shares = xp.permute_dims(xp.reshape(whole, (self._rows, spins, size, width)), (2, 0, 1, 3))
            leaving = device.get(xp.reshape(shares, (size * self._rows, spins, width)))
            arrived = device.put(waves.team.exchange(leaving, self._each, self._counts, places=self._places))
            for part in range(self._sharing):
                target[0, ...] += arrived[part * rows : (part + 1) * rows, ...]
