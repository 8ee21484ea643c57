"""(H − shift S) x = b  above a set of known states, by preconditioned conjugate gradients in single precision.

Each row of b is an equation of its own. Rows stand side by side only to make the matrix products large.

A step takes a team seven rounds of messages. In a cell so small that those count, its ranks rather deal the rows among
themselves, and each solves its own with a whole copy of the operator.
"""

from functools import cached_property

import numpy as np

from aiida_magnon.costs.states import WHOLE_BYTES
from aiida_magnon.engine.arrays.orbitals import REAL, Orbitals
from aiida_magnon.engine.groundstate.hamiltonian import Hamiltonian

_KINETIC_FLOOR = 0.5  # Ry; the states just above the known ones are nearly plane waves, even if the shift is a d level
_STRAGGLERS = 0.3  # of all rows' limits: the last rows may exceed theirs by so much, as the others have fallen short
_WORTH_DROPPING = 0.85  # the share of open rows below which the finished ones are set aside
_FILLED_LANES = 0.6  # of a transform, which each rank's rows must fill


def precondition(kinetic: np.ndarray) -> np.ndarray:
    """An approximation to 1/(H − ε) above the known states."""
    return 1 / np.hypot(kinetic, _KINETIC_FLOOR)


def _ratios(above: np.ndarray, below: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=is_open)


class ShiftedSolver:
    """Numbers that belong to the rows are (blocks, rows). Collective within the team of the Hamiltonian."""

    def __init__(self, hamiltonian: Hamiltonian, known: Orbitals, duals: Orbitals) -> None:
        """known: orthonormal states in single precision. duals: S times those."""
        self._hamiltonian = hamiltonian
        self._known = known
        self._duals = duals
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
        if not self._deals(len(sides)):
            return self._iterate(sides, shifts, sizes, enough, steps)
        team = self._waves.team
        own = np.array(np.broadcast_arrays(shifts, sizes, enough))[..., team.rank :: team.size]
        shifts, sizes, enough = own
        dealt = (sides if sides.bits == 32 else sides.copy(32)).dealt()
        solutions, has_converged = self._alone._iterate(dealt, shifts, sizes, enough, steps)
        return solutions.collected(self._waves, len(sides)), not team.any(not has_converged)

    def _deals(self, rows: int) -> bool:
        waves = self._waves
        if waves.team.size == 1 or waves.device.room:
            return False
        states = self._known.nbytes * (1 + (self._duals is not self._known))
        whole_bytes = waves.team.size * (states + self._hamiltonian.projection.rows.fixed(32).nbytes)
        return whole_bytes <= WHOLE_BYTES and rows >= max(_FILLED_LANES * waves.lanes[32], 1) * waves.team.size

    @cached_property
    def _alone(self) -> "ShiftedSolver":
        known = self._known.whole()
        duals = known if self._duals is self._known else self._duals.whole()
        return ShiftedSolver(self._hamiltonian.whole(), known, duals)

    def _iterate(
        self, sides: Orbitals, shifts: np.ndarray, sizes: np.ndarray, enough: np.ndarray, steps: int
    ) -> tuple[Orbitals, bool]:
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

            images.project_out(self._duals, self._known)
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
