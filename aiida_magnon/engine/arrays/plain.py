"""The plain device: everything through the Python array API. It runs on a GPU, and checks the compiled one.

A GPU works through a queue. `put` adds to that queue, but `get` waits until it is empty, so only numbers on which a
decision hangs are fetched within a solver.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from aiida_magnon.engine.arrays.dense import DenseCoupling, Layouts
from aiida_magnon.engine.arrays.room import Room
from aiida_magnon.engine.arrays.whole import WholeTransform, row_ranges
from aiida_magnon.engine.kernels.sparse import Pattern
from aiida_magnon.engine.kernels.transform import Grid
from aiida_magnon.engine.parallel import World
from aiida_magnon.engine.teams import largest_team

Array = Any  # of a device's namespace
T = TypeVar("T")
_REAL_SPACE_BYTES = 30e6  # of the host's memory, for the orbitals that are on the grid at one time
_LARGE_MATRIX = 128  # the order from which on a matrix is sent to the device to be diagonalised


class Device:
    """Where the orbitals live, with their projections, the potentials that they feel and the densities that they make.

    Numbers that belong to the rows, and the matrices of a subspace, are NumPy arrays on the host.
    """

    divides_planes = False  # whether a transform gets cheaper if it is confined to some planes of the grid

    def __init__(self, namespace: Any = np, place: Any = None, room: Room | None = None) -> None:
        """place: one of the namespace's devices. room: if it has a memory of its own."""
        self.xp = namespace
        self.place = place
        self.room = room
        self.complex = {32: namespace.complex64, 64: namespace.complex128}  # by the bits of a real number
        self.grid_bytes = room.piece if room else _REAL_SPACE_BYTES
        self._layouts = Layouts(self)

    def put(self, array: np.ndarray) -> Array:
        return self.xp.asarray(array, device=self.place)

    def get(self, array: Array) -> np.ndarray:
        return array if self.xp is np else np.from_dlpack(array, device="cpu")

    def bits(self, array: Array) -> int:
        """Of a real number in this complex array."""
        return 32 if array.dtype == self.complex[32] else 64

    def zeros(self, shape: tuple[int, ...], bits: int) -> Array:
        """Complex ones."""
        return self.xp.zeros(shape, dtype=self.complex[bits], device=self.place)

    def cast(self, array: Array, bits: int) -> Array:
        """As complex numbers of this precision, without a copy if it has those."""
        return self.xp.astype(array, self.complex[bits], copy=False)

    def rounded(self, terms: Array, rounder: float) -> Array:
        """In double precision, and rounded as `parallel.rounder` says."""
        terms = self.cast(terms, 64)
        return terms + complex(rounder, rounder) - complex(rounder, rounder) if rounder else terms

    def accumulate(
        self, world: World, shape: tuple[int, ...], add: Callable[[T, Array], None], units: Sequence[T]
    ) -> Array:
        """As `World.accumulate`, but the sum is made and stays here."""
        if self.xp is np:
            return world.accumulate(shape, add, units)
        total = self.zeros(shape, 64)
        for unit in units:
            add(unit, total)
        return total

    def product(self, left: Array, right: Array) -> Array:
        """Of two stacks of matrices. CuPy copies a transposed stack, but not a single transposed matrix."""
        if left.shape[0] == right.shape[0] == 1:
            return (left[0, ...] @ right[0, ...])[None, ...]
        return left @ right

    def times_adjoint(self, left: Array, right: Array) -> Array:
        """left @ right†, of two stacks. The smaller one is conjugated."""
        xp = self.xp
        if right.shape[1] < left.shape[1]:
            return self.product(left, xp.conj(right).mT)
        return xp.conj(self.product(xp.conj(left), right.mT))

    def add_product(self, out: Array, left: Array, right: Array) -> None:
        """out += left @ right, of stacks. `out` and `right` may have a further axis, which counts among the columns."""
        columns = self.xp.reshape(right, (*right.shape[:2], math.prod(right.shape[2:])))
        out += self.xp.reshape(self.product(left, columns), out.shape)

    def dots(self, left: Array, right: Array) -> np.ndarray:
        """Re ⟨left|right⟩ along the last axis. For CuPy, `vecdot` would be a stack of matrix products of order 1."""
        return self.get(self.xp.sum(self.xp.conj(left) * right, axis=-1)).real

    def eigh(self, matrix: np.ndarray, triangle: Any = "L") -> tuple[np.ndarray, np.ndarray]:
        """As NumPy's: from the lower triangle of a Hermitian matrix, or with 'U' from the upper one."""
        if self.xp is np or len(matrix) < _LARGE_MATRIX:
            values, vectors = np.linalg.eigh(matrix, triangle)
            return values, vectors
        half = np.triu(matrix, 1) if triangle == "U" else np.tril(matrix, -1)
        values, vectors = self.xp.linalg.eigh(self.put(half + half.conj().T + np.diag(matrix.diagonal().real)))
        return self.get(values), self.get(vectors)

    def team_sizes(self, bands: float, length: float) -> tuple[int, int]:
        """The most and the fewest ranks that should share so many orbitals of this length."""
        if self.room is None:
            return largest_team(bands, length), 1
        needed = self.room.ranks_for(bands, length)
        return needed, needed

    def lanes(self, bits: int) -> int:
        """The orbitals that a transform treats as fast as one."""
        return 1

    def transform(self, grid: Grid, millers: Sequence[np.ndarray], spins: int, width: int) -> Any:
        """As `kernels.transform.Transform`."""
        return WholeTransform(self, grid, millers, width)

    def chunks(self, members: np.ndarray, shape: tuple[int, int, int], bits: int) -> Iterator[np.ndarray]:
        """The members, as many at a time as may be on the grid. shape: blocks, rows, and a row's numbers there."""
        blocks, rows, cells = shape
        places = members % rows
        for part in row_ranges(places, self.grid_bytes / (blocks * cells * bits // 4)):
            if len(chunk := members[(part.start <= places) & (places < part.stop)]):
                yield chunk

    def coupling(self, pattern: Pattern, functions: int) -> Any:
        """For matrices of this pattern between so many functions on the atoms. See `DenseCoupling`."""
        return DenseCoupling(self, pattern, self._layouts.of(pattern, functions))

    def diagonal(self, out: Array, energies: Array, shifts: np.ndarray, vectors: Array) -> None:
        """out = (energies − shifts) vectors, with energies (blocks, plane waves) and shifts (blocks, rows)."""
        shifts = self.xp.astype(self.put(shifts), energies.dtype)
        out[...] = (energies[:, None, :] - shifts[:, :, None])[:, :, None, :] * vectors

    def turn(self, directions: Array, memories: np.ndarray, gradients: Array) -> None:
        """directions = gradients + memories directions. All are (blocks, rows, …), the orbitals in single precision."""
        directions *= self.put(memories.astype(np.float32)[..., None, None])
        directions += gradients

    def descend(self, work: Sequence[Array], steps: np.ndarray, inverse: Array) -> np.ndarray:
        """A step of conjugate gradients. Returns ⟨residual| inverse |residual⟩ of each row whose step is not zero.

        work: the solutions, residuals, directions, and the images of those, which become inverse × residuals.
        inverse: (blocks, plane waves).
        """
        solutions, residuals, directions, images = work
        factors = self.put(steps.astype(np.float32)[..., None, None])
        solutions += factors * directions
        residuals -= factors * images
        images[...] = residuals * inverse[:, None, None, :]
        return self.dots(residuals, images).sum(-1)
