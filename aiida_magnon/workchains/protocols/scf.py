"""The inputs of pw.x for a ground state that the engine accepts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from aiida import orm
from aiida_quantumespresso.common.types import ElectronicType
from aiida_quantumespresso.workflows.protocols.utils import get_magnetization

from aiida_magnon.errors import InputError
from aiida_magnon.workchains.hubbard import assign_u, check_hubbard, has_spinors, site_us, spell_hubbard
from aiida_magnon.workchains.moments import assign_moments, spin_variables
from aiida_magnon.workchains.protocols.inputs import job_inputs, load_code, mesh_node
from aiida_magnon.workchains.protocols.monolayer import isolate_monolayer
from aiida_magnon.workchains.pseudos import choose_family, set_cutoffs
from aiida_magnon.workchains.upf import check_pseudos, check_shell


def scf_inputs(
    inputs: dict[str, Any],
    code: orm.AbstractCode | str | None,
    structure: orm.StructureData | None,
    family_label: str | None,
    initial_moments: Mapping[str, Any] | Sequence | None,
    spin_orbit: bool,
    electronic_type: ElectronicType | str,
    options: Mapping[str, Any] | None,
    hubbard: Mapping[str, float] | None,
    hubbard_projectors: str | None,
) -> tuple[orm.StructureData, dict[str, Any]]:
    """The structure, with its kinds split as the moments need, and the inputs of `PwBaseWorkChain`."""
    if code is None or not isinstance(structure, orm.StructureData):
        raise InputError("give `pw_code` and a StructureData as `structure`, or an existing `ground_state`")
    if structure.is_alloy or structure.has_vacancies:
        raise InputError("the structure has partly occupied sites; give an ordered cell")
    electronic_type = str(getattr(electronic_type, "value", electronic_type)).lower()
    if electronic_type not in ("metal", "insulator"):
        raise InputError(f"`electronic_type` is {electronic_type!r}; give 'metal' or 'insulator'")
    scf, meta = inputs["scf"], inputs["meta_parameters"]
    pw = scf["pw"] = job_inputs(scf["pw"], load_code(code), options)
    system = pw["parameters"]["SYSTEM"] = {name.lower(): value for name, value in pw["parameters"]["SYSTEM"].items()}
    spin_orbit = system.get("lspinorb", spin_orbit)

    check_hubbard(structure)
    moments = None
    if initial_moments is not None:
        structure, moments = assign_moments(structure, initial_moments)
    structure = assign_u(structure, hubbard, hubbard_projectors)
    if "pseudos" not in pw:
        stringency = meta["cutoff_stringency"]
        family = choose_family(family_label, structure, spin_orbit, stringent=stringency == "high")
        pw["pseudos"] = family.get_pseudos(structure=structure)
        check_pseudos(pw["pseudos"], system | {"lspinorb": spin_orbit})
        set_cutoffs(system, family, structure, stringency)
    if "ecutwfc" not in system:
        raise InputError("these pseudopotentials recommend no cutoff; override scf.pw.parameters.SYSTEM.ecutwfc")
    if missing := sorted(set(structure.get_kind_names()) - set(pw["pseudos"])):
        raise InputError(f"`scf.pw.pseudos` has nothing for the kind {missing[0]}; give one for each kind")
    kinds = structure.get_site_kindnames()
    for kind, shell in {(kinds[site], shell) for site, (shell, _) in site_us(structure).items()}:
        check_shell(pw["pseudos"][kind], shell)

    valences = {kind: pw["pseudos"][kind].z_valence for kind in structure.get_kind_names()}
    if moments is None:  # a ferromagnetic start
        guess = get_magnetization(structure, valences)["starting_magnetization"]
        moments = {kind: np.array([0, 0, min(fraction, 1) * valences[kind]]) for kind, fraction in guess.items()}
    implied = spin_variables(moments, valences, spinors=spin_orbit or has_spinors(system))
    if spin_orbit:
        implied["lspinorb"] = True
    if system.get("occupations", "fixed" if electronic_type == "insulator" else "smearing") == "smearing":
        implied |= {"occupations": "smearing", "smearing": "gaussian", "degauss": meta["degauss"]}
    else:
        implied["occupations"] = "fixed"
        if "nspin" in implied and system.get("occupations", "fixed") == "fixed" and "tot_magnetization" not in system:
            if initial_moments is None:
                raise InputError("an insulator's total moment is fixed by `initial_magnetic_moments`; give them")
            implied["tot_magnetization"] = _total_moment(structure, implied["starting_magnetization"], valences)
    system = pw["parameters"]["SYSTEM"] = implied | system
    isolate_monolayer(structure, system)
    structure = spell_hubbard(structure, system, pw["code"])
    pw["parameters"]["ELECTRONS"].setdefault("conv_thr", len(structure.sites) * meta["conv_thr_per_atom"])
    if "kpoints" in scf:
        scf["kpoints"] = mesh_node(scf["kpoints"], "scf.kpoints")
        del scf["kpoints_distance"], scf["kpoints_force_parity"]
    return structure, scf


def _total_moment(structure: orm.StructureData, fractions: Mapping[str, float], valences: Mapping[str, float]) -> int:
    """The moment nearest to the initial one that gives each spin a whole number of electrons."""
    electrons = sum(valences[site.kind_name] for site in structure.sites)
    moment = sum(valences[site.kind_name] * fractions[site.kind_name] for site in structure.sites)
    return round(2 * round((electrons + moment) / 2) - electrons)
