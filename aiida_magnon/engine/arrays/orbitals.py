"""Orbitals in plane waves. Whatever sums over the plane waves or touches the grid is collective within their team."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from aiida_magnon.engine.arrays.plain import Array, Device
from aiida_magnon.engine.arrays.planewaves import PlaneWaves
from aiida_magnon.engine.crystal.space import Density, Potential

COMPLEX = {32: np.complex64, 64: np.complex128}  # by the bits of a real number
REAL = {32: np.float32, 64: np.float64}
RELIABLE = 2e-5  # the relative accuracy that single precision can be asked for


class GridPotential:
    """A potential as the orbitals feel it: whole, on their grid, and on their device."""

    def __init__(self, device: Device, potential: Potential) -> None:
        self.host = potential
        self._device = device
        self._fields: dict[int, Array] = {}

    def on(self, device: Device) -> "GridPotential":
        return self if device is self._device else GridPotential(device, self.host)

    @cached_property
    def matrices(self) -> Array:
        """(components, elements) Ry."""
        return self._device.put(self.host.matrices)

    def field(self, bits: int) -> Array:
        """(components, *grid) Ry."""
        if bits not in self._fields:
            self._fields[bits] = self._device.put(self.host.field.astype(COMPLEX[bits], copy=False))
        return self._fields[bits]


def density_in(device: Device, flat: Array, grid: tuple[int, ...]) -> Density:
    """As `Fields.view`, for an array on the device."""
    points = math.prod(grid)
    return Density(device.xp.reshape(flat[:, :points], (flat.shape[0], *grid)), flat[:, points:])


class Orbitals:
    """`data` is (blocks, rows, spins, width). Numbers that belong to the rows are NumPy arrays (blocks, rows, …)."""

    def __init__(self, waves: PlaneWaves, data: Array) -> None:
        self.waves = waves
        self.data = data
        self._device = waves.device
        self._xp = waves.device.xp

    @classmethod
    def of(cls, waves: PlaneWaves, blocks: Sequence[np.ndarray]) -> "Orbitals":
        """From (rows, spins, this rank's plane waves) for each block. They are conjugated if the waves say so."""
        stack = waves.stacked(blocks)
        return cls(waves, waves.device.put(stack.conj() if waves.conjugate else stack))

    @classmethod
    def zeros(cls, waves: PlaneWaves, rows: int, bits: int) -> "Orbitals":
        return cls(waves, waves.device.zeros((len(waves.bases), rows, waves.spins, waves.width), bits))

    @classmethod
    def joined(cls, parts: Sequence["Orbitals"]) -> "Orbitals":
        """Their rows, one part after the other. A single part is not copied."""
        first = parts[0]
        return first if len(parts) == 1 else first._like(first._xp.concat([part.data for part in parts], axis=1))

    def _like(self, data: Array) -> "Orbitals":
        return Orbitals(self.waves, data)

    def __len__(self) -> int:
        return int(self.data.shape[1])

    @property
    def bits(self) -> int:
        """Of a real number: 32 or 64."""
        return self._device.bits(self.data)

    @property
    def nbytes(self) -> int:
        return int(self.data.size) * self.bits // 4

    def host(self) -> np.ndarray:
        return self._device.get(self.data)

    def copy(self, bits: int | None = None) -> "Orbitals":
        return self._like(self._xp.astype(self.data, self._device.complex[bits or self.bits], copy=True))

    def empty(self) -> "Orbitals":
        return self._like(self._xp.empty_like(self.data))

    @cached_property
    def _single(self) -> "Orbitals":
        return self.copy(32)

    def fixed(self, bits: int) -> "Orbitals":
        """These, which must not change any more, in this precision. A copy in single precision is made only once."""
        return self if bits == self.bits else self._single if bits == 32 else self.copy(bits)

    def take(self, rows: np.ndarray) -> "Orbitals":
        """A copy of these rows of each block."""
        return self._like(self._xp.take(self.data, self._device.put(rows), axis=1))

    def view(self, first: int, stop: int) -> "Orbitals":
        """These rows of each block, for reading only."""
        return self._like(self.data[:, first:stop, ...])

    def parts(self, count: int) -> list["Orbitals"]:
        """Views of so many equal parts of the rows, as `joined` takes them."""
        size = len(self) // count
        return [self.view(index * size, (index + 1) * size) for index in range(count)]

    def by_spin(self) -> "Orbitals":
        """A view in which each spin component is a row."""
        blocks, rows, spins, width = self.data.shape
        return self if spins == 1 else self._like(self._xp.reshape(self.data, (blocks, rows * spins, 1, width)))

    def in_each_spin(self) -> "Orbitals":
        """A copy of rows that have one component: as spinors that are all up, and then all down."""
        spinors = Orbitals.zeros(self.waves, self.waves.spins * len(self), self.bits)
        for spin in range(self.waves.spins):
            spinors.data[:, spin * len(self) : (spin + 1) * len(self), spin : spin + 1, :] = self.data
        return spinors

    def _flat(self) -> Array:
        blocks, rows, spins, width = self.data.shape
        return self._xp.reshape(self.data, (blocks, rows, spins * width))

    def _numbers(self, values: np.ndarray) -> Array:
        kinds = COMPLEX if values.dtype.kind == "c" else REAL
        return self._device.put(values.astype(kinds[self.bits], copy=False))

    def scale(self, factors: np.ndarray) -> None:
        """Multiply each row by its factor."""
        self.data *= self._numbers(factors)[..., None, None]

    def filtered(self, factors: Array) -> "Orbitals":
        """With each plane wave multiplied by its factor, (blocks, width) on the device and in this precision."""
        return self._like(self.data * factors[:, None, None, :])

    def add(self, other: "Orbitals", factors: np.ndarray | None = None) -> None:
        """Add the other's rows, each times its factor."""
        self.data += other.data if factors is None else other.data * other._numbers(factors)[..., None, None]

    def dots(self, other: "Orbitals") -> np.ndarray:
        """Re ⟨self_n|other_n⟩, (blocks, rows)."""
        return self.waves.team.sum(self._device.dots(self._flat(), other._flat()).astype(float))

    def projections(self, vectors: "Orbitals") -> Array:
        """⟨self_m|vectors_n⟩, (blocks, n, m), on the device."""
        return self.waves.summed(self._device.times_adjoint(vectors._flat(), self._flat()))

    def overlaps(self, vectors: "Orbitals") -> np.ndarray:
        """The same on the host."""
        return self._device.get(self.projections(vectors))

    def add_expanded(self, basis: "Orbitals", weights: Array) -> None:
        """self_n += Σ_m weights_nm basis_m, from (blocks, n, m) on the device. All have one precision."""
        self._device.add_product(self.data, weights, basis.data)

    def combined(self, weights: np.ndarray) -> "Orbitals":
        """Σ_m weights_nm self_m, from (blocks, n, m) on the host."""
        products = self._device.product(self._numbers(weights), self._flat())
        return self._like(self._xp.reshape(products, (*weights.shape[:2], *self.data.shape[2:])))

    def project_out(self, basis: "Orbitals", duals: "Orbitals | None" = None) -> Array:
        """Make these orthogonal to a `basis` of the same precision. Returns their `projections` on it.

        duals: what is subtracted, if the basis is not orthonormal by itself but with these.
        """
        parts = basis.projections(self)
        self.add_expanded(basis if duals is None else duals, -parts)
        return parts

    def add_local(
        self, potential: GridPotential, components: np.ndarray, source: "Orbitals", members: np.ndarray, **fused: Any
    ) -> None:
        """self += V(r) source.

        components: (spins, spins), which of the potential's is where. members: the rows that are needed, as
        block × rows + row; others may be treated too. fused: for `Transform.run`, which can form a density on the way.
        """
        spread = self.waves.spread(members, len(self), self.bits)
        local = potential.field(self.bits), components
        whole = spread.source(source.data)

        def add(targets: Sequence[Array]) -> None:
            self.waves.transform.run(
                spread.members, source=whole, target=targets[0], local=local, planes=spread.planes, **fused
            )

        spread.add_to([self.data], add)

    def times(
        self, potentials: Sequence[GridPotential], components: np.ndarray, members: np.ndarray, waves: PlaneWaves
    ) -> list["Orbitals"]:
        """V(r) self for each of the potentials, in other plane waves of the same team."""
        spread = self.waves.spread(members, len(self), self.bits)
        whole = spread.source(self.data)
        products = [Orbitals.zeros(waves, len(self), self.bits) for _ in potentials]

        def add(targets: Sequence[Array]) -> None:
            for chunk in spread.chunks():
                on_grid = self.waves.transform.to_real(chunk, whole, spread.planes)
                for target, potential in zip(targets, potentials, strict=True):
                    field = potential.field(self.bits), components
                    waves.transform.run(chunk, target=target, orbitals=on_grid, field=field, planes=spread.planes)

        spread.add_to([product.data for product in products], add)
        return products

    def add_densities(
        self,
        changes: Sequence["Orbitals"],
        densities: Sequence[Array],
        components: np.ndarray,
        members: np.ndarray,
        rounder: float = 0.0,
    ) -> None:
        """density += Σ change ⊗ conj(self), for each change. Each rank of a team adds its own share.

        densities: each (components, *grid) on the device. rounder: from `parallel.rounder`.
        """
        spread = self.waves.spread(members, len(self), self.bits)
        whole = spread.source(self.data)
        sources = [spread.source(change.data) for change in changes]
        for chunk in spread.chunks():
            on_grid = self.waves.transform.to_real(chunk, whole, spread.planes)
            for change, source, density in zip(changes, sources, densities, strict=True):
                change.waves.transform.run(
                    chunk,
                    source=source,
                    orbitals=on_grid,
                    density=(density, components),
                    rounder=rounder,
                    planes=spread.planes,
                )
