"""Choosing and checking pseudopotentials, and installing the ones that come with the package."""

import warnings
from collections.abc import Mapping
from pathlib import Path

from aiida import orm
from aiida_pseudo.data.pseudo import UpfData
from aiida_pseudo.groups.family import CutoffsPseudoPotentialFamily, PseudoPotentialFamily

from aiida_magnon.errors import InputError, UnsupportedError
from aiida_magnon.formats.functionals import lda_flavour
from aiida_magnon.formats.upf import read_header

DOJO_FAMILY = "PseudoDojo/0.4/LDA/SR/standard/upf"
EXAMPLE_FAMILY = "MagnonExamples/2/LDA/SR"
EXAMPLE_FAMILY_RELATIVISTIC = "MagnonExamples/2/LDA/FR"

_FOLDER = Path(__file__).parents[1] / "pseudos"
_CUTOFFS = {"Co": 50, "Cr": 50, "Fe": 50, "H": 30, "I": 30, "Mn": 50, "Ni": 50, "O": 50}  # ecutwfc, Ry
_FOR_EXAMPLES = "valence-only, not validated for transferability, for examples and tests"
# The ending of each family's file names, and the exceptions. A label keeps its files in every release.
_EXAMPLES = {
    EXAMPLE_FAMILY: ("pz-tm", {"I": "pz-spd-tm"}),
    EXAMPLE_FAMILY_RELATIVISTIC: ("rel-pz-tm", {"H": "pz-tm", "I": "rel-pz-spd-tm"}),
    "MagnonExamples/1/LDA/SR": ("pz-tm", {}),
    "MagnonExamples/1/LDA/FR": ("rel-pz-tm", {"H": "pz-tm"}),
}


def install_example_families() -> list[orm.Group]:
    """Install the package's families, with cutoffs, unless they are there. Returns the two current ones."""
    for label, (ending, exceptions) in _EXAMPLES.items():
        family = _load_family(label)
        if family is None:
            family = CutoffsPseudoPotentialFamily(label, description=f"Norm-conserving LDA; {_FOR_EXAMPLES}").store()
        if not family.get_cutoff_stringencies():  # set last, so an interrupted installation is completed
            for element in _CUTOFFS.keys() - set(family.elements):
                path = _FOLDER / f"{element}.{exceptions.get(element, ending)}.UPF"
                with path.open("rb") as handle:
                    family.add_nodes([UpfData.get_or_create(handle, filename=path.name).store()])
            cutoffs = {name: {"cutoff_wfc": 1.0 * ry, "cutoff_rho": 4.0 * ry} for name, ry in _CUTOFFS.items()}
            family.set_cutoffs(cutoffs, "normal", unit="Ry")
    return [orm.load_group(label=label) for label in (EXAMPLE_FAMILY, EXAMPLE_FAMILY_RELATIVISTIC)]


def _load_family(label: str) -> PseudoPotentialFamily | None:
    return orm.QueryBuilder().append(PseudoPotentialFamily, filters={"label": label}).first(flat=True)


def choose_family(label: str | None, structure: orm.StructureData, spin_orbit: bool) -> PseudoPotentialFamily:
    """The family `label`; by default PseudoDojo's LDA if it is installed and will do, else the package's own."""
    default = label is None
    if label is None:
        label = DOJO_FAMILY
        if spin_orbit or _load_family(label) is None:
            label = EXAMPLE_FAMILY_RELATIVISTIC if spin_orbit else EXAMPLE_FAMILY
    example = label in _EXAMPLES
    if example:
        install_example_families()
    family = _load_family(label)
    if family is None:
        raise InputError(f"the pseudopotential family {label!r} is not installed; see `aiida-pseudo list`")
    remedy = (
        "install a fully relativistic, norm-conserving LDA family and give it as `pseudo_family`"
        if spin_orbit
        else "install PseudoDojo's with `aiida-pseudo install pseudo-dojo -x LDA -f upf`"
    )
    if missing := sorted(structure.get_symbols_set() - set(family.elements)):
        remedy = remedy if example else "give another `pseudo_family`"
        raise InputError(f"the family {label} has no pseudopotential for {', '.join(missing)}; {remedy}")
    if default and example:
        warnings.warn(f"using the pseudopotentials {label} ({_FOR_EXAMPLES}); for research, {remedy}", stacklevel=4)
    if example and "I" in structure.get_symbols_set() and "I" not in _EXAMPLES[label][1]:
        remedy = f"use {label.replace('/1/', '/2/')}"
        warnings.warn(f"the iodine of {label} lacks a d channel, which halves CrI₃'s exchange; {remedy}", stacklevel=4)
    return family


def check_pseudos(pseudos: Mapping[str, orm.Data], spin_orbit: bool, check_functional: bool = True) -> None:
    """Refuse what the engine would refuse, and spin-orbit coupling that no file provides."""
    headers, flavours = [], set()
    for pseudo in pseudos.values():
        if not isinstance(pseudo, UpfData | orm.UpfData):
            raise InputError(f"{pseudo.filename} is not a UPF file, which pw.x needs; choose a family in that format")
        header = read_header(pseudo.base.repository.get_object_content(pseudo.filename, "rb"), pseudo.filename)
        remedy = "choose a norm-conserving LDA family"
        if header.kind != "NC":
            kind = {"US": "ultrasoft", "PAW": "PAW"}.get(header.kind, "a bare Coulomb potential")
            raise InputError(f"{pseudo.filename} is {kind}; {remedy}")
        if check_functional:
            try:
                flavours.add(lda_flavour(header.functional))
            except UnsupportedError as error:
                raise InputError(f"{pseudo.filename} is for the functional {header.functional}; {remedy}") from error
        headers.append(header)
    if len(flavours) > 1:
        raise InputError("the pseudopotentials mix the PZ and PW forms of LDA; take them from one family")
    if spin_orbit and not any(header.spin_orbit for header in headers):
        raise InputError("no pseudopotential is fully relativistic; spin-orbit coupling needs such a family")
