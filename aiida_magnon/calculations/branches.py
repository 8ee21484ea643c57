"""From the spectra of many q to what people read off a dispersion: branches, gap and stiffness."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from aiida import orm

from aiida_magnon.calculations.meshes import short_of
from aiida_magnon.calculations.qpoints import display_name, list_qpoints, path_distances, reciprocal_cell
from aiida_magnon.data import DispersionData, SpectrumData
from aiida_magnon.data.dispersion import Dispersion, point_key
from aiida_magnon.data.theory import THEORY
from aiida_magnon.errors import InputError
from aiida_magnon.spectra import fit_stiffness


def build_dispersion(
    structure: orm.StructureData,
    qpoints: orm.KpointsData,
    spectra: Mapping[int, SpectrumData],
    mesh_tolerance: float | None = None,
) -> DispersionData:
    """`spectra` are keyed by their place in `qpoints`, ascending."""
    values = [node.base.attributes.all for node in spectra.values()]
    if len({(each["eta"], each["omega_min"], each["omega_max"], *each["array|energies"]) for each in values}) != 1:
        raise InputError("a dispersion needs one or more spectra, all with the same η and energy grid")
    indices = np.array(list(spectra))
    all_points, distances = qpoints.get_kpoints(), path_distances(qpoints, structure)
    q = all_points[indices] @ reciprocal_cell(structure)
    labels: dict[float, list[str]] = {}
    for index, label in qpoints.labels or []:
        labels.setdefault(float(distances[index]), []).append(display_name(label))
    dispersion = Dispersion(
        indices=indices,
        q_crystal=all_points[indices],
        q=q,
        distances=distances[indices],
        labels=[(distance, "|".join(dict.fromkeys(names))) for distance, names in labels.items()],
        energies=spectra[indices[0]].get_array("energies"),
        intensity=np.array([node.get_spectrum().structure_factor() for node in spectra.values()]),
        peaks=[node.get_peaks() for node in spectra.values()],
    )

    keys = [point_key(index) for index in indices]
    missing = [point_key(index) for index in range(len(all_points)) if index not in spectra]
    places: dict[str, list[str]] = {}
    for key, each in zip(keys, values, strict=True):
        empty = [] if each["branches"] else [f"no magnon below {each['omega_max']:g} meV; raise `omega_max`"]
        for warning in each["warnings"] + empty:
            places.setdefault(warning, []).append(key)
    if missing:
        places["no result"] = missing
    errors = [each["error"] for each in values]
    bottom = bottom_of(list(spectra.values()))
    short = None if mesh_tolerance is None else short_of(mesh_tolerance, list(spectra.values()), bottom)
    if short:
        warning = (
            f"the k-mesh leaves more than {100 * (mesh_tolerance or 0):g} % of a magnon or of the stiffness in doubt"
        )
        places[f"{warning}; raise `max_refinements`, or η"] = [keys[place] for place in short]
    if bottom["stiffness_points"] is not None:
        bottom["stiffness_points"] = [keys[place] for place in bottom["stiffness_points"]]
    mesh_errors = [error for node in spectra.values() for error, _ in node.get_branch_errors()]
    return DispersionData.from_dispersion(
        dispersion,
        distances,
        **{name: values[0][name] for name in ("formula", "spin_orbit", "total_moment", "solver", "eta")},
        **{name: each[name] for each in values for name in THEORY if name in each},
        steps=max(each["steps"] for each in values),
        error=None if None in errors else max(errors),
        missing_qpoints=missing,
        highest_energy=max((energy for each in values for energy in each["branches"]), default=None),
        unstable=any(each["unstable"] for each in values),
        warnings=[f"{_some(where)}: {warning}" for warning, where in places.items()],
        k_meshes=sorted({tuple(each["k_mesh"]) for each in values if each.get("k_mesh")}),
        mesh_error=None if None in mesh_errors else max(mesh_errors, default=None),  # type: ignore[type-var]
        mesh_tolerance=mesh_tolerance,
        mesh_converged=None if short is None else not short,
        **bottom,
    )


def _some(keys: list[str]) -> str:
    return ", ".join(keys[:3]) + (f" and {len(keys) - 3} more" if len(keys) > 3 else "")


def bottom_of(spectra: Sequence[SpectrumData]) -> dict[str, Any]:
    """`gap_and_stiffness` of their lowest branch."""
    values = [node.base.attributes.all for node in spectra]
    changes = [(each.get("branch_mesh_changes") or [[]])[0] for each in values]
    return gap_and_stiffness(
        np.array([each["q_cartesian"] for each in values]),
        [each["branches"][0] if each["branches"] else None for each in values],
        [[np.inf if change is None else change for change in each] for each in changes],
    )


def gap_and_stiffness(
    q: np.ndarray, energies: Sequence[float | None], mesh_changes: Sequence[Sequence[float]] | None = None
) -> dict[str, Any]:
    """Of the lowest branch, `energies` (n,) in meV at `q` (n, 3) in Å⁻¹.

    The stiffness comes from the first straight line out of Γ that allows a fit, and `stiffness_points` are the places
    of the q that the fit used. The gap is the energy at Γ, or that of the fit if Γ is not among the points.
    """
    known = np.flatnonzero([energy is not None for energy in energies])
    places = known[np.sort(np.unique(q[known].round(9) + 0.0, axis=0, return_index=True)[1])]
    q, energy = q[places], np.array(energies, dtype=float)[places]
    changes = [() if mesh_changes is None else mesh_changes[place] for place in places]
    length = np.linalg.norm(q, axis=1)
    gamma = length < 1e-8
    directions = q / np.where(gamma, 1, length)[:, None]
    names = ("", "_error", "_mesh_error", "_direction", "_points")
    found: dict[str, Any] = dict.fromkeys(("gap", "gap_mesh_error", *(f"stiffness{name}" for name in names)))
    for direction in directions[~gamma]:
        line = np.flatnonzero(gamma | (np.linalg.norm(directions - direction, axis=1) < 1e-4))
        line = line[np.argsort(length[line])]
        if (fit := fit_stiffness(length[line], energy[line], [changes[index] for index in line])) is not None:
            found |= {name: value for name, value in asdict(fit).items() if name in found}
            found |= {"stiffness_direction": direction, "stiffness_points": places[line[: fit.points]]}
            break
    for index in np.flatnonzero(gamma)[:1]:
        found |= {"gap": energy[index], "gap_mesh_error": max(map(abs, changes[index]), default=None)}
    return found


def build_bands(
    structure: orm.StructureData, qpoints: orm.KpointsData, spectra: Mapping[int, SpectrumData]
) -> orm.BandsData | None:
    """As many of the lowest branches as every q has. A q without any is left out, so there is no NaN."""
    energies = {index: found for index, node in spectra.items() if (found := node.base.attributes.get("branches"))}
    if not energies:
        return None
    count = min(map(len, energies.values()))
    places = {index: place for place, index in enumerate(energies)}
    bands = orm.BandsData()
    bands.set_kpointsdata(list_qpoints(qpoints.get_kpoints()[list(energies)], structure))
    bands.labels = [(places[index], label) for index, label in qpoints.labels or [] if index in places]
    bands.set_bands(np.array([found[:count] for found in energies.values()]), units="meV")
    return bands
