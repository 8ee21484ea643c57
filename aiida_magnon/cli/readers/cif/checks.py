"""Comparing the atoms that symmetry has made with what the CIF itself says of them."""

import re
from collections import Counter

from ase.data import chemical_symbols

from aiida_magnon.cli.readers.cif.items import Items, number
from aiida_magnon.cli.readers.cif.sites import Site
from aiida_magnon.errors import InputError

_REMEDY = "check the space group, its setting and the list of atoms"
_PART = re.compile(r"([A-Z][a-z]?)(\d+\.?\d*|\.\d+)?")


def check_formula(items: Items, atoms: list[Site], notes: list[str]) -> None:
    if not (formula := items.text("_chemical_formula_sum")):
        return
    if not (stated := _amounts(formula)):
        notes.append(f"the formula {formula[:40]!r} cannot be read, so the atoms were not checked against it")
        return
    found = Counter(atom.element for atom in atoms)
    shown = " ".join(f"{element}{count}" for element, count in found.items())
    units = len(atoms) / sum(stated.values())
    if found.keys() != stated.keys() or any(abs(found[name] / units / stated[name] - 1) > 0.02 for name in found):
        raise InputError(f"its atoms are {shown}, which does not match its formula {formula}; {_REMEDY}")
    if (z := items.text("_cell_formula_units_z")) and abs(number(z, "_cell_formula_units_Z") / units - 1) > 0.02:
        raise InputError(f"its atoms are {shown}, not _cell_formula_units_Z = {z} times {formula}; {_REMEDY}")


def _amounts(formula: str) -> dict[str, float]:
    """Empty unless it is a plain sum like 'Fe2 O3'."""
    if formula.isupper() and " " in formula.strip():
        formula = formula.title()
    if len(formula) > 200 or _PART.sub("", formula).strip():
        return {}
    amounts: dict[str, float] = {}
    for symbol, amount in _PART.findall(formula):
        element = "H" if symbol == "D" else symbol
        if element not in chemical_symbols[1:]:
            return {}
        amounts[element] = amounts.get(element, 0) + float(amount or 1)
    return {element: amount for element, amount in amounts.items() if amount}


def check_multiplicities(multiplicities: dict[Site, int], operations: int, listed: bool) -> None:
    """Where the operations are `listed`, a Wyckoff symbol may be that of a parent group, and does not count."""
    if listed and all(site.multiplicity == operations / count for site, count in multiplicities.items()):
        return  # older refinement programs write the order of the site's symmetry under this tag
    for site, count in multiplicities.items():
        wyckoff = None if listed else re.fullmatch(r"(\d{1,3}) ?[a-zA-Z]", site.wyckoff)
        stated = site.multiplicity or (int(wyckoff[1]) if wyckoff else count)
        if stated != count:
            raise InputError(
                f"symmetry makes {count} atoms of {site.label}, but its multiplicity is {stated:g}; {_REMEDY}"
            )
