"""The Fourier components of a density or a potential, and how the ranks divide them.

Fields are periodic parts, without exp(iq·r). *Packed* fields are (..., G), and the others are (..., *shape). A rank
has whole shells of |q + G|, so that symmetry acts on its share alone, and whole lines of the grid.
"""

import math
from copy import copy
from functools import cached_property

import numpy as np
import scipy.fft

from aiida_magnon.engine.crystal.cell import Cell
from aiida_magnon.engine.machines import ONE_RANK, Machines
from aiida_magnon.engine.parallel import even_bounds

_GRID_AXES = (-3, -2, -1)
_LEEWAY = 400  # components, by which a rank's share may move to end between two shells


class FieldBasis:
    """The components with |q + G|² ≤ cutoff, all on one rank."""

    def __init__(self, cell: Cell, q: np.ndarray, cutoff: float) -> None:
        """q: crystal coordinates. cutoff: Ry."""
        self.cell = cell
        miller = cell.sphere(q, cutoff)
        miller = miller[np.argsort(cell.squares(miller + q).round(8), kind="stable")]
        # Off centre the sphere can wrap around the grid; of two aliases keep the shorter.
        first = np.unique(self._flat(miller), return_index=True)[1]
        self._hold(cell, q, miller[first])
        self.longest = math.sqrt(self.squares.max())  # bohr⁻¹, of all ranks' components

    def _hold(self, cell: Cell, q: np.ndarray, miller: np.ndarray) -> None:
        self.cell = cell
        self.q = q
        self.miller = miller
        self.squares = cell.squares(miller + q)
        self._index = self._flat(miller)
        self._order = np.argsort(self._index, kind="stable")

    def __len__(self) -> int:
        return len(self.miller)

    @property
    def machines(self) -> Machines:
        """Those of the ranks that divide it."""
        return ONE_RANK

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of this rank's part of the grid."""
        return self.cell.grid

    def _flat(self, miller: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(self.cell.along_grid(miller).T), self.cell.grid, mode="wrap")

    def find(self, miller: np.ndarray) -> np.ndarray:
        """Where the (n, 3) Miller indices stand in a packed field. One just outside counts as the rim."""
        rim = np.argmax(self.squares.round(8)) if len(self) else 0
        if len(miller) * 20 < self.cell.points:  # a search is cheaper than a table of the grid
            flat = self._flat(miller)
            found = self._order[np.searchsorted(self._index, flat, sorter=self._order).clip(max=len(self) - 1)]
            return np.where(self._index[found] == flat, found, rim).astype(np.int32)
        position = np.full(self.cell.points, rim, np.int32)
        position[self._index] = np.arange(len(self))
        return position[self._flat(miller)]

    @cached_property
    def origin(self) -> np.ndarray:
        """Where G = 0 stands: one index, or none if another rank has it."""
        return np.flatnonzero(~self.miller.any(axis=1))

    @cached_property
    def wavevectors(self) -> np.ndarray:
        """q + G, (3, G) Cartesian, bohr⁻¹."""
        return np.ascontiguousarray(((self.miller + self.q) @ self.cell.reciprocal).T)

    def phases(self, positions: np.ndarray, part: slice | np.ndarray = slice(None)) -> np.ndarray:
        """exp(−iG·τ), (atoms, G), for the crystal positions (atoms, 3) and a part of the components."""
        factors = []
        for indices, x in zip(self.miller[part].T, positions.T, strict=True):
            lowest = indices.min(initial=0)
            table = np.exp(-2j * np.pi * np.outer(x, np.arange(lowest, indices.max(initial=0) + 1)))
            factors.append(table.take(indices - lowest, axis=1))
        factors[0] *= factors[1]
        factors[0] *= factors[2]
        return factors[0]

    def pack(self, field: np.ndarray) -> np.ndarray:
        spectrum = scipy.fft.fftn(field, axes=_GRID_AXES, norm="forward")
        return np.take(spectrum.reshape(*field.shape[:-3], self.cell.points), self._index, axis=-1)

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        spectrum = np.zeros((*packed.shape[:-1], self.cell.points), complex)
        spectrum[..., self._index] = packed
        spectrum = spectrum.reshape(*packed.shape[:-1], *self.cell.grid)
        return scipy.fft.ifftn(spectrum, axes=_GRID_AXES, norm="forward", overwrite_x=True)

    def gradient(self, field: np.ndarray) -> np.ndarray:
        """(..., 3, *shape) from (..., *shape)."""
        return self.unpack(1j * self.wavevectors * self.pack(field)[..., None, :])

    def divergence(self, vectors: np.ndarray) -> np.ndarray:
        """(..., *shape) from (..., 3, *shape)."""
        return self.unpack(1j * (self.wavevectors * self.pack(vectors)).sum(-2))

    def mean(self, field: np.ndarray) -> np.ndarray:
        """Over the cell, (...) from (..., *shape)."""
        return self.machines.world.sum(np.asarray(field.sum(_GRID_AXES))) / self.cell.points

    def own_points(self, field: np.ndarray) -> np.ndarray:
        """This rank's (..., *shape) of a whole field (..., *grid)."""
        return field

    def whole_field(self, field: np.ndarray) -> np.ndarray:
        """The reverse, for reading only."""
        return field

    def on_grid_of(self, cell: Cell) -> "FieldBasis":
        """The same components, in the same order, on a finer grid."""
        other = copy(self)
        other._hold(cell, self.q, self.miller)
        return other

    def within(self, cell: Cell, cutoff: float) -> tuple["FieldBasis", np.ndarray]:
        """The components up to a lower cutoff on the grid of another cell, and where they stand among these."""
        inner = FieldBasis(cell, self.q, cutoff)
        return inner, self.find(inner.miller)

    def divided(self, machines: Machines) -> tuple["FieldBasis", np.ndarray]:
        """Collective. This rank's share, and where its components stand among these."""
        world = machines.world
        if world.size == 1:
            return self, np.arange(len(self))
        order, bounds = machines.shared(lambda: _shells(self.squares, world.size))
        chosen = np.sort(order[bounds[world.rank] : bounds[world.rank + 1]]).astype(int)
        return DividedBasis(self.cell, self.q, self.miller[chosen], self.longest, machines), chosen


