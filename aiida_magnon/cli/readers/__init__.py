"""The files that `launch` starts from: CIF, magnetic CIF, POSCAR, extended XYZ and pw.x inputs."""

import re
import warnings
from pathlib import Path

from aiida_magnon.cli.readers.material import Material
from aiida_magnon.errors import InputError, MagnonError
from aiida_magnon.formats import limits
from aiida_magnon.formats.namelist.syntax import decode

_NAMES = {"cif": "a CIF", "poscar": "a POSCAR", "xyz": "extended XYZ", "pw": "a pw.x input"}
_DASH = "[\u2010-\u2015\u2212\ufe63\uff0d\xad]"
_FORMATS = "give a CIF, a magnetic CIF, a POSCAR, extended XYZ or a pw.x input"


def read_material(path: Path, needs_mesh: bool = True) -> tuple[Material, str]:
    """The crystal in a file, and the file's format, which is told from its content.

    Unless it `needs_mesh`, a pw.x input may have any k-points.
    """
    from aiida_magnon.cli.readers import cif, pw, tables

    data = limits.STRUCTURE_FILE.read(path)
    try:
        text = decode(data)
    except InputError:
        raise InputError(f"{path} is not a text file; {_FORMATS}") from None
    limits.LINES.check(text.count("\n"), str(path), "check that it is the right file")
    text = _clean(text)
    kind = _format_of(text)
    if kind == "cif":  # in 1/2-x too
        text = re.sub(_DASH, "-", text)
    if kind is None:
        raise InputError(f"{path} is empty or in no known format; {_FORMATS}")
    readers = {"cif": cif.read_cif, "poscar": tables.read_poscar, "xyz": tables.read_xyz}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            material = pw.read_pw(text, path.parent, needs_mesh) if kind == "pw" else readers[kind](text)
            material.check()
    except MagnonError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # ASE and spglib raise all kinds on a damaged file
        reason = " ".join(str(error).split())[:150] or "it ends too soon"
        raise InputError(f"{path} cannot be read as {_NAMES[kind]} ({reason}); check that it is complete") from error
    return material, kind


def _clean(text: str) -> str:
    """Undo what editors and web pages do to plain text."""
    text = re.sub("[\ufeff\u200b\x1a]", "", text)
    text = re.sub("[\udc96\udc97]", "\N{EN DASH}", text)  # as Windows-1252 has them
    text = re.sub(f"\u2212|{_DASH}(?=[0-9.(])(?<![a-cf-zA-CF-Z_].)", "-", text)
    text = re.sub("[\ud800-\udfff]", "\N{REPLACEMENT CHARACTER}", text)
    return "".join(line.rstrip() + "\n" for line in re.sub(r"[^\S\n ]", " ", text).rstrip().split("\n"))


def _format_of(text: str) -> str | None:
    if re.search(r"^ *+[&$] *+system\b", text, re.IGNORECASE | re.MULTILINE):
        return "pw"
    if re.search(r"^ *+_(cell[_.]length|atom_site)", text, re.IGNORECASE | re.MULTILINE):
        return "cif"
    from aiida_magnon.cli.readers.tables import HEAD, POSCAR_START

    if POSCAR_START.search(text, 0, HEAD):
        return "poscar"
    return "xyz" if re.match(r"\s*\d+\n", text) else None
