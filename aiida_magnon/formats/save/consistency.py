"""Checks that the files of a save folder belong to one run."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from aiida_magnon.errors import FileError
from aiida_magnon.formats.groundstate import Pseudopotential
from aiida_magnon.formats.save.density import StoredDensity
from aiida_magnon.formats.save.schema import XML_NAME, Run


def mismatch(path: Path, what: str) -> FileError:
    return FileError(
        f"{path} does not match {XML_NAME} ({what}): it is damaged or from another run;"
        " copy the whole save folder again or rerun pw.x"
    )


def check_density(path: Path, stored: StoredDensity, run: Run) -> None:
    """The basis and three integrals of the density must be those that the XML records."""
    if len(stored.components) != (2 if run.lsda else 4):
        raise mismatch(path, f"it has {len(stored.components)} spin components")
    if len(stored.miller) != run.plane_waves:
        raise mismatch(path, f"it has {len(stored.miller)} plane waves instead of {run.plane_waves}")
    if not np.allclose(stored.reciprocal, run.reciprocal, rtol=0, atol=1e-7):
        raise mismatch(path, "it has another cell")
    miller, density = stored.unpacked()
    if (2 * np.abs(miller).max(axis=0) >= run.grid).any() or math.prod(run.grid) > 1000 * len(miller):
        raise mismatch(path, "it does not fit the FFT grid")

    if run.smooth_grid and np.greater(run.smooth_grid, run.grid).any():
        raise mismatch(path, "the smooth FFT grid is finer than the dense one")

    vectors = miller @ run.reciprocal
    squares = np.square(vectors).sum(axis=1)
    origin = squares == 0
    electrons = run.volume * density[0, origin].real.sum()
    if not math.isclose(electrons, run.electrons, rel_tol=1e-4):
        raise mismatch(path, f"it holds {electrons:.6g} electrons instead of {run.electrons:.6g}")
    # E_H = 4π Ω Σ |n(G)|² / G²
    terms = np.abs(density[0]) ** 2
    if run.cutoff_2d:
        half = abs(run.cell[2, 2]) / 2
        terms *= 1 - np.exp(-np.hypot(vectors[:, 0], vectors[:, 1]) * half) * np.cos(vectors[:, 2] * half)
    hartree = 4 * np.pi * run.volume * (terms[~origin] / squares[~origin]).sum()
    if not math.isclose(hartree, run.hartree_energy, rel_tol=1e-7, abs_tol=1e-9):
        raise mismatch(path, f"its Hartree energy is {hartree:.9g} Ry instead of {run.hartree_energy:.9g}")
    moment = absolute_magnetisation(miller, density, run)
    if not math.isclose(moment, run.absolute_magnetisation, rel_tol=1e-4, abs_tol=1e-4):
        raise mismatch(path, f"its absolute magnetisation is {moment:.6g} instead of {run.absolute_magnetisation:.6g}")


def absolute_magnetisation(miller: np.ndarray, density: np.ndarray, run: Run) -> float:
    """∫|m| in μB, on the FFT grid. miller: (G, 3). density: (4, G), bohr⁻³."""
    upper = miller[:, 2] >= 0
    box = np.zeros((*run.grid[:2], run.grid[2] // 2 + 1), dtype=complex)
    squared = np.zeros(run.grid)
    for component in density[1:]:
        if component.any():
            box[tuple(miller[upper].T)] = component[upper]
            squared += np.fft.irfftn(box, run.grid, axes=(0, 1, 2), norm="forward") ** 2
    return run.volume * float(np.sqrt(squared).mean())


def check_pseudos(pseudos: Mapping[str, Pseudopotential], run: Run) -> None:
    """pseudos: by file name."""
    augmented = [name for name, pseudo in pseudos.items() if pseudo.augmentation]
    paw = [name for name, pseudo in pseudos.items() if pseudo.partial_waves]
    for kind, names, used in (("ultrasoft or PAW", augmented, run.smooth_grid is not None), ("PAW", paw, run.paw)):
        if bool(names) != used:
            raise FileError(
                f"{' or '.join(names or pseudos)} does not match {XML_NAME}: pw.x used {'a' if used else 'no'} file"
                f" that is {kind}; put the files that pw.x used into the save folder"
            )
    electrons = sum(pseudos[run.pseudo_files[label]].valence for label in run.labels) - run.charge
    if not math.isclose(electrons, run.electrons, rel_tol=1e-7):
        raise FileError(
            f"the pseudopotentials ({', '.join(pseudos)}) do not match {XML_NAME}: they give {electrons:g} electrons"
            f" instead of {run.electrons:g}; put the files that pw.x used into the save folder"
        )
