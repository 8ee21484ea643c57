"""The scalar pseudopotential that stands in for a fully relativistic one when pw.x runs without `lspinorb`.

Neighbouring projectors with j = l ± ½ merge, with weights w = (2j + 1) / (4l + 2):

    D = Σ_j w_j D_j        β = Σ_j w_j √(D_j / D) β_j
"""

from dataclasses import replace

import numpy as np

from aiida_magnon.errors import UnsupportedError
from aiida_magnon.formats.groundstate import Projector, Pseudopotential


def j_averaged(pseudo: Pseudopotential, name: str) -> Pseudopotential:
    """A scalar file comes back as it is. `name` is for the error message."""
    if all(projector.total_momentum is None for projector in pseudo.projectors):
        return pseudo
    refusal = UnsupportedError(
        f"the projectors of {name} cannot be averaged over j; rerun pw.x with lspinorb = .true. or with a scalar file"
    )
    strengths = np.diag(pseudo.coupling)
    if pseudo.augmentation or not np.allclose(pseudo.coupling, np.diag(strengths), rtol=0, atol=1e-10):
        raise refusal
    projectors, averages, start = [], [], 0
    while start < len(strengths):
        momentum = pseudo.projectors[start].angular_momentum
        pair = slice(start, start + (2 if momentum else 1))
        partners = pseudo.projectors[pair]
        weights = np.array([(2 * (partner.total_momentum or 0) + 1) / (4 * momentum + 2) for partner in partners])
        average = weights @ strengths[pair]
        same_shell = all(partner.angular_momentum == momentum for partner in partners)
        if not same_shell or abs(weights.sum() - 1) > 1e-5 or (strengths[pair] * average < 0).any():
            raise refusal
        factors = weights * np.sqrt(strengths[pair] / average) if average else weights
        projectors.append(Projector(momentum, None, factors @ np.array([partner.r_beta for partner in partners])))
        averages.append(average)
        start = pair.stop
    return replace(pseudo, projectors=tuple(projectors), coupling=np.diag(averages))
