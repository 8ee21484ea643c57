"""The adiabatic kernel K: the sum of the kernels of the model's terms."""

from collections.abc import Iterable, Sequence

import numpy as np

from aiida_magnon.engine.crystal.space import Density, Potential, Space
from aiida_magnon.engine.terms.term import Linearised, Operator


def _sum(operators: Iterable[Operator], density: Density) -> Potential:
    potential = density.zeros()
    for add in operators:
        add(density, potential)
    return potential


class Kernel:
    def __init__(self, terms: Sequence[Linearised], space: Space, pauli: np.ndarray) -> None:
        """pauli: (components, 4), of the channel."""
        self._parts = [term.kernel(space, pauli) for term in terms]

    def __call__(self, density: Density) -> Potential:
        return _sum((part.add for part in self._parts), density)

    def magnitude(self, density: Density) -> Potential:
        """A positive operator of the size of K."""
        return _sum((part.add_magnitude for part in self._parts), density)
