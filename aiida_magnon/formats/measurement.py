"""Measured intensities or magnon energies in text files: CSV, and what Mantid, MSlice and Horace export."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_magnon.errors import FileError, InputError

_NAMES = {
    "h": "h qh",
    "k": "k qk",
    "l": "l ql",
    "|Q|": "q modq qmod absq momentumtransfer",
    "energy": "e en energy deltae energytransfer omega ω hw ħω hbaromega",
    "intensity": "i int intensity signal s sqw sqe counts cnts",
    "error": "err error errors sigma σ di ds dintensity ierr uncertainty esd intensityerror signalerror",
    "energy_error": "de eerr denergy energyerror energyerr sigmae",
    "x": "x x1 distance distancealongthepath",
    "y": "y x2",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_MEV = {"mev": 1.0, "ev": 1e3, "uev": 1e-3, "μev": 1e-3, "thz": 4.135667696, "cm1": 0.1239841984, "1cm": 0.1239841984}
_COMMENT = re.compile(r"\s*(?:[#%!]+|//)\s*")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?", re.IGNORECASE)
_EMPTY = re.compile(r"|-+|[-+]?(?:nan|inf)(?:\(ind\))?|#?n/?a|null|none", re.IGNORECASE)
_WORDS = re.compile(r"\((?:[^()]|\([^()]*\))*\)|\"[^\"]*\"|\S+")
_MASKED = 1e29  # Horace and the old MSlice write ±10³⁰ in empty bins


@dataclass(frozen=True, eq=False)
class Measurement:
    """Intensities; or, if `intensity` is None, the energies of magnons."""

    coordinates: dict[str, np.ndarray]  # 'h', 'k', 'l', '|Q|', 'energy' (meV), or an axis such as 'x' or '[H,H,0]'
    intensity: np.ndarray | None
    error: np.ndarray | None  # of the intensity, or else of the energy
    name: str = ""


def read_measurement(path: str | Path, columns: Sequence[str] | str | None = None) -> Measurement:
    """`columns` names them, such as 'h k l energy error', if the file does not; '-' skips one."""
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror or error}; check the path") from error
    return parse_measurement(content, Path(path).name, columns)


def parse_measurement(content: bytes, name: str, columns: Sequence[str] | str | None = None) -> Measurement:
    text = unicodedata.normalize("NFKC", _decoded(content, name))
    lines = text.translate({0x2212: "-", 0x2013: "-", 0x1A: None}).splitlines()
    names, start = _header(lines)
    body = [(number, line) for number, line in enumerate(lines[start:], start + 1) if _has_cells(line)]
    body = [(number, line) for number, line in body if not start or line.strip() != lines[start - 1].strip()]
    separator = _separator([line for _, line in body])
    rows = [(number, _cells(line, separator)) for number, line in body]
    numeric = [place for place, (_, cells) in enumerate(rows) if _is_data(cells, separator, bool(names))]
    if not numeric:
        raise FileError(f"{name} holds no rows of numbers; give a text table, such as CSV or an export of Mantid")
    if columns is not None:
        names = _WORDS.findall(re.sub(r",(?![^\[]*\])", " ", columns)) if isinstance(columns, str) else list(columns)
        if unknown := [each for each in names if each != "-" and _role(each) is None]:
            raise InputError(f"{unknown[0]!r} is no name of a column; use {', '.join(_NAMES)}, or - to skip one")
    elif not names:  # as Horace writes: the axes, then the signal and its error
        width = max(len(rows[place][1]) for place in numeric)
        names = ["x", "y", "z", "t"][: max(width - 2, 1)] + ["intensity", "error"][: width - 1]
        if width > 4:
            raise FileError(f"{name} does not name its {width} columns; add a line of names, or give the columns")
    counted = {i for at in numeric for i, cell in enumerate(rows[at][1]) if _NUMBER.fullmatch(cell.replace(",", "."))}
    roles = _roles(names, counted, name)
    blocks = [_role(each) for each in names][:3] == ["x", "y", "energy"]  # Mantid's X, Y, E
    first = numeric[0] - (blocks and numeric[0] > 0)
    return _measurement(_table(rows[first : numeric[-1] + 1], roles, blocks, separator, name), names, roles, name)


def _decoded(content: bytes, name: str) -> str:
    if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return content.decode("utf-32" if content[2:4] == b"\0\0" else "utf-16", "replace")
    if b"\0" in content or content.startswith((b"PK\3\4", b"\x89HDF")):
        raise FileError(f"{name} is not text; export it as CSV, with Mantid's SaveAscii, or with Horace's save_xye")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _has_cells(line: str) -> bool:
    return bool(line.strip(" \t,;|\"'")) and not _COMMENT.match(line) and not line.lower().startswith("sep=")


def _split_name(name: str) -> tuple[str, str]:
    """The name and its unit, in lower case and without punctuation."""
    name = name.strip().strip("\"'")
    name = name[1:-1] if name.startswith("(") and name.endswith(")") else name
    found = re.fullmatch(r"(.+?)(?:\s*[(\[](.*)[)\]]|[\s_/]+(?:in\s+)?([mµμu]?ev|thz|rlu|inva))", name, re.IGNORECASE)
    parts = (found[1], found[2] or found[3] or "") if found else (name, "")
    return tuple(re.sub(r"[\W_]", "", part.casefold()) for part in parts)  # type: ignore[return-value]


def _role(name: str) -> str | None:
    if direction := re.match(r"[\"'(\s]*(\[[^\]]*,[^\]]*,[^\]]*\])", name):
        return direction[1].replace(" ", "").upper()
    return _ROLES.get(_split_name(name)[0])


def _header(lines: Sequence[str]) -> tuple[list[str], int]:
    """The names in the last line before the numbers that has two we know, and how many lines lead up to it."""
    names, start = list[str](), 0
    for number, line in enumerate(lines, 1):
        text = _COMMENT.sub("", line, count=1) if _COMMENT.match(line) else line
        text = re.sub(r"\s*Distribution=\w+", "", text)
        words = list[str]()
        for word in _WORDS.findall(text):
            if words and word[0] in "([" and "," not in word and not words[-1].startswith("("):
                words[-1] += word  # a unit
            else:
                words.append(word)
        splits = [re.split(rf"{mark}(?![^\[(]*[\])])", text) for mark in (";", "\t", ",", r"\s\|\s")]
        best = max([*splits, words], key=lambda cells: sum(_role(cell) is not None for cell in cells))
        known = sum(_role(cell) is not None for cell in best)
        if known >= 2 and 2 * known >= sum(bool(cell.strip()) for cell in best) - 2:
            names, start = best, number
        elif names and _has_cells(line) and len(_NUMBER.findall(line)) >= 2:
            break
    while names and not names[-1].strip():
        names.pop()
    return names, start


def _separator(lines: Sequence[str]) -> str | None:
    """None for blanks. Commas are decimal marks where something else parts the cells."""
    for mark in ";\t|":
        if 3 * sum(mark in line.strip() for line in lines) > len(lines) and not (
            mark == "\t" and any(re.search(r"\d +[-+.\d]|,\s", line) for line in lines[len(lines) // 2 :][:1])
        ):
            return mark
    blanks = sum(bool(re.search(r"[\w.] +[-+.\w]", line)) and ", " not in line and " ," not in line for line in lines)
    words = sum(bool(re.search(r",\"?[A-Za-z]{2}", line)) for line in lines)
    return "," if 3 * sum("," in line for line in lines) > len(lines) and 2 * (blanks - words) <= len(lines) else None


def _cells(line: str, separator: str | None) -> list[str]:
    line = re.sub(r"\s[#%!].*", "", line)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if separator else line.split()
    except csv.Error:
        cells = [line]
    return [cell.strip().strip("\"'") for cell in cells]


def _value(cell: str, separator: str | None) -> float | None:
    """NaN for an empty cell, None for one that is no number."""
    cell = cell if separator == "," else cell.replace(",", ".")
    if _NUMBER.fullmatch(cell):
        return float(cell.lower().replace("d", "e"))
    return np.nan if _EMPTY.fullmatch(cell) else None


def _is_data(cells: Sequence[str], separator: str | None, named: bool) -> bool:
    values = [_value(cell, separator) for cell in cells if cell]
    return sum(value is not None for value in values) >= 2 and (named or None not in values)


def _roles(names: Sequence[str], counted: set[int], name: str) -> list[str | None]:
    """`counted` are the places of the columns that hold numbers."""
    roles = [_role(each) for each in names]
    if roles[:3] == ["x", "y", "energy"]:
        return ["x", "intensity", "error", *[None] * (len(roles) - 3)]
    if "intensity" not in roles and "energy" not in roles and "y" in roles:
        roles[roles.index("y")] = "intensity"
    if twice := {role for role in roles if role and roles.count(role) > 1}:
        raise FileError(f"{name} has several columns for {twice.pop()}; give the columns, with - for those to skip")
    if "intensity" not in roles and "energy" not in roles:
        raise FileError(f"{name} has no column of intensities or energies among {', '.join(names)}; give the columns")
    unknown = [each.strip() for i, each in enumerate(names) if i in counted and not roles[i] and each.strip() != "-"]
    if unknown and "intensity" not in roles:
        raise FileError(f"cannot tell whether the column {unknown[0]!r} of {name} holds intensities; give the columns")
    return roles


def _table(
    rows: Sequence[tuple[int, list[str]]], roles: list[str | None], blocks: bool, separator: str | None, name: str
) -> dict[str, np.ndarray]:
    """Mantid starts each spectrum with a line that holds its number, or its place on the other axis."""
    table, places, starts = [], [], [np.nan]
    for number, cells in rows:
        while len(cells) > len(roles) and not cells[-1]:
            cells = cells[:-1]
        if blocks and len(cells) < 3 and (start := _value(cells[-1], separator)) is not None:
            starts.append(start)
            continue
        if len(cells) > len(roles) or (len(cells) < len(roles) and (not separator or any(roles[len(cells) :]))):
            raise FileError(
                f"line {number} of {name} has {len(cells)} cells, where {len(roles)} columns are expected; "
                "mend that line, or give the columns"
            )
        values = [_value(cell, separator) for cell, role in zip(cells, roles, strict=False) if role]
        if None in values:
            cell = [cell for cell, role in zip(cells, roles, strict=False) if role][values.index(None)]
            raise FileError(
                f"line {number} of {name} has {cell!r} where a number is expected; mend or delete that line"
            )
        table.append(values)
        places.append(starts[-1])
    columns = dict(zip(filter(None, roles), np.array(table, float).T, strict=True))
    if len(starts) > 2:
        if (np.diff(starts[1:]) == 1).all() and starts[1] % 1 == 0:
            raise FileError(
                f"{name} numbers its spectra, but does not say at which Q they lie; "
                "save it with WriteSpectrumAxisValue, or one spectrum at a time"
            )
        columns["energy"], columns["x"] = columns["x"], np.array(places)
    return columns


def _measurement(
    table: dict[str, np.ndarray], names: Sequence[str], roles: Sequence[str | None], name: str
) -> Measurement:
    units = {role: _split_name(each)[1] for role, each in zip(roles, names, strict=True)}
    error_role = "error" if "intensity" in table or "energy_error" not in table else "energy_error"
    for role in ("energy", *[error_role] * ("intensity" not in table)):
        unit = units.get(role) or units.get("energy") or "mev"
        if role in table and unit not in _MEV:
            raise FileError(f"{name} gives energies in {unit!r}; convert them to meV, eV, THz or cm⁻¹")
        if role in table:
            table[role] = table[role] * _MEV[unit]
    if "|Q|" in table and "nm" in units["|Q|"]:
        table["|Q|"] = table["|Q|"] / 10
    intensity, error = table.pop("intensity", None), table.pop(error_role, None)
    coordinates = {role: values for role, values in table.items() if "error" not in role}
    error = error if error is not None and (error > 0).any() else None
    given = [each for each in (*coordinates.values(), intensity, error) if each is not None]
    kept = (np.abs(given) < _MASKED).all(axis=0) & (True if error is None else error > 0)
    if not kept.any():
        raise FileError(f"every row of {name} is empty or masked; check the export")
    intensity, error = (None if each is None else each[kept] for each in (intensity, error))
    return Measurement({role: values[kept] for role, values in coordinates.items()}, intensity, error, name)
