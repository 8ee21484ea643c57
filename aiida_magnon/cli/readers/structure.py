"""From a crystal as it was read to the nodes that the builder takes."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from aiida import orm
from aiida_quantumespresso.common.hubbard import Hubbard as Parameters

from aiida_magnon.cli.installation import load_pseudo
from aiida_magnon.cli.readers.material import Hubbard, Material, PwSettings
from aiida_magnon.data.filecell import set_file_cell
from aiida_magnon.errors import InputError
from aiida_magnon.workchains.hubbard import with_terms
from aiida_magnon.workchains.moments import assign_moments
from aiida_magnon.workchains.pseudos import choose_family


def structure_of(material: Material) -> orm.StructureData:
    """With one kind for each moment, the Hubbard parameters of a pw.x input, and the cell of the file."""
    structure = _plain_structure(material)
    if material.moments is not None:
        structure, _ = assign_moments(structure, material.moments.tolist())
    if material.pw is not None and material.pw.hubbard is not None:
        structure = _with_hubbard(structure, material.pw.hubbard)
    set_file_cell(structure, material.file_cell)
    return structure


def _plain_structure(material: Material) -> orm.StructureData:
    """The species of a pw.x input stay apart. Other files get one kind for each element."""
    structure = orm.StructureData(cell=material.cell.tolist(), pbc=material.pbc)
    species = list(dict.fromkeys(material.labels))
    plain = all(re.fullmatch(r"[A-Za-z0-9]{1,3}", label) for label in species)  # all that pw.x 6 reads
    for element, label, position in zip(material.elements, material.labels, material.positions, strict=True):
        name = element
        if material.pw is not None:
            name = label if plain else element + np.base_repr(species.index(label) + 1, 36)
        structure.append_atom(name=name, symbols=element, position=position.tolist())
    return structure


def _with_hubbard(structure: orm.StructureData, hubbard: Hubbard) -> orm.StructureData:
    rows: Any = [(*term, "U" if term.on_site else "V") for term in hubbard.terms]
    return with_terms(structure, Parameters.from_list(rows, hubbard.projectors))


def pseudos_of(material: Material, pw: PwSettings, family: str | None, spin_orbit: bool) -> dict[str, Any]:
    """By species label: from the family if there is one, else the files that the input names."""
    elements = dict(zip(material.labels, material.elements, strict=True))
    if family is not None:
        group = choose_family(family, _plain_structure(material), spin_orbit)
        return {label: group.get_pseudo(element) for label, element in elements.items()}
    nodes: dict[Path, Any] = {}
    for label, element in elements.items():
        path = pw.pseudos[label]
        if not path.is_file():
            raise InputError(f"there is no pseudopotential {path}; correct pseudo_dir, or give --pseudo-family")
        if path not in nodes:
            nodes[path] = load_pseudo(path)
        if nodes[path].element != element:
            raise InputError(f"{path.name} is for {nodes[path].element}, not for {label}; correct ATOMIC_SPECIES")
    return {label: nodes[pw.pseudos[label]] for label in elements}


def moments_of(material: Material, pw: PwSettings, pseudos: dict[str, Any]) -> np.ndarray | None:
    """(atoms, 3) μB. `starting_magnetization` is a fraction of the valence; since pw.x 7.3, above 1 it is in μB."""
    valences = np.array([pseudos[label].z_valence for label in material.labels])
    sizes = np.linalg.norm(pw.polarisations, axis=1)
    if sizes.any():
        return pw.polarisations * (1 if sizes.max() > 1 + 1e-9 else valences[:, None])
    total = pw.parameters["SYSTEM"].get("tot_magnetization", 0)
    if type(total) in (int, float) and total > 0:  # it is enough for pw.x
        return np.outer(valences * total / valences.sum(), [0.0, 0.0, 1.0])
    return None


def pw_inputs(
    material: Material,
    structure: orm.StructureData,
    pseudos: dict[str, Any],
    ecutwfc: float | None,
    insulator: bool,
) -> dict[str, Any]:
    """What a pw.x input adds to the inputs of `PwBaseWorkChain`, less what `ecutwfc` and `insulator` replace."""
    pw = material.pw
    assert pw is not None
    labels = {site.kind_name: label for site, label in zip(structure.sites, material.labels, strict=True)}
    replaced = ("occupations", "smearing", "degauss") * insulator
    system = {name: value for name, value in pw.parameters["SYSTEM"].items() if name not in replaced}
    if ecutwfc and type(system.get("ecutrho")) in (int, float):
        system["ecutrho"] *= ecutwfc / system["ecutwfc"]
    for name, rows in pw.by_species.items():
        by_kind = [
            [kind if item == label else item for item in row]
            for row in rows
            for kind, label in labels.items()
            if label in row
        ]
        system |= {name: by_kind} if by_kind else {}
    by_kinds = {kind: pseudos[label] for kind, label in labels.items()}
    inputs = {"pw": {"parameters": pw.parameters | {"SYSTEM": system}, "pseudos": by_kinds}}
    return inputs if pw.kpoints is None else inputs | {"kpoints": list(pw.kpoints)}
