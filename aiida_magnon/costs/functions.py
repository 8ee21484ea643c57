"""The functions of a reduced model: how many there will be, and what the solver holds of them.

Their number is the one size that cannot be known beforehand. It is taken from runs on metals and oxides.
"""

import math
from dataclasses import dataclass

from aiida_magnon.costs import core
from aiida_magnon.costs.fields import FieldCosts
from aiida_magnon.costs.sizes import CellSizes, Solve
from aiida_magnon.formats.settings import DEFAULT_TOLERANCE, EngineSettings

PER_ROUND = 6  # these four are the reduced solver's
CANDIDATES = 12
CANDIDATE_BYTES = 100e6
PROBES = 5, 14
_ROUNDS_PER_DECADE = {"insulator": 0.9, "metal": 1.6}  # of the tolerance
_ROUNDS_FOR_CHI = 1.3  # more than for the energies alone
_ROUNDS_FOR_CHARGE = 1.5  # more where the functions have a charge
_SPARE_ROUNDS = 1  # that the memory allows for, beyond those expected
_ORDERS_OF_DRIVES = 4  # of the series in ω
_ORDERS_OF_CORRECTIONS = 2.5
_MORE_ORDERS_FOR_CHI = 1.3  # times as many, in a large cell
_RESIDUAL_COPIES = 4  # of those of one probe, beside the candidates and their copy
_SET_COPIES = {False: 7, True: 11}  # of a new set while it is chosen among twice as many; by whether it has a charge
_PASSES_PER_FUNCTION = 60  # over its Fourier components, to make it orthonormal and symmetric
_PASSES_PER_RESIDUAL = {False: 20, True: 60}
_SCAN_SECONDS = 0.1  # to find the probes of one round


def tolerance_of(settings: EngineSettings) -> float:
    return min(filter(None, (settings.tolerance, settings.energy_tolerance)), default=DEFAULT_TOLERANCE)


@dataclass(frozen=True)
class Functions:
    fields: int
    tilts: int
    per_round: int
    rounds: float
    has_charge: bool  # each correction is split into its charge and its spin
    probes: float  # the most in one round, in units of all drives
    limit: int  # `itermax`
    converges_chi: bool  # the series of the drives are then in double precision

    @classmethod
    def expected(cls, cell: CellSizes, solve: Solve, settings: EngineSettings) -> "Functions":
        has_magnons = solve.channel != "longitudinal"
        has_charge = solve.components > 1
        by_energy = bool(settings.energy_tolerance and has_magnons and settings.tolerance is None)
        fields = (3 if solve.channel == "spinor" else 1) * (2 if solve.has_opposite else 1)
        tilts = cell.spinor_size * cell.magnetic_atoms * has_magnons
        per_round = max(tilts, PER_ROUND if cell.is_metal or has_charge else 2)
        rounds = -math.log10(tolerance_of(settings)) * _ROUNDS_PER_DECADE["metal" if cell.is_metal else "insulator"]
        rounds += _ROUNDS_FOR_CHI * (not by_energy) + _ROUNDS_FOR_CHARGE * has_charge
        rounds = min(rounds, max(settings.itermax - tilts, 0) / per_round)
        probes = 1 if by_energy and not cell.is_metal else sum(PROBES) / (1 + solve.is_halved)
        return cls(fields, tilts, per_round, rounds, has_charge, probes, settings.itermax, not by_energy)

    @property
    def drives(self) -> int:
        return self.fields + self.tilts

    @property
    def count(self) -> float:
        return self.drives + self.rounds * self.per_round

    @property
    def most(self) -> float:
        """That the memory must hold."""
        return min(self.count + _SPARE_ROUNDS * self.per_round, self.fields + max(self.limit, self.tilts) + 1)

    @property
    def residuals(self) -> float:
        """That are measured, in all rounds together."""
        return self.drives * self.probes * (1 + self.rounds * PROBES[0] / sum(PROBES))

    def equations(self, fixing: int) -> float:
        """Sternheimer equations for each band, where so many operations relate the functions."""

        def generators(count: int) -> float:
            return min(count, math.ceil(count / fixing) + (fixing > 1) / 2)

        drives = generators(self.fields) + generators(self.tilts)
        return _ORDERS_OF_DRIVES * drives + _ORDERS_OF_CORRECTIONS * self.rounds * generators(self.per_round)

    @property
    def held(self) -> float:
        """In functions: themselves, their series, mostly in single precision, and the perturbations."""
        of_drives = _ORDERS_OF_DRIVES * self.drives / (1 if self.converges_chi else 2)
        of_corrections = _ORDERS_OF_CORRECTIONS * (self.most - self.drives) / 2
        series = (of_drives + of_corrections) * (_MORE_ORDERS_FOR_CHI if self.converges_chi else 1)
        return self.most + series + self.drives

    def while_growing(self, function_bytes: float) -> float:
        """In functions, while residuals are measured and their main directions are found. function_bytes: whole."""
        candidates = min(self.drives * self.probes, max(CANDIDATE_BYTES / function_bytes, CANDIDATES + self.drives))
        measuring = 2 * (candidates + self.drives) + _RESIDUAL_COPIES * self.drives
        return max(measuring, _SET_COPIES[self.has_charge] * self.per_round)

    def seconds(self, fields: FieldCosts, solve: Solve) -> float:
        """For the solver's own work on them, without the bare response."""
        each_residual = _PASSES_PER_RESIDUAL[self.has_charge] + self.count / 8
        passes = (
            _PASSES_PER_FUNCTION * self.count * (1 + math.log2(solve.operations) / 2) + each_residual * self.residuals
        )
        transforms = 8 * self.count + (8 if self.has_charge else 4) * self.residuals
        on_grid = self.count * fields.kernel_seconds(solve) + transforms * fields.transform_seconds(solve)
        return passes * solve.components * fields.packed * core.BYTE_SECONDS + on_grid + self.rounds * _SCAN_SECONDS
