"""The reduced solver: the response in a window, with the induced density sought in a small, growing basis.

With densities ρ_j, their potentials φ_j = K ρ_j and the bare response A(z) between all potentials, the induced
density Σ a_j ρ_j solves  (⟨ρ_i|K|ρ_j⟩ + A_ij) a_j = −A_i,drive.  This is variational: χ is in error by the square
of the residual δ = ρ[x] − Σ a_j ρ_j. Each round measures δ at probe frequencies and adds its main directions.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from aiida_magnon.engine.kernels.precision import RELIABLE
from aiida_magnon.engine.solvers.compression import Poles, compress, expand
from aiida_magnon.engine.solvers.covariant import (
    Action,
    average,
    combine,
    image,
    joined,
    products,
    representation,
    subtract,
)
from aiida_magnon.engine.solvers.problem import Problem, Shell, Window, complete_series, reversal_matrix
from aiida_magnon.engine.solvers.residuals import CANDIDATE_BYTES, Residuals
from aiida_magnon.formats.response import Sector
from aiida_magnon.spectra.models.reduced import solve_sector

_PROBES, _FINAL_PROBES = 5, 14  # per round, and to confirm that the tolerance is met
_PER_ROUND = 6  # new functions, unless symmetry or the number of drives asks for more
_ENHANCEMENT = 7.0  # what the interaction can make of a residual outside the basis
_INEXACT = 0.2  # the share of the tolerance that is set aside for the series and the iterative solves
_NOISE = 0.005  # the share of the tolerance by which the estimate of the error may itself be off
_RESULT_BYTES = 3e6
CANDIDATES = 12  # residuals beyond `CANDIDATE_BYTES` are cut to so many, and one for each drive


def _bordered(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A Hermitian matrix, (..., n, n), grown by rows, (..., m, n + m), and the columns that go with them."""
    side, corner = rows[..., : matrix.shape[-1]], rows[..., matrix.shape[-1] :]
    return np.block([[matrix, side.conj().mT], [side, (corner + corner.conj().mT) / 2]])


