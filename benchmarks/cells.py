"""Large cells: one q against pw.x's ground state, supercells against small cells, the gain from many ranks, and YIG.

They need pw.x 7.1 or later. NiO needs SSSP, in a folder that MAGNON_PSEUDOS lists as PATH does. Many ranks share the
cores at hand, and `clock.c` tells how long they would take with a core each; that needs gcc and Open MPI.
"""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import aiida_magnon
from aiida_magnon.formats.report import Report, read_report, report_path
from aiida_magnon.formats.settings import EngineSettings, write_settings
from aiida_magnon.spectra import load_all
from benchmarks.bench import Bench, timed
from benchmarks.crystals import CR2O3, NIO, Crystal, garnet

_HERE = Path(__file__).parent
_GAMMA = ((0.0, 0.0, 0.0),)
_CHROMIA: dict[str, Any] = {"q_list": ((0.5, 0.0, 0.0),), "omega_max": 100.0}
_NICKEL_OXIDE: dict[str, Any] = {"omega_max": 300.0}  # on so few k-points its band reaches 238 meV
_CELLS: dict[str, tuple[Crystal, dict[str, Any]]] = {
    "Cr2O3-10": (CR2O3, _CHROMIA),
    "Cr2O3-20": (CR2O3.repeated(1, 1, 2), _CHROMIA),
    "Cr2O3-20-displaced": (CR2O3.repeated(1, 1, 2).displaced(0.02), _CHROMIA),
    "Cr2O3-40": (CR2O3.repeated(1, 2, 2), _CHROMIA),
    "NiO-4": (NIO, _NICKEL_OXIDE),
    "NiO-32": (NIO.repeated(2, 2, 2), _NICKEL_OXIDE),
    "YIG": (garnet(), {"omega_max": 150.0}),
}
_SUPERCELLS = {  # the small cell, and how it is repeated
    "Cr2O3-20": ("Cr2O3-10", (1, 1, 2)),
    "Cr2O3-40": ("Cr2O3-10", (1, 2, 2)),
    "NiO-32": ("NiO-4", (2, 2, 2)),
}
_ENERGY_TOLERANCE = 0.005
_FOLDED_TOLERANCE = 0.001  # it is a share of the highest magnon, and the lowest is to hold to 0.5 % of itself
_GOLDSTONE = 0.05  # of the highest magnon, below which a mode has no energy of its own to compare


@dataclass(frozen=True)
class _Run:
    seconds: float  # without the start-up
    megabytes: float  # of all ranks together, with a shared page counted once
    report: Report
    energies: np.ndarray  # meV, of all q, in rising order


def _ground_state(bench: Bench, name: str) -> tuple[Path, float]:
    """The save folder, and pw.x's CPU seconds."""
    crystal = _CELLS[name][0]
    folder = bench.folder / name
    programs = bench.qe or Path()
    if not (folder / "seconds").exists():
        folder.mkdir(parents=True, exist_ok=True)
        places = [str(Path(aiida_magnon.__file__).parent / "pseudos"), *os.environ.get("MAGNON_PSEUDOS", "").split(":")]
        for file in crystal.files.values():
            deck = _HERE / "inputs" / file.replace(".UPF", ".ld1.in")
            if deck.exists():
                timed([programs / "ld1.x", "-in", deck], 1, folder)
            elif found := next((Path(place, file) for place in places if Path(place, file).exists()), None):
                shutil.copy(found, folder)
            else:
                sys.exit(f"{file} is in no folder of MAGNON_PSEUDOS")
        (folder / "pw.in").write_text(crystal.text())
        (folder / "seconds").write_text(str(timed([programs / "pw.x", "-in", "pw.in"], 1, folder)[2]))
    return folder / "out" / "pwscf.save", float((folder / "seconds").read_text())


