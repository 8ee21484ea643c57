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
        least_width: int = 0,
    ) -> None:
        assert team.size == 1 or len(bases) == 1
        self.cell = cell
        self.bases = bases
        self.spins = spins
        self.device = device
        self.conjugate = conjugate
        self.team = team
        longest = max(len(miller) for _, miller in bases)
        self.width = max(-(-longest // team.size), least_width)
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
    def _undivided(self) -> "PlaneWaves":
        width = self.width * self.team.size
        return PlaneWaves(self.cell, self.bases, self.spins, self.device, self.conjugate, least_width=width)

    @property
    def whole(self) -> "PlaneWaves":
        """The team's shares side by side, on one rank."""
        return self if self.team.size == 1 else self._undivided

    def to_whole(self, data: Array, firsts: np.ndarray, counts: np.ndarray) -> Array:
        """Collective. The data of this rank's rows in `whole`. firsts, counts: (ranks,) the rows of each."""
        xp = self.device.xp
        size = self.team.size
        rows = int(counts[self.team.rank])
        _, _, spins, width = data.shape
        shares = self.team.exchange(self.device.get(data)[0], counts, np.full(size, rows), firsts)
        whole = xp.permute_dims(self.device.put(shares.reshape(size, rows, spins, width)), (1, 2, 0, 3))
        return xp.reshape(whole, (1, rows, spins, size * width))

    def to_shares(self, whole: Array, counts: np.ndarray) -> Array:
        """Collective. The reverse: this rank's share of the rows of all ranks, one rank after the other."""
        xp = self.device.xp
        size = self.team.size
        rows = whole.shape[1]
        width = whole.shape[-1] // size
        shares = xp.permute_dims(xp.reshape(whole, (rows, self.spins, size, width)), (2, 0, 1, 3))
        leaving = self.device.get(xp.reshape(shares, (size * rows, self.spins, width)))
        return self.device.put(self.team.exchange(leaving, np.full(size, rows), counts)[None])

    @cached_property
    def transform(self) -> Any:
        if self.team.size > 1:
            return self.whole.transform
        millers = [self.cell.along_grid(-miller if self.conjugate else miller) for _, miller in self.bases]
        return self.device.transform(self.cell.grid, millers, self.spins, self.width)

    @cached_property
    def lanes(self) -> dict[int, int]:
        """Collective at first. By the bits, the orbitals that a transform treats as fast as one."""
        return self.team.agree({bits: self.device.lanes(bits) for bits in (32, 64)})

    def spread(self, members: np.ndarray, rows: int, bits: int) -> "Spread":
        """For transforms of the `members` among so many rows in each block. A team transforms all rows."""
        if self.team.size == 1:
            return Spread(self, members, rows, bits)
        return TeamSpread(self, rows, bits, self.lanes[bits])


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
        own = int(self._counts[team.rank])
        place = team.rank % sharing
        planes = range(*even_bounds(waves.cell.grid[0], sharing)[place : place + 2].tolist())
        super().__init__(waves, np.arange(own if planes else 0), own, bits, planes)

    def source(self, data: Array) -> Array:
        return self._waves.to_whole(data, self._firsts, self._counts)

    def add_to(self, targets: Sequence[Array], add: Callable[[Sequence[Array]], None]) -> None:
        waves = self._waves
        shape = 1, self._rows, waves.spins, waves.team.size * targets[0].shape[-1]
        wholes = [waves.device.zeros(shape, self._bits) for _ in targets]
        add(wholes)
        for target, whole in zip(targets, wholes, strict=True):
            arrived = waves.to_shares(whole, self._counts)
            start = 0
            for first, count in zip(self._firsts.tolist(), self._counts.tolist(), strict=True):
                target[:, first : first + count, ...] += arrived[:, start : start + count, ...]
                start += count
