"""The atomic orbitals of a file, as pw.x prepares them for Hubbard projectors."""

from dataclasses import dataclass, replace

import numpy as np

from aiida_magnon.formats.groundstate import Orbital, Pseudopotential
from aiida_magnon.formats.upf.radial import simpson_weights

_EMPTY = 1e-8  # an orbital with a smaller norm is a placeholder
_NORMALISED = 1e-6  # pw.x leaves an orbital alone whose norm is this close to 1


@dataclass(frozen=True, eq=False)
class StoredOrbital:
    """As in the file."""

    label: str
    angular_momentum: int
    total_momentum: float | None
    occupation: float  # negative on an unbound orbital
    r_chi: np.ndarray  # (mesh,)


def prepared(stored: list[StoredOrbital], pseudo: Pseudopotential, charges: np.ndarray | None) -> tuple[Orbital, ...]:
    """The bound orbitals, normalised, then averaged over j. charges: (projectors, projectors) the file's own q_ij."""
    weights = simpson_weights(pseudo.dr, len(pseudo.dr))
    waiting = [
        replace(orbital, r_chi=orbital.r_chi / _norm(orbital, pseudo, charges))
        for orbital in stored
        if orbital.occupation >= 0 and weights @ orbital.r_chi**2 >= _EMPTY
    ]
    orbitals = []
    while waiting:
        orbital = waiting.pop(0)
        momentum, j, r_chi = orbital.angular_momentum, orbital.total_momentum, orbital.r_chi
        occupation = orbital.occupation
        partner = next((other for other in waiting if _are_partners(orbital, other)), None)
        if partner is not None and j is not None:
            waiting.remove(partner)
            share = (2 * j + 1) / (4 * momentum + 2)
            r_chi = share * r_chi + (1 - share) * partner.r_chi
            occupation += partner.occupation
        orbitals.append(Orbital(orbital.label.upper(), momentum, r_chi, occupation))
    return tuple(orbitals)


def _are_partners(first: StoredOrbital, second: StoredOrbital) -> bool:
    split = abs((first.total_momentum or 0) - (second.total_momentum or 0)) > 0.5
    return split and first.angular_momentum == second.angular_momentum


def _norm(orbital: StoredOrbital, pseudo: Pseudopotential, charges: np.ndarray | None) -> float:
    """√⟨χ|S|χ⟩."""
    square = simpson_weights(pseudo.dr, len(pseudo.dr)) @ orbital.r_chi**2
    if charges is not None:
        weighted = simpson_weights(pseudo.dr, pseudo.projector_points) * orbital.r_chi
        overlaps = np.array(
            [
                beta.r_beta @ weighted
                if beta.angular_momentum == orbital.angular_momentum
                and abs((beta.total_momentum or 0) - (orbital.total_momentum or 0)) < 0.5
                else 0.0
                for beta in pseudo.projectors
            ]
        )
        square += overlaps @ charges @ overlaps
    if not 0 < square < np.inf:
        raise ValueError(f"its orbital {orbital.label[:10]!r} has no positive norm")
    norm = float(np.sqrt(square))
    return norm if abs(norm - 1) > _NORMALISED else 1.0
