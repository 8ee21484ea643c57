"""The local spin-density approximation:  E = ∫ n [ε_x(n, ζ) + ε_c(n, ζ)],  ζ = |m| / n.

Correlation after Perdew and Zunger, Phys. Rev. B 23, 5048 (1981), or Perdew and Wang, Phys. Rev. B 45, 13244 (1992).
Their parameters are in Hartree.
"""

from dataclasses import dataclass

import numpy as np

from aiida_magnon.engine.terms.jet import Jet
from aiida_magnon.formats.groundstate import Functional

_EMPTY = 1e-10  # bohr⁻³; below it pw.x sets the potential to zero
_FULL = 1 - 1e-15  # the largest ζ: derivatives of (1 − ζ)^(4/3) need a base above zero
_STIFF = 1 - 1e-6  # beyond this ζ the second derivatives diverge, and no minority electrons are there to respond


def _perdew_zunger(rs: Jet, gamma: float, b1: float, b2: float, a: float, b: float, c: float, d: float) -> Jet:
    dense = (a + c * rs) * rs.log() + b + d * rs
    return dense.where(rs.value < 1, gamma * (1 + b1 * rs**0.5 + b2 * rs) ** -1)


def _perdew_wang(rs: Jet, a: float, a1: float, b1: float, b2: float, b3: float, b4: float) -> Jet:
    root = rs**0.5
    series = 2 * a * root * (b1 + root * (b2 + root * (b3 + root * b4)))
    return -2 * a * (1 + a1 * rs) * (1 + series**-1).log()


def _energy_density(functional: Functional, n: Jet, m: Jet) -> Jet:
    """Ry bohr⁻³."""
    rs = (4 * np.pi / 3 * n) ** (-1 / 3)
    zeta = m * n**-1
    spin_scaling = ((n + m) * n**-1) ** (4 / 3) + ((n - m) * n**-1) ** (4 / 3)
    exchange = -3 / 8 * (9 / (4 * np.pi**2)) ** (1 / 3) * spin_scaling * rs**-1
    f = (spin_scaling - 2) * (1 / (2 ** (4 / 3) - 2))
    if functional == "PZ":
        plain = _perdew_zunger(rs, -0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.0020, -0.0116)
        polarised = _perdew_zunger(rs, -0.0843, 1.3981, 0.2611, 0.01555, -0.0269, 0.0007, -0.0048)
        correlation = plain + f * (polarised - plain)
    else:
        plain = _perdew_wang(rs, 0.031091, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294)
        polarised = _perdew_wang(rs, 0.015545, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517)
        stiffness = _perdew_wang(rs, 0.016887, 0.11125, 10.357, 3.6231, 0.88026, 0.49671) * (-1 / 1.709921)
        zeta4 = (zeta * zeta) * (zeta * zeta)
        correlation = plain + f * (stiffness * (1 - zeta4) + (polarised - plain) * zeta4)
    return 2 * n * (exchange + correlation)


@dataclass(frozen=True)
class ExchangeCorrelation:
    """Derivatives of the energy at each grid point, in Ry and Ry bohr³. The exchange field is `transverse` × m."""

    potential: np.ndarray  # ∂/∂n
    transverse: np.ndarray  # (∂/∂|m|) / |m|, the kernel across m
    nn: np.ndarray  # the kernel in (n, |m|)
    nm: np.ndarray
    mm: np.ndarray


def lsda(functional: Functional, charge: np.ndarray, magnetisation: np.ndarray) -> ExchangeCorrelation:
    """From the charge with the core and |m|, both (*grid) in bohr⁻³."""
    parts = np.empty((5, *charge.shape))
    for plane, (signed, size) in enumerate(zip(charge, magnetisation, strict=True)):
        n = np.maximum(np.abs(signed), _EMPTY)
        zeta = size / n
        energy = _energy_density(functional, Jet(n, x=1.0), Jet(n * np.minimum(zeta, _FULL), y=1.0))
        transverse = np.where(zeta > 1e-6, energy.y / np.maximum(size, 1e-6 * n), energy.yy)
        curvature = np.array([energy.xx, energy.xy, energy.yy]) * (zeta < _STIFF)
        parts[:, plane] = np.array([energy.x, transverse, *curvature]) * (n > _EMPTY)
    return ExchangeCorrelation(*parts)
