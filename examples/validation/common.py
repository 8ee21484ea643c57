"""Running a dispersion of CrI₃ on this machine, and printing it.

Run `aiida-magnon setup` once, then a script with `python`. A second run reuses all that the first has finished.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from aiida import engine, load_profile, orm, plugins

from aiida_magnon import spectra

RANKS = 2
FAMILIES = "MagnonExamples/2/LDA"

load_profile()


def run(title: str, **arguments: Any) -> orm.WorkChainNode:
    """Run a dispersion in the foreground. `arguments` are those of `get_builder_from_protocol`."""
    builder = plugins.WorkflowFactory("magnon.dispersion").get_builder_from_protocol(
        "magnon-engine@localhost",
        protocol="fast",
        options={"resources": {"num_machines": 1, "num_mpiprocs_per_machine": RANKS}},
        **arguments,
    )
    builder.metadata.label = title
    builder.qpoints_per_job = orm.Int(100)
    node = engine.run_get_node(builder).node
    if not node.is_finished_ok:
        raise SystemExit(f"{title}: {node.exit_message}; see `verdi process report {node.pk}`")
    print(f"\n{title} ({(node.mtime - node.ctime).total_seconds() / 60:.1f} min)", flush=True)
    return node


def ground_state(
    structure: orm.StructureData, mesh: Sequence[int], ecutwfc: float = 50, spin_orbit: bool = False, **system: Any
) -> dict[str, Any]:
    """Arguments for `run`. `system` goes into pw.x's namelist."""
    pw = {"parameters": {"SYSTEM": {"ecutwfc": ecutwfc, **system}}, "parallelization": {"npool": RANKS}}
    return {
        "pw_code": "pw@localhost",
        "structure": structure,
        "spin_orbit": spin_orbit,
        "pseudo_family": f"{FAMILIES}/{'FR' if spin_orbit else 'SR'}",
        "overrides": {"scf": {"kpoints": list(mesh), "pw": pw}},
    }


def results(node: orm.WorkChainNode) -> list[spectra.Result]:
    return [spectrum.get_response_node().get_result() for spectrum in node.outputs.dispersion.get_spectra()]


def print_magnons(node: orm.WorkChainNode) -> None:
    """For each q the energy of each branch, with its intrinsic width in parentheses."""
    eta = node.outputs.dispersion.base.attributes.get("eta")
    for result in results(node):
        q = " ".join(f"{value + 0:6.3f}" for value in result.q_crystal.round(6))
        magnons = ", ".join(f"{magnon.energy:.3f} ({magnon.intrinsic_width:.0f})" for magnon in result.magnons(eta))
        print(f"  q = {q}, {np.linalg.norm(result.q):.3f} 1/Å: {magnons or 'none'} meV", flush=True)
