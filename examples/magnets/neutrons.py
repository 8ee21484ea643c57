"""What was measured, and how a kept result compares with it."""

import json
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from calculations import HERE
from keeping import folder_of

from aiida_magnon import spectra

_SAME_LENGTH = 0.01  # Å
PAIRS_ONCE = 2  # times the product's constants, which count each pair twice


@dataclass(frozen=True)
class Measured:
    temperature: float  # K
    top: float | None = None  # meV; by default that of the fitted constants in linear spin waves
    counts: bool = True  # towards the median


MEASURED = {
    "NiO": Measured(523),
    "MnO": Measured(117),
    "MnF2": Measured(67),
    "RbMnF3": Measured(82.6),
    "MnTe": Measured(310),
    "Cr2O3": Measured(308),
    "Fe2O3": Measured(960),
    "LaMnO3": Measured(140),
    "La2CuO4": Measured(325, top=327),
    "NiCl2": Measured(52, counts=False),  # its top rests on the model more than on data
    "YIG": Measured(560),
    "EuO": Measured(69),
}


def facts_of(name: str) -> dict[str, Any]:
    return json.loads((folder_of(name) / "run.json").read_text())


class Comparison:
    """Of the kept result with this name, like 'MnO' or 'MnO-lsda'."""

    def __init__(self, name: str) -> None:
        self.magnet = name.partition("-")[0]
        self.facts = facts_of(name)
        self.results = spectra.load_all(folder_of(name))
        self.ours = spectra.SpinWaveModel.from_results(self.results)
        self.theirs = spectra.SpinWaveModel.from_file(HERE / "measured" / f"{self.magnet}.yaml", like=self.ours)

    @property
    def measured_top(self) -> float:
        return MEASURED[self.magnet].top or self.theirs.band_top

    @property
    def miss(self) -> float:
        """Of the top of the band, as a share of the measured one."""
        return self.ours.band_top / self.measured_top - 1

    @property
    def numerical_error(self) -> float:
        """meV. That of the solver and, where it is known, of the k-mesh, the largest of any computed magnon."""
        magnons = {result: result.magnons() for result in self.results}
        of_mesh = max(magnon.energy_error or 0 for found in magnons.values() for magnon in found)
        of_solver = max(result.energy_error * found[-1].energy for result, found in magnons.items())
        return float(np.hypot(of_mesh, of_solver))

    @cached_property
    def temperature(self) -> float | None:
        return self.ours.ordering_temperature().rpa if self.ours.stability().stable else None

    def constants(self) -> list[tuple[float, float, float, float]]:
        """For each bond length of the measured model: Å; our mean constant and its error, and theirs, in meV."""
        ours = self.ours.exchange().shells
        theirs = self.theirs.exchange().shells
        lengths = np.unique([round(shell.distance, 2) for shell in theirs if shell.exchange])
        constants = []
        for length in lengths:
            # Their model lists no bond whose constant is zero, but the mean is over all of that length.
            listed = _bonds_at(theirs, length)
            share = listed / max(_bonds_at(ours, length), listed)
            constants.append((length, *mean_at(ours, length), share * mean_at(theirs, length)[0]))
        return constants


def _shells_at(shells: tuple[spectra.Shell, ...], length: float) -> list[spectra.Shell]:
    return [shell for shell in shells if abs(shell.distance - length) < _SAME_LENGTH]


def _bonds_at(shells: tuple[spectra.Shell, ...], length: float) -> int:
    return sum(shell.neighbours for shell in _shells_at(shells, length))


def mean_at(shells: tuple[spectra.Shell, ...], length: float) -> tuple[float, float]:
    """J and its error, with each pair once, in the mean over the bonds of this length; zero if there are none."""
    alike = _shells_at(shells, length)
    if not alike:
        return 0.0, 0.0
    values = [(shell.exchange, shell.error) for shell in alike]
    exchange, error = PAIRS_ONCE * np.average(values, axis=0, weights=[shell.neighbours for shell in alike])
    return exchange, error


comparison = cache(Comparison)
