"""The solves in single precision against dense ones."""

import numpy as np
import pytest

from aiida_magnon.engine.arrays.orbitals import Orbitals
from aiida_magnon.engine.control import Control
from aiida_magnon.engine.crystal.symmetry import IDENTITY
from aiida_magnon.engine.groundstate.equilibrium import Equilibrium
from aiida_magnon.engine.groundstate.system import analyse
from aiida_magnon.engine.parallel import World
from aiida_magnon.engine.response.channels import collinear_channel
from aiida_magnon.engine.response.sternheimer import TailSolver
from aiida_magnon.engine.response.store import BatchStore
from aiida_magnon.engine.response.transitions import Transitions
from aiida_magnon.formats.save import read_ground_state


@pytest.fixture(scope="module", params=["several k-points", "one k-point, whose finished rows are set aside"])
def problem(save, request):
    """A batch, three sides of very different sizes, and their solutions from LAPACK."""
    system = analyse(read_ground_state(save("fe-tiny")))
    equilibrium = Equilibrium(system, system.wanted(0.3), Control(World(), 0, None))
    transitions = Transitions(equilibrium, collinear_channel(system.axis, True, False), np.zeros(3), [IDENTITY])
    together = next(blocks for blocks in reversed(transitions.plan) if len(blocks) > 1)
    plan = [together if "several" in request.param else together[:1]]
    store = BatchStore(equilibrium, transitions.channel, transitions.occupations, plan, World(), 0, transitions.device)
    batch = store[0]
    (blocks, bands), length = batch.energies.shape, batch.waves.width
    random, (tails, exact) = np.random.default_rng(0), np.zeros((2, blocks, 3, bands, length), complex)

    units = np.tile(np.eye(length, dtype=complex)[:, None], (blocks, 1, 1, 1))
    images = np.empty_like(units)
    shifts = np.zeros((blocks, length))
    batch.hamiltonian.apply(Orbitals(batch.waves, units), np.arange(shifts.size), shifts, Orbitals(batch.waves, images))
    for index, (block, (_, miller)) in enumerate(zip(batch.blocks, batch.waves.bases, strict=True)):
        energies, states = np.linalg.eigh(images[index, : len(miller), 0, : len(miller)].T)
        energies, states = energies[len(block.target.energies) :], states[:, len(block.target.energies) :]
        count = len(block.bands)
        amounts = random.standard_normal((3, count, len(energies), 2)) @ [1, 1j] * [[[1]], [[1e-6]], [[1e20]]]
        tails[index, :, :count, : len(miller)] = amounts @ states.T
        exact[index, :, :count, : len(miller)] = amounts / (energies - batch.energies[index, :count, None]) @ states.T
    tails = Orbitals(batch.waves, tails.reshape(blocks, -1, 1, length))
    tails.project_out(batch.target.bands)
    return TailSolver(batch), tails, exact


@pytest.mark.parametrize("tolerance", [1e-2, 3e-5, 1e-6, 1e-8])
def test_each_side_meets_the_tolerance(problem, tolerance):
    solver, tails, exact = problem
    found = solver.solve(tails, tolerance).data.reshape(exact.shape)
    for side in range(3):
        error = np.linalg.norm(found[:, side] - exact[:, side]) / np.linalg.norm(exact[:, side])
        assert error < 10 * tolerance


def test_no_field_gives_no_response(problem):
    solver, tails, _ = problem
    assert not solver.solve(Orbitals(tails.waves, 0 * tails.data), 1e-8).data.any()
