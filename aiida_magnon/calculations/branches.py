"""From the spectra of many q to what people read off a dispersion: branches, gap and stiffness."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from aiida import orm

from aiida_magnon.calculations.qpoints import display_name, list_qpoints, path_distances, reciprocal_cell
from aiida_magnon.data import DispersionData, SpectrumData
from aiida_magnon.data.dispersion import Dispersion, point_key
from aiida_magnon.data.theory import THEORY
from aiida_magnon.errors import InputError
from aiida_magnon.spectra import fit_stiffness


def build_dispersion(
    structure: orm.StructureData, qpoints: orm.KpointsData, spectra: Mapping[int, SpectrumData]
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
        empty = [] if each["branches"] else [f"no magnon below {each['omega_max']:g} meV"]
        for warning in each["warnings"] + empty:
            places.setdefault(warning, []).append(key)
    if missing:
        places["no result"] = missing
    errors = [each["error"] for each in values]
    lowest = [each["branches"][0] if each["branches"] else None for each in values]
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
        **gap_and_stiffness(q, lowest),
    )


def _some(keys: list[str]) -> str:
    return ", ".join(keys[:3]) + (f" and {len(keys) - 3} more" if len(keys) > 3 else "")


def gap_and_stiffness(q: np.ndarray, energies: Sequence[float | None]) -> dict[str, Any]:
    """Of the lowest branch, `energies` (n,) in meV at `q` (n, 3) in Å⁻¹.

    The stiffness comes from the first straight line out of Γ that allows a fit. The gap is the energy at Γ,
    or that of the fit if Γ is not among the points.
    """
    known = np.array([energy is not None for energy in energies])
    q, first = np.unique(q[known].round(9) + 0.0, axis=0, return_index=True)
    order = np.argsort(first)
    q, energy = q[order], np.array(energies, dtype=float)[known][first[order]]
    length = np.linalg.norm(q, axis=1)
    gamma = length < 1e-8
    directions = q / np.where(gamma, 1, length)[:, None]
    gap = energy[gamma][0] if gamma.any() else None
    for direction in directions[~gamma]:
        line = np.flatnonzero(gamma | (np.linalg.norm(directions - direction, axis=1) < 1e-4))
        line = line[np.argsort(length[line])]
        if (fit := fit_stiffness(length[line], energy[line])) is not None:
            return {
                "gap": fit.gap if gap is None else gap,
                "stiffness": fit.stiffness,
                "stiffness_error": fit.stiffness_error,
                "stiffness_direction": direction,
            }
    return {"gap": gap, "stiffness": None, "stiffness_error": None, "stiffness_direction": None}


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
