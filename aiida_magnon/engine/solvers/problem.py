"""What the reduced solver is given, and the sets of functions that it makes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from aiida_magnon.engine.solvers.covariant import Action, average, combine, image, products, representation

_SPLITTING = 0.15  # Ry, as in iron


class Problem(Protocol):
    """Functions are (count, components, G). Sums over transitions cover the wedge of the group of `actions`.

    With a `reversal` they cover only half of it. That takes them to the other half, and ω to −ω.
    """

    energies: np.ndarray  # (transitions,) the poles of the explicit transitions
    signs: np.ndarray  # (transitions,)
    gap: float  # the tail has no pole nearer to zero
    has_goldstone_mode: bool
    volume: float  # ∫ conj(a) b = volume Σ conj(a_G) b_G

    @property
    def actions(self) -> Sequence[Action]: ...

    @property
    def reversal(self) -> Action | None: ...

    def kernel(self, densities: np.ndarray) -> np.ndarray: ...

    def weigh(self, densities: np.ndarray) -> np.ndarray:
        """A positive operator of the size of the kernel."""

    def charge(self, densities: np.ndarray) -> np.ndarray | None:
        """The part on which the kernel is mostly positive, if there is one. On the rest it is negative."""

    def respond(self, fields: np.ndarray, tolerances: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """The couplings (transitions, fields), and the tail's density by order in z, (fields, orders, ...)."""

    def density(self, amplitudes: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Window:
    """Energies in Ry."""

    omega_max: float
    eta: float
    tolerance: float

    @property
    def precision(self) -> float:
        """What the bare response needs: its relative error moves a peak by that share of the exchange splitting."""
        return self.tolerance * self.eta / _SPLITTING


@dataclass(frozen=True, eq=False)
class Shell:
    """Functions that were added together, and that the group maps onto each other.

    No orbital enters, so shells can be stored and used again with orbitals of other phases.
    """

    functions: np.ndarray  # the external fields in the first shell; orthonormal densities in the others
    matrices: np.ndarray  # (operations, functions, functions)
    tails: np.ndarray  # (functions, orders, components, G) the density that each potential induces in the tail


def reversal_matrix(problem: Problem, functions: np.ndarray) -> np.ndarray:
    """The matrix of the problem's reversal on orthonormal functions whose span it keeps; empty if it has none."""
    if not (problem.reversal and len(functions)):
        return np.zeros((0, 0), complex)
    duals = combine(functions, np.linalg.inv(products(functions, functions)))
    return representation([problem.reversal], functions, duals)[0]


def complete_series(problem: Problem, functions: np.ndarray, matrices: np.ndarray, series: np.ndarray) -> None:
    """Turn a shell's densities, (functions, orders, ...), from sums over the computed transitions into whole ones."""
    reverse = reversal_matrix(problem, functions)
    for order in range(series.shape[1]):
        total = average(problem.actions, matrices, series[:, order])
        if problem.reversal:
            total += (-1) ** order * image(problem.reversal, reverse, total)
        series[:, order] = total
