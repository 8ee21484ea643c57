"""The projections of the small basis on the functions of the atoms, at any k of the first zone.

Without the phase exp(ik·τ) of its atom, each is smooth in k, so a polynomial stands in for it.
"""

import itertools
from collections.abc import Callable
from functools import cache

import numpy as np

from aiida_magnon.engine.compressed.basis import SmallBasis
from aiida_magnon.engine.compressed.zone import Zone
from aiida_magnon.engine.crystal.symmetry import Group
from aiida_magnon.engine.groundstate.model import Ions
from aiida_magnon.engine.parallel import World
from aiida_magnon.formats.groundstate import GroundState

Projector = Callable[[np.ndarray], np.ndarray]
"""From k-points (K, 3) to ⟨function|B_i⟩, (K, i, functions); over (spin, i) and (spin, function) if those mix."""

_DEGREES = 6, 8, 10, 12, 14
_POINTS_PER_TERM = 2.5


def exact_projections(ions: Ions, basis: SmallBasis, k: np.ndarray) -> np.ndarray:
    def at(point: np.ndarray) -> np.ndarray:
        betas = ions.projectors.at(point + basis.miller)
        rows, mixing = ions.shells.extend(point + basis.miller, betas) if ions.shells else (betas, None)
        projections = basis.vectors @ rows.conj().T
        return projections if mixing is None else np.kron(np.eye(2), projections) @ mixing.T

    return np.array([at(point) for point in k])


class FittedProjections:
    """A `Projector`. The fit is made on whole stars, so it has the symmetry exactly."""

    def __init__(self, zone: Zone, centres: np.ndarray) -> None:
        """centres: (functions, 3), the position of each function's atom."""
        self._zone, self._centres = zone, centres
        self.degree, self.error = 0, np.inf  # relative, at the points of the fit
        self.coefficients = np.empty((0, 0, 0), complex)

    def _terms(self, k: np.ndarray, degree: int) -> np.ndarray:
        scaled = k @ self._zone.cell.reciprocal / np.abs(self._zone.corners).max(0)
        x, y, z = np.polynomial.chebyshev.chebvander(scaled.T, degree)
        a, b, c = _powers(degree)
        return x[:, a] * y[:, b] * z[:, c]

    def _phases(self, k: np.ndarray, columns: int) -> np.ndarray:
        phases = np.exp(2j * np.pi * k @ self._centres.T)
        return np.tile(phases, columns // max(len(self._centres), 1))[:, None]

    def __call__(self, k: np.ndarray) -> np.ndarray:
        terms, rows, columns = self.coefficients.shape
        values = self._terms(k, self.degree) @ self.coefficients.reshape(terms, rows * columns).view(float)
        values = values.view(complex).reshape(len(k), rows, columns)
        values *= self._phases(k, columns)
        return values

    def fit(self, exact: Projector, group: Group, accuracy: float, world: World) -> None:
        """Collective. Raise the degree until the relative error is below `accuracy`."""
        turns = np.unique([sign * op.reciprocal for op in group for sign in (1, -1)], axis=0)
        random, points, blocks = np.random.default_rng(1), np.empty((0, 3)), []
        for self.degree in _DEGREES:
            # Few stars cannot fix the polynomials that have the full symmetry.
            stars = max(_POINTS_PER_TERM * len(_powers(self.degree)[0]) / len(turns), 0.25 * self.degree**2)
            seeds = world.agree(self._zone.scatter(int(stars) + 1 - len(points) // len(turns), random))
            new = (seeds @ turns).reshape(-1, 3)
            share = np.array_split(new, world.size)[world.rank]
            blocks += [block for block in world.gather(exact(share) if len(share) else None) if block is not None]
            points = np.concatenate([points, new])
            self.coefficients, self.error = world.on_first(lambda: self._solve(points, np.concatenate(blocks)))  # noqa: B023
            if self.error <= accuracy:
                break

    def _solve(self, points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
        values *= self._phases(points, values.shape[2]).conj()
        flat = values.reshape(len(values), -1).view(float)
        orthogonal, triangle = np.linalg.qr(self._terms(points, self.degree))
        parts = orthogonal.T @ flat
        total = max(np.vdot(flat, flat), 1e-300)
        error = np.sqrt(
            max(np.vdot(flat, flat) - np.vdot(parts, parts), 0) / total * len(flat) / (len(flat) - len(parts))
        )
        coefficients = np.ascontiguousarray(np.linalg.solve(triangle, parts)).view(complex)
        return coefficients.reshape(len(parts), *values.shape[1:]), float(error)


@cache
def _powers(degree: int) -> np.ndarray:
    """(3, terms)."""
    return np.array([p for p in itertools.product(range(degree + 1), repeat=3) if sum(p) <= degree]).T


def centres_of(state: GroundState, positions: np.ndarray) -> np.ndarray:
    """The position of the atom of each function: the projectors, and then the Hubbard shells."""
    counts = [(atom, p.angular_momentum) for atom, pseudo in enumerate(state.pseudos) for p in pseudo.projectors]
    for shell in state.hubbard.shells if state.hubbard else ():
        counts.append((shell.atom, state.pseudos[shell.atom].orbitals[shell.orbital].angular_momentum))
    return positions[[atom for atom, momentum in counts for _ in range(2 * momentum + 1)]].reshape(-1, 3)
