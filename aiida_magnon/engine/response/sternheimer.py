"""Static solves on the tail,  (H − ε_n) x_n = b_n,  by preconditioned conjugate gradients, band by band.

The iterations run in single precision. Where that is not enough, the residual is formed again in double precision,
and solved for in turn. Several right-hand sides stand side by side as further bands, for larger matrix products.
"""

import numba
import numpy as np

from aiida_magnon.engine.groundstate.eigensolver import precondition
from aiida_magnon.engine.kernels.linear import project_out
from aiida_magnon.engine.kernels.precision import RELIABLE
from aiida_magnon.engine.response.batch import Batch
from aiida_magnon.errors import SolverError

_MAX_ITERATIONS = 500  # of one pass in single precision
_MAX_PASSES = 8
_NOISE = 1e-32  # a squared residual that is only rounding
_kernel = numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})


@_kernel
def _descend(rows: np.ndarray, work: np.ndarray, products: np.ndarray, inverse: np.ndarray, sizes: np.ndarray) -> None:
    """Step along the direction, then precondition and measure the residual. `work` is as in `_iterate`, as reals."""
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


class TailSolver:
    """Tails are (blocks, sides, bands, length). `single` is the batch in single precision."""

    def __init__(self, batch: Batch, single: Batch) -> None:
        self._batch, self._single = batch, single
        hamiltonian = single.hamiltonian
        self._inverse = np.tile(precondition(hamiltonian.kinetic).repeat(2, axis=1), hamiltonian.spinor_size)

    def solve(self, tails: np.ndarray, tolerance: float) -> np.ndarray:
        """(H − ε)⁻¹ tails, until each band's residual is below `tolerance` times the root mean square of its side.

        The result is in single precision if that is enough.
        """
        sizes = self._sizes(tails)
        enough = np.maximum(tolerance**2 * self._mean(sizes), _NOISE)
        if tolerance >= RELIABLE:
            return self._iterate(tails, sizes, enough)
        solution, residual = np.zeros(tails.shape, complex), tails
        for _ in range(_MAX_PASSES):
            limit = RELIABLE**2 * self._mean(sizes)
            solution += self._iterate(residual, sizes, np.maximum(enough, limit))
            if (limit <= enough).all():
                return solution
            residual = self._residual(tails, solution)
            sizes = self._sizes(residual)
        raise SolverError("a Sternheimer equation is too ill-conditioned; use solver = 'lanczos'")

    def _sizes(self, tails: np.ndarray) -> np.ndarray:
        """The squared norm of each row, (blocks, sides, bands), in the metric of the preconditioner."""
        reals = tails.view(tails.real.dtype)
        return np.vecdot(reals * self._inverse[:, None, None], reals).astype(float)

    def _mean(self, sizes: np.ndarray) -> np.ndarray:
        return sizes.sum((0, 2))[:, None] / len(self._batch.members)

    @staticmethod
    def _as_bands(tails: np.ndarray) -> np.ndarray:
        return tails.reshape(len(tails), -1, tails.shape[3])

    def _apply(self, batch: Batch, vectors: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
        shifts = np.tile(batch.energies, vectors.shape[1])
        batch.hamiltonian.apply(
            batch.spinors(self._as_bands(vectors)), rows, shifts, batch.spinors(self._as_bands(out))
        )

    def _residual(self, tails: np.ndarray, solution: np.ndarray) -> np.ndarray:
        project_out(self._as_bands(solution), self._batch.bands)
        residual = np.empty_like(solution)
        self._apply(self._batch, solution, np.flatnonzero(solution.any(-1)), residual)
        np.subtract(tails, residual, out=residual)
        project_out(self._as_bands(residual), self._batch.bands)
        return residual

    def _iterate(self, tails: np.ndarray, sizes: np.ndarray, enough: np.ndarray) -> np.ndarray:
        """Until the `sizes` of the residuals are below `enough`, (sides, 1)."""
        unit = np.maximum(self._mean(sizes), _NOISE)  # singles have a narrow range
        work = np.zeros((4, *tails.shape), np.complex64)
        solution, residual, direction, image = work
        real, scale = work.view(np.float32).reshape(4, sizes.size, -1), np.sqrt(unit)[:, None].astype(tails.real.dtype)
        np.multiply(tails.view(scale.dtype), 1 / scale, out=residual.view(np.float32))
        np.multiply(residual.view(np.float32), self._inverse[:, None, None], out=image.view(np.float32))
        left, limits = (sizes / unit).ravel(), np.broadcast_to(enough / unit, sizes.shape).ravel()
        rows, products = np.arange(sizes.size), np.ones(sizes.size, np.float32)
        for _ in range(_MAX_ITERATIONS):
            rows = rows[left[rows] > limits[rows]]
            if len(rows):
                project_out(self._as_bands(image), self._single.bands)
                _turn(rows, real, products)
                rows = rows[products[rows] > limits[rows]]  # what is left of the others lies along the bands
            if not len(rows):
                return (solution.view(np.float32) * scale.astype(np.float32)).view(np.complex64)
            self._apply(self._single, direction, rows, image)
            _descend(rows, real, products, self._inverse, left)
        raise SolverError(f"a Sternheimer equation did not converge in {_MAX_ITERATIONS} steps; use solver = 'lanczos'")
