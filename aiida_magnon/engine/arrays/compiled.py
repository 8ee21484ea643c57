"""The compiled device: NumPy arrays, with pruned transforms and fused steps."""

from collections.abc import Callable, Iterator, Sequence

import numba
import numpy as np

from aiida_magnon.engine.arrays.plain import Device
from aiida_magnon.engine.kernels import gemm
from aiida_magnon.engine.kernels.sparse import Pattern, add_outer, add_product
from aiida_magnon.engine.kernels.transform import Grid, Transform, lanes

_LARGE = 5000  # numbers in a matrix, from which on a copy of it costs more than a call of BLAS by its address
_kernel = numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})


@numba.njit(cache=True, nogil=True)
def _diagonal(out: np.ndarray, energies: np.ndarray, shifts: np.ndarray, vectors: np.ndarray) -> None:
    """The orbitals are (blocks, rows, spins, reals)."""
    blocks, rows, spins, _ = out.shape
    for block in range(blocks):
        for row in range(rows):
            for spin in range(spins):
                target = out[block, row, spin]
                source = vectors[block, row, spin]
                for wave in range(energies.shape[1]):
                    factor = energies[block, wave] - shifts[block, row]
                    target[2 * wave] = factor * source[2 * wave]
                    target[2 * wave + 1] = factor * source[2 * wave + 1]


@_kernel
def _turn(directions: np.ndarray, memories: np.ndarray, gradients: np.ndarray) -> None:
    """The orbitals are (blocks, rows, spins, reals)."""
    blocks, rows, spins, length = directions.shape
    for block in range(blocks):
        for row in range(rows):
            memory = np.float32(memories[block, row])
            for spin in range(spins):
                direction = directions[block, row, spin]
                gradient = gradients[block, row, spin]
                for i in range(length):
                    direction[i] = gradient[i] + memory * direction[i]


@_kernel
def _descend(work: tuple[np.ndarray, ...], steps: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """The orbitals are (blocks, rows, spins, reals), and `inverse` (blocks, reals)."""
    blocks, rows, spins, length = work[0].shape
    sizes = np.zeros((blocks, rows), np.float32)
    for block in range(blocks):
        scale = inverse[block]
        for row in range(rows):
            step = np.float32(steps[block, row])
            for spin in range(spins if step else 0):
                solution = work[0][block, row, spin]
                residual = work[1][block, row, spin]
                direction = work[2][block, row, spin]
                image = work[3][block, row, spin]
                size = np.float32(0)
                for i in range(length):
                    solution[i] += step * direction[i]
                    left = residual[i] - step * image[i]
                    residual[i] = left
                    image[i] = left * scale[i]
                    size += left * left * scale[i]
                sizes[block, row] += size
    return sizes


def _is_one_large(*stacks: np.ndarray) -> bool:
    """Whether each is a single large matrix, and all have one type."""
    return all(len(stack) == 1 and stack.size >= _LARGE and stack.dtype == stacks[0].dtype for stack in stacks)


class SparseCoupling:
    """As `DenseCoupling`."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern

    def operator(self, values: np.ndarray, bits: int) -> Callable[[np.ndarray], np.ndarray]:
        kind = f"c{bits // 4}"
        values = values.astype(kind, copy=False)
        pattern = *self._pattern[:3], self._pattern[3].astype(kind, copy=False)

        def times(projections: np.ndarray) -> np.ndarray:
            product = np.zeros_like(projections)
            add_product(product, values, pattern, projections)
            return product

        return times

    def add_outer(self, values: np.ndarray, left: np.ndarray, right: np.ndarray, rounder: float) -> None:
        add_outer(values, self._pattern, left, right, rounder)


class CompiledDevice(Device):
    divides_planes = True

    def put(self, array: np.ndarray) -> np.ndarray:
        return array

    def product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left @ right

    def times_adjoint(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if not _is_one_large(left, right):
            return super().times_adjoint(left, right)
        return gemm.times_adjoint(left[0], right[0])[None]

    def add_product(self, out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
        if not (_is_one_large(out, right) and left.dtype == out.dtype and out.flags.c_contiguous):
            return super().add_product(out, left, right)
        gemm.add_product(out.reshape(out.shape[1], -1), left[0], right.reshape(right.shape[1], -1))

    def dots(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.vecdot(left, right).real

    def lanes(self, bits: int) -> int:
        return lanes(bits)

    def transform(self, grid: Grid, millers: Sequence[np.ndarray], spins: int, width: int) -> Transform:
        return Transform(grid, millers, spins, width)

    def chunks(self, members: np.ndarray, shape: tuple[int, int, int], bits: int) -> Iterator[np.ndarray]:
        """At least a register's worth."""
        register_bytes = lanes(bits) * shape[2] * bits // 4
        size = lanes(bits) * max(1, int(self.grid_bytes / register_bytes))
        for first in range(0, len(members), size):
            yield members[first : first + size]

    def coupling(self, pattern: Pattern, functions: int) -> SparseCoupling:
        return SparseCoupling(pattern)

    def diagonal(self, out: np.ndarray, energies: np.ndarray, shifts: np.ndarray, vectors: np.ndarray) -> None:
        _diagonal(out.view(energies.dtype), energies, shifts.astype(energies.dtype), vectors.view(energies.dtype))

    def turn(self, directions: np.ndarray, memories: np.ndarray, gradients: np.ndarray) -> None:
        _turn(directions.view(np.float32), memories, gradients.view(np.float32))

    def descend(self, work: Sequence[np.ndarray], steps: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        return _descend(tuple(part.view(np.float32) for part in work), steps, inverse.repeat(2, axis=1))


def load_kernels() -> None:
    """numba sets its compiler up at the first call of any kernel, which belongs to no stage of a run."""
    orbitals = np.zeros((0, 0, 0, 0))
    _diagonal(orbitals, np.zeros((0, 0)), np.zeros((0, 0)), orbitals)


COMPILED = CompiledDevice()
DEVICES = {"cpu": COMPILED, "numpy": Device()}  # those that every machine has
