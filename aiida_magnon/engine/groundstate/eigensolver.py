"""The lowest eigenstates at one k-point: block Davidson, or LAPACK where the basis is small."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from aiida_magnon.engine.groundstate.hamiltonian import Hamiltonian
from aiida_magnon.engine.groundstate.shifted import ShiftedSolver, precondition
from aiida_magnon.engine.groundstate.wanted import Wanted
from aiida_magnon.engine.kernels.linear import overlaps, project_out
from aiida_magnon.errors import SolverError

DENSE_SIZE = 200  # up to here LAPACK is faster
LARGE_BLOCK = 200_000  # numbers in the wanted states, from which on Davidson's corrections are iterated
_INNER_STEPS = 5
_SPARE_TOLERANCE = 3e-3  # Ry, for the states that only show where the wanted ones end
_MAX_ITERATIONS = 400


@dataclass(frozen=True, eq=False)
class Eigenstates:
    """The first `count` are wanted and converged. The few after them, if the basis has any, are approximate."""

    energies: np.ndarray  # (states,) Ry
    vectors: np.ndarray  # (states, spinor size × plane waves)
    count: int


def _with_spares(count: int) -> int:
    return count + max(2, count // 10)


def dense_states(hamiltonian: Hamiltonian, wanted: Wanted) -> Eigenstates:
    matrix = hamiltonian.matrix()
    computed = _with_spares(wanted.expected) + 4
    while True:
        energies, vectors = scipy.linalg.eigh(matrix, subset_by_index=(0, min(computed, len(matrix)) - 1))
        count = wanted.among(energies)
        if count < computed or computed >= len(matrix):
            kept = _with_spares(count)
            return Eigenstates(energies[:kept], np.ascontiguousarray(vectors.T[:kept]), count)
        computed *= 2


class _Subspace:
    """Orthonormal rows, H on them, and H between them."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._hamiltonian = hamiltonian
        self.length = hamiltonian.spinor_size * hamiltonian.kinetic.shape[1]
        self._rows = np.empty((2, 0, self.length), complex)
        self.matrix = np.empty((0, 0), complex)

    def __len__(self) -> int:
        return len(self.matrix)

    def extend(self, new: np.ndarray, capacity: int) -> None:
        old = len(self)
        for _ in range(2):  # once loses orthogonality when the new vectors are nearly dependent
            before = np.vecdot(new, new).real
            project_out(new[None], self._rows[0, None, :old])
            scale = 1 / np.sqrt(np.maximum(before, 1e-300))
            norms, mixing = np.linalg.eigh(overlaps(new[None], new[None])[0] * scale * scale[:, None])
            kept = norms > 1e-12
            new = (mixing[:, kept].conj().T * scale / np.sqrt(norms[kept, None])) @ new
            if not kept.any() or norms[kept][0] > 1e-2:
                break
        added, size = len(new), old + len(new)
        if size > self._rows.shape[1]:
            rows, self._rows = self._rows, np.empty((2, max(size, capacity), self.length), complex)
            self._rows[:, :old] = rows[:, :old]
        if added:
            self._rows[0, old:size] = new
            vectors, images = self._rows[:, old:size].reshape(2, 1, added, self._hamiltonian.spinor_size, -1)
            self._hamiltonian.apply(vectors, np.arange(added), np.zeros((1, added)), images)
        previous, self.matrix = self.matrix, np.zeros((size, size), complex)  # only the upper triangle is filled
        self.matrix[:old, :old] = previous
        self.matrix[:, old:] = overlaps(self._rows[0, None, :size], self._rows[1, None, old:size])[0].T

    def combine(self, mixing: np.ndarray, image: bool = False) -> np.ndarray:
        """Σ_m mixing_nm row_m, or H on it."""
        return mixing @ self._rows[int(image), : len(self)]

    def shrink(self, energies: np.ndarray, mixing: np.ndarray) -> None:
        for image in (False, True):
            self._rows[int(image), : len(mixing)] = self.combine(mixing, image)
        self.matrix = np.diag(energies).astype(complex)


