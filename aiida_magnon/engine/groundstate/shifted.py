"""(H − shift) x = b  above a set of known states, by preconditioned conjugate gradients in single precision.

Each row of b is an equation of its own. Rows stand side by side only to make the matrix products large.
"""

import numba
import numpy as np

from aiida_magnon.engine.groundstate.hamiltonian import Hamiltonian
from aiida_magnon.engine.kernels.linear import project_out

_kernel = numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})


def precondition(kinetic: np.ndarray) -> np.ndarray:
    """An approximation to 1/(H − ε) above the known states. Those are nearly plane waves, even if ε is a d level."""
    return 1 / np.hypot(kinetic, 0.5)


@_kernel
def _descend(rows: np.ndarray, work: np.ndarray, products: np.ndarray, inverse: np.ndarray, sizes: np.ndarray) -> None:
    """Step along the direction, then precondition and measure the residual. `work` is as in `solve`, as reals."""
    for row in rows:
        solution, residual, direction, image = work[0, row], work[1, row], work[2, row], work[3, row]
        curvature = size = np.float32(0)
        for i in range(len(image)):
            curvature += direction[i] * image[i]
        step, scale = products[row] / curvature, inverse[row * len(inverse) // len(products)]
        for i in range(len(image)):
            solution[i] += step * direction[i]
            left = residual[i] - step * image[i]
            residual[i], image[i] = left, left * scale[i]
            size += left * left * scale[i]
        sizes[row] = size


@_kernel
def _turn(rows: np.ndarray, work: np.ndarray, products: np.ndarray) -> None:
    """Make the next direction from the preconditioned residual, and update their product."""
    for row in rows:
        residual, direction, preconditioned = work[1, row], work[2, row], work[3, row]
        product = np.float32(0)
        for i in range(len(residual)):
            product += residual[i] * preconditioned[i]
        memory, products[row] = product / products[row], product
        for i in range(len(residual)):
            direction[i] = preconditioned[i] + memory * direction[i]


def _to_front(rows: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
    """Exchange rows of the arrays, so that these ascending ones come first. Returns their new places."""
    front = np.arange(len(rows))
    holes, behind = np.setdiff1d(front, rows, assume_unique=True), rows[rows >= len(rows)]
    for array in arrays if len(holes) else ():
        array[holes], array[behind] = array[behind], array[holes]
    return front


class ShiftedSolver:
    """Vectors are (blocks, rows, length), and numbers that belong to them (blocks, rows)."""

    def __init__(self, hamiltonian: Hamiltonian, known: np.ndarray) -> None:
        """Both in single precision. known: orthonormal vectors."""
        self._hamiltonian, self._known = hamiltonian, known
        self._inverse = np.tile(precondition(hamiltonian.kinetic).repeat(2, axis=1), hamiltonian.spinor_size)

    def sizes(self, vectors: np.ndarray) -> np.ndarray:
        """The squared norms, in the metric of the preconditioner."""
        reals = vectors.view(vectors.real.dtype)
        return np.vecdot(reals * self._inverse[:, None], reals).astype(float)

    def solve(
        self, sides: np.ndarray, shifts: np.ndarray, sizes: np.ndarray, enough: np.ndarray, steps: int
    ) -> tuple[np.ndarray, bool]:
        """x, and whether so many steps have brought the size of each residual below `enough`.

        sides: b, orthogonal to the known states. sizes: theirs. shifts: Ry.
        """
        blocks, width, length = sides.shape
        unit = np.maximum(sizes, enough)  # singles have a narrow range
        work = np.zeros((4, *sides.shape), np.complex64)
        solution, residual, direction, image = work
        real, scale = work.view(np.float32).reshape(4, sizes.size, -1), np.sqrt(unit)[..., None]
        reals = sides.view(sides.real.dtype)
        np.multiply(reals, (1 / scale).astype(reals.dtype), out=residual.view(np.float32))
        np.multiply(residual.view(np.float32), self._inverse[:, None], out=image.view(np.float32))
        left, limits, shifts = (sizes / unit).ravel(), (enough / unit).ravel(), shifts.astype(np.float32)
        origins, products = np.arange(sizes.size), np.ones(sizes.size, np.float32)
        rows = np.flatnonzero(left > limits)
        for _ in range(steps):
            if blocks == 1 and len(rows) < width:  # then the matrix products can leave out the finished rows
                rows, width = _to_front(rows, *real, left, limits, shifts[0], origins, products), len(rows)
            if len(rows):
                project_out(image[:, :width], self._known)
                _turn(rows, real, products)
                rows = rows[products[rows] > limits[rows]]  # what is left of the others lies along the known states
            if not len(rows):
                break
            shape = blocks, width, self._hamiltonian.spinor_size, -1
            vectors, images = direction[:, :width].reshape(shape), image[:, :width].reshape(shape)
            self._hamiltonian.apply(vectors, rows, shifts[:, :width], images)
            _descend(rows, real, products, self._inverse, left)
            rows = rows[left[rows] > limits[rows]]
        found = solution.reshape(-1, length)[np.argsort(origins)].reshape(sides.shape)
        found.view(np.float32)[:] *= scale.astype(np.float32)
        return found, not len(rows)