def _run(bench: Bench, name: str, ranks: int = 1, **changes: Any) -> _Run:
    outdir = bench.folder / "engine"
    shutil.rmtree(outdir, ignore_errors=True)
    outdir.mkdir(parents=True)
    values = {"solver": "reduced", "ipol": 0, "q_units": "crystal", "q_list": _GAMMA}
    values |= {"outdir": outdir, "save_dir": _ground_state(bench, name)[0], **_CELLS[name][1], **changes}
    (outdir / "magnon.in").write_text(write_settings(EngineSettings(**values)))  # type: ignore[arg-type]
    command: list[str | Path] = [sys.executable, _HERE / "clocked.py", "-in", "magnon.in"]
    if ranks > 1:
        subprocess.run(["gcc", "-O1", "-shared", "-fPIC", "-o", outdir / "clock.so", _HERE / "clock.c"], check=True)
        variables = ["-x", f"LD_PRELOAD={outdir / 'clock.so'}", "-x", f"RANK_CLOCKS={outdir / 'clocks'}"]
        command = ["--oversubscribe", "--mca", "mpi_yield_when_idle", "1", *variables, *command]
    (outdir / "magnon.out").write_text(timed(command, ranks, outdir)[0])
    report = read_report(report_path(outdir, "pwscf"))
    megabytes = np.loadtxt(outdir / "clocks")[:, 3].sum() if ranks > 1 else report.memory_peak
    energies = np.sort([magnon.energy for result in load_all(outdir) for magnon in result.magnons()])
    return _Run(report.seconds - report.timings["start-up"], float(megabytes or 0), report, energies)


def _against_pw(bench: Bench, name: str) -> None:
    run = _run(bench, name, energy_tolerance=_ENERGY_TOLERANCE)
    theirs = _ground_state(bench, name)[1]
    print(
        f"{name}: {run.seconds:.0f} s, {run.seconds / theirs:.2f} of pw.x's {theirs:.0f} s; "
        f"{run.report.points[0].steps} functions, {run.megabytes:.0f} MB (estimated {run.report.memory_estimate:.0f})\n"
        f"  magnons: {' '.join(f'{energy:.2f}' for energy in run.energies)} meV",
        flush=True,
    )


def cells(bench: Bench) -> None:
    for name in _CELLS:
        if name not in ("YIG", "NiO-4"):
            _against_pw(bench, name)


def folded(bench: Bench) -> None:
    for name, (small, repeats) in _SUPERCELLS.items():
        (q,) = np.array(_CELLS[name][1].get("q_list", _GAMMA))
        points = tuple(tuple(map(float, (q + shift) / repeats)) for shift in product(*map(range, repeats)))
        expected = _run(bench, small, q_list=points, energy_tolerance=_FOLDED_TOLERANCE).energies
        found = _run(bench, name, energy_tolerance=_FOLDED_TOLERANCE).energies
        magnetic_atoms = sum(label != "O" for label in _CELLS[name][0].labels)
        if not len(found) == len(expected) == magnetic_atoms:
            sys.exit(f"{name} lacks magnons: it has {found.round(2)}, and the small cell {expected.round(2)}")
        counts = expected > _GOLDSTONE * expected[-1]
        worst = np.abs(found[counts] / expected[counts] - 1).max()
        print(f"{name}: {counts.sum()} magnons, from {expected[counts][0]:.2f} meV, differ by {worst:.2%} at most")


def yig(bench: Bench) -> None:
    _against_pw(bench, "YIG")


def ranks(bench: Bench) -> None:
    for name, count in (("Cr2O3-20", 16), ("Cr2O3-40", 64)):
        one, many = (_run(bench, name, each) for each in (1, count))
        print(
            f"{name}: {one.seconds:.1f} s and {one.megabytes:.0f} MB on one rank; on {count}, at least "
            f"{many.seconds:.1f} s, which is {one.seconds / many.seconds:.1f}x, and {many.megabytes:.0f} MB in all",
            flush=True,
        )
