"""Cutting off the Coulomb interaction between a monolayer and its images."""

import warnings
from typing import Any

import numpy as np
from aiida import orm

from aiida_magnon.workchains.notice import Notice

_ELECTRONS = 5.0  # Å by which the electrons of a layer are thicker than its nuclei, on both sides together
_LOWEST = 11.0  # Å; pw.x stops unless half the height exceeds the 10 bohr to which it takes a pseudopotential


def isolate_monolayer(structure: orm.StructureData, system: dict[str, Any]) -> None:
    """Add `assume_isolated = '2D'` to `system` where pw.x can use it, and else say why not."""
    if structure.pbc != (True, True, False) or "assume_isolated" in system:
        return
    cell = np.array(structure.cell)
    height = cell[2, 2]
    if max(np.abs(cell[:2, 2]).max(), np.abs(cell[2, :2]).max()) > 1e-6 or height <= 0:
        reason = "needs a and b in the xy plane and c along z"
    else:
        levels = np.sort([site.position[2] % height for site in structure.sites])
        thickness = height - np.diff(levels, append=levels[0] + height).max()
        # The interaction ends at half the height, which has to span the layer.
        if height >= (needed := max(2 * (thickness + _ELECTRONS), _LOWEST)):
            system["assume_isolated"] = "2D"
            return
        reason = f"needs a cell {np.ceil(10 * needed) / 10:g} Å high"
    warnings.warn(f"the monolayer feels its images, since assume_isolated = '2D' {reason}", Notice, stacklevel=4)
