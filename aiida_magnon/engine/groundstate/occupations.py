"""How the states are filled: a smearing function about a Fermi energy, or a fixed number of bands."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import erfc, expit

from aiida_magnon.formats.groundstate import SmearingKind

# Widths above the Fermi energy at which |f| has fallen to 1e-8. Cutting sooner opens a Goldstone gap.
_REACH = {"gaussian": 4.0, "methfessel-paxton": 4.3, "marzari-vanderbilt": 3.6, "fermi-dirac": 18.4}


@dataclass(frozen=True)
class Smearing:
    kind: SmearingKind
    width: float  # Ry
    fermi_energy: float  # Ry

    @property
    def is_monotonic(self) -> bool:
        return self.kind in ("gaussian", "fermi-dirac")

    @property
    def top(self) -> float:
        """No state above this energy counts as occupied."""
        return self.fermi_energy + _REACH[self.kind] * self.width

    @property
    def ceiling(self) -> float:
        """Above this energy f = 0 and θ = 1 for every transition, so states need not be known."""
        return self.top + 2 * self.width

    def count(self, spin: int) -> int:
        """The bands that are needed wherever they lie."""
        return 0

    def occupied(self, energies: np.ndarray, spin: int) -> int:
        return int(np.searchsorted(energies, self.top))

    def __call__(self, energies: np.ndarray, spin: int) -> np.ndarray:
        """f of the lowest states of one k-point and spin, whose energies are in Ry."""
        x = (self.fermi_energy - energies) / self.width
        if self.kind == "fermi-dirac":
            return expit(x)
        if self.kind == "marzari-vanderbilt":
            x = x - np.sqrt(0.5)
            return erfc(-x) / 2 + np.exp(-(x**2)) / np.sqrt(2 * np.pi)
        correction = x * np.exp(-(x**2)) / np.sqrt(4 * np.pi) if self.kind == "methfessel-paxton" else 0
        return erfc(-x) / 2 + correction

    def band_energy(self, energies: np.ndarray, spin: int) -> float:
        """The grand potential of those states, in Ry: its slope in each energy is f."""
        grid, integral = self._integral
        return float((np.interp(energies, grid, integral) + np.minimum(energies - grid[0], 0)).sum())

    @cached_property
    def _integral(self) -> tuple[np.ndarray, np.ndarray]:
        """−∫ f from each energy of a grid upwards. Below the grid, f = 1."""
        grid = np.linspace(2 * self.fermi_energy - self.top, self.top, 2001)
        filling = self(grid, 0)
        areas = (filling[1:] + filling[:-1]) / 2 * np.diff(grid)
        return grid, np.cumsum([-areas.sum(), *areas])

    def share(self, differences: np.ndarray) -> np.ndarray:
        """θ(Δ), the share of a pair of states that is counted from its first; θ(Δ) + θ(−Δ) = 1."""
        return erfc(-differences / self.width) / 2

    def holding(self, electrons: float, energies: np.ndarray, weights: np.ndarray) -> "Smearing":
        """The same smearing, with the Fermi energy within a width of this one at which these hold the electrons."""

        def excess(fermi_energy: float) -> float:
            return float(weights @ replace(self, fermi_energy=fermi_energy)(energies, 0)) - electrons

        # Start near: with a smearing that is not monotonic there are other roots, and in a gap any energy will do.
        if abs(excess(self.fermi_energy)) < 1e-10:
            return self
        for step in self.width * np.logspace(-4, 0, 5):
            low, high = self.fermi_energy - step, self.fermi_energy + step
            rising = excess(high) > 0
            if rising != (excess(low) > 0):
                for _ in range(50):
                    middle = (low + high) / 2
                    low, high = (low, middle) if (excess(middle) > 0) == rising else (middle, high)
                return replace(self, fermi_energy=middle)
        return self


@dataclass(frozen=True)
class FixedOccupations:
    """The methods are those of `Smearing`."""

    counts: tuple[int, ...]  # filled bands, per spin
    top: float  # Ry, the highest occupied level
    ceiling: float = -np.inf
    is_monotonic = True

    def count(self, spin: int) -> int:
        return self.counts[spin]

    def occupied(self, energies: np.ndarray, spin: int) -> int:
        return self.counts[spin]

    def __call__(self, energies: np.ndarray, spin: int) -> np.ndarray:
        return np.ones_like(energies) * (np.arange(energies.shape[-1]) < self.counts[spin])

    def band_energy(self, energies: np.ndarray, spin: int) -> float:
        return float(energies[: self.counts[spin]].sum())

    def share(self, differences: np.ndarray) -> np.ndarray:
        return np.ones_like(differences)

    def holding(self, electrons: float, energies: np.ndarray, weights: np.ndarray) -> "FixedOccupations":
        return self


Occupations = Smearing | FixedOccupations
