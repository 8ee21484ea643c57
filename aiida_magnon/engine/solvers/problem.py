"""What the reduced solver is given, and the sets of functions that it makes. Energies are in Ry."""

from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np

SPLITTING = 0.15  # Ry, an exchange splitting, as in iron
_USUAL_BAND = 0.1  # of the window: the magnons are taken to reach at least so high, until they are known
SOFT = 0.1  # of the band; an antiferromagnet's magnon magnifies an error of the exchange by the band over its energy

Kind = Literal["field", "tilt", "correction"]
"""The functions of a field are potentials. The others are densities ρ, and act through their potentials K ρ."""


@dataclass(frozen=True)
class Window:
    """Where the response is wanted, and how exactly."""

    omega_max: float
    eta: float
    tolerance: float  # of χ, relative to its largest value
    energy_tolerance: float | None = None  # of each magnon, relative to the highest
    converges_chi: bool = True  # if not, `tolerance` only holds where there are no magnons to converge
    band: float | None = None  # the highest magnon, if it is known to be unusually low
    is_soft: bool = True  # whether a magnon may lie below `SOFT`, as is always assumed where χ is to converge

    @property
    def assumed_band(self) -> float:
        return self.band or _USUAL_BAND * self.omega_max

    @property
    def shift(self) -> float:
        """By how much a peak may be off."""
        shifts = [self.tolerance * self.eta] if self.converges_chi else []
        if self.energy_tolerance:
            shifts.append(self.energy_tolerance * self.assumed_band)
        return min(shifts)

    @property
    def precision(self) -> float:
        """What the bare response needs: its relative error moves a peak by that share of the exchange splitting."""
        return self.shift / SPLITTING

    @property
    def static_precision(self) -> float:
        """The same at ω = 0, where an antiferromagnet's gap is the geometric mean of that shift and twice its band."""
        if self.converges_chi or not self.energy_tolerance:
            return 0.0
        return self.precision * self.energy_tolerance / 2

    @property
    def tilt_precision(self) -> float:
        """What the static response to the tilts needs."""
        return self.static_precision if self.is_soft else SOFT * self.precision

    def without_magnons(self) -> "Window":
        return replace(self, energy_tolerance=None, converges_chi=True)


@dataclass(frozen=True, eq=False)
class Perturbation:
    """Something that drives the magnet along x, y and z. Its response is read out through the same three."""

    label: str  # such as 'tilt of atom 2'
    kind: Kind
    functions: np.ndarray  # packed, (count, components, length): they span what it does in the channel
    direct: np.ndarray  # (count, 3) the combinations of them along x, y and z
    mirror: np.ndarray | None  # the same for the channel's mirror image, if it has one


@dataclass(frozen=True)
class Accuracy:
    """Of the bare response to one set of functions."""

    residuals: tuple[float, ...]  # for each order of the series: that of its Sternheimer equations, relative
    bits: int  # of a real number, in the couplings and in the static density


@dataclass(frozen=True, eq=False)
class FunctionSet:
    """Orthonormal functions that were added together, and that symmetry maps onto each other.

    No orbital enters, so they can be stored and used again with orbitals of other phases.
    """

    kind: Kind
    functions: np.ndarray  # packed, (count, components, length)
    matrices: np.ndarray  # (actions, count, count), for the actions of the `Symmetry`

    def __len__(self) -> int:
        return len(self.functions)


class BareResponse(Protocol):
    """A(z) between packed potentials, as poles and a series in z. Its methods are collective.

    Its sums cover the wedge of a `Symmetry`; with a reversal, only the half of it that the reversal takes to the other.
    """

    energies: np.ndarray  # (poles,) this rank's
    signs: np.ndarray  # (poles,)
    has_poles: bool  # on any rank
    gap: float  # the series has no pole nearer to zero; infinite if there is no series

    def couplings(self, potentials: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """(poles, potentials)."""

    def series(self, potentials: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """What each induces apart from the poles, by order in z: (potentials, orders, components, length)."""

    def density(self, amplitudes: np.ndarray, bits: int) -> np.ndarray:
        """Packed, of the amplitudes (poles, count). bits: the least precision that will do."""
