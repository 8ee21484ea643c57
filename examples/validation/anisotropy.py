"""The magnetic anisotropy of an insulator from pw.x alone, by the force theorem: a check of the magnon gap."""

import numpy as np
from aiida import engine, orm, plugins
from common import FAMILIES, RANKS


def _band_energies(collinear: orm.WorkChainNode, mesh: int, angle: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """k, its weight and its band energy in meV, with spin-orbit coupling and the moments at `angle` to z."""
    scf = collinear.outputs.parent_folder.creator
    structure, kpoints = scf.inputs.structure, orm.KpointsData()
    kpoints.set_kpoints_mesh((mesh, mesh, 1))
    system = {name: scf.inputs.parameters["SYSTEM"][name] for name in ("ecutwfc", "starting_magnetization")}
    system |= {"noncolin": True, "lspinorb": True, "angle1": dict.fromkeys(structure.get_kind_names(), angle)}
    outputs = engine.run(
        plugins.CalculationFactory("quantumespresso.pw"),
        code=scf.inputs.code,
        structure=structure,
        kpoints=kpoints,
        parent_folder=scf.outputs.remote_folder,
        pseudos=orm.load_group(f"{FAMILIES}/FR").get_pseudos(structure=structure),
        parameters={"CONTROL": {"calculation": "nscf"}, "SYSTEM": system | {"lforcet": True}},
        parallelization={"npool": RANKS},
        metadata={"options": {"resources": {"num_machines": 1, "num_mpiprocs_per_machine": RANKS}, "withmpi": True}},
    )
    bands = outputs["output_band"]
    return *bands.get_kpoints(also_weights=True), 1000 * bands.get_bands().sum(axis=1)


def print_anisotropy(collinear: orm.WorkChainNode, meshes: tuple[int, ...]) -> None:
    """From the density of a run without spin-orbit coupling. The last mesh must hold the others."""
    runs = [_band_energies(collinear, meshes[-1], angle) for angle in (0.0, 90.0)]
    moment = collinear.outputs.dispersion.base.attributes.get("total_moment")
    for mesh in meshes:
        along_z, along_x = (
            np.average(energies, weights=weights * np.isclose(k * mesh, np.round(k * mesh), atol=1e-4).all(axis=1))
            for k, weights, energies in runs
        )
        cost = along_x - along_z
        print(f"  {mesh}²: E(x) − E(z) = {cost:.2f} meV, for a gap of {4 * cost / moment:.2f} meV", flush=True)
