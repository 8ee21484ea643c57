"""The cell that the user gave, to which their (h, k, l) refer.

It is an extra of the structure that is computed. So it stays out of the node's hash, and two files of one crystal
share their ground state.
"""

import numpy as np
from aiida import orm

_EXTRA = "file_cell"


def file_cell_of(structure: orm.StructureData) -> np.ndarray:
    """(3, 3) rows, Å, in the Cartesian frame of the structure. Its own cell, unless it was made from another."""
    return np.array(structure.base.extras.get(_EXTRA, structure.cell), dtype=float)


def set_file_cell(structure: orm.StructureData, cell: np.ndarray) -> None:
    if not np.array_equal(cell, file_cell_of(structure)):
        structure.base.extras.set(_EXTRA, cell.tolist())
