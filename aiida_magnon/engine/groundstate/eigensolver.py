"""The lowest eigenstates at one k-point: LAPACK where the basis is small, and else block Davidson.

Everything here is collective within the team of the Hamiltonian.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg

from aiida_magnon.engine.arrays.orbitals import Orbitals
from aiida_magnon.engine.arrays.plain import Array, Device
from aiida_magnon.engine.arrays.planewaves import PlaneWaves
from aiida_magnon.engine.groundstate.hamiltonian import Hamiltonian
from aiida_magnon.engine.groundstate.projection import Projection
from aiida_magnon.engine.groundstate.shells import precondition, shell_states
from aiida_magnon.engine.groundstate.shifted import ShiftedSolver
from aiida_magnon.engine.groundstate.wanted import Wanted
from aiida_magnon.errors import SolverError

DENSE_SIZE = 200  # up to here LAPACK is faster
DENSE_WAVES_PER_STATE = 8  # and so it is with fewer plane waves than this
LARGE_BLOCK = 200_000  # numbers in the wanted states, from which on Davidson's corrections are iterated
_INNER_STEPS = 12  # at most, for such a correction; enough for a step of the self-consistency to need only one
_INNER_GAIN = 5e-3  # by which they try to lower a residual; the outer iteration cannot use more
_OVERSHOOT = 0.3  # of the tolerance, at which they aim
_PASSIVE = 0.4  # of a large block: further states that are kept, but not corrected. They widen the gap above it
_FEWEST_PASSIVE = 24
# States that hardly improve, mostly the lowest of an empty d shell, are held back by the rough ones just above them.
_STALLED = 0.2  # of the last round's worst residual, above which those *helpers* are corrected too
_WITH_HELPERS = 32  # states that are then corrected in all
_HELPERS_GAIN = 0.05
_FAR_OFF = 0.5  # Ry, a residual at which H − ε may not be positive above the block
_DEPENDENT = 1e-12  # the squared length of a new direction that is only rounding
_NEARLY_DEPENDENT = 1e-2  # below it, orthogonalising once is not enough
_NOISE = 1e-2  # of a first guess, which keeps the search from being trapped in its symmetries
_MAX_ITERATIONS = 400


@dataclass(frozen=True, eq=False)
class Eigenstates:
    """The first `count` are wanted. The few after them, if the basis has any, only show where those end."""

    energies: np.ndarray  # (states,) Ry
    vectors: np.ndarray  # (states, spinor size, this rank's plane waves)
    count: int
    residuals: np.ndarray  # (states,) Ry
    resident: Array | None = None  # the vectors as the data of `Orbitals`, while they stay in a device's own memory

    def orbitals(self, waves: PlaneWaves, count: int) -> Orbitals:
        """The first so many, for reading only."""
        if self.resident is None:
            return Orbitals.of(waves, [self.vectors[:count]])
        return Orbitals(waves, self.resident).view(0, count)

    def are_as(self, wanted: Wanted) -> bool:
        if self.count != wanted.among(self.energies):
            return False
        return bool((self.residuals <= wanted.tolerances(self.energies)).all())


def with_spares(count: int) -> int:
    return count + max(2, count // 10)


def dense_states(hamiltonian: Hamiltonian, wanted: Wanted) -> Eigenstates:
    matrix = hamiltonian.matrix()
    computed = with_spares(wanted.expected) + 4
    while True:
        energies, vectors = scipy.linalg.eigh(matrix, subset_by_index=(0, min(computed, len(matrix)) - 1))
        count = wanted.among(energies)
        if count < computed or computed >= len(matrix):
            energies = energies[: with_spares(count)]
            vectors = np.ascontiguousarray(vectors.T[: len(energies)])
            vectors = vectors.reshape(len(energies), hamiltonian.waves.spins, -1)
            return Eigenstates(energies, vectors, count, np.zeros(len(energies)))
        computed *= 2


def _orthonormalising(device: Device, gram: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, bool]:
    """The combinations of some vectors that are orthonormal, and whether they will be so to full precision.

    gram: ⟨m|n⟩ as (n, m). lengths: their squared norms before they were projected.
    """
    scale = 1 / np.sqrt(np.maximum(lengths, 1e-300))
    norms, mixing = device.eigh(gram * scale * scale[:, None])
    kept = norms > _DEPENDENT
    weights = mixing[:, kept].conj().T * scale / np.sqrt(norms[kept, None])
    return weights, bool(norms[kept].min(initial=1) > _NEARLY_DEPENDENT)


class _Subspace:
    """Orthonormal `rows`, their `images` under H, and H between them."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._hamiltonian = hamiltonian
        self._team = hamiltonian.waves.team
        self._device = hamiltonian.waves.device
        self.rows = self.images = Orbitals.zeros(hamiltonian.waves, 0, 64)
        self._matrix = np.empty((0, 0), complex)  # only the upper triangle is filled

    def __len__(self) -> int:
        return len(self._matrix)

    def extend(self, new: Orbitals) -> None:
        """It spoils `new`."""
        for _ in range(2):
            lengths = new.dots(new)[0]
            new.project_out(self.rows)
            gram = new.overlaps(new)[0]
            weights, is_exact = self._team.on_first(partial(_orthonormalising, self._device, gram, lengths))
            new = new.combined(weights[None])
            if is_exact:
                break
        if len(new):
            self.append(new)

    def append(self, new: Orbitals) -> None:
        """new: orthonormal, and orthogonal to the rows."""
        images = self._hamiltonian.times(new)
        self.rows = Orbitals.joined([self.rows, new])
        self.images = Orbitals.joined([self.images, images])
        earlier = self._matrix
        self._matrix = np.zeros((len(self.rows), len(self.rows)), complex)
        self._matrix[: len(earlier), : len(earlier)] = earlier
        self._matrix[:, len(earlier) :] = self.rows.overlaps(images)[0].T

    def ritz(self) -> tuple[np.ndarray, np.ndarray]:
        """The energies, and each state's weights of the rows."""
        energies, columns = self._team.on_first(lambda: self._device.eigh(self._matrix, "U"))
        return energies, columns.T

    def shrink(self, energies: np.ndarray, mixing: np.ndarray) -> None:
        self.rows = self.rows.combined(mixing[None])
        self.images = self.images.combined(mixing[None])
        self._matrix = np.diag(energies).astype(complex)