def _first_guess(hamiltonian: Hamiltonian, count: int, random: np.random.Generator) -> np.ndarray:
    """The lowest plane waves, which span the free-electron bands, and smoothed projectors, for the d and f shells.

    Noise keeps the search from being trapped in the symmetries of the guess.
    """
    kinetic, size = hamiltonian.kinetic[0], hamiltonian.spinor_size
    waves = np.zeros((min(-(-count // size) + 2, len(kinetic)), len(kinetic)))
    waves[np.arange(len(waves)), np.argsort(kinetic, kind="stable")[: len(waves)]] = 1
    shells = hamiltonian.projection.rows[0] / (1 + kinetic)
    shells = shells / np.maximum(np.linalg.norm(shells, axis=1, keepdims=True), 1e-300)
    guess = np.kron(np.eye(size), np.concatenate([waves, shells]))
    envelope = np.tile(1 / (1 + kinetic) ** 2, size)
    envelope *= 1e-2 / np.linalg.norm(envelope)
    for row in guess:
        row += envelope * random.standard_normal(2 * len(row)).view(complex)
    return guess


def _iterated_corrections(
    single: Hamiltonian, states: np.ndarray, residuals: np.ndarray, energies: np.ndarray, tolerances: np.ndarray
) -> np.ndarray:
    """(H − ε)⁻¹ residuals above the `states`, roughly.

    In a large cell, products with the subspace cost several times as much as H, and twice that again as H in single
    precision. So a few steps of conjugate gradients are cheaper than the rounds of Davidson that they save.
    """
    solver = ShiftedSolver(single, states.astype(np.complex64)[None])
    sizes = solver.sizes(residuals[None])
    enough = sizes * (0.2 * tolerances) ** 2 / np.vecdot(residuals, residuals).real
    return solver.solve(residuals[None], energies[None], sizes, enough, _INNER_STEPS)[0][0].astype(complex)


def davidson_states(hamiltonian: Hamiltonian, wanted: Wanted, guess: np.ndarray | None = None) -> Eigenstates:
    random = np.random.default_rng(0)
    inverse = np.tile(precondition(hamiltonian.kinetic[0]), hamiltonian.spinor_size)
    space = _Subspace(hamiltonian)
    block = _with_spares(wanted.expected)
    single = hamiltonian.in_single() if block * space.length >= LARGE_BLOCK else None
    space.extend(_first_guess(hamiltonian, block, random) if guess is None else guess.copy(), 4 * block)
    settled: set[int] = set()
    for iteration in range(_MAX_ITERATIONS):
        energies, columns = np.linalg.eigh(space.matrix, "U")
        mixing = columns.T
        count = wanted.among(energies)
        block = min(_with_spares(count), space.length)
        if len(space) < block:
            space.extend(_first_guess(hamiltonian, 2 * block, random), 4 * block)
            continue
        active = np.array([state for state in range(block) if state not in settled])
        vectors = space.combine(mixing[active])
        residuals = space.combine(mixing[active], image=True)
        residuals -= energies[active, None] * vectors
        norms = np.sqrt(np.vecdot(residuals, residuals).real)
        tolerances = np.where(active < count, wanted.tolerance, _SPARE_TOLERANCE)
        open_ = norms > tolerances
        if not open_.any():
            if len(active) == block:
                return Eigenstates(energies[:block], vectors, count)
            settled.clear()  # states can change places, so look at all of them once more
            continue
        settled.update(active[~open_ & (active < count)])
        residuals, chosen = residuals[open_], active[open_]
        if single and (iteration or guess is not None):  # after a first guess, H − ε is not positive above the block
            vectors = vectors if len(active) == block else space.combine(mixing[:block])
            corrections = _iterated_corrections(single, vectors, residuals, energies[chosen], tolerances[open_])
        else:
            corrections = residuals * inverse
        del vectors, residuals
        if len(space) + len(corrections) > 4 * block:
            space.shrink(energies[: 2 * block], mixing[: 2 * block])
        space.extend(corrections, 4 * block)
    raise SolverError(f"the eigensolver did not converge in {_MAX_ITERATIONS} iterations; check the pseudopotentials")


def lowest_states(hamiltonian: Hamiltonian, wanted: Wanted, guess: np.ndarray | None = None) -> Eigenstates:
    """`guess` is the `vectors` of a nearby Hamiltonian in the same basis."""
    length = hamiltonian.spinor_size * hamiltonian.kinetic.shape[1]
    if length <= max(DENSE_SIZE, 8 * wanted.expected):
        return dense_states(hamiltonian, wanted)
    return davidson_states(hamiltonian, wanted, guess)
