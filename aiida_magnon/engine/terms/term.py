"""What a term that depends on the density gives: its potential, and its kernel K = δ potential / δ density."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from aiida_magnon.engine.crystal.space import Density, Potential, Space

Operator = Callable[[Density, Potential], None]
"""Adds what it makes of a change of the density to a potential."""


@dataclass(frozen=True)
class TermKernel:
    add: Operator
    add_magnitude: Operator  # a positive operator of about the size of `add`


class Linearised(Protocol):
    """A term at one density."""

    def add_potential(self, potential: Potential) -> None:
        """To the components along 1, σx, σy, σz."""

    def kernel(self, space: Space, pauli: np.ndarray) -> TermKernel:
        """For changes in `space` whose components `pauli`, (components, 4), describes."""


Term = Callable[[Density], Linearised]
"""Takes the ground state's (n, mx, my, mz)."""