def _smoothed(projection: Projection, projectors: np.ndarray) -> Orbitals:
    waves = projection.waves
    smoothed = projection.rows.take(projectors).filtered(waves.device.put(1 / (1 + waves.kinetic)))
    smoothed.scale(1 / np.sqrt(np.maximum(smoothed.dots(smoothed), 1e-300)))
    return smoothed.in_each_spin()


def _open_shells(projection: Projection) -> Orbitals:
    """Vectors that resemble the empty states of the d and f shells."""
    if projection.has_shells:
        return projection.shell_vectors(64)
    return _smoothed(projection, np.flatnonzero(projection.momenta >= 2))


def _first_guess(waves: PlaneWaves, count: int, random: np.random.Generator, atomic: Sequence[Orbitals]) -> Orbitals:
    """The lowest plane waves, which span the free-electron bands, and vectors on the atoms."""
    ((k, miller),) = waves.bases
    kinetic = waves.cell.squares(k + miller)
    lowest = np.argsort(kinetic, kind="stable")[: -(-count // waves.spins) + 2]
    envelope = 1 / (1 + kinetic) ** 2
    envelope = envelope[waves.own] * _NOISE / np.linalg.norm(envelope) / np.sqrt(waves.spins)

    free = np.kron(np.eye(waves.spins), lowest[:, None] == np.arange(len(kinetic))[waves.own])
    free = free.reshape(len(free), waves.spins, len(envelope)).astype(complex)
    guess = np.concatenate([free, *(part.host()[0, ..., : len(envelope)] for part in atomic)])
    for row in guess:
        row += envelope * random.standard_normal((waves.spins, 2 * len(envelope))).view(complex)
    return Orbitals.of(waves, [guess])


def _iterated_corrections(
    hamiltonian: Hamiltonian, states: Orbitals, residuals: Orbitals, energies: np.ndarray, gains: np.ndarray
) -> Orbitals:
    """(H − ε)⁻¹ residuals above the `states`, until each has fallen by its gain.

    In a large cell, products with the subspace cost several times as much as H, and twice that again as H in single
    precision. So a few steps of conjugate gradients are cheaper than the rounds of Davidson that they save.
    """
    known = states.copy(32)
    solver = ShiftedSolver(hamiltonian, known, known, shell_states(hamiltonian, known, known))
    sizes = solver.sizes(residuals)
    return solver.solve(residuals, energies[None], sizes, sizes * gains**2, _INNER_STEPS)[0].copy(64)


class _Davidson:
    def __init__(self, hamiltonian: Hamiltonian, wanted: Wanted) -> None:
        self._hamiltonian = hamiltonian
        self._wanted = wanted
        self._waves = waves = hamiltonian.waves
        self._length = waves.spins * len(waves.bases[0][1])
        self._random = np.random.default_rng(waves.team.rank)
        self._inverse = waves.device.put(precondition(waves.kinetic))
        self._block = with_spares(wanted.expected)
        self._is_large = self._block * self._length >= LARGE_BLOCK
        self._space = _Subspace(hamiltonian)
        self._excess = np.inf  # the worst residual of the last round, in units of its tolerance
        self._has_stalled = False
        self._blind = 0  # plane waves that have been added to a subspace that was too small

    def start(self, guess: Orbitals | None, is_orthonormal: bool) -> None:
        projection = self._hamiltonian.projection
        if guess is None:
            shells = [projection.shell_vectors(64)] if projection.has_shells else []
            self._extend_blindly(self._block, [_smoothed(projection, np.arange(len(projection.momenta))), *shells])
        elif is_orthonormal:
            self._space.append(guess)
        else:
            self._space.extend(guess)
            missing = max(self._block - len(guess), 0)
            self._extend_blindly(missing, [_open_shells(projection)] if missing else [])

    def _extend_blindly(self, count: int, atomic: Sequence[Orbitals]) -> None:
        self._space.extend(_first_guess(self._waves, count, self._random, atomic))

    def _ritz(self) -> tuple[np.ndarray, np.ndarray]:
        """As `_Subspace.ritz`, once the subspace holds the wanted states and their spares."""
        while True:
            energies, mixing = self._space.ritz()
            self._block = min(with_spares(self._wanted.among(energies)), self._length)
            if len(self._space) >= self._block:
                return energies, mixing
            self._extend_blindly(self._block + self._blind, [_open_shells(self._hamiltonian.projection)])
            self._blind += self._block

    def _corrections(
        self, states: np.ndarray, residuals: Orbitals, energies: np.ndarray, needed: np.ndarray
    ) -> Orbitals:
        """Of these rows of a subspace of Ritz vectors, and of any helpers. needed: each tolerance over its residual."""
        space = self._space
        gains = np.maximum(_OVERSHOOT * needed, _INNER_GAIN)
        excess = 1 / needed.min()
        self._has_stalled |= excess > max(_STALLED * self._excess, 1 / _STALLED)
        self._excess = excess
        room = max(_WITH_HELPERS - len(states), 0) if self._has_stalled and excess > 1 / _STALLED else 0
        if len(helpers := np.arange(states[-1] + 1, len(space))[:room]):
            more = space.images.take(helpers)
            more.add(space.rows.take(helpers), -energies[None, helpers])
            residuals = Orbitals.joined([residuals, more])
            states = np.append(states, helpers)
            gains = np.append(gains, np.full(len(helpers), _HELPERS_GAIN))
        return _iterated_corrections(self._hamiltonian, space.rows, residuals, energies[states], gains)

    def solve(self) -> Eigenstates:
        space = self._space
        settled: set[int] = set()
        for _ in range(_MAX_ITERATIONS):
            energies, mixing = self._ritz()
            block = self._block
            count = self._wanted.among(energies)
            active = np.array([state for state in range(block) if state not in settled])
            if self._is_large:
                kept = block + max(_FEWEST_PASSIVE, int(_PASSIVE * block))
                space.shrink(energies[:kept], mixing[:kept])
                vectors = space.rows.take(active)
                residuals = space.images.take(active)
            else:
                vectors = space.rows.combined(mixing[None, active])
                residuals = space.images.combined(mixing[None, active])
            residuals.add(vectors, -energies[None, active])
            norms = np.sqrt(residuals.dots(residuals)[0])
            tolerances = self._wanted.tolerances(energies)[active]
            unsettled = np.flatnonzero(norms > tolerances)
            if not len(unsettled):
                if len(active) == block:
                    own = len(self._waves.wavevectors[0])
                    resident = vectors.data if self._waves.device.room else None
                    return Eigenstates(energies[:block], vectors.host()[0, ..., :own], count, norms, resident)
                settled.clear()  # states can change places, so look at all of them once more
                continue

            residuals = residuals.take(unsettled)
            if self._is_large and np.median(norms) < _FAR_OFF:
                residuals = self._corrections(unsettled, residuals, energies, tolerances[unsettled] / norms[unsettled])
            else:
                residuals = residuals.filtered(self._inverse)
            del vectors
            if not self._is_large:
                settled.update(active[(norms <= tolerances) & (active < count)].tolist())
                if len(space) + len(residuals) > 4 * block:
                    space.shrink(energies[: 2 * block], mixing[: 2 * block])
            space.extend(residuals)
        raise SolverError(
            f"the eigensolver did not converge in {_MAX_ITERATIONS} iterations; check the pseudopotentials"
        )


def davidson_states(
    hamiltonian: Hamiltonian, wanted: Wanted, guess: Orbitals | None = None, is_orthonormal: bool = False
) -> Eigenstates:
    """guess: vectors near the lowest states, such as pw.x's. Those of a nearby Hamiltonian are orthonormal."""
    solver = _Davidson(hamiltonian, wanted)
    solver.start(guess, is_orthonormal)
    return solver.solve()


def is_dense(length: float, expected: int) -> bool:
    """Whether LAPACK is to find so many states in a basis of this size."""
    return length <= max(DENSE_SIZE, DENSE_WAVES_PER_STATE * expected)


def lowest_states(
    hamiltonian: Hamiltonian, wanted: Wanted, guess: Orbitals | None = None, is_orthonormal: bool = False
) -> Eigenstates:
    waves = hamiltonian.waves
    if waves.team.size == 1 and is_dense(waves.spins * waves.width, wanted.expected):
        return dense_states(hamiltonian, wanted)
    return davidson_states(hamiltonian, wanted, guess, is_orthonormal)
