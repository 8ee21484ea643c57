"""Results as text."""

from collections.abc import Sequence

import numpy as np

from aiida_magnon.cli.commands import warn
from aiida_magnon.cli.console import console, number, numbers, print_facts, table
from aiida_magnon.cli.selection import Point, select
from aiida_magnon.data import DispersionData, ResponseData, SpectrumData
from aiida_magnon.data.queries import Origin, Results
from aiida_magnon.data.theory import describe_theory
from aiida_magnon.spectra import Peak, main_peak

_KINDS = {DispersionData: "Dispersion", SpectrumData: "Spectrum", ResponseData: "Response"}


def print_result(result: Results, chosen: Sequence[int] = ()) -> None:
    """The magnon of each q of a dispersion, or every peak of the points `chosen` or of a single q."""
    values = result.base.attributes.all
    points = select(result, chosen)
    facts = {_KINDS[type(result)]: f"{result.pk}, {values['formula']}"}
    facts |= {"Functional": describe_theory(values), "Solver": values["solver"]}
    if not isinstance(result, ResponseData):
        facts["η"] = f"{values['eta']:g} meV"
    if values.get("gap") is not None:
        facts["Gap"] = f"{number(values['gap'])} meV"
    if values.get("stiffness") is not None:
        facts["Stiffness"] = f"{values['stiffness']:.0f} ± {number(values['stiffness_error'], '.0f')} meV Å²"
    print_facts(facts)
    if isinstance(result, DispersionData) and not chosen:
        columns = (">q", "", "crystal", ">1/Å", ">magnon meV", ">width", "other peaks", ">error")
        console().print("", table(columns, map(_summary, points)))
    else:
        for point in points:
            _print_point(point)
    for warning in values["warnings"]:
        warn(warning)


def magnon_peak(peaks: Sequence[Peak], branches: Sequence[float]) -> Peak | None:
    """The main peak among those nearest the branches, so that a fragment of a damped magnon does not stand for it."""
    if not (peaks and branches):
        return main_peak(peaks)
    return main_peak([min(peaks, key=lambda peak: abs(peak.energy - energy)) for energy in branches])


def _summary(point: Point) -> list[object]:
    values, peaks = point.node.base.attributes.all, point.peaks()
    main = magnon_peak(peaks, values["branches"])
    dark = f"({number(min(values['branches']))})" if values["branches"] else "-"
    others = [peak.energy for peak in peaks if peak is not main]
    return [
        point.number,
        point.label,
        numbers(values["q_crystal"], "6.3f"),
        number(values["q_length"], ".3f"),
        dark if main is None else number(main.energy),
        number(None if main is None else main.intrinsic_width, ".1f"),
        numbers(others[:3], ".0f") + (" ..." if others[3:] else ""),
        number(values["error"], ".0e"),
    ]


def _print_point(point: Point) -> None:
    values = point.node.base.attributes.all
    console().print()
    print_facts(
        {
            "Node": f"{point.node.pk} {point.label}".strip(),
            "q": f"{numbers(values['q_crystal'], '.4f')} (crystal), {numbers(values['q_cartesian'], '.4f')} (1/Å)",
            "Steps": f"{values['steps']}, estimated error {number(values['error'], '.1e')}",
        }
        | ({"Branches": f"{numbers(values['branches'])} meV"} if values.get("branches") else {})
    )
    if values["omega_max"] is None:  # chains with no window have no spectrum yet
        return
    rows = [
        [number(peak.energy), *(number(x, ".3g") for x in (peak.intrinsic_width, peak.weight, peak.neutron_weight))]
        for peak in point.peaks()
    ]
    columns = (">peak meV", ">width meV", ">weight μB²", ">in S(q,ω) μB²")
    console().print("", table(columns, rows) if rows else "No peak in the window.", sep="\n")


def print_dispersions(found: Sequence[DispersionData]) -> None:
    def row(node: DispersionData) -> list[object]:
        values = node.base.attributes.all
        return [
            node.pk,
            node.ctime.astimezone().strftime("%Y-%m-%d %H:%M"),
            values["formula"],
            describe_theory(values),
            values["number_of_qpoints"],
            f"{values['eta']:g}",
            number(values["gap"]),
            number(values["stiffness"], ".0f"),
            "unstable" if values["unstable"] else "",
        ]

    columns = (">node", "made", "formula", "functional", ">q-points", ">η meV", ">gap meV", ">D meV Å²", "")
    console().print(table(columns, map(row, found)) if found else "No dispersion matches.")


def print_origin(origin: Origin) -> None:
    facts = {}
    if (structure := origin.structure) is not None:
        lengths = numbers(np.linalg.norm(structure.cell, axis=1), ".4f")
        facts["Structure"] = f"{structure.pk}, {structure.get_formula()}, cell edges {lengths} Å"
    for kind, pseudo in sorted(origin.pseudos.items()):
        facts[f"Pseudopotential {kind}"] = f"{pseudo.pk}, {pseudo.base.attributes.get('filename')}"
    if origin.ground_state is not None and origin.pw_code is not None:
        facts["Ground state"] = f"{origin.ground_state.pk}, by code {origin.pw_code.pk}, {origin.pw_code.full_label}"
    else:
        facts["Ground state"] = origin.calculations[-1].inputs.parent_folder.get_remote_path()
    jobs = " ".join(str(job.pk) for job in origin.calculations)
    facts["Engine jobs"] = f"{jobs}, by code {origin.code.pk}, {origin.code.full_label}"
    print_facts(facts)
