"""Static solves on the tail,  (H − ε_n) x_n = b_n,  band by band.

The iterations run in single precision. Where that is not enough, the residual is formed again in double precision,
and solved for in turn. Several right-hand sides stand side by side as further bands, for larger matrix products.
"""

import numpy as np

from aiida_magnon.engine.groundstate.shifted import ShiftedSolver
from aiida_magnon.engine.kernels.linear import project_out
from aiida_magnon.engine.kernels.precision import RELIABLE
from aiida_magnon.engine.response.batch import Batch
from aiida_magnon.errors import SolverError

_MAX_ITERATIONS = 500  # of one pass in single precision
_MAX_PASSES = 8
_NOISE = 1e-32  # a squared residual that is only rounding


class TailSolver:
    """`single` is the batch in single precision."""

    def __init__(self, batch: Batch, single: Batch) -> None:
        self._batch, self._solver = batch, ShiftedSolver(single.hamiltonian, single.bands)

    def solve(self, tails: np.ndarray, tolerance: float) -> np.ndarray:
        """(H − ε)⁻¹ tails, until each band's residual is below `tolerance` times the root mean square of its side.

        tails: (blocks, sides, bands, length). The result is in single precision if that is enough.
        """
        rows = tails.reshape(len(tails), -1, tails.shape[3])
        return self._solve(rows, np.tile(self._batch.energies, tails.shape[1]), tolerance).reshape(tails.shape)

    def _solve(self, tails: np.ndarray, shifts: np.ndarray, tolerance: float) -> np.ndarray:
        sizes = self._solver.sizes(tails)
        enough = np.maximum(tolerance**2 * self._mean(sizes), _NOISE)
        if tolerance >= RELIABLE:
            return self._iterate(tails, shifts, sizes, enough)
        solution, residual = np.zeros(tails.shape, complex), tails
        for _ in range(_MAX_PASSES):
            limit = RELIABLE**2 * self._mean(sizes)
            solution += self._iterate(residual, shifts, sizes, np.maximum(enough, limit))
            if (limit <= enough).all():
                return solution
            residual = self._residual(tails, shifts, solution)
            sizes = self._solver.sizes(residual)
        raise SolverError("a Sternheimer equation is too ill-conditioned; use solver = 'lanczos'")

    def _mean(self, sizes: np.ndarray) -> np.ndarray:
        """For each row of a block, the mean over its side."""
        blocks, bands, _ = self._batch.tail_shape
        return sizes.reshape(blocks, -1, bands).sum((0, 2)).repeat(bands) / len(self._batch.members)

    def _residual(self, tails: np.ndarray, shifts: np.ndarray, solution: np.ndarray) -> np.ndarray:
        batch, residual = self._batch, np.empty_like(solution)
        project_out(solution, batch.bands)
        rows = np.flatnonzero(solution.any(-1))
        batch.hamiltonian.apply(batch.spinors(solution), rows, shifts, batch.spinors(residual))
        np.subtract(tails, residual, out=residual)
        project_out(residual, batch.bands)
        return residual

    def _iterate(self, tails: np.ndarray, shifts: np.ndarray, sizes: np.ndarray, enough: np.ndarray) -> np.ndarray:
        solution, has_converged = self._solver.solve(tails, shifts, sizes, enough, _MAX_ITERATIONS)
        if not has_converged:
            raise SolverError(
                f"a Sternheimer equation did not converge in {_MAX_ITERATIONS} steps; use solver = 'lanczos'"
            )
        return solution
