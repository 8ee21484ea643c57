"""Static solves on the tail,  (H − ε_n S) x_n = b_n,  band by band.

The iterations run in single precision. Where that is not enough, the residual is formed again in double precision,
and solved for in turn. Several right-hand sides stand side by side as further bands, for larger matrix products.
"""

import numpy as np

from aiida_magnon.engine.arrays.orbitals import RELIABLE, Orbitals
from aiida_magnon.engine.groundstate.shifted import ShiftedSolver
from aiida_magnon.engine.response.batch import Batch
from aiida_magnon.errors import SolverError

_MAX_ITERATIONS = 500  # of one pass in single precision
_MAX_PASSES = 8
_NOISE = 1e-32  # a squared residual that is only rounding


class TailSolver:
    """Collective within the batch's team."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        target = batch.target
        self._solver = ShiftedSolver(batch.hamiltonian, target.bands.fixed(32), target.duals.fixed(32), target.shells)

    def solve(self, tails: Orbitals, tolerance: float) -> Orbitals:
        """(H − ε S)⁻¹ tails, until each band's residual is below `tolerance` times the root mean square of its side.

        The result is in single precision if that is enough.
        """
        shifts = np.tile(self._batch.energies, len(tails) // self._batch.energies.shape[1])
        sizes = self._solver.sizes(tails)
        enough = np.maximum(tolerance**2 * self._mean(sizes), _NOISE)
        if tolerance >= RELIABLE:
            return self._iterate(tails, shifts, sizes, enough)
        tails = tails if tails.bits == 64 else tails.copy(64)
        solution = Orbitals.zeros(tails.waves, len(tails), 64)
        residual = tails
        for _ in range(_MAX_PASSES):
            limit = RELIABLE**2 * self._mean(sizes)
            solution.add(self._iterate(residual, shifts, sizes, np.maximum(enough, limit)))
            if (limit <= enough).all():
                return solution
            residual = self._residual(tails, shifts, solution)
            sizes = self._solver.sizes(residual)
        raise SolverError("a Sternheimer equation is too ill-conditioned; use solver = 'lanczos'")

    def _mean(self, sizes: np.ndarray) -> np.ndarray:
        """For each row of a block, the mean over its side."""
        blocks, bands = self._batch.energies.shape
        return sizes.reshape(blocks, -1, bands).sum((0, 2)).repeat(bands) / len(self._batch.members)

    def _residual(self, tails: Orbitals, shifts: np.ndarray, solution: Orbitals) -> Orbitals:
        target = self._batch.target
        solution.project_out(target.duals, target.bands)
        residual = solution.empty()
        self._batch.hamiltonian.apply(solution, np.flatnonzero(solution.dots(solution)), shifts, residual)
        residual.scale(-np.ones_like(shifts))
        residual.add(tails)
        residual.project_out(target.bands, target.duals)
        return residual

    def _iterate(self, tails: Orbitals, shifts: np.ndarray, sizes: np.ndarray, enough: np.ndarray) -> Orbitals:
        solution, has_converged = self._solver.solve(tails, shifts, sizes, enough, _MAX_ITERATIONS)
        if not has_converged:
            raise SolverError(
                f"a Sternheimer equation did not converge in {_MAX_ITERATIONS} steps; use solver = 'lanczos'"
            )
        return solution
