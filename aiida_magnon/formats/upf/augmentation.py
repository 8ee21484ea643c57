"""The augmentation functions of an ultrasoft or PAW file, brought to one form: a table for each pair and each L."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from aiida_magnon.formats.groundstate import Augmentation, Projector, Pseudopotential
from aiida_magnon.formats.upf.radial import simpson_weights


@dataclass(frozen=True, eq=False)
class StoredAugmentation:
    """As in the file. Of each pair only i ≤ j is there."""

    charges: np.ndarray  # (projectors, projectors)
    tables: dict[tuple[int, int, int], np.ndarray]  # (mesh,) r² Q by i, j and L; a missing one is zero
    inner_radii: np.ndarray | None = None  # (L,) bohr: inside, Q = r^L Σ_n c_n r^2n replaces the table
    inner_series: np.ndarray | None = None  # (projectors, projectors, L, n) c_n
    points: int = 0  # in a PAW file, the mesh points of the augmentation sphere


def pairs(projectors: Sequence[Projector]) -> Iterator[tuple[int, int, range]]:
    """Each i ≤ j, with the L that the product of their harmonics holds."""
    for i, first in enumerate(projectors):
        for j, second in enumerate(projectors[i:], i):
            a, b = first.angular_momentum, second.angular_momentum
            yield i, j, range(abs(a - b), a + b + 1, 2)


def expanded(stored: StoredAugmentation, pseudo: Pseudopotential) -> Augmentation:
    """The charges are the integrals of the functions, as in pw.x: only then does the density hold every electron."""
    r, count = pseudo.r, len(pseudo.projectors)
    largest = max(projector.angular_momentum for projector in pseudo.projectors)
    functions = np.zeros((2 * largest + 1, count, count, len(r)))
    for (i, j, momentum), table in stored.tables.items():
        function = functions[momentum, i, j]
        function[:] = table
        if stored.inner_radii is not None and stored.inner_series is not None:
            if momentum >= len(stored.inner_radii):
                raise ValueError(f"its augmentation has no inner radius for L = {momentum}")
            inner = r < stored.inner_radii[momentum]
            series = np.polynomial.polynomial.polyval(r[inner] ** 2, stored.inner_series[i, j, momentum])
            function[inner] = series * r[inner] ** (momentum + 2)
        function[stored.points or pseudo.projector_points :] = 0
        functions[momentum, j, i] = function
    totals = np.array([projector.total_momentum or 0 for projector in pseudo.projectors])
    same_j = np.abs(np.subtract.outer(totals, totals)) < 0.5
    return Augmentation(functions[0] @ simpson_weights(pseudo.dr, pseudo.projector_points) * same_j, functions)
