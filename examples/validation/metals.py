"""bcc Fe, fcc Ni and hcp Co on dense meshes: magnons and stiffness with their errors, and a plot of each metal.

    python metals.py Fe Ni Co --ranks 2

It needs only pw.x and the package's commands. A second run in the same folder reuses what the first has finished.
"""

import argparse
import re
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import numpy as np

from aiida_magnon import spectra
from aiida_magnon.spectra import plots


@dataclass(frozen=True)
class Metal:
    lattice: str  # for pw.x's &system
    atoms: tuple[str, ...]  # crystal coordinates
    pw_mesh: str
    k_mesh: tuple[int, int, int]
    omega_max: float  # meV
    eta: float  # meV
    near_gamma: tuple[str, ...]  # for the stiffness
    others: tuple[str, ...]
    sharp: str  # on the mesh of pw.x, to compare the bases
    corners: dict[str, tuple[float, float, float]]  # crystal coordinates

    def q(self, name: str) -> np.ndarray:
        """From a name like '1/3 H'."""
        share, _, corner = name.rpartition(" ")
        above, _, below = (share or "1").partition("/")
        return np.multiply(({"Γ": (0, 0, 0)} | self.corners)[corner], int(above) / int(below or 1))


METALS = {
    "Fe": Metal(
        "ibrav = 3, celldm(1) = 5.406, starting_magnetization(1) = 0.4",
        ("0 0 0",),
        "8 8 8",
        (48, 48, 48),
        600,
        20,
        ("Γ", "1/12 H", "1/8 H", "1/6 H"),
        ("1/3 H", "1/3 N", "2/3 N", "N"),
        "N",
        {"H": (0.5, 0.5, 0.5), "N": (0, 0, 0.5)},
    ),
    "Ni": Metal(
        "ibrav = 2, celldm(1) = 6.659, starting_magnetization(1) = 0.1",
        ("0 0 0",),
        "8 8 8",
        (48, 48, 48),
        900,
        20,
        ("Γ", "1/24 X", "1/12 X", "1/8 X"),
        ("1/6 X", "1/3 X", "2/3 X", "X"),
        "1/4 X",
        {"X": (0, 0.5, 0.5)},
    ),
    "Co": Metal(
        "ibrav = 4, celldm(1) = 4.7377, celldm(3) = 1.6232, starting_magnetization(1) = 0.25",
        ("0.333333333333333 0.666666666666667 0.25", "0.666666666666667 0.333333333333333 0.75"),
        "6 6 4",
        (36, 36, 24),
        1100,
        30,
        (),
        ("Γ", "1/3 A", "A", "K", "M"),
        "1/2 A",
        {"A": (0, 0, 0.5), "K": (1 / 3, 1 / 3, 0), "M": (0.5, 0, 0)},
    ),
}


def run(program: str, text: str, folder: Path, ranks: int) -> None:
    (folder / f"{program}.in").write_text(text)
    with (folder / f"{program}.out").open("w") as log:
        launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
        subprocess.run([*launcher, program, "-in", f"{program}.in"], cwd=folder, stdout=log, check=True)


def ground_state(name: str, metal: Metal, pseudo: str, folder: Path, ranks: int) -> None:
    if (folder / "pwscf.save" / "data-file-schema.xml").exists():
        return
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(str(files("aiida_magnon") / "pseudos" / pseudo), folder)
    positions = "".join(f"{name} {position}\n" for position in metal.atoms)
    text = f"""&control outdir = '.', pseudo_dir = '.' /
&system {metal.lattice}, nat = {len(metal.atoms)}, ntyp = 1
  ecutwfc = 80, nspin = 2, occupations = 'smearing', degauss = 0.01 /
&electrons conv_thr = 1e-10 /
ATOMIC_SPECIES\n{name} 56 {pseudo}
ATOMIC_POSITIONS crystal\n{positions}K_POINTS automatic\n{metal.pw_mesh} 0 0 0
"""
    run("pw.x", text, folder, ranks)


