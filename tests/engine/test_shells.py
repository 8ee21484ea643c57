"""The preconditioner's states of the Hubbard shells: they change no solution, and shorten the way to it."""

import shutil

import numpy as np
import pytest

from aiida_magnon.engine.arrays.orbitals import Orbitals
from aiida_magnon.engine.control import Control
from aiida_magnon.engine.crystal.symmetry import IDENTITY
from aiida_magnon.engine.groundstate.equilibrium import Equilibrium
from aiida_magnon.engine.groundstate.projection import Projection
from aiida_magnon.engine.groundstate.shells import shell_states
from aiida_magnon.engine.groundstate.shifted import ShiftedSolver
from aiida_magnon.engine.groundstate.system import analyse
from aiida_magnon.engine.parallel import World
from aiida_magnon.engine.response.channels import collinear_channel
from aiida_magnon.engine.response.store import BatchStore
from aiida_magnon.engine.response.transitions import Transitions
from aiida_magnon.formats.save import read_ground_state
from tests.engine.running import difference
from tests.formats.pwruns import generate_pseudo
from tests.groundstates import CASES


@pytest.fixture(scope="module")
def iron(tmp_path_factory):
    """With PAW and U."""
    folder = tmp_path_factory.mktemp("shells")
    save = shutil.copytree(CASES / "fe-paw-u" / "save", folder / "pwscf.save")
    generate_pseudo((CASES / "fe-paw-u" / "ld1.in").read_text(), folder).rename(save / "Fe.pz-paw.UPF")
    system = analyse(read_ground_state(save))
    return Equilibrium(system, system.wanted(), Control(World(), 0, None))


def batch_into(equilibrium, spin, count):
    """Of the transitions from so many k-points, to this spin."""
    channel = collinear_channel(equilibrium.system.axis, True, False)
    transitions = Transitions(equilibrium, channel, np.zeros(3), [IDENTITY], use_teams=True)
    blocks = [block for blocks in transitions.plan for block in blocks if block.target.spin == spin]
    blocks = list({block.point: block for block in blocks if block.bands.start == 0}.values())[:count]
    assert len(blocks) == count
    return BatchStore(equilibrium, channel, transitions.occupations, [blocks], World(), 0, transitions.device, True)[0]


def test_the_vectors_of_the_shells_are_their_orbitals(iron):
    ions = iron.model.ions
    k = np.array([0.1, 0.2, 0.3])
    projection = Projection(ions, ions.plane_waves([(k, ions.cell.sphere(k, ions.cutoff))]))
    orbitals = projection.on_orbitals().shell_vectors(64)
    assert len(orbitals) == 5
    assert difference(projection.times_overlap(orbitals).data, projection.rows.data[:, -5:]) < 1e-10
    assert difference(projection.shell_vectors(64).data, projection.vectors(orbitals).data) < 1e-10


@pytest.mark.parametrize("points", [1, 3])
def test_they_give_the_same_solution_in_fewer_steps(iron, monkeypatch, points):
    batch = batch_into(iron, 1, points)
    # Only the lowest band counts as known, so that the d states lie just above the shifts, as in an insulator.
    known, duals = (each.fixed(32).take(np.arange(1)) for each in (batch.target.bands, batch.target.duals))
    shifts = np.array([[block.target.energies[0]] * len(batch.sources) for block in batch.blocks])
    sides = Orbitals(batch.waves, batch.sources.data * np.cos(batch.waves.kinetic)[:, None, None]).copy(32)
    sides.project_out(known, duals)
    shells = shell_states(batch.hamiltonian, known, duals)
    assert len(shells.vectors) >= 4 and np.abs(duals.overlaps(shells.vectors)).max() < 1e-5

    steps = []
    apply = batch.hamiltonian.apply
    monkeypatch.setattr(batch.hamiltonian, "apply", lambda *arguments: steps.append(1) or apply(*arguments))

    def solved(shells):
        steps.clear()
        solver = ShiftedSolver(batch.hamiltonian, known, duals, shells)
        sizes = solver.sizes(sides)
        solution, has_converged = solver.solve(sides, shifts, sizes, 0 * sizes + 1e-9 * sizes.max(), 200)
        assert has_converged
        return solution.data, len(steps)

    (expected, many), (found, few) = solved(None), solved(shells)
    assert difference(found, expected) < 1e-3
    assert few < 0.8 * many


def test_a_full_shell_has_none(iron):
    assert batch_into(iron, 0, 1).target.shells is None