def _shells(squares: np.ndarray, ranks: int) -> tuple[np.ndarray, np.ndarray]:
    """The components in order of length, and where each rank's begin: at the widest gap near an even share."""
    order = np.argsort(squares).astype(np.int32)
    gaps = np.diff(squares[order], prepend=squares[order[0]] - 1e-4, append=squares[order[-1]] + 1e-4)
    bounds = even_bounds(len(order), ranks)
    for rank, bound in enumerate(bounds[1:-1], 1):
        leeway = min(_LEEWAY, len(order) // ranks // 8) + 1
        while gaps[(low := max(bound - leeway, 0)) : bound + leeway].max() < 5e-5:  # within one shell
            leeway *= 2
        bounds[rank] = low + np.argmax(gaps[low : bound + leeway])
    return order, np.maximum.accumulate(bounds)


class DividedBasis(FieldBasis):
    """One rank's share. Whatever leaves the share is collective.

    On their way to the lines of the grid, the components pass through *slabs*, which divide the grid's last axis.
    """

    def __init__(self, cell: Cell, q: np.ndarray, miller: np.ndarray, longest: float, machines: Machines) -> None:
        self._hold(cell, q, miller)
        self.longest = longest
        self._machines = machines
        self._world = world = machines.world
        n0, n1, n2 = cell.grid
        self._slab_bounds = even_bounds(n2, world.size)
        self._line_counts = np.diff(even_bounds(n0 * n1, world.size))
        self._lines = world.part(n0 * n1)
        self._depths = np.diff(self._slab_bounds)

        lines, heights = np.divmod(self._index, n2)
        slabs = np.searchsorted(self._slab_bounds, heights, side="right") - 1
        self._by_slab = np.argsort(slabs, kind="stable")
        self._sent = np.bincount(slabs, minlength=world.size)
        self._received = world.counts_from(self._sent)
        places = lines * self._depths[slabs] + heights - self._slab_bounds[slabs]
        self._places = world.exchange(places[self._by_slab], self._sent, self._received)

    @property
    def machines(self) -> Machines:
        return self._machines

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, int(self._line_counts[self._world.rank]), self.cell.grid[2]

    def _slab_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """The points of this rank's slab on each rank's lines, and those of each rank's slab on this rank's lines."""
        rank = self._world.rank
        return self._line_counts * self._depths[rank], self._line_counts[rank] * self._depths

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        n0, n1, n2 = self.cell.grid
        count = math.prod(packed.shape[:-1])
        lines = self.shape[1]
        depth = self._depths[self._world.rank]
        components = packed.reshape(count, len(self)).T[self._by_slab].astype(complex, copy=False)
        slab = np.zeros((n0 * n1 * depth, count), complex)
        slab[self._places] = self._world.exchange(components, self._sent, self._received)
        slab = scipy.fft.ifft2(slab.reshape(n0, n1, depth * count), axes=(0, 1), norm="forward", overwrite_x=True)

        sent, received = self._slab_sizes()
        arrived = self._world.exchange(slab.reshape(n0 * n1 * depth, count), sent, received)
        field = arrived.take(self._from_slabs, axis=0).reshape(lines, n2, count).transpose(2, 0, 1)
        return scipy.fft.ifft(field, norm="forward").reshape(*packed.shape[:-1], *self.shape)

    def pack(self, field: np.ndarray) -> np.ndarray:
        n0, n1, n2 = self.cell.grid
        count = math.prod(field.shape[:-3])
        lines = self.shape[1]
        depth = self._depths[self._world.rank]
        spectrum = scipy.fft.fft(field.reshape(count, lines, n2).transpose(1, 2, 0), axis=1, norm="forward")
        leaving = np.empty((lines * n2, count), complex)
        leaving[self._from_slabs] = spectrum.reshape(lines * n2, count)

        received, sent = self._slab_sizes()
        slab = self._world.exchange(leaving, sent, received).reshape(n0, n1, depth * count)
        slab = scipy.fft.fft2(slab, axes=(0, 1), norm="forward", overwrite_x=True).reshape(n0 * n1 * depth, count)
        packed = np.empty((count, len(self)), complex)
        packed[:, self._by_slab] = self._world.exchange(slab[self._places], self._received, self._sent).T
        return packed.reshape(*field.shape[:-3], len(self))

    @cached_property
    def _from_slabs(self) -> np.ndarray:
        """Where each point of this rank's lines stands among the slabs' parts of them, one slab after the other."""
        lines = self.shape[1]
        lows = self._slab_bounds[:-1].repeat(self._depths)
        heights = np.arange(self.cell.grid[2])
        return (lines * lows + np.arange(lines)[:, None] * self._depths.repeat(self._depths) + heights - lows).ravel()

    def own_points(self, field: np.ndarray) -> np.ndarray:
        n0, n1, n2 = self.cell.grid
        return field.reshape(*field.shape[:-3], 1, n0 * n1, n2)[..., self._lines, :]

    def whole_field(self, field: np.ndarray) -> np.ndarray:
        n0, n1, n2 = self.cell.grid
        whole = self._machines.assembled((*field.shape[:-3], 1, n0 * n1, n2), np.s_[..., self._lines, :], field)
        return whole.reshape(*field.shape[:-3], n0, n1, n2)

    def within(self, cell: Cell, cutoff: float) -> tuple[FieldBasis, np.ndarray]:
        whole = self._machines.shared(lambda: FieldBasis(cell, self.q, cutoff))
        candidates = np.flatnonzero(self.squares <= cutoff + 1e-9)
        inner = candidates[(whole.miller[whole.find(self.miller[candidates])] == self.miller[candidates]).all(axis=1)]
        return DividedBasis(cell, self.q, self.miller[inner], whole.longest, self._machines), inner
