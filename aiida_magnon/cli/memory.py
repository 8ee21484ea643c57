"""The memory of an engine job: the engine's own figure, or a rough one before there is a ground state."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from aiida import orm

from aiida_magnon.calculations.commands import SAVE_COPY, copy_command, is_containerized, run_briefly
from aiida_magnon.calculations.engine import save_folder
from aiida_magnon.cli.installation import connected
from aiida_magnon.errors import InputError
from aiida_magnon.formats.settings import EngineSettings, write_settings
from aiida_magnon.units import ANGSTROM_PER_BOHR
from aiida_magnon.workchains.hubbard import has_spinors
from aiida_magnon.workchains.plan import planned_kmesh

_INTERPRETER = 200e6  # bytes
_COMPLEX = 16
_ORBITALS = {"reduced": 3, "lanczos": 9}  # in plane waves, for each electron at each k-point of the wedge
_WORK_ORBITALS = 80  # for each electron, in the eigensolver and the transforms of one rank
_FIELDS = 100  # on the grid, which has about 16 points for each plane wave
_SAMPLED = 16  # k-points that a run in the compressed basis solves in plane waves
_SMALL_MATRICES = 500  # potentials and rotations in that basis
_TALLIES = 1e8  # bytes for its sums over the transitions


def describe(builder: Any, settings: EngineSettings, points: np.ndarray, ranks: int) -> str:
    """`points` are the q, (n, 3) in crystal coordinates."""
    if "parent_folder" in builder:
        return f"{_ask_engine(builder, settings, points, ranks)} MB per rank, by the engine's estimate"
    megabytes = float(f"{_rough_bytes(builder, settings, points, ranks) / 1e6:.1g}")
    return f"roughly {megabytes:.0f} MB per rank; with --ground-state the engine gives a closer figure"


def _ask_engine(builder: Any, settings: EngineSettings, points: np.ndarray, ranks: int) -> int:
    """Its dry run takes seconds, so it needs no job. It also tells what a job would refuse."""
    code, q_list = builder.magnon.engine.code, tuple(map(tuple, points.tolist()))
    save, before = save_folder(builder.parent_folder), ""
    if is_containerized(code):
        save, before = SAVE_COPY, copy_command(save)
    text = write_settings(replace(settings, save_dir=save, q_list=q_list, q_units="crystal"))
    with connected(code.computer) as transport:
        arguments = ["-in", "aiida.in", "--dry-run", "--ranks", str(ranks)]
        output, errors = run_briefly(code, transport, arguments, text, before)
    if found := re.search(r"memory estimate: (\d+) MB", output):
        return int(found[1])
    reason = (errors.strip().splitlines() or ["it printed nothing"])[-1].removeprefix("error: ")
    raise InputError(f"the dry run of {code.full_label} failed: {reason}")


def _rough_bytes(builder: Any, settings: EngineSettings, points: np.ndarray, ranks: int) -> float:
    structure, pw = builder.structure, builder.scf.pw
    system = pw.parameters["SYSTEM"]
    waves = structure.get_cell_volume() / ANGSTROM_PER_BOHR**3 * system["ecutwfc"] ** 1.5 / (6 * np.pi**2)
    electrons = sum(pw.pseudos[site.kind_name].z_valence for site in structure.sites)
    mesh = planned_kmesh(builder)
    wedge = float(np.prod(mesh)) if mesh else len(builder.scf.kpoints.get_kpoints())
    compressed, dense = settings.basis == "compressed", 0.0
    components = 2 if has_spinors(system) else 1
    if settings.use_symmetry:
        # The reduced solver needs only the states of the stars, and a q on the mesh or in the small basis adds none.
        on_mesh = bool(mesh) and np.allclose(points * mesh, np.rint(points * mesh), 0, 1e-5)
        shared = compressed or (on_mesh and settings.solver == "reduced")
        operations = _fewest_operations(structure, np.zeros((1, 3)) if shared else points)
        # The magnetic group of spinors is not known yet. In a cubic ferromagnet it has a third of the operations.
        wedge = max(1, wedge / max(1, operations / (3 if components == 2 else 1)))
    electrons *= components**2  # spinors of two components, in X and in Y
    if compressed:
        functions = 40 + 8 * electrons
        dense = _COMPLEX * functions * (wedge * 2 * electrons / ranks + _SMALL_MATRICES * functions) + _TALLIES
        wedge = _SAMPLED
    orbitals = electrons * (_ORBITALS[settings.solver] * wedge / ranks + _WORK_ORBITALS / components)
    denser = (system.get("ecutrho", 4 * system["ecutwfc"]) / (4 * system["ecutwfc"])) ** 1.5
    return _INTERPRETER + dense + _COMPLEX * waves * (orbitals + 16 * denser * _FIELDS)


def _fewest_operations(structure: orm.StructureData, points: np.ndarray) -> int:
    """The order of the smallest of the small groups of `points`."""
    import spglib

    kinds = structure.get_kind_names()
    fractions = np.array([site.position for site in structure.sites]) @ np.linalg.inv(structure.cell)
    crystal: Any = (structure.cell, fractions, [kinds.index(site.kind_name) for site in structure.sites])
    symmetry: Any = spglib.get_symmetry(crystal)
    moved = points @ np.unique(symmetry["rotations"], axis=0) - points
    return int((np.abs(moved).max(axis=2) < 1e-8).sum(axis=0).min())