class ReducedSolver:
    def __init__(self, problem: Problem, window: Window) -> None:
        self.problem, self.window = problem, window
        self.shells: list[Shell] = []
        self.error = np.inf
        self._series = np.zeros((0, 0, 0), complex)  # the tail's A, by order
        self._kernel = np.zeros((0, 0), complex)  # ⟨ρ_i|K|ρ_j⟩
        self._energies, self._signs = (
            np.concatenate([own, -own]) if problem.reversal else own for own in (problem.energies, problem.signs)
        )
        self._couplings = np.zeros((len(self._energies), 0), complex)  # the computed transitions come first
        self._residuals = Residuals(problem, window)
        self._candidates = np.zeros((0, 0, 0), complex)
        # Well below every transition, the interaction weakens a residual charge, and so does not enhance its error.
        self._is_screened = (problem.signs * problem.energies).min(initial=np.inf) > 2 * window.omega_max
        self._antiunitary = np.array([action.antiunitary for action in problem.actions])

    def resume(self, shells: Sequence[Shell], keep_tails: bool) -> None:
        """Instead of `start`. Without `keep_tails`, those of the shells are solved again."""
        for shell in shells:
            if not (keep_tails and len(shell.functions)):
                self._add(shell.functions, shell.matrices)
            else:
                potentials = self._potentials_of(shell.functions)
                self._append(shell, potentials, self.problem.respond(potentials, [])[0])

    @property
    def functions(self) -> int:
        return sum(len(shell.functions) for shell in self.shells[1:])

    def start(self, external: np.ndarray, seeds: np.ndarray) -> None:
        """external: fields with `products(external, external)` = 1. seeds: densities that span the second shell.

        Both sets are the drives whose response is converged, and the group must keep the span of each.
        """
        self._add(external, representation(self.problem.actions, external, external))
        norms, directions = np.linalg.eigh(products(seeds, self._duals(seeds)))
        kept = norms > 1e-8 * norms.max(initial=0)
        self._add(*self._make_covariant(combine(seeds, directions[:, kept])))

    def _potentials_of(self, functions: np.ndarray) -> np.ndarray:
        return self.problem.kernel(functions) if self.shells else functions

    def _tail_share(self) -> float:
        """The tail's part in the slope of the bare response to the external fields, at most.

        It is near 1 in an insulator whose flipped spins end above the explicit bands, and small otherwise.
        """
        count = len(self.shells[0].functions)
        tail = abs(np.trace(self._series[0, :count, :count])) / self.problem.gap
        explicit = (np.abs(self._couplings[:, :count]) ** 2).sum(1) @ np.hypot(self._energies, self.window.eta) ** -2
        return float(tail / (tail + explicit)) if tail else 0.0

    def _tolerances(self) -> list[float]:
        """One per order of the series. A late function only has to mend the error that is left, so it needs less."""
        window, seeds = self.window, len(self.shells) == 1
        if seeds:  # these place the peaks, and `dropped` is the share of its own energy by which one may move
            wanted, dropped = window.precision, 0.3 * window.tolerance * min(window.eta / window.omega_max, 0.1)
        elif self.shells:
            wanted = dropped = max(100 * window.precision, 0.3 * window.tolerance / self.error)
        else:  # the external fields only give the peaks their weights
            wanted = dropped = 0.05 * window.tolerance
        ratio = min(window.omega_max / self.problem.gap / 2, 0.5)  # the tail's weight lies well above its edge
        orders = max(2, int(np.ceil(np.log(dropped) / np.log(ratio))))
        if seeds and (share := self._tail_share()) > dropped:  # that weight lies at the edge, and sets the slope
            orders = max(orders, 1 + int(np.ceil(np.log(dropped / share) / np.log(min(2 * ratio, 0.5)))))
        needed = min(wanted, 2e-2) / ratio ** np.arange(orders)
        # Conjugate gradients leave an error in A of second order in their residual, apart from small cross terms.
        tolerances = np.clip(np.clip(0.1 * np.sqrt(needed), needed, 30 * needed), 1e-8, 0.2).tolist()
        if seeds and self.problem.has_goldstone_mode:
            tolerances[0] = 1e-8  # the static response sets its gap
        return tolerances

    def _add(self, functions: np.ndarray, matrices: np.ndarray) -> None:
        potentials, tolerances = self._potentials_of(functions), self._tolerances()
        couplings = np.zeros((len(self.problem.energies), 0), complex)
        tails = np.zeros((0, len(tolerances), *functions.shape[1:]), complex)
        if len(functions):
            couplings, tails = self.problem.respond(potentials, tolerances)
            complete_series(self.problem, functions, matrices, tails)
        if len(self.shells) > 1 and tolerances[0] >= RELIABLE:
            tails = tails.astype(np.complex64)
        self._append(Shell(functions, matrices, tails), potentials, couplings)

    def _append(self, shell: Shell, potentials: np.ndarray, couplings: np.ndarray) -> None:
        """Of the two ways to each element of the series, the older shell's is the more accurate."""
        self.shells.append(shell)
        if reversal := self.problem.reversal:
            reverse = reversal_matrix(self.problem, shell.functions).conj().T
            couplings = np.vstack([couplings, (couplings.conj() if reversal.antiunitary else couplings) @ reverse])
        self._couplings, count, volume = np.hstack([self._couplings, couplings]), len(potentials), self.problem.volume
        self._residuals.add(shell, self._couplings[: len(self.problem.energies)])
        rows = np.zeros((max(len(self._series), shell.tails.shape[1]), count, self._couplings.shape[1]), complex)
        first = 0
        for old in self.shells:
            size, orders = old.tails.shape[:2]
            block = volume * products(potentials, old.tails.reshape(size * orders, *old.tails.shape[2:]))
            rows[:orders, :, first : first + size] = block.reshape(count, size, orders).transpose(2, 0, 1)
            first += size
        self._series = _bordered(np.pad(self._series, ((0, len(rows) - len(self._series)), (0, 0), (0, 0))), rows)
        if len(self.shells) > 1:
            rows = np.hstack([volume * products(potentials, old.functions) for old in self.shells[1:]])
            self._kernel = _bordered(self._kernel, rows)

    def _duals(self, densities: np.ndarray) -> np.ndarray:
        duals = self.problem.weigh(densities)
        duals *= self.problem.volume
        return duals

    def _orthogonalise(self, densities: np.ndarray, duals: np.ndarray) -> None:
        """Leave the parts outside the basis. The same duals give their products with anything outside it."""
        for shell in self.shells[1:]:
            subtract(densities, shell.functions, products(shell.functions, duals))

    def _make_covariant(self, densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal functions with nearly this span, and the group's matrices on them.

        Residuals are small differences, which magnify any lack of symmetry; each pass here squares it.
        """
        problem = self.problem
        matrices = np.zeros((len(problem.actions), 0, 0), complex)
        passes = 3 if len(problem.actions) > 1 or problem.reversal else 1
        for remaining in reversed(range(passes if len(densities) else 0)):
            duals = self._duals(densities)
            self._orthogonalise(densities, duals)
            norms, directions = np.linalg.eigh(products(densities, duals))
            mixing = directions / np.sqrt(norms) @ directions.conj().T
            densities = combine(densities, mixing)
            matrices = representation(problem.actions, densities, combine(duals, mixing))
            if remaining:
                densities = average(problem.actions, matrices, densities)
                if problem.reversal:
                    densities += image(problem.reversal, reversal_matrix(problem, densities), densities)
        return densities, matrices

    def sector(self, eta: float) -> Sector:
        """The present model down to `eta`, read out on the drives."""
        poles = self._energies, self._signs, self._couplings
        return self._sector(compress(poles, self.window.omega_max, eta))

    def _quick_sector(self) -> Sector:
        """The same for the window's η alone, with the far poles taken into the series."""
        window = self.window
        near, far = expand((self._energies, self._signs, self._couplings), np.hypot(window.omega_max, window.eta))
        sector = self._sector(compress(near, window.omega_max, window.eta))
        series = np.zeros((max(len(far), len(sector.series)), *far.shape[1:]), complex)
        for matrix, antiunitary in zip(sector.operations, sector.antiunitary, strict=True):
            series[: len(far)] += matrix.conj().T @ (far.mT if antiunitary else far) @ matrix / len(sector.operations)
        series[: len(sector.series)] += sector.series
        return replace(sector, series=series)

    def _sector(self, poles: Poles) -> Sector:
        matrices = joined([shell.matrices for shell in self.shells])
        matrices[self._antiunitary] = matrices[self._antiunitary].conj()
        drives = np.eye(self._couplings.shape[1], len(self.shells[0].functions) + len(self.shells[1].functions))
        return Sector(*poles, self._series, self._kernel, matrices, self._antiunitary, drives, None)

    def result(self, readouts: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[Sector, float]:
        """The model, and the smallest η that it holds for: the window's, unless that takes too many poles.

        readouts: the direct one, and the mirror if there is one; each as external fields and as densities whose
        potentials are meant, in the spans that `start` was given.
        """
        eta = self.window.eta
        while (sector := self.sector(eta)).couplings.nbytes > _RESULT_BYTES and eta < self.window.omega_max / 20:
            eta *= 1.5
        matrices = []
        for fields, densities in readouts:
            duals = self._duals(densities)
            blocks = products(self.shells[0].functions, fields), products(self.shells[1].functions, duals)
            matrices.append(sector.readout @ block_diag(*blocks))
        return replace(sector, readout=matrices[0], mirror=matrices[1] if len(matrices) > 1 else None), eta

    def assess(self) -> None:
        """Estimate `error`: the largest in the window, relative to the largest response to each kind of drive."""
        window, external = self.window, len(self.shells[0].functions)
        sector = self._quick_sector()
        count = int(np.clip(2 * window.omega_max / window.eta, 100, 2000))
        halves = 2 if self.problem.reversal else 1  # it gives the residuals at −ω
        z = np.linspace(-window.omega_max * (halves == 1), window.omega_max, count // halves + 1) + 1j * window.eta
        chi = solve_sector(sector, z, sector.readout)[0]
        peaks = np.unique(np.argmax(np.abs(np.einsum("zii->zi", chi)), axis=0))  # one can be narrower than the grid
        finer = (z[peaks, None] + np.linspace(-1, 1, 21) * window.omega_max / count).ravel()
        z, order = np.unique(np.append(z, finer), return_index=True)
        chi = np.concatenate([chi, solve_sector(sector, finer, sector.readout)[0]])[order]
        sizes = np.empty(chi.shape[1])
        for kind in (slice(external), slice(external, None)):
            sizes[kind] = max(np.linalg.norm(chi[:, kind, kind], 2, axis=(1, 2)).max(), 1e-3) if sizes[kind].size else 1
        absorption = (np.abs(np.einsum("zii->zi", chi).imag) / sizes).sum(1)

        # The residual is largest where something resonates, so take the strongest absorption in each stretch.
        self.error, self._candidates, gram = 0.0, self.shells[0].functions[:0], np.zeros((0, 0), complex)
        probed: set[int] = set()
        for probes in (-(-_PROBES // halves), -(-_FINAL_PROBES // halves)):
            weight = np.cumsum((absorption**0.25 + 1e-12) * np.gradient(z.real))
            stretch = (weight / weight[-1] * (probes - 1) + len(self.shells) * 0.618 % 1).astype(int)
            chosen = {int(np.argmax(np.where(stretch == s, absorption, -1))) for s in np.unique(stretch)}
            new = z[sorted((chosen | {0, len(z) - 1} if probed else chosen) - probed)]
            for residuals in self._residuals.at(sector, new, _NOISE * window.tolerance * sizes / _ENHANCEMENT):
                if self._is_screened and (charge := self.problem.charge(residuals)) is not None:
                    residuals -= (1 - _ENHANCEMENT**-0.5) * charge
                residuals *= np.sqrt(_ENHANCEMENT / sizes)[:, None, None]
                self._candidates = np.concatenate([self._candidates, residuals])
                gram = _bordered(gram, products(self._duals(residuals), self._candidates))
                own = gram[-len(sizes) :, -len(sizes) :]
                for kind in (slice(external), slice(external, None)):
                    largest = np.linalg.eigvalsh(own[kind, kind]).max(initial=0)
                    self.error = max(self.error, largest + _INEXACT * window.tolerance)
                if self._candidates.nbytes > CANDIDATE_BYTES:
                    main = self._main_directions(gram, CANDIDATES + len(sizes), 0)
                    self._candidates, gram = combine(self._candidates, main), main.conj().T @ gram @ main
            probed |= chosen
            if self.error > window.tolerance:
                break

    def _main_directions(self, gram: np.ndarray, count: int, share: float) -> np.ndarray:
        """Up to `count` principal components above `share` of the first, and more if that would split a multiplet."""
        norms, directions = np.linalg.eigh(gram)
        norms, directions = norms[::-1], directions[:, ::-1]
        kept = min(count, int(np.count_nonzero(norms > max(share * norms[0], 1e-10 * self.error))))
        while 0 < kept < len(norms) and norms[kept] > 0.9 * norms[kept - 1]:
            kept += 1
        return directions[:, :kept]

    def grow(self, most: int) -> bool:
        """Add about `most` functions or fewer, from the last `assess`. False if there is nothing new to add."""
        candidates, self._candidates = self._candidates, self._candidates[:0].copy()
        if (charge := self.problem.charge(candidates)) is not None:  # mixed with spin, it gives false resonances
            candidates = np.concatenate([charge, candidates - charge])
        del charge
        count = min(most, max(_PER_ROUND, len(self.shells[1].functions)))
        share = min(max(0.01, 0.05 * self.window.tolerance / self.error), 0.5)
        # One maps the residual at z onto that at conj(z), and the other onto that at −ω.
        reflect, reversal = next((a for a in self.problem.actions if a.antiunitary), None), self.problem.reversal
        if reflect and reversal:
            candidates = self._new_directions(candidates, reflect, 2 * count, share / 4)
        new = self._new_directions(candidates, reversal or reflect, count, share)
        del candidates
        if len(new):
            self._add(*self._make_covariant(new))
        return len(new) > 0

    def _new_directions(self, candidates: np.ndarray, action: Action | None, count: int, share: float) -> np.ndarray:
        """The `_main_directions` outside the basis, among the candidates, which are spoilt, and their images."""
        if not len(candidates):
            return candidates
        duals = self._duals(candidates)
        self._orthogonalise(candidates, duals)
        gram = products(candidates, duals)
        if action:
            own = gram.conj() if action.antiunitary else gram
            gram = _bordered(gram, np.hstack([products(action(candidates), duals), own]))
        del duals
        main, images = np.split(self._main_directions(gram, count, share), [len(candidates)])
        new = combine(candidates, main)
        if action:
            new += action(combine(candidates, images.conj() if action.antiunitary else images))
        return new
