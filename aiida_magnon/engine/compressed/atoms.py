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
_STARS_PER_INVARIANT = 2.5
_TESTS = 60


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
        self.degree, self.error = 0, np.inf  # relative, between the points of the fit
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
        """Collective. Raise the degree until the relative error is below `accuracy`, at points outside the fit."""
        turns = np.unique([sign * op.reciprocal for op in group for sign in (1, -1)], axis=0)
        random, points = np.random.default_rng(1), np.empty((0, 3))
        blocks: list[np.ndarray] = []

        def evaluate(k: np.ndarray) -> list[np.ndarray]:
            share = np.array_split(k, world.size)[world.rank]
            return [block for block in world.gather(exact(share) if len(share) else None) if block is not None]

        tests = world.agree(self._zone.scatter(_TESTS, random))
        wanted = np.concatenate(evaluate(tests))
        size = max(float(np.linalg.norm(wanted)), 1e-150)
        for self.degree in _DEGREES:
            # A star tells only one value of a polynomial that has the full symmetry.
            stars = int(_STARS_PER_INVARIANT * _invariants(turns, self.degree)) + 1 - len(points) // len(turns)
            new = (world.agree(self._zone.scatter(stars, random)) @ turns).reshape(-1, 3)
            points, blocks = np.concatenate([points, new]), blocks + evaluate(new)
            self.coefficients = world.on_first(lambda: self._solve(points, np.concatenate(blocks)))  # noqa: B023
            self.error = world.agree(float(np.linalg.norm(self(tests) - wanted)) / size)
            if self.error <= accuracy:
                break

    def _solve(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        values *= self._phases(points, values.shape[2]).conj()
        orthogonal, triangle = np.linalg.qr(self._terms(points, self.degree))
        parts = orthogonal.T @ values.reshape(len(values), -1).view(float)
        coefficients = np.ascontiguousarray(np.linalg.solve(triangle, parts)).view(complex)
        return coefficients.reshape(len(parts), *values.shape[1:])


@cache
def _powers(degree: int) -> np.ndarray:
    """(3, terms)."""
    return np.array([p for p in itertools.product(range(degree + 1), repeat=3) if sum(p) <= degree]).T


def _invariants(turns: np.ndarray, degree: int) -> int:
    """How many polynomials up to `degree` a group of 3×3 matrices keeps: the mean trace of its action on them."""
    factors = np.linalg.eigvals(turns)[:, :, None] ** _powers(degree)
    return round(factors.prod(1).sum().real / len(turns))


def centres_of(state: GroundState, positions: np.ndarray) -> np.ndarray:
    """The position of the atom of each function: the projectors, and then the Hubbard shells."""
    counts = [(atom, p.angular_momentum) for atom, pseudo in enumerate(state.pseudos) for p in pseudo.projectors]
    for shell in state.hubbard.shells if state.hubbard else ():
        counts.append((shell.atom, state.pseudos[shell.atom].orbitals[shell.orbital].angular_momentum))
    return positions[[atom for atom, momentum in counts for _ in range(2 * momentum + 1)]].reshape(-1, 3)
