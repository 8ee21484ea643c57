"""What the dispersion work chain would compute, from its builder or inputs. Nothing is stored."""

import math
from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida_quantumespresso.calculations.functions.create_kpoints_from_distance import create_kpoints_from_distance

from aiida_magnon.calculations.engine import made_by_pw
from aiida_magnon.calculations.qpoints import expand_qpoints, is_mesh, path_qpoints
from aiida_magnon.errors import InputError


def planned_qpoints(builder: Mapping[str, Any]) -> orm.KpointsData:
    """The list of q, with the names of its points."""
    if (qpoints := builder.get("qpoints")) is not None:
        return expand_qpoints(qpoints, builder["structure"]) if is_mesh(qpoints) else qpoints
    distance, divisions = (getattr(builder.get(name), "value", None) for name in ("q_distance", "q_divisions"))
    return path_qpoints(builder["structure"], builder["q_path"].value, distance, divisions, planned_kmesh(builder))


def planned_kmesh(builder: Mapping[str, Any]) -> tuple[int, ...] | None:
    """The first k-mesh of the response; None for a list of k, or those of a plain folder."""
    mesh = builder["magnon"]["engine"]["parameters"].get("k_mesh")
    return planned_pw_mesh(builder) if mesh is None else tuple(mesh)


def planned_pw_mesh(builder: Mapping[str, Any]) -> tuple[int, ...] | None:
    """The k-mesh of pw.x; None for a list of k, or a plain folder."""
    scf = builder.get("scf") or {}
    kpoints, folder = scf.get("kpoints"), builder.get("parent_folder")
    if folder is not None and made_by_pw(folder):
        kpoints = folder.creator.inputs.kpoints
    if kpoints is None and scf.get("kpoints_distance") is not None:
        parity = bool(scf.get("kpoints_force_parity", False))
        return mesh_at_distance(builder["structure"], scf["kpoints_distance"].value, parity)
    return tuple(kpoints.get_kpoints_mesh()[0]) if kpoints is not None and is_mesh(kpoints) else None


def mesh_at_distance(structure: orm.StructureData, distance: float, even: bool = True) -> tuple[int, ...]:
    """As `PwBaseWorkChain` makes it, with at most `distance` Å⁻¹ between its points."""
    if isinstance(distance, bool) or not isinstance(distance, int | float) or not 0 < distance < math.inf:
        raise InputError(f"the distance between k-points is {distance!r}; give a number of Å⁻¹ above 0")
    kpoints = create_kpoints_from_distance.__wrapped__(structure, orm.Float(distance), orm.Bool(even))
    return tuple(kpoints.get_kpoints_mesh()[0])
