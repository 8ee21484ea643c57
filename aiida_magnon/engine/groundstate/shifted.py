"""(H − shift S) x = b  above a set of known states, by preconditioned conjugate gradients in single precision.

Each row of b is an equation of its own. Rows stand side by side only to make the matrix products large.
"""

import numpy as np

from aiida_magnon.engine.arrays.orbitals import REAL, Orbitals
from aiida_magnon.engine.groundstate.hamiltonian import Hamiltonian
from aiida_magnon.engine.groundstate.shells import ShellStates, precondition

_STRAGGLERS = 0.3  # of all rows' limits: the last rows may exceed theirs by so much, as the others have fallen short
_WORTH_DROPPING = 0.85  # the share of open rows below which the finished ones are set aside


def _ratios(above: np.ndarray, below: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=is_open)


class ShiftedSolver:
    """Numbers that belong to the rows are (blocks, rows). Collective within the team of the Hamiltonian."""

    def __init__(self, hamiltonian: Hamiltonian, known: Orbitals, duals: Orbitals, shells: ShellStates | None) -> None:
        """known: orthonormal states in single precision. duals: S times those. shells: above them."""
        self._hamiltonian = hamiltonian
        self._known = known
        self._duals = duals
        self._shells = shells
        self._waves = waves = hamiltonian.waves
        inverse = precondition(waves.kinetic)
        self._inverse = {bits: waves.device.put(inverse.astype(dtype)) for bits, dtype in REAL.items()}

    def sizes(self, vectors: Orbitals) -> np.ndarray:
        """The squared norms, in the metric of the preconditioner."""
        return vectors.dots(vectors.filtered(self._inverse[vectors.bits]))

    def solve(
        self, sides: Orbitals, shifts: np.ndarray, sizes: np.ndarray, enough: np.ndarray, steps: int
    ) -> tuple[Orbitals, bool]:
        """x, and whether so many steps have brought the size of each residual below `enough`, on the whole.

        sides: b, orthogonal to the known states. sizes: theirs. shifts: Ry.
        """
        device = self._waves.device
        unit = np.maximum(sizes, enough)  # singles have a narrow range
        residuals = sides.copy(32)
        residuals.scale(unit**-0.5)
        solutions = Orbitals.zeros(self._waves, len(sides), 32)
        directions = Orbitals.zeros(self._waves, len(sides), 32)
        images = residuals.filtered(self._inverse[32])
        limits = enough / unit
        is_open = sizes > enough
        products = np.ones_like(sizes)
        origins = np.arange(len(sides))
        finished: list[tuple[np.ndarray, Orbitals]] = []
        is_positive = True
        needed = np.count_nonzero(is_open)
        shells = self._shells
        gains = shells and shells.gains(shifts)

        for _ in range(steps):
            if not is_open.any():
                break
            if len(is_open) == 1 and is_open.mean() < _WORTH_DROPPING:
                kept = np.flatnonzero(is_open)
                dropped = np.flatnonzero(~is_open)
                finished.append((origins[dropped], solutions.take(dropped)))
                solutions, residuals, directions, images = (
                    each.take(kept) for each in (solutions, residuals, directions, images)
                )
                limits, is_open, products, shifts = (each[:, kept] for each in (limits, is_open, products, shifts))
                origins = origins[kept]
                gains = shells and shells.gains(shifts)

            images.project_out(self._duals, self._known)
            if shells:
                shells.improve(images, residuals, gains)
            earlier = products
            products = residuals.dots(images)
            is_open &= products > limits  # what is left of the others lies along the known states
            if not is_open.any():
                break
            device.turn(directions.data, _ratios(products, earlier, is_open), images.data)

            self._hamiltonian.apply(directions, np.flatnonzero(is_open), shifts, images)
            curvatures = directions.dots(images)
            work = [each.data for each in (solutions, residuals, directions, images)]
            left = device.descend(work, _ratios(products, np.abs(curvatures), is_open), self._inverse[32])
            is_positive &= bool((curvatures[is_open] > 0).all())  # or else a lower state is not among the known
            left = self._waves.team.sum(left)
            is_open &= (left > limits) & (curvatures > 0)
            if (left[is_open] / limits[is_open] - 1).sum() < _STRAGGLERS * needed:
                is_open[:] = False

        if finished:
            places, parts = zip(*finished, (origins, solutions), strict=True)
            solutions = Orbitals.joined(parts).take(np.argsort(np.concatenate(places)))
        solutions.scale(unit**0.5)
        return solutions, is_positive and not is_open.any()
