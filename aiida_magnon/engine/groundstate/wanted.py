"""Which eigenstates are asked for."""

from dataclasses import dataclass

import numpy as np

TOLERANCE = 1e-9  # Ry, on the residual; the Liouvillian is Hermitian to about this


@dataclass(frozen=True)
class Wanted:
    """The lowest `count` states, and all up to `ceiling` (Ry). About `expected` are, which sizes the first search."""

    count: int
    ceiling: float
    expected: int
    tolerance: float = TOLERANCE

    def among(self, energies: np.ndarray) -> int:
        return max(self.count, int(np.searchsorted(energies, self.ceiling)))
