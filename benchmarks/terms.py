"""What U, GGA, ultrasoft and PAW cost in bcc iron, and how far kinds of pseudopotential agree.

The tables on pseudopotentials need files that are not shipped, in the folders that MAGNON_PSEUDOS lists as PATH does.
"""

import os
import re
import shutil
from itertools import product
from pathlib import Path
from typing import Any

import aiida_magnon
from aiida_magnon.formats.report import Report, parse_report, report_path
from aiida_magnon.formats.settings import EngineSettings, write_settings
from aiida_magnon.spectra import load
from benchmarks.bench import ENGINE, REDUCED, Bench, step_time, timed

_INPUT = """&control
  outdir = './out', pseudo_dir = '.'
/
&system
  ibrav = 3, celldm(1) = 5.406, nat = 1, ntyp = 1, nspin = 2, starting_magnetization(1) = 0.4
  occupations = 'smearing', degauss = 0.02, {system}
/
&electrons
  mixing_beta = 0.5, conv_thr = 1e-9
/
ATOMIC_SPECIES
Fe 55.845 {file}
ATOMIC_POSITIONS crystal
Fe 0 0 0
K_POINTS automatic
{mesh} {mesh} {mesh} 1 1 1
"""
_U = "lda_plus_u = .true., Hubbard_U(1) = 1.5, U_projection_type = 'ortho-atomic'"
_CASES = {  # the file, ecutwfc in Ry, ecutrho over ecutwfc, and other settings
    "lda": ("Fe.pz-tm.UPF", 40, 4, ""),
    "u": ("Fe.pz-tm.UPF", 40, 4, _U),
    "pbe": ("Fe.pz-tm.UPF", 40, 4, "input_dft = 'pbe'"),
    # PseudoDojo 0.4 (LDA) and SSSP 1.1.2 at the cutoffs that they recommend.
    "dojo": ("Fe-sp_r.upf", 90, 4, ""),
    "sssp": ("Fe.pbe-spn-kjpaw_psl.0.2.1.UPF", 90, 12, ""),
    # The same functional as "dojo". The ultrasoft files are in Debian's quantum-espresso-data.
    "paw": ("Fe.pbe-spn-kjpaw_psl.0.2.1.UPF", 90, 12, "input_dft = 'pw'"),
    "ultrasoft": ("Fe.pbe-spn-rrkjus_psl.0.2.1.UPF", 90, 12, "input_dft = 'pw'"),
    "ultrasoft-no-semicore": ("Fe.pz-nd-rrkjus.UPF", 45, 8, "input_dft = 'pw'"),
}
_GENERAL = 0.25, 0.5, -0.25  # on the mesh, and of low symmetry


def _save(bench: Bench, case: str, mesh: int, added_cutoff: int = 0) -> Path:
    file, cutoff, dual, others = _CASES[case]
    cutoff += added_cutoff
    system = f"ecutwfc = {cutoff}, ecutrho = {dual * cutoff}, {others}"
    folder = bench.folder / f"fe-{case}-{mesh}-{cutoff}"
    save = folder / "out" / "pwscf.save"
    if not (save / "data-file-schema.xml").exists():
        places = [
            str(Path(aiida_magnon.__file__).parent / "pseudos"),
            *os.environ.get("MAGNON_PSEUDOS", "").split(os.pathsep),
        ]
        source = next((path for place in places if (path := Path(place) / file).exists()), None)
        if source is None:
            raise FileNotFoundError(f"skipped: no folder of MAGNON_PSEUDOS holds {file}")
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, folder / file)
        (folder / "pw.in").write_text(_INPUT.format(file=file, system=system, mesh=mesh))
        timed(["pw.x", "-in", "pw.in"], 1, folder)
    return save


def _run(save: Path, q: tuple[float, ...], **changes: Any) -> tuple[float, str, Report]:
    """The CPU seconds, what the engine printed, and its report. The result stays beside the save folder."""
    outdir = save.parent
    values: dict[str, Any] = {"outdir": outdir, "ipol": 1, "itermax": 100}
    values |= {"q_units": "crystal", "q1": q[0], "q2": q[1], "q3": q[2]}
    (outdir / "magnon.in").write_text(write_settings(EngineSettings(**values | REDUCED | changes)))
    printed, _, seconds = timed([ENGINE, "-in", "magnon.in"], 1, outdir)
    return seconds, printed, parse_report(report_path(outdir, "pwscf").read_text())


def _compare(bench: Bench, cases: tuple[str, ...], mesh: int, q: tuple[float, ...]) -> None:
    first = None
    for case in cases:
        save = _save(bench, case, mesh)
        printed = _run(save, q, solver="lanczos", itermax=20)[1]
        points = int(re.findall(r"(\d+) of \d+ k-points", printed)[0])
        step = step_time(printed) / points
        seconds, _, report = _run(save, q)
        peak = report.memory_peak or 0.0
        first = first or (step, seconds, peak)
        print(
            f"{case}: a step takes {step * 1e3:.2f} ms per k-point ({step / first[0]:.2f}x); "
            f"the spectrum {seconds:.1f} s ({seconds / first[1]:.2f}x) with {report.points[0].steps} functions, "
            f"and {peak:.0f} MB ({peak / first[2]:.2f}x; estimated {report.memory_estimate:.0f})",
            flush=True,
        )


def functionals(bench: Bench) -> None:
    for case in ("u", "pbe"):  # fill numba's cache
        _run(_save(bench, case, 2), _GENERAL)
    _compare(bench, ("lda", "u", "pbe"), 4, _GENERAL)


def libraries(bench: Bench) -> None:
    try:
        _compare(bench, ("dojo", "sssp"), 4, _GENERAL)
    except FileNotFoundError as error:
        print(error)


def kinds(bench: Bench) -> None:
    """The magnon a quarter of the way from Γ to H, at each file's cutoff and 20 Ry above it."""
    for case, added in product(("dojo", "paw", "ultrasoft", "ultrasoft-no-semicore"), (0, 20)):
        try:
            save = _save(bench, case, 8, added)
        except FileNotFoundError as error:
            print(error)
            continue
        _run(save, (0.125, 0.125, -0.125), eta=10.0, omega_max=300.0)
        result = load(save.parent)
        assert result.response.crystal
        energy, moment = result.magnons()[0].energy, result.response.crystal.moments[0, 2]
        print(f"{case}, {_CASES[case][1] + added} Ry: magnon {energy:.1f} meV, moment {moment:.3f} μB", flush=True)
