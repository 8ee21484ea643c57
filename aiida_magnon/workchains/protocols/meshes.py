"""Choosing the k-points: few for an insulator, and for a metal a dense mesh in the compressed basis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from aiida import orm

from aiida_magnon.calculations.parameters import engine_settings
from aiida_magnon.errors import InputError
from aiida_magnon.workchains.groundstate import Sampling
from aiida_magnon.workchains.plan import mesh_at_distance
from aiida_magnon.workchains.protocols.inputs import mesh_node

_BASES = ("auto", "compressed", "plane_waves")


@dataclass(frozen=True)
class MeshChoice:
    """The builder's arguments of these names."""

    basis: str | None
    k_mesh: Sequence[int] | None
    mesh_tolerance: float | None


def set_meshes(
    inputs: dict[str, Any], overrides: Mapping[str, Any], choice: MeshChoice, existing: Sampling | None
) -> None:
    """Complete `inputs`, which hold the `overrides`. `existing` describes a ground state that is given."""
    meta, parameters = inputs["meta_parameters"], inputs["magnon"]["engine"]["parameters"]
    given = {name.lower() for name in (*overrides, *overrides.get("scf", {}))}
    own_mesh = bool(given & {"kpoints", "kpoints_distance"})
    metal = existing.metal if existing else inputs["scf"]["pw"]["parameters"]["SYSTEM"]["occupations"] != "fixed"
    k_mesh = parameters.get("k_mesh") or choice.k_mesh
    tolerance = inputs.pop("mesh_tolerance", choice.mesh_tolerance)

    basis = parameters.get("basis") or choice.basis
    if basis not in (None, *_BASES):
        raise InputError(f"`basis` is {basis!r}; give {', '.join(map(repr, _BASES))}")
    if basis in (None, "auto"):
        settings = engine_settings({name: parameters[name] for name in parameters.keys() - {"basis", "k_mesh"}})
        suits = metal and settings.solver == "reduced" and settings.refine_density and (basis or not own_mesh)
        basis = "compressed" if suits or k_mesh is not None or tolerance is not None else "plane_waves"
    if not (existing or own_mesh or (metal and basis == "plane_waves")):
        inputs["scf"]["kpoints_distance"] = meta["kpoints_distance"]["metal" if metal else "insulator"]

    if basis == "plane_waves":
        if k_mesh is not None or tolerance is not None:
            raise InputError("plane waves keep to the k-points of pw.x; leave out `k_mesh` and `mesh_tolerance`")
        return
    if k_mesh is None:
        distance = meta["response_distance"] if metal else meta["kpoints_distance"]["insulator"]
        k_mesh = _first_mesh(inputs["structure"], distance, existing.mesh if existing else _mesh_of(inputs))
        if tolerance is None and "mesh_tolerance" not in given:
            tolerance = meta["mesh_tolerance"]
    divisions, offset = mesh_node(k_mesh, "k_mesh").get_kpoints_mesh()
    if any(offset):
        raise InputError("`k_mesh` is centred on Γ; give it without an offset")
    parameters |= {"basis": basis, "k_mesh": list(divisions)}
    if metal and parameters.get("eta") is None and "eta" not in inputs["spectrum"]:
        window = parameters["omega_max"]
        inputs["spectrum"]["eta"] = min(max(meta["metal_eta"], window / 100), window / 20)
    if tolerance is not None:
        inputs["mesh_tolerance"] = tolerance
    if "qpoints_per_job" not in given:
        inputs["qpoints_per_job"] = meta["compressed_qpoints_per_job"]


def _mesh_of(inputs: Mapping[str, Any]) -> Sequence[int] | None:
    """That of the pw.x run to come; None for a list of k-points."""
    scf = inputs["scf"]
    if "kpoints" in scf:
        return scf["kpoints"].base.attributes.get("mesh", None)
    return mesh_at_distance(inputs["structure"], getattr(scf["kpoints_distance"], "value", scf["kpoints_distance"]))


def _first_mesh(structure: orm.StructureData, distance: float, of_pw: Sequence[int] | None) -> list[int]:
    """No coarser than pw.x's. An axis that pw.x alone left undivided is taken to cross a vacuum."""
    mesh = mesh_at_distance(structure, distance)
    if of_pw is None:
        return list(mesh)
    return [1 if given == 1 < max(of_pw) else max(given, wanted) for given, wanted in zip(of_pw, mesh, strict=True)]
