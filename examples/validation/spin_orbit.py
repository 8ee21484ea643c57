"""A monolayer of CrI₃ with spin-orbit coupling, in short jobs that restart: its magnons, a plot, time and memory.

    python spin_orbit.py G M --cutoff 40 --height 8.93 --mesh 4

Without options it has the size of CrI3.pw.in. A second run in the same folder reuses what the first has finished.
"""

import argparse
import json
import re
from importlib.resources import files
from pathlib import Path

import numpy as np
from programs import run
from scipy.constants import angstrom, value

from aiida_magnon import spectra
from aiida_magnon.spectra import plots

POINTS = {"G": "0, 0, 0", "M": "0.5, 0, 0"}
A = 12.98 * value("Bohr radius") / angstrom
HEIGHT = 2.88 * A


def ground_state(cutoff: float, height: float, mesh: int) -> str:
    text = Path(__file__).with_name("CrI3.pw.in").read_text()
    for pattern, new in (
        (r"(?<=pseudo_dir = ).*", f"'{files('aiida_magnon') / 'pseudos'}', outdir = '.'"),
        (r"(?<=ecutwfc = ).*", cutoff),
        (r"(?<=celldm\(3\) = ).*", height / A),
        (r"(?m)^8 8 1", f"{mesh} {mesh} 1"),
    ):
        text = re.sub(pattern, str(new), text)
    return re.sub(
        r"(?m)^(I .*) (0\.\d+)$", lambda atom: f"{atom[1]} {0.5 + (float(atom[2]) - 0.5) * HEIGHT / height}", text
    )


def respond(folder: Path, given: argparse.Namespace) -> None:
    """All points in one series of jobs, so that they share the eigenstates."""
    outdir, limit = folder / "".join(given.points), f", max_memory = {given.max_memory}" if given.max_memory else ""
    text = f"""&lr_input save_dir = 'pwscf.save', outdir = '{outdir.name}', restart = .true.
  max_seconds = {given.job_seconds}{limit} /
&lr_control solver = 'reduced', omega_max = 50, eta = 2, tolerance = 0.01, ipol = 0
  q_units = 'crystal', q_list = {", ".join(POINTS[point] for point in given.points)} /
"""
    record = outdir / "jobs.json"
    jobs = json.loads(record.read_text()) if record.exists() else []
    while not jobs or jobs[-1]["state"] != "finished":
        run("magnon-engine", text, folder, given.ranks)
        jobs.append(json.loads((outdir / "pwscf.magnon.json").read_text()))
        record.write_text(json.dumps(jobs))
    results, energies = spectra.load_all(outdir), np.linspace(0, 40, 401)
    curves = [result.spectrum(energies, 2).structure_factor() for result in results]
    labels = [point.replace("G", "Γ") for point in given.points]
    figure = plots.line_cuts(energies, curves, labels, title="CrI₃, η = 2 meV")
    figure.savefig(given.folder / f"CrI3-{outdir.name}.png", dpi=90)
    for index, (point, result) in enumerate(zip(labels, results, strict=True)):
        print(
            f"{point}: {', '.join(f'{magnon.energy:.2f}' for magnon in result.magnons())} meV, "
            f"error {result.error:.0e}, {result.steps} functions, "
            f"{sum(job['points'][index]['seconds'] for job in jobs) / 60:.1f} min"
        )
    print(
        f"with the eigenstates, {sum(job['seconds'] for job in jobs) / 60:.1f} min in {len(jobs)} job(s); "
        f"{max(job['memory_peak'] for job in jobs):.0f} MB on the largest rank, "
        f"estimated {jobs[0]['memory_estimate']:.0f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("points", nargs="*", metavar="G|M", help="none for the ground state alone")
    parser.add_argument("--cutoff", type=float, default=60, help="Ry")
    parser.add_argument("--height", type=float, default=HEIGHT, help="of the cell, Å")
    parser.add_argument("--mesh", type=int, default=8, help="k-points along each axis of the plane")
    parser.add_argument("--job-seconds", type=float, default=3600)
    parser.add_argument("--max-memory", type=float, help="MB per rank")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=Path("runs"))
    given = parser.parse_args()
    if unknown := set(given.points) - POINTS.keys():
        parser.error(f"no point {', '.join(unknown)}; choose from G and M")
    folder = given.folder / f"CrI3-{given.cutoff:g}-{given.height:.2f}-{given.mesh}"
    if not (folder / "pwscf.save" / "data-file-schema.xml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        run("pw.x", ground_state(given.cutoff, given.height, given.mesh), folder, given.ranks)
    if given.points:
        respond(folder, given)
