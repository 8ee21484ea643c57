"""POSCAR and extended XYZ, read by ASE."""

import io
import re

import numpy as np
from ase import Atoms
from ase.io import read

from aiida_magnon.cli.readers.material import Material
from aiida_magnon.errors import InputError
from aiida_magnon.formats import limits

_NUMBER = r" *+[-+]?\.?\d\S*+"
# One scale or three, then the lattice. The title above them may be blank, or have strayed over several lines.
POSCAR_START = re.compile(rf"^{_NUMBER}.*\n+(?:{_NUMBER}(?: {_NUMBER}){{2}}.*\n+){{3}} *[A-Za-z\d]", re.MULTILINE)
HEAD = 10_000  # characters, within which that must stand
_MOMENT_COLUMNS = ("initial_magmoms", "magmoms", "magmom", "magnetic_moments")


def read_poscar(text: str) -> Material:
    start = POSCAR_START.search(text, text.find("\n"), HEAD)
    if start is None:
        raise InputError("the scale stands on line 1; a POSCAR starts with a title")
    title = text[: start.start()].strip().partition("\n")[0]
    lines = [line for line in text[start.start() :].split("\n") if line]
    if lines[4].split()[0].isdigit() and not re.match(r"[A-Z][a-z]?\b", title):
        raise InputError("it does not name its elements; add a line with them above the numbers of atoms")
    counts = re.split("[!#]", lines[4 if lines[4].split()[0].isdigit() else 5])[0].split()
    limits.ATOMS.check(sum(int(word) for word in counts if word.isdecimal()), "it", "give a smaller cell")
    return _material(_read("\n".join([title, *lines[: limits.ATOMS.most + 10], ""]), "vasp"))


def read_xyz(text: str) -> Material:
    lines = text.lstrip().split("\n")
    start = end = frames = 0
    while end < len(lines) and lines[end]:
        atoms = int(lines[end])
        limits.ATOMS.check(atoms, "it", "give a smaller cell")
        start, end, frames = end, end + max(atoms, 0) + 2, frames + 1
        while end < len(lines) and lines[end].lstrip().startswith("VEC"):  # the cell, in an older dialect
            end += 1
    material = _material(_read("\n".join([*lines[start:end], ""]), "extxyz"))
    if frames > 1:
        material.notes.append(f"the file holds {frames} structures; the last is used")
    return material


def _read(text: str, form: str) -> Atoms:
    limits.STRUCTURE_TEXT.check(len(text), "one structure in it", "check that it is the right file")
    fortran_exponent = r"(?<![A-Za-z\d.])(\d*+\.\d*+)[dD]([-+]?\d+)\b"
    return read(io.StringIO(re.sub(fortran_exponent, r"\1e\2", text)), index=":", format=form)[0]  # type: ignore[return-value]


def _material(atoms: Atoms) -> Material:
    columns = {name.lower(): values for name, values in atoms.arrays.items()}
    columns |= atoms.calc.results if atoms.calc else {}
    given = [columns[name] for name in _MOMENT_COLUMNS if np.shape(columns.get(name, ()))[:1] == (len(atoms),)]
    moments = next((np.array(values, float) for values in given if np.any(values)), None)
    if moments is not None and moments.ndim == 1:
        moments = np.outer(moments, [0.0, 0.0, 1.0])
    if moments is not None and moments.shape[1] != 3:
        raise InputError("the column of moments must hold one number or three for each atom")
    elements = tuple(atoms.get_chemical_symbols())
    return Material(np.array(atoms.cell), atoms.positions, elements, elements, moments, tuple(atoms.pbc.tolist()))
