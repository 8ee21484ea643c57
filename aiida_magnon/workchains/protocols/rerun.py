"""The inputs of pw.x that make a ground state again, from those that its calculation stored."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_magnon.workchains.groundstate import structure_of
from aiida_magnon.workchains.hubbard import spell_hubbard
from aiida_magnon.workchains.protocols.inputs import job_inputs

_OF_THAT_JOB = ("restart_mode", "max_seconds", "nstep", "disk_io", "startingpot", "startingwfc")


def rerun_inputs(
    calculation: orm.CalcJobNode, code: orm.AbstractCode | None, options: Mapping[str, Any] | None
) -> tuple[orm.StructureData, dict[str, Any]]:
    """The structure and the inputs of `PwBaseWorkChain`. A relaxation becomes an scf run at its last positions."""
    stored = calculation.inputs
    code = code or stored.code
    parameters = {
        namelist.upper(): {name.lower(): value for name, value in values.items() if name.lower() not in _OF_THAT_JOB}
        for namelist, values in stored.parameters.get_dict().items()
        if namelist.upper() not in ("IONS", "CELL")
    }
    if parameters["CONTROL"].get("calculation") in ("relax", "vc-relax"):
        parameters["CONTROL"]["calculation"] = "scf"
    structure = spell_hubbard(structure_of(calculation), parameters["SYSTEM"], code)

    old = calculation.get_options() if code.uuid == stored.code.uuid else {}
    old.pop("stash", None)
    pw = job_inputs({"parameters": parameters, "pseudos": dict(stored.pseudos)}, code, old | dict(options or {}))
    settings = (
        {name.upper(): value for name, value in stored.settings.get_dict().items()} if "settings" in stored else {}
    )
    for name in ("NAMELISTS", "FIXED_COORDS"):
        settings.pop(name, None)
    if pw["metadata"]["options"].get("resources") != old.get("resources"):
        settings.pop("CMDLINE", None)  # pools that suited other ranks
    elif "parallelization" in stored:
        pw["parallelization"] = stored.parallelization
    if settings:
        pw["settings"] = settings
    return structure, {"pw": pw, "kpoints": stored.kpoints}
