"""What is kept of a run in `results`: the engine's result for each q, and `run.json`.

A metal's results take tens of MB, so only its magnons are kept.
"""

import json
import re
import shutil
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from aiida import orm
from calculations import HERE, METALS

from aiida_magnon import spectra
from aiida_magnon.data.queries import get_results
from aiida_magnon.formats.report import read_report, report_path
from aiida_magnon.formats.response import Response
from aiida_magnon.formats.result import write_response

_WITH_FORM_FACTORS = ("MnF2", "NiO")  # the views need them, but they are nine tenths of a result
_CPU_TIME = re.compile(r"(?:PWSCF|HP) +:(.*?)CPU|CPU time of all ranks: (.*s)")
_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_OF_THE_DISPERSION = (
    "functional",
    "hubbard_u",
    "band_gap",
    "k_meshes",
    "pw_version",
    "engine_versions",
    "warning_codes",
)


def folder_of(name: str) -> Path:
    return HERE / "results" / name


def is_kept(name: str) -> bool:
    return (folder_of(name) / "run.json").exists()


def keep(name: str, run: orm.WorkChainNode) -> None:
    _clear(name)
    facts = {"problem": run.exit_message, "tries": run.base.extras.get("tries", []), "cpu_seconds": _cpu_seconds(run)}
    if "dispersion" in run.outputs:
        facts |= {key: run.outputs.dispersion.base.attributes.get(key) for key in _OF_THE_DISPERSION}
        if name in METALS:
            facts["points"] = list(map(_magnons, get_results(run)))
        else:
            _write_results(name, get_results(run))
    write_facts(name, facts)


def keep_benchmark(name: str, runs: Path) -> None:
    """runs: the folder in which `python -m benchmarks` has just run the cell of this name."""
    _clear(name)
    _write_results(name, spectra.load_all(runs / "engine"))
    seconds = {
        "magnon-engine": round(read_report(report_path(runs / "engine", "pwscf")).seconds),
        "pw": round(float((runs / name / "seconds").read_text())),
    }
    write_facts(name, {"problem": None, "cpu_seconds": seconds})


def write_facts(name: str, facts: dict[str, Any]) -> None:
    """This makes the result count as kept, so it comes last."""
    folder_of(name).mkdir(parents=True, exist_ok=True)
    (folder_of(name) / "run.json").write_text(json.dumps(facts, indent=1, ensure_ascii=False) + "\n")


def _clear(name: str) -> None:
    shutil.rmtree(folder_of(name), ignore_errors=True)


def _write_results(name: str, results: Iterable[spectra.Result]) -> None:
    for number, result in enumerate(results, 1):
        response = result.response if name in _WITH_FORM_FACTORS else _without_form_factors(result.response)
        folder = folder_of(name) / f"q{number:04d}"
        folder.mkdir(parents=True)
        write_response(folder / "aiida.magnon.h5", response)


def _magnons(result: spectra.Result) -> dict[str, Any]:
    """In meV."""
    magnons = [
        {"energy": each.energy, "error": each.energy_error, "width": each.intrinsic_width} for each in result.magnons()
    ]
    return {"q": result.q_crystal.round(6).tolist(), "magnons": magnons}


def _without_form_factors(response: Response) -> Response:
    sectors = tuple(replace(sector, induced=None) for sector in response.model.sectors)
    return replace(response, model=replace(response.model, sectors=sectors))


def _jobs(run: orm.WorkChainNode) -> set[Any]:
    """Those that it ran, and the earlier ones whose results it reused."""
    found = set()
    processes = list(run.called_descendants)
    while processes:
        process = processes.pop()
        if process not in found:
            found.add(process)
            inputs = process.base.links.get_incoming(orm.Data).all_nodes()
            processes += [node.creator for node in inputs if node.creator is not None]
    return {process for process in found if isinstance(process, orm.CalcJobNode)}


def _cpu_seconds(run: orm.WorkChainNode) -> dict[str, int]:
    """By program, as each has printed them. For pw.x and hp.x they are those of the first rank."""
    seconds: dict[str, int] = {}
    for job in _jobs(run):
        if times := _CPU_TIME.findall(job.outputs.retrieved.get_object_content("aiida.out")):
            parts = re.findall(r"([\d.]+) ?([dhms])", "".join(times[-1]))
            program = job.inputs.code.label
            seconds[program] = seconds.get(program, 0) + round(
                sum(float(count) * _SECONDS[unit] for count, unit in parts)
            )
    return dict(sorted(seconds.items()))
