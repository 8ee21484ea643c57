"""The residual of a reduced model: the density that its potential really induces, less the model's own."""

from collections.abc import Iterator

import numpy as np

from aiida_magnon.engine.solvers.covariant import average, image, joined, subtract
from aiida_magnon.engine.solvers.problem import Problem, Shell, Window, complete_series, reversal_matrix
from aiida_magnon.formats.response import Sector
from aiida_magnon.spectra.models.reduced import solve_sector

CANDIDATE_BYTES = 100e6  # for the residuals that are held at one time
ORDERS = 4  # of a series that stands for the explicit transitions


class Residuals:
    """If every explicit transition lies far beyond the window, as in most insulators, they join the tail's series.

    A residual then needs no orbitals. Otherwise, or if the series is too coarse, their density is made for each
    frequency.
    """

    def __init__(self, problem: Problem, window: Window) -> None:
        self._problem, self._nearest = problem, max(np.abs(problem.energies).min(initial=1), 1e-9)
        ratio = np.hypot(window.omega_max, window.eta) / self._nearest
        enough = 0.03 * np.sqrt(window.precision)  # the error of χ is the square of the residual
        self._orders = ORDERS if min(ratio, 1) ** ORDERS < min(enough, 0.01) else 0
        self._shells: list[Shell] = []
        self._series: list[np.ndarray] = []  # as each shell's tails
        self._couplings = np.zeros((len(problem.energies), 0), complex)

    def add(self, shell: Shell, couplings: np.ndarray) -> None:
        """couplings: of all shells so far, to the computed transitions."""
        problem, series, (count, orders, *shape) = self._problem, shell.tails, shell.tails.shape
        if self._orders and count:
            factors = problem.signs[:, None] / problem.energies[:, None] ** np.arange(1, self._orders + 1)
            amplitudes = (couplings[:, -count:, None] * factors[:, None]).reshape(len(factors), count * self._orders)
            explicit = problem.density(amplitudes).reshape(count, self._orders, *shape)
            complete_series(problem, shell.functions, shell.matrices, explicit)
            series = np.zeros((count, max(orders, self._orders), *shape), np.complex64)
            series[:, :orders] = shell.tails
            series[:, : self._orders] += explicit
        self._shells.append(shell)
        self._series.append(series)
        self._couplings = couplings

    def _explicit(self, sector: Sector, z: np.ndarray) -> Iterator[np.ndarray]:
        """The density of the explicit transitions for each drive, at each of the frequencies in turn."""
        problem, external, drives = self._problem, len(self._shells[0].functions), sector.readout.shape[1]
        related = z[:, None, None]  # (probes, halves, sides): the frequencies that the operations bring to each
        if problem.reversal:
            related = np.concatenate([related, -(related.conj() if problem.reversal.antiunitary else related)], 1)
            reverse = joined([reversal_matrix(problem, shell.functions) for shell in self._shells[:2]])
        if sector.antiunitary.any():
            related = np.concatenate([related, related.conj()], 2)
        matrices = joined([shell.matrices for shell in self._shells[:2]])
        each = max(self._shells[0].functions[0].nbytes, 3 * self._couplings[:, 0].nbytes)  # a density or its amplitudes
        at_once = max(1, int(CANDIDATE_BYTES / (related[0].size * drives * each)))
        for start in range(0, len(z), at_once):
            frequencies = related[start : start + at_once].ravel()
            induced = solve_sector(sector, frequencies, sector.readout)[1]
            potentials = sector.readout + np.pad(induced, ((0, 0), (external, 0), (0, 0)))
            resolvent = problem.signs / (problem.energies - frequencies[:, None])
            wedges = problem.density(np.hstack(list(resolvent[:, :, None] * (self._couplings @ potentials))))
            for halves in wedges.reshape(-1, *related.shape[1:], drives, *wedges.shape[1:]):
                total, *other = (average(problem.actions, matrices, sides[0], sides[-1]) for sides in halves)
                yield total + image(problem.reversal, reverse, other[0]) if problem.reversal else total

    def at(self, sector: Sector, z: np.ndarray, allowed: np.ndarray) -> Iterator[np.ndarray]:
        """δ for each drive, at each of the frequencies in turn. allowed: each drive's error of δ, squared, in |K|."""
        (external, *shape), drives = self._shells[0].functions.shape, sector.readout.shape[1]
        solutions = solve_sector(sector, z, sector.readout)[1]
        dropped = np.linalg.norm(solutions, axis=1) * (np.abs(z[:, None]) / self._nearest) ** self._orders
        totals: Iterator[np.ndarray]
        if self._orders and (dropped**2 <= allowed).all():
            totals, all_series = (np.zeros((drives, *shape), complex) for _ in z), self._series
        else:
            totals, all_series = self._explicit(sector, z), [shell.tails for shell in self._shells]
        for probe, induced, total in zip(z, solutions, totals, strict=True):
            density, first = np.pad(induced, ((external, 0), (0, 0))), 0
            for shell, series in zip(self._shells, all_series, strict=True):
                own = slice(first, first + len(series))
                weights = (sector.readout + density)[own, None] * probe ** np.arange(series.shape[1])[:, None]
                total += np.tensordot(weights.astype(series.dtype), series, ((0, 1), (0, 1)))
                if first:
                    subtract(total, shell.functions, -density[own])
                first = own.stop
            yield -total
