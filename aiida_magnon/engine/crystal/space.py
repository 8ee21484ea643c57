"""Densities and potentials: a field on the grid, and matrices on the atoms.

A potential is  V(r) + Σ |p_a⟩ D_ab ⟨p_b|.  A density is  n(r)  and  ρ_ab / Ω,  with  ρ_ab = Σ f ⟨p_a|ψ⟩⟨ψ|p_b⟩.
Divided by the volume Ω, a matrix element counts like a Fourier component: an energy is Ω Σ conj(potential) density
over both, once they are *packed* into one array (components, G + elements).

Where ranks divide a space, each has a share of the field. All have the matrices, but only the last one packs them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg.blas import zgemm

from aiida_magnon.engine.crystal.fourier import FieldBasis
from aiida_magnon.engine.crystal.pairs import Pairs
from aiida_magnon.engine.machines import Machines
from aiida_magnon.engine.parallel import World


@dataclass(frozen=True, eq=False)
class Fields:
    field: np.ndarray  # (components, *shape): the periodic part, without exp(iq·r)
    matrices: np.ndarray  # (components, elements) complex

    @classmethod
    def view(cls, flat: np.ndarray, grid: tuple[int, ...]) -> Self:
        """Onto an array (components, grid points + elements)."""
        points = grid[0] * grid[1] * grid[2]
        return cls(flat[:, :points].reshape(len(flat), *grid), flat[:, points:])

    def zeros(self) -> Self:
        return type(self)(np.zeros(self.field.shape, self.field.dtype), np.zeros(self.matrices.shape, complex))

    def mixed(self, matrix: np.ndarray) -> Self:
        """With the components `matrix` @ components."""
        return type(self)(np.tensordot(matrix, self.field, 1), matrix @ self.matrices)


Density = Fields  # bohr⁻³
Potential = Fields  # Ry


class Space:
    """The densities and potentials of one wave vector q. Whatever leaves a rank's share is collective."""

    def __init__(self, waves: FieldBasis, pairs: Pairs, places: np.ndarray | None = None) -> None:
        """places: where this rank's packed numbers stand among those of all ranks."""
        self.waves = waves
        self.pairs = pairs
        self.cell = waves.cell
        self.q = waves.q
        self.elements = pairs.size if self.ranks.rank == self.ranks.size - 1 else 0  # that this rank packs
        self.places = np.arange(len(self)) if places is None else places
        self._lengths = np.array(self.ranks.gather(len(self)))
        self.whole_length = int(self._lengths.sum())

    @property
    def ranks(self) -> World:
        """Those that divide it."""
        return self.waves.machines.world

    def __len__(self) -> int:
        return len(self.waves) + self.elements

    def divided(self, machines: Machines) -> "Space":
        """This rank's share of a whole space."""
        if machines.world.size == 1:
            return self
        waves, places = self.waves.divided(machines)
        if machines.world.rank == machines.world.size - 1:
            places = np.concatenate([places, np.arange(len(self.waves), len(self))])
        return Space(waves, self.pairs, places)

    def own(self, whole: np.ndarray) -> np.ndarray:
        """This rank's share of a packed array that every rank has whole."""
        return whole.take(self.places, axis=-1)

    def whole(self, packed: np.ndarray) -> np.ndarray:
        """The reverse, for reading only."""
        shape = *packed.shape[:-1], self.whole_length
        return self.waves.machines.assembled(shape, np.s_[..., self.places], packed)

    def _routes_to_first(self) -> tuple[np.ndarray, np.ndarray]:
        ranks = self.ranks
        return len(self) * (np.arange(ranks.size) == 0), self._lengths * (ranks.rank == 0)

    def gathered(self, packed: np.ndarray) -> np.ndarray:
        """The whole packed array on the first rank, and an empty one on the others."""
        if self.ranks.size == 1:
            return packed
        routes = self._routes_to_first()
        order = self._order_on_first
        rows = packed.reshape(math.prod(packed.shape[:-1]), len(self))
        whole = np.empty((len(rows), len(order)), packed.dtype)
        for row, into in zip(rows, whole, strict=True):  # one at a time stays in the cache
            self.ranks.exchange(row, *routes).take(order, out=into, mode="clip")
        return whole.reshape(*packed.shape[:-1], len(order))

    @cached_property
    def _order_on_first(self) -> np.ndarray:
        """Where each packed number arrives among all ranks' shares."""
        return np.argsort(self.ranks.exchange(self.places, *self._routes_to_first()), kind="stable")

    def scattered(self, read: Callable[[], np.ndarray]) -> np.ndarray:
        """This rank's share of the whole packed array that the first rank can `read`."""
        ranks = self.ranks
        if ranks.size == 1:
            return read()
        found: list[np.ndarray] = []

        def described() -> tuple[tuple[int, ...], np.dtype]:
            found.append(read())
            return found[0].shape[:-1], found[0].dtype

        shape, dtype = ranks.on_first(described)
        received, sent = self._routes_to_first()
        places = ranks.exchange(self.places, received, sent)
        items = np.moveaxis(found[0], -1, 0)[places] if found else np.empty((0, *shape), dtype)
        return np.ascontiguousarray(np.moveaxis(ranks.exchange(items, sent, received), 0, -1))

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Σ conj(left_i) right_j, (i, j), for two sets of packed arrays."""
        products = np.zeros((len(left), len(right)), complex)
        if left.size and right.size:  # this call copies neither
            products[:] = zgemm(1, left.reshape(len(left), -1).T, right.reshape(len(right), -1).T, trans_a=2)
        return self.ranks.sum(products)

    def split(self, packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of this rank's Fourier components and matrices."""
        return packed[..., : len(self.waves)], packed[..., len(self.waves) :]

    def matrices(self, packed: np.ndarray) -> np.ndarray:
        """A copy of all matrices, (..., elements), on every rank."""
        matrices = np.zeros((*packed.shape[:-1], self.pairs.size), complex)
        matrices[..., : self.elements] = self.split(packed)[1]
        return self.ranks.sum(matrices)

    def joined(self, spectrum: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """The packed array of this rank's Fourier components and of all matrices."""
        return np.concatenate([spectrum, matrices], -1) if self.elements else spectrum

    def pack(self, fields: Fields) -> np.ndarray:
        return self.joined(self.waves.pack(fields.field), fields.matrices)

    def unpack(self, packed: np.ndarray) -> Fields:
        return Fields(self.waves.unpack(self.split(packed)[0]), self.matrices(packed))

    def unpack_real(self, packed: np.ndarray) -> Fields:
        """For (n, mx, my, mz) of the ground state."""
        fields = self.unpack(packed)
        return Fields(fields.field.real.copy(), fields.matrices)
