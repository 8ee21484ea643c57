"""`paw.txt`, in which pw.x keeps the occupations of the partial waves."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from aiida_magnon.formats.groundstate import Pseudopotential
from aiida_magnon.formats.save.consistency import mismatch
from aiida_magnon.formats.save.matrices import from_spins, read_numbers
from aiida_magnon.formats.save.schema import Run

PAW_NAME = "paw.txt"


def read_paw_occupations(folder: Path, run: Run, pseudos: Sequence[Pseudopotential]) -> dict[int, np.ndarray]:
    """By atom, (4, functions, functions). pseudos: (atoms,).

    The file runs over spins, atoms, and the rows of an upper triangle that holds ρ_ab + ρ_ba off the diagonal. Every
    atom has as much room as the largest needs. The spins are up and down, or n, mx, my, mz.
    """
    atoms = [atom for atom, pseudo in enumerate(pseudos) if pseudo.partial_waves]
    if not atoms:
        return {}
    path, spins = folder / PAW_NAME, 2 if run.lsda else 4
    numbers = read_numbers(path)
    sizes = [sum(2 * beta.angular_momentum + 1 for beta in pseudo.projectors) for pseudo in pseudos]
    room, rest = divmod(len(numbers), spins * len(pseudos))
    if rest or room not in {size * (size + 1) // 2 for size in range(max(sizes), 200)}:
        raise mismatch(path, f"it holds {len(numbers)} numbers")
    packed = numbers.reshape(spins, len(pseudos), room)
    occupations = {}
    for atom in atoms:
        rows, columns = np.triu_indices(sizes[atom])
        upper = np.zeros((spins, sizes[atom], sizes[atom]))
        upper[:, rows, columns] = packed[:, atom, : len(rows)]
        matrices = (upper + upper.swapaxes(1, 2)) / 2
        occupations[atom] = from_spins(*matrices) if run.lsda else matrices
    return occupations
