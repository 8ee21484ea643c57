"""The inputs of pw.x for a ground state that the engine accepts."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm
from aiida_quantumespresso.workflows.protocols.utils import get_magnetization

from aiida_magnon.costs.pw import EMPTY_BANDS, smeared_bands
from aiida_magnon.errors import InputError
from aiida_magnon.workchains.hubbard import (
    assign_u,
    check_hubbard,
    has_spinors,
    hubbard_shells,
    spell_hubbard,
    terms_of,
)
from aiida_magnon.workchains.moments import are_magnetons, assign_moments, share_of, spin_variables
from aiida_magnon.workchains.protocols.candidates import STATED, Candidate
from aiida_magnon.workchains.protocols.functional import choose_functional
from aiida_magnon.workchains.protocols.inputs import job_inputs, mesh_node
from aiida_magnon.workchains.protocols.monolayer import isolate_monolayer
from aiida_magnon.workchains.protocols.stated import Stated
from aiida_magnon.workchains.protocols.variables import drop_impossible_xdm, take_polarisations, understood
from aiida_magnon.workchains.pseudos import choose_family, set_cutoffs
from aiida_magnon.workchains.pwchecks import check_pw_can_run
from aiida_magnon.workchains.pwversion import Release
from aiida_magnon.workchains.upf import check_pseudos, check_shell, labelled

# pymatgen starts each non-magnetic atom at 0.6 μB. Such seeds give an antiferromagnet no net moment.
_LARGEST_SEED = 0.7  # μB
_SEED_SHARE = 1 / 3  # of the largest moment
_UNCOMPENSATED = 0.5  # μB


def scf_inputs(
    inputs: dict[str, Any], code: orm.AbstractCode, stated: Stated, candidate: Candidate
) -> tuple[orm.StructureData, dict[str, Any], Any]:
    """The structure, with its kinds split as the moments need; the inputs of `PwBaseWorkChain`; and the family, if any.

    Occupations are fixed only if the user has stated both an insulator and its moments, which give the total moment.
    """
    scf, meta = inputs["scf"], inputs["meta_parameters"]
    pw = scf["pw"] = job_inputs(scf["pw"], code, stated.options)
    pw["parameters"] = understood(pw["parameters"])
    system = pw["parameters"]["SYSTEM"]
    spin_orbit = system.get("lspinorb", stated.spin_orbit)

    structure = candidate.structure
    check_hubbard(structure)
    moments = None
    if candidate.moments is not None:
        structure, moments = assign_moments(structure, candidate.moments)
    us = stated.hubbard if isinstance(stated.hubbard, Mapping) else candidate.hubbard
    structure = assign_u(structure, us, stated.hubbard_projectors)
    family = None
    if "pseudos" in pw:
        pw["pseudos"] = _for_split_kinds(pw["pseudos"], candidate.structure, structure)
    else:
        stringency = meta["cutoff_stringency"]
        label = inputs["pseudo_family"] or stated.pseudo_family
        family = choose_family(label, structure, spin_orbit, stringent=stringency == "high")
        pw["pseudos"] = family.get_pseudos(structure=structure)
        check_pseudos(pw["pseudos"], system | {"lspinorb": spin_orbit})
        set_cutoffs(system, family, structure, stringency)
    if "ecutwfc" not in system:
        raise InputError("these pseudopotentials recommend no cutoff; override scf.pw.parameters.SYSTEM.ecutwfc")
    if missing := sorted(set(structure.get_kind_names()) - set(pw["pseudos"])):
        raise InputError(f"`scf.pw.pseudos` has nothing for the kind {missing[0]}; give one for each kind")

    valences = {kind: pw["pseudos"][kind].z_valence for kind in structure.get_kind_names()}
    if moments is None:  # a ferromagnetic start
        guess = get_magnetization(structure, valences)["starting_magnetization"]
        moments = {kind: np.array([0, 0, min(fraction, 1) * valences[kind]]) for kind, fraction in guess.items()}
    implied = spin_variables(moments, valences, spinors=spin_orbit or has_spinors(system))
    if "starting_magnetization" in system:  # it replaces all moments, and a single element only its own
        implied["starting_magnetization"] = dict.fromkeys(valences, 0.0)
    if given := take_polarisations(system, structure.get_kind_names()):
        in_magnetons = are_magnetons(given.values(), Release(pw["code"]))
        shares = {kind: share_of(size, valences[kind] if in_magnetons else 1) for kind, size in given.items()}
        implied["starting_magnetization"] |= shares
    if spin_orbit:
        implied["lspinorb"] = True
    start = _electrons_and_moments(structure, implied["starting_magnetization"], valences)
    is_fixed = stated.electronic_type == "insulator" and candidate.origin == STATED
    if system.get("occupations", "fixed" if is_fixed else "smearing") == "smearing":
        width = meta["degauss" if candidate.metal else "insulator_degauss"]
        implied |= {"occupations": "smearing", "smearing": "gaussian", "degauss": width}
        if "nspin" in implied and "tot_magnetization" not in system:
            implied |= _bands_for_majority(*start)
    else:
        implied["occupations"] = "fixed"
        if "nspin" in implied and system.get("occupations", "fixed") == "fixed" and "tot_magnetization" not in system:
            if candidate.moments is None or candidate.origin != STATED:
                raise InputError("an insulator's total moment is fixed by `initial_magnetic_moments`; give them")
            implied["tot_magnetization"] = _total_moment(*start)
    system = pw["parameters"]["SYSTEM"] = implied | system
    choose_functional(system, structure, pw["pseudos"], family is not None)
    drop_impossible_xdm(system, pw["pseudos"])
    structure = isolate_monolayer(structure, system)
    structure = _with_hubbard(structure, pw)
    variables = {name: value for namelist in pw["parameters"].values() for name, value in namelist.items()}
    check_pw_can_run(structure, pw["pseudos"], variables, pw["code"])
    pw["parameters"]["ELECTRONS"].setdefault("conv_thr", len(structure.sites) * meta["conv_thr_per_atom"])
    if "kpoints" in scf:
        scf["kpoints"] = mesh_node(scf["kpoints"], "scf.kpoints")
        del scf["kpoints_distance"], scf["kpoints_force_parity"]
    return structure, scf, family


def _for_split_kinds(pseudos: Any, given: orm.StructureData, split: orm.StructureData) -> dict[str, Any]:
    """A kind that the moments have split off has the pseudopotential of the kind that it came from."""
    if not isinstance(pseudos, Mapping):
        raise InputError("`scf.pw.pseudos` must be a dictionary with a node for each kind")
    parents = dict(zip(split.get_site_kindnames(), given.get_site_kindnames(), strict=True))
    gone = set(parents.values()) - set(parents)
    inherited = {kind: pseudos[parent] for kind, parent in parents.items() if parent in pseudos}
    return inherited | {kind: pseudo for kind, pseudo in pseudos.items() if kind not in gone}


def _with_hubbard(structure: orm.StructureData, pw: dict[str, Any]) -> orm.StructureData:
    """The structure for this pw.x. Its variables and pseudopotentials in `pw` get what the Hubbard term needs."""
    shells = hubbard_shells(structure)
    for kind, shell in shells.items():
        check_shell(pw["pseudos"][kind], shell)
    structure = spell_hubbard(structure, pw["parameters"]["SYSTEM"], pw["code"])
    if terms_of(structure):
        pw["pseudos"] = {kind: labelled(pseudo) for kind, pseudo in pw["pseudos"].items()}
        for kind, shell in shells.items():  # a file that had no labels passed with any shell of that l
            check_shell(pw["pseudos"][kind], shell)
    return structure


def _electrons_and_moments(
    structure: orm.StructureData, fractions: Mapping[str, float], valences: Mapping[str, float]
) -> tuple[float, np.ndarray]:
    """Those of the cell, and the initial moment of each atom in μB."""
    kinds = structure.get_site_kindnames()
    return sum(valences[kind] for kind in kinds), np.array([valences[kind] * fractions[kind] for kind in kinds])


def _bands_for_majority(electrons: float, moments: np.ndarray) -> dict[str, int]:
    """`nbnd`, if the majority spin would fill pw.x's own number of bands."""
    majority = (electrons + abs(moments.sum())) / 2
    return {} if majority < smeared_bands(electrons) else {"nbnd": math.ceil(majority) + EMPTY_BANDS}


def _total_moment(electrons: float, moments: np.ndarray) -> int:
    """The moment nearest to the initial one that gives each spin a whole number of electrons."""
    seeds = np.abs(moments) < min(_LARGEST_SEED, _SEED_SHARE * np.abs(moments).max())
    antiferromagnet = abs(moments[~seeds].sum()) < _UNCOMPENSATED
    moment = 0.0 if antiferromagnet else float(moments.sum())
    return round(2 * round((electrons + moment) / 2) - electrons)
