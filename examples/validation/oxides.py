"""NiO and MnO with PBE + U, from magnetic CIF files, beside the spin waves that were fitted to neutron data.

    aiida-magnon setup
    python oxides.py NiO MnO

A second run reuses what the first has finished.
"""

import argparse
import itertools
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from aiida import load_profile, orm
from matplotlib.figure import Figure
from scipy.optimize import least_squares

from aiida_magnon import spectra


@dataclass(frozen=True)
class Oxide:
    hubbard: str  # eV, as the Materials Project has it
    omega_max: float  # meV
    spin: float
    measured: tuple[float, float]  # J₁ and J₂ in meV, for Σ J S·S over pairs


OXIDES = {"NiO": Oxide("Ni-3d=6.2", 200, 1.0, (-1.37, 19.01)), "MnO": Oxide("Mn-3d=3.9", 60, 2.5, (0.77, 0.89))}
# In the crystal coordinates of the rhombohedral magnetic cell.
PATH = {"T": (0.5, 0.5, 0.5), "Γ": (0, 0, 0), "F": (0.5, 0.5, 0), "L": (0.5, 0, 0)}
BETWEEN = ("1/8 1/8 0", "3/8 1/8 1/8", "9/8 7/8 3/8", "11/8 11/8 11/8")  # the last two beyond the first zone


def launch(label: str, *options: str | float | Path) -> orm.WorkChainNode:
    words = ["aiida-magnon", "launch", *map(str, options), "--protocol", "fast", "--label", label, "--wait"]
    subprocess.run(words, check=True, stdout=subprocess.DEVNULL)
    query = orm.QueryBuilder().append(orm.WorkChainNode, tag="scan", filters={"label": label})
    return query.order_by({"scan": {"id": "desc"}}).first(flat=True)


def results(node: orm.WorkChainNode) -> list[spectra.Result]:
    return [spectrum.get_response_node().get_result() for spectrum in node.outputs.dispersion.get_spectra()]


def spin_waves(cell: np.ndarray, q: np.ndarray, spin: float, j1: float, j2: float, split: float = 0.0) -> np.ndarray:
    """In meV at Cartesian `q`. J₁ is larger by `split` between opposite spins than between parallel ones."""
    edge = (2 * abs(np.linalg.det(cell))) ** (1 / 3)  # of the chemical cube
    lattice, sums = np.array(list(itertools.product(range(-3, 4), repeat=3))), []
    for shift, nearest in (0, j1 - split / 2), (0.5, j1 + split / 2):  # the opposite spins lie at the cell's centre
        bonds = (lattice + shift) @ cell
        shells = np.isclose(np.linalg.norm(bonds, axis=1)[:, None], [edge / np.sqrt(2), edge], rtol=0.02)
        couplings = shells @ [nearest, j2]
        sums.append((np.cos(q @ bonds.T) @ couplings, couplings.sum()))
    (parallel, parallel_at_0), (opposite, opposite_at_0) = sums
    squares = (parallel - parallel_at_0 + opposite_at_0) ** 2 - opposite**2
    return spin * np.sign(squares) * np.sqrt(np.abs(squares))  # an imaginary energy counts as negative, as in ours


def compare_with_neutrons(name: str, oxide: Oxide, node: orm.WorkChainNode, model: spectra.Interpolation) -> None:
    cell, found = np.array(node.inputs.structure.cell), results(node)
    q, ours = np.array([result.q for result in found]), node.outputs.bands.get_bands()[:, 0]
    fit = least_squares(lambda exchange: spin_waves(cell, q, oxide.spin, *exchange) - ours, (*oxide.measured, 0.1))
    theirs = spin_waves(cell, q, oxide.spin, *oxide.measured)
    for name_of_q, index in ("Γ", 0), ("highest", ours.argmax()), ("lowest beyond Γ", 1 + ours[1:].argmin()):
        error = found[index].magnons()[0].energy_error
        print(f"  {name_of_q}: {ours[index]:.2f} ± {error:.2f} meV, measured {theirs[index]:.1f}")
    print("  J₁ and J₂: {:.2f} and {:.2f} meV, measured {:.2f} and {:.2f}".format(*fit.x[:2], *oxide.measured))
    print(
        f"  that fit splits J₁ by {fit.x[2]:.2f} meV, and misses our energies by up to {np.abs(fit.fun).max():.2f} meV"
    )

    corners = np.array(list(PATH.values())) @ (2 * np.pi * np.linalg.inv(cell).T)
    ticks = np.cumsum([0, *np.linalg.norm(np.diff(corners, axis=0), axis=1)])
    distances = np.union1d(np.linspace(0, ticks[-1], 150), ticks)
    path = np.transpose([np.interp(distances, ticks, column) for column in corners.T])
    axes = (figure := Figure((6, 3.6), layout="constrained")).subplots()
    axes.plot(distances, [model.magnons(point)[0].energy for point in path], label=f"PBE + U, {oxide.hubbard} eV")
    axes.plot(distances, spin_waves(cell, path, oxide.spin, *oxide.measured), "k--", label="fit to neutrons")
    axes.set(title=name, ylabel="energy (meV)", xticks=ticks, xticklabels=PATH, xlim=ticks[[0, -1]], ylim=(0, None))
    figure.legend(loc="outside lower center", ncols=2)
    figure.savefig(f"{name}.png", dpi=90)


def compare_with_direct_runs(model: spectra.Interpolation, direct: list[spectra.Result]) -> None:
    print(f"  estimated errors of the interpolation: {model.error:.1%}, and {model.intensity_error:.1%} in intensity")
    for result in direct:
        ours, theirs = model.magnons(result.q), result.magnons()
        shift = max(abs(a.energy - b.energy) for a, b in zip(ours, theirs, strict=True)) / model.bandwidth
        ratio = sum(mode.neutron_weight for mode in ours) / sum(mode.neutron_weight for mode in theirs)
        place = f"{np.linalg.norm(result.q):.2f} Å⁻¹, {theirs[0].energy:.1f} meV"
        print(f"  at {place}: off by {shift:.1%} of the band width, and by {ratio - 1:+.1%} in intensity")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("oxides", nargs="+", choices=OXIDES)
    parser.add_argument("--mesh", type=int, default=8, help="k-points of the response along each axis; 8 holds all q")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--between", action="store_true", help="also compute q between those of the mesh")
    given = parser.parse_args()
    load_profile()
    for name in given.oxides:
        oxide, file = OXIDES[name], Path(__file__).parents[1] / "structures" / f"{name}.mcif"
        response = "--omega-max", oxide.omega_max, "--ranks", given.ranks, "--q-per-job", 20
        response += "--basis", "compressed", "--response-mesh", *[given.mesh] * 3
        physics = "--hubbard", oxide.hubbard, "--insulator", "--pseudo-family", "MagnonExamples/2/PBE/SR"
        node = launch(f"{name}+U", file, *physics, "--k-mesh", 4, 4, 4, "--q-mesh", 4, 4, 4, *response)
        model = spectra.interpolate(results(node))
        print(f"{name} on {given.mesh}³ k-points")
        compare_with_neutrons(name, oxide, node, model)
        if given.between:
            points = [word for point in BETWEEN for word in ("-q", *point.split())]
            direct = launch(f"{name}+U between", "--ground-state", node.pk, *points, *response)
            compare_with_direct_runs(model, results(direct))