def respond(metal: Metal, points: Sequence[str], basis: str, folder: Path, ranks: int) -> list[spectra.Result]:
    """`basis` is a line for the engine's input."""
    outdir, rows = re.sub(r"\W+", "-", basis), "\n".join(", ".join(map(str, metal.q(point))) for point in points)
    text = f"""&lr_input save_dir = 'pwscf.save', outdir = '{outdir}', restart = .true. /
&lr_control solver = 'reduced', omega_max = {metal.omega_max}, eta = {metal.eta}, tolerance = 0.004, ipol = 0
  {basis}, q_units = 'crystal', q_list =\n{rows}\n/
"""
    run("magnon-engine", text, folder, ranks)
    return spectra.load_all(folder / outdir)


def compare_bases(name: str, metal: Metal, folder: Path, ranks: int) -> None:
    plain, small = (
        respond(metal, [metal.sharp], f"basis = '{basis}'", folder, ranks)[0].magnons()[0].energy
        for basis in ("plane_waves", "compressed")
    )
    print(f"{name} at {metal.sharp}: {plain:.1f} meV in plane waves, {small:.1f} compressed, {small / plain - 1:+.1%}")


def report(name: str, metal: Metal, results: list[spectra.Result], picture: Path) -> None:
    points, magnons = (*metal.near_gamma, *metal.others), [result.magnons() for result in results]
    print(f"\n{name} on {results[0].k_mesh}\n\n| q | Å⁻¹ | energy, meV | width, meV |\n|---|---|---|---|")
    for point, result, found in zip(points, results, magnons, strict=True):
        energies = ", ".join(f"{magnon.energy:.1f} ± {magnon.energy_error:.1f}" for magnon in found)
        widths = ", ".join(f"{magnon.intrinsic_width:.0f} ± {magnon.width_error:.0f}" for magnon in found)
        print(f"| {point} | {np.linalg.norm(result.q):.3f} | {energies} | {widths} |")
    if lowest := [found[0] for found in magnons[: len(metal.near_gamma)]]:
        distances = [np.linalg.norm(result.q) for result in results[: len(lowest)]]
        fit = spectra.fit_stiffness(distances, [m.energy for m in lowest], [m.mesh_changes for m in lowest])
        errors = fit and f"± {fit.stiffness_mesh_error:.0f} (mesh) ± {fit.stiffness_error:.0f} (fit)"
        print(f"\nD = {fit.stiffness:.0f} {errors} meV Å²" if fit else "\nno parabola")
    energies, far = np.linspace(0, metal.omega_max, 600), slice(len(metal.near_gamma), None)
    curves = [result.spectrum(energies, metal.eta).structure_factor() for result in results[far]]
    plots.line_cuts(energies, curves, points[far], title=f"{name}, η = {metal.eta} meV").savefig(picture, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("metals", nargs="+", choices=METALS)
    parser.add_argument("--mesh", nargs=3, type=int, help="in place of the metal's own")
    parser.add_argument("--functional", choices=("pz", "pbe"), default="pz", help="pbe is there for Fe and Ni")
    parser.add_argument("--bases", action="store_true", help="only compare the two bases, on the mesh of pw.x")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=Path("runs"))
    given = parser.parse_args()
    for name in given.metals:
        metal, folder = METALS[name], given.folder / f"{name}-{given.functional}"
        ground_state(name, metal, f"{name}.{given.functional}-tm.UPF", folder, given.ranks)
        if given.bases:
            compare_bases(name, metal, folder, given.ranks)
            continue
        basis = f"basis = 'compressed', k_mesh = {', '.join(map(str, given.mesh or metal.k_mesh))}"
        results = respond(metal, (*metal.near_gamma, *metal.others), basis, folder, given.ranks)
        report(name, metal, results, given.folder / f"{name}.png")
