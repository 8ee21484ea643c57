"""Static solves on the tail,  (H − ε_n) x_n = b_n,  by preconditioned conjugate gradients, band by band."""

import numba
import numpy as np

from aiida_magnon.engine.groundstate.eigensolver import precondition
from aiida_magnon.engine.kernels.linear import project_out
from aiida_magnon.engine.response.batch import Batch
from aiida_magnon.errors import SolverError

_MAX_ITERATIONS = 500
_kernel = numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})


@_kernel
def _descend(rows: np.ndarray, work: np.ndarray, products: np.ndarray, inverse: np.ndarray) -> None:
    """Step along the direction, and precondition the new residual. `work` is as in `solve_tail`, viewed as real."""
    for row in rows:
        solution, residual, direction, image = work[0, row], work[1, row], work[2, row], work[3, row]
        curvature = 0.0
        for i in range(len(image)):
            curvature += direction[i] * image[i]
        step, scale = products[row] / curvature, inverse[row * len(inverse) // len(products)]
        for i in range(len(image)):
            solution[i] += step * direction[i]
            residual[i] -= step * image[i]
            image[i] = residual[i] * scale[i]


@_kernel
def _turn(rows: np.ndarray, work: np.ndarray, products: np.ndarray) -> None:
    """Make the next direction from the preconditioned residual, and update their product."""
    for row in rows:
        residual, direction, preconditioned = work[1, row], work[2, row], work[3, row]
        product = 0.0
        for i in range(len(residual)):
            product += residual[i] * preconditioned[i]
        memory, products[row] = product / products[row], product
        for i in range(len(residual)):
            direction[i] = preconditioned[i] + memory * direction[i]


def preconditioner(batch: Batch) -> np.ndarray:
    """(blocks, 2 × length): a factor for each real number of a tail."""
    return np.tile(precondition(batch.hamiltonian.kinetic).repeat(2, axis=1), batch.hamiltonian.spinor_size)


def solve_tail(batch: Batch, tail: np.ndarray, tolerance: float, inverse: np.ndarray) -> np.ndarray:
    """(H − ε)⁻¹ tail, until each band's residual is below `tolerance` times the root mean square at the start."""
    work = np.zeros((4, *tail.shape), complex)
    solution, residual, direction, image = work
    real, rows = work.view(float).reshape(4, -1, inverse.shape[1]), batch.members
    residual[:] = tail
    np.multiply(residual.view(float), inverse[:, None], out=image.view(float))
    products = np.ones(real.shape[1])
    for iteration in range(_MAX_ITERATIONS):
        project_out(image, batch.bands)
        _turn(rows, real, products)
        if iteration == 0:
            enough = max(tolerance**2 * products[rows].mean(), 1e-32)
        rows = rows[products[rows] > enough]
        if not len(rows):
            return solution
        batch.hamiltonian.apply(batch.spinors(direction), rows, batch.energies, batch.spinors(image))
        _descend(rows, real, products, inverse)
    raise SolverError(f"a Sternheimer equation did not converge in {_MAX_ITERATIONS} steps; use solver = 'lanczos'")
