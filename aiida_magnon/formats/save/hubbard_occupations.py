"""The occupations of the Hubbard shells, from `occup.txt` or from the XML."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from aiida_magnon.formats.save.consistency import mismatch
from aiida_magnon.formats.save.matrices import from_spins, read_numbers
from aiida_magnon.formats.save.schema import Node, Run

OCCUPATIONS_NAME = "occup.txt"
_PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def read_occupations(
    folder: Path, node: Node, run: Run, sizes: Mapping[str, int], bonds: Collection[tuple[int, int]]
) -> dict[int, np.ndarray]:
    """By atom, (4, 2l + 1, 2l + 1). node: <dftU>. sizes: 2l + 1 by species. bonds: the atoms of each U and V."""
    path, room = folder / OCCUPATIONS_NAME, max(sizes.values())
    atoms = [atom for atom, species in enumerate(run.labels) if species in sizes]
    if node.all("Hubbard_V"):
        stored = _among_neighbours(path, run, room, bonds)[atoms]
    elif run.lsda and not path.exists():  # of spinors' occupations the XML has only the moduli
        path, stored = node.file, _from_xml(node, len(atoms), room)
    else:
        stored = _table(path, (len(run.labels), 2 if run.lsda else 4, room, room), not run.lsda)[atoms]
    occupations = {}
    for atom, padded in zip(atoms, stored.astype(complex), strict=True):
        size = sizes[run.labels[atom]]
        blocks = padded[:, :size, :size]
        # blocks[2 t + s, a, b] = Σ f ⟨p_a s|ψ⟩ ⟨ψ|p_b t⟩
        matrices = from_spins(*blocks) if run.lsda else np.einsum("xi,iab->xab", _PAULI.reshape(4, 4), blocks)
        if np.abs(matrices).max() > 100 or np.abs(matrices - matrices.conj().swapaxes(1, 2)).max() > 1e-6:
            raise mismatch(path, f"it has no density matrix for atom {atom + 1}")
        occupations[atom] = matrices
    return occupations


def _table(path: Path, shape: tuple[int, ...], is_complex: bool) -> np.ndarray:
    numbers, expected = read_numbers(path), math.prod(shape) * (2 if is_complex else 1)
    if len(numbers) != expected:
        raise mismatch(path, f"it holds {len(numbers)} numbers instead of {expected}")
    return (numbers.view(complex) if is_complex else numbers).reshape(shape)


def _among_neighbours(path: Path, run: Run, room: int, bonds: Collection[tuple[int, int]]) -> np.ndarray:
    """(atoms, spins, room, room). With V, an atom has a matrix for itself and each neighbour, by their numbers."""
    count = len(run.labels)
    neighbours = [{atom} for atom in range(count)]
    for first, second in bonds:
        neighbours[first].add(second)
    table = _table(path, (2 if run.lsda else 4, count, max(map(len, neighbours)), room, room), True)
    return np.array([table[:, atom, sorted(neighbours[atom]).index(atom)] for atom in range(count)])


def _from_xml(node: Node, count: int, room: int) -> np.ndarray:
    """(count, 2, room, room), for the atoms that have a shell."""
    entries = node.all("Hubbard_ns")
    if len(entries) != 2 * count:
        raise node.damaged(f"it lacks Hubbard occupations, and there is no {OCCUPATIONS_NAME}")
    return np.array([entry.numbers("", room**2) for entry in entries]).reshape(count, 2, room, room)
