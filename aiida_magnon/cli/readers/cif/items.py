"""The items of a CIF that describe the crystal, read by gemmi."""

import math
import re
from collections.abc import Iterator
from typing import Any

from aiida_magnon.errors import InputError
from aiida_magnon.formats import limits

_WANTED = re.compile(
    r"_(cell|atom_site(?![_.]aniso)|symmetry|(magnetic_|parent_)?space_group|parent_prop|chemical_formula[_.]sum)"
)
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?)(?:/([1-9]\d{0,8}))?(?:\([\d.]*\))?", re.IGNORECASE)
_ASCII = str.maketrans("‘’“”", "''\"\"")


class Items:
    """One data block. Tags are in lower case, with _ for the dot of the newer dictionaries; None is ? or a dot."""

    def __init__(self) -> None:
        self.columns: dict[str, list[str | None]] = {}

    def add(self, tag: str, values: list[str | None]) -> None:
        if self.columns.setdefault(tag.lower().replace(".", "_"), values) != values:
            raise InputError(f"{tag} appears twice, with different values; remove one")

    def has(self, prefix: str) -> bool:
        return any(tag.startswith(prefix) and any(values) for tag, values in self.columns.items())

    def column(self, *tags: str) -> list[str | None]:
        """The first of `tags` that has a value; empty if none has."""
        return next((self.columns[tag] for tag in tags if any(self.columns.get(tag, ()))), [])

    def beside(self, leader: list[str | None], *tags: str) -> list[str | None]:
        """A column of the same loop as `leader`; all None if there is none."""
        values = self.column(*tags) or [None] * len(leader)
        if len(values) != len(leader):
            raise InputError(
                f"{tags[0]} has {len(values)} values, not {len(leader)}; put it in the loop that it belongs to"
            )
        return values

    def text(self, *tags: str) -> str:
        return next(iter(self.column(*tags)), None) or ""


def number(word: str | None, tag: str) -> float:
    """Without its uncertainty: 0.267(2) is 0.267."""
    match = _NUMBER.fullmatch((word or "")[:100])
    value = float(match[1].lower().replace("d", "e")) / int(match[2] or 1) if match else math.nan
    if not math.isfinite(value):
        raise InputError(f"{tag} is {repr(word[:40]) if word else 'missing'}; give a number like 0.25")
    return value


def read_items(text: str) -> Items:
    """The one block that has atoms."""
    from gemmi import cif

    tidy = "\n".join(_tidy(text))
    try:
        document = cif.read_string(tidy, check_level=0)
    except (ValueError, RuntimeError) as error:
        reason = re.sub(r"^\w+:(\d+)\S*( in \S+)?", r"line \1:", str(error))
        raise InputError(f"it cannot be read as a CIF ({reason[:150]}); check that it is complete") from None
    found = []
    for block in document:
        items = Items()
        for item in block:
            pair: Any = item.pair
            if pair is None and item.loop is None:
                continue
            tags, values = (item.loop.tags, item.loop.values) if item.loop else ([pair[0]], [pair[1]])
            for place, tag in enumerate(tags):
                items.add(tag, [cif.as_string(value).strip() or None for value in values[place :: len(tags)]])
        if items.has("_atom_site_fract"):
            found.append(items)
    if len(found) > 1:
        raise InputError(f"it holds {len(found)} structures; put the one you want in a file of its own")
    if not found:
        raise InputError("it holds no atoms; give _atom_site_fract_x, _y and _z")
    return found[0]


def _tidy(text: str) -> list[str]:
    """The lines, with all that we do not read left blank, since citations and remarks often break the syntax."""
    lines = text.translate(_ASCII).encode("ascii", "replace").decode().split("\n")
    tidy = [""] * len(lines)
    words = 0
    for statement in _statements(lines):
        first = lines[statement[0]].strip()
        tags = (lines[place].strip().lower().removeprefix("loop_").lstrip() for place in statement)
        if first.lower().startswith("data_"):
            tidy[statement[0]] = f"data_{statement[0]}"
        elif any(map(_WANTED.match, tags)):
            for place in statement:
                tidy[place] = _quoted(lines[place], in_loop=first.lower().startswith("loop_"))
                words += tidy[place].count(" ") + 1 - tidy[place].count("  ")
                limits.INPUT_VALUES.check(words, "the CIF", "check that it is the right file")
    start = next((place for place, line in enumerate(tidy) if line), 0)
    if not tidy[start].startswith("data_"):
        tidy[start] = f"data_first {tidy[start]}"
    return tidy


def _statements(lines: list[str]) -> Iterator[list[int]]:
    """The places of the lines of each block heading, item and loop."""
    statement: list[int] = []
    in_text = in_heading = False
    for place, line in enumerate(lines):
        word = line.lstrip()[:7].lower()
        if line.startswith(";"):
            in_text, in_heading = not in_text, False
        elif not in_text:
            if not word or word.startswith("#"):
                continue
            if word.startswith(("data_", "loop_", "save_", "global_")) or (word.startswith("_") and not in_heading):
                yield from [statement] * bool(statement)
                statement = []
            in_heading = word.startswith("loop_") or (in_heading and word.startswith("_"))
        statement.append(place)
    yield from [statement] * bool(statement)


def _quoted(line: str, in_loop: bool) -> str:
    """Put into one piece what is one value: a list in square brackets, x, y, z, or a name with blanks."""
    line = re.sub(r"(?<!\S)\[([^][']*)\](?!\S)", r"'\1'", line)
    if in_loop:
        return line.replace(", ", ",")
    tag, _, value = line.partition(" #")[0].strip().partition(" ")
    bare = tag.startswith("_") and " " in value.strip() and not re.search("['\"]| _", value)
    return f"{tag} '{value.strip()}'" if bare else line
