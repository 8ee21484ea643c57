"""What the two text files of density matrices, `occup.txt` and `paw.txt`, have in common."""

import re
from pathlib import Path

import numpy as np

from aiida_magnon.errors import FileError
from aiida_magnon.formats.fortran import reals
from aiida_magnon.formats.limits import OCCUPATION_FILE


def read_numbers(path: Path) -> np.ndarray:
    """One list-directed Fortran record. A complex number gives two."""
    if not path.exists():
        raise FileError(f"{path.parent} has no {path.name}; copy the whole save folder, or rerun pw.x")
    text = re.sub(r"[()]", " ", OCCUPATION_FILE.read(path).decode(errors="replace"))
    try:
        if not text.endswith("\n"):
            raise ValueError("ends in the middle of a line")
        return reals(text)
    except ValueError as error:
        raise FileError(f"{path} is truncated or damaged: it {error}; copy it again or rerun pw.x") from None


def from_spins(up: np.ndarray, down: np.ndarray) -> np.ndarray:
    """(4, n, n) components along 1, σx, σy, σz. up, down: (n, n)."""
    return np.array([up + down, np.zeros_like(up), np.zeros_like(up), up - down])
