"""How the states are filled: a smearing function about a Fermi energy, or a fixed number of bands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import erfc, expit

from aiida_magnon.engine.groundstate.gaps import band_edges
from aiida_magnon.formats.groundstate import SmearingKind

# Widths above the Fermi energy at which |f| has fallen to 1e-8. Cutting sooner opens a Goldstone gap.
_REACH = {"gaussian": 4.0, "methfessel-paxton": 4.3, "marzari-vanderbilt": 3.6, "fermi-dirac": 18.4}
_GAP = 2.0  # widths; across a narrower gap a smearing moves so many electrons that they make a metal
_OPEN = 0.5  # widths; a gap that is no accident of a mesh, though its smearing may make it a metal
_CLEAR = 1.5  # reaches above the filled bands, where a Fermi energy leaves them no holes
_STEP = 6.0  # widths from the Fermi energy, where a Gaussian leaves 0 or 1 to the last bit
_WHOLE = 1e-10  # electrons, or of an occupation
_MISSING = 1e-8  # electrons; beyond the rounding of a sum over a dense mesh
_INTEGRAL_POINTS = 2001  # across the smearing, between which the band energy is interpolated
_BRACKETS = np.logspace(-4, 0, 5)  # widths on each side of a Fermi energy, within which the nearest root is sought
_BISECTIONS = 50  # which exhaust a double


@dataclass(frozen=True)
class Smearing:
    kind: SmearingKind
    width: float  # Ry
    fermi_energy: float  # Ry
    replaces: SmearingKind | None = None  # the kind that was asked for, if this one stands in for it: see `in_gap`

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
        grid = np.linspace(2 * self.fermi_energy - self.top, self.top, _INTEGRAL_POINTS)
        filling = self(grid, 0)
        areas = (filling[1:] + filling[:-1]) / 2 * np.diff(grid)
        return grid, np.cumsum([-areas.sum(), *areas])

    def theta(self, differences: np.ndarray) -> np.ndarray:
        """θ(Δ) of Δ in Ry: how much of a pair of states is counted from its first. θ(Δ) + θ(−Δ) = 1."""
        return erfc(-differences / self.width) / 2

    def holding(self, electrons: float, energies: np.ndarray, weights: np.ndarray) -> "Smearing":
        """The same smearing, with the Fermi energy within a width of this one at which these hold the electrons.

        energies, weights: (states,), in Ry, and with the sum 1 over the k-points of each band.
        """

        def excess(fermi_energy: float) -> float:
            return float(weights @ replace(self, fermi_energy=fermi_energy)(energies, 0)) - electrons

        # Start near: with a smearing that is not monotonic there are other roots, and in a gap any energy will do.
        if abs(excess(self.fermi_energy)) < _WHOLE:
            return self
        for step in self.width * _BRACKETS:
            low = self.fermi_energy - step
            high = self.fermi_energy + step
            rising = excess(high) > 0
            if rising != (excess(low) > 0):
                for _ in range(_BISECTIONS):
                    middle = (low + high) / 2
                    if (excess(middle) > 0) == rising:
                        high = middle
                    else:
                        low = middle
                return replace(self, fermi_energy=middle)
        return self

    def gap(self, electrons: float, levels: Sequence[np.ndarray]) -> float:
        """Ry; 0 in a metal. levels: for each spin, (k-points, bands) Ry, ascending."""
        top, bottom = band_edges(np.sort(np.hstack(levels)), electrons)
        return bottom - top if bottom - top > _GAP * self.width else 0.0

    def sharpened(self, energies: np.ndarray, weights: np.ndarray, negligible: float) -> "Smearing":
        """As good as a step, if these states differ from one by `negligible` electrons or fewer; else as it is.

        The few electrons that a smearing lifts across a gap have transitions at any energy, as a metal's do.
        energies, weights: as for `holding`.
        """
        excited = weights @ np.abs(self(energies, 0) - (energies < self.fermi_energy))
        if not 0 < excited <= negligible:
            return self
        nearest = np.abs(energies - self.fermi_energy).min()
        return replace(self, kind="gaussian", width=float(nearest) / _STEP)

    def in_gap(self, electrons: float, levels: np.ndarray) -> "Smearing":
        """The smearing to use for these levels, (k-points, bands) Ry, of both spins and ascending.

        Cold and Methfessel-Paxton smearing overfill the states below the Fermi energy. In an insulator they therefore
        hold the electrons with the Fermi energy at a band edge too, and cold smearing only there, which makes a metal
        of it. Their purpose, a better integral over a Fermi surface, does not arise. So the Gaussian stands in.
        """
        asked = replace(self, kind=self.replaces or self.kind, replaces=None)
        top, bottom = band_edges(levels, electrons)
        # A gap that has been found may narrow a little, so that an iteration does not swing between two smearings.
        least = _OPEN * self.width / (2 if self.replaces else 1)
        if asked.is_monotonic or not bottom - top > least:
            return asked
        step = np.arange(levels.shape[1]) < round(electrons)
        known = np.isfinite(levels)
        if self.replaces or np.abs(self(levels[known], 0) - (step & known)[known]).max() < _WHOLE:
            return self
        return replace(self, kind="gaussian", replaces=self.kind)._centred_in(top, bottom)

    def _centred_in(self, top: float, bottom: float) -> "Smearing":
        """With the Fermi energy in the middle of this gap; in a wide one lower, so that fewer states are needed."""
        clear = top + _CLEAR * _REACH[self.kind] * self.width
        return replace(self, fermi_energy=min((top + bottom) / 2, clear))

    def following(self, electrons: float, levels: np.ndarray, weights: np.ndarray) -> "Smearing":
        """With the Fermi energy at which these hold the electrons, however far away that is.

        levels: as for `in_gap`, infinite where they are not known. weights: (k-points,) with the sum 1.
        If the levels are too few, the Fermi energy is the highest of them.
        """
        known = np.isfinite(levels)
        energies = levels[known]
        weights = np.broadcast_to(weights[:, None], levels.shape)[known]

        def excess(smearing: Smearing) -> float:
            return float(weights @ smearing(energies, 0)) - electrons

        smearing = self.in_gap(electrons, levels).holding(electrons, energies, weights)
        if abs(excess(smearing)) > _MISSING and smearing.gap(electrons, [levels]):
            smearing = smearing._centred_in(*band_edges(levels, electrons)).holding(electrons, energies, weights)
        if abs(excess(smearing)) <= _MISSING:
            return smearing

        # A monotonic smearing has one root, and the physical root of the others lies near the Gaussian's.
        monotonic = smearing if smearing.is_monotonic else replace(smearing, kind="gaussian")
        margin = 2 * _REACH[monotonic.kind] * self.width
        low = energies.min() - margin
        high = energies.max() + margin
        if excess(replace(monotonic, fermi_energy=high)) < 0:
            return replace(smearing, fermi_energy=float(energies.max()))
        from scipy.optimize import brentq

        root = brentq(lambda energy: excess(replace(monotonic, fermi_energy=energy)), low, high)
        return replace(smearing, fermi_energy=root).holding(electrons, energies, weights)


@dataclass(frozen=True)
class FixedOccupations:
    """The methods are those of `Smearing`."""

    counts: tuple[int, ...]  # filled bands, per spin
    top: float  # Ry, the highest occupied level
    ceiling: float = -np.inf
    is_monotonic = True
    replaces = None

    def count(self, spin: int) -> int:
        return self.counts[spin]

    def occupied(self, energies: np.ndarray, spin: int) -> int:
        return self.counts[spin]

    def __call__(self, energies: np.ndarray, spin: int) -> np.ndarray:
        return np.ones_like(energies) * (np.arange(energies.shape[-1]) < self.counts[spin])

    def band_energy(self, energies: np.ndarray, spin: int) -> float:
        return float(energies[: self.counts[spin]].sum())

    def theta(self, differences: np.ndarray) -> np.ndarray:
        return np.ones_like(differences)

    def holding(self, electrons: float, energies: np.ndarray, weights: np.ndarray) -> "FixedOccupations":
        return self

    def sharpened(self, energies: np.ndarray, weights: np.ndarray, negligible: float) -> "FixedOccupations":
        return self

    def gap(self, electrons: float, levels: Sequence[np.ndarray]) -> float:
        """Negative if the bands overlap."""
        tops, bottoms = zip(*map(band_edges, levels, self.counts), strict=True)
        return min(bottoms) - max(tops)

    def following(self, electrons: float, levels: np.ndarray, weights: np.ndarray) -> "FixedOccupations":
        return replace(self, top=band_edges(levels, electrons)[0])


Occupations = Smearing | FixedOccupations
