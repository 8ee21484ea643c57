"""NiO and MnO with PBE + U, from magnetic CIF files, beside the spin waves that were fitted to neutron data.

Usage: python hubbard_oxides.py [MESH [RANKS]]
"""

import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
from aiida import orm
from common import RANKS, results
from scipy.optimize import least_squares

from aiida_magnon import spectra
from aiida_magnon.units import ANGSTROM_PER_BOHR

HERE = Path(__file__).parent
# The file, U in eV as the Materials Project has it, the window in meV, S, and the measured J₁ and J₂ in meV.
OXIDES = {
    "NiO": (HERE / "NiO.mcif", "Ni-3d=6.2", 200, 1.0, (-1.37, 19.01)),
    "MnO": (HERE.parent / "structures/MnO.mcif", "Mn-3d=3.9", 60, 2.5, (0.77, 0.89)),
}


def launch(name: str, path: Path, hubbard: str, window: float, mesh: str, ranks: str) -> orm.WorkChainNode:
    label = f"{name} + U, {mesh}³"
    options = ["--hubbard", hubbard, "--insulator", "--pseudo-family", "MagnonExamples/2/PBE/SR", "--protocol", "fast"]
    options += ["--k-mesh", mesh, mesh, mesh, "--path", "G T | F", "--divisions", "2", "--omega-max", str(window)]
    subprocess.run(["aiida-magnon", "launch", path, *options, "-n", ranks, "--label", label, "--wait"], check=True)
    query = orm.QueryBuilder().append(orm.WorkChainNode, tag="scan", filters={"label": label})
    return query.order_by({"scan": {"id": "desc"}}).first(flat=True)


def spin_wave(result: spectra.Result, spin: float, exchange: np.ndarray) -> float:
    """The magnon of H = Σ J S·S over pairs, in meV, with `exchange` for the two nearest shells of cations."""
    crystal = result.response.crystal
    cell, atoms = crystal.cell * ANGSTROM_PER_BOHR, result.response.model.sites
    edge = (2 * abs(np.linalg.det(cell))) ** (1 / 3)  # of the cube
    diagonal, pairing = 0.0, 0.0
    for atom, shift in itertools.product(atoms, itertools.product(range(-3, 4), repeat=3)):
        bond = (crystal.positions[atom] + shift - crystal.positions[atoms[0]]) @ cell
        coupling = exchange @ np.isclose(np.linalg.norm(bond), [edge / np.sqrt(2), edge], rtol=0.02)
        if atom == atoms[0]:
            diagonal += coupling * (np.cos(result.q @ bond) - 1)
        else:
            diagonal, pairing = diagonal + coupling, pairing + coupling * np.cos(result.q @ bond)
    return spin * np.sqrt(max(diagonal**2 - pairing**2, 0))


def compare(node: orm.WorkChainNode, spin: float, measured: np.ndarray) -> None:
    found, energies = results(node), node.outputs.bands.get_bands()[:, 0]
    fit = least_squares(lambda trial: [spin_wave(result, spin, trial) for result in found] - energies, measured)
    print(f"\n{node.label}\n  1/Å    ours  neutrons, meV")
    for result, energy in zip(found, energies, strict=True):
        print(f"{np.linalg.norm(result.q):5.3f} {energy:7.2f} {spin_wave(result, spin, measured):9.2f}")
    print("J₁ and J₂: {:.2f} and {:.2f} meV; measured {:.2f} and {:.2f}".format(*fit.x, *measured))
    print(f"The fit misses our energies by up to {np.abs(fit.fun).max():.2f} meV\n", flush=True)


mesh, ranks = [*sys.argv[1:], *("4", str(RANKS))[len(sys.argv) - 1 :]]
for name, (path, hubbard, window, spin, measured) in OXIDES.items():
    compare(launch(name, path, hubbard, window, mesh, ranks), spin, np.array(measured))
