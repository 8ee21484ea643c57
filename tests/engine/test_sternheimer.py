"""The solves in single precision against dense ones, and far poles against their sum."""

import numpy as np
import pytest

from aiida_magnon.engine.control import Control
from aiida_magnon.engine.crystal.symmetry import IDENTITY
from aiida_magnon.engine.groundstate.equilibrium import Equilibrium
from aiida_magnon.engine.groundstate.system import analyse
from aiida_magnon.engine.kernels.linear import project_out
from aiida_magnon.engine.parallel import World
from aiida_magnon.engine.response.channels import collinear_channel
from aiida_magnon.engine.response.sternheimer import TailSolver
from aiida_magnon.engine.response.supply import Supply
from aiida_magnon.engine.response.transitions import Transitions
from aiida_magnon.engine.solvers.compression import expand
from aiida_magnon.formats.save import read_ground_state
from tests.engine.running import difference


@pytest.fixture(scope="module", params=["several k-points", "one k-point, whose finished rows are set aside"])
def problem(save, request):
    """A batch, three sides of very different sizes, and their solutions from LAPACK."""
    system = analyse(read_ground_state(save("fe-tiny")))
    equilibrium = Equilibrium(system, system.wanted(0.3), Control(World(), 0, None))
    transitions = Transitions(equilibrium, collinear_channel(system.axis, True, False), np.zeros(3), [IDENTITY])
    together = next(blocks for blocks in reversed(transitions.plan) if len(blocks) > 1)
    batch = Supply(equilibrium, transitions.channel, [together if "several" in request.param else together[:1]], 0)[0]
    blocks, bands, length = batch.tail_shape
    random, (tails, exact) = np.random.default_rng(0), np.zeros((2, blocks, 3, bands, length), complex)

    units = np.tile(np.eye(length, dtype=complex)[:, None], (blocks, 1, 1, 1))
    images = np.empty_like(units)
    batch.hamiltonian.apply(units, np.arange(blocks * length), np.zeros((blocks, length)), images)
    for index, (block, miller) in enumerate(zip(batch.blocks, batch.hamiltonian.millers, strict=True)):
        energies, states = np.linalg.eigh(images[index, : len(miller), 0, : len(miller)].T)
        energies, states = energies[len(block.target.energies) :], states[:, len(block.target.energies) :]
        count = len(block.bands)
        amounts = random.standard_normal((3, count, len(energies), 2)) @ [1, 1j] * [[[1]], [[1e-6]], [[1e20]]]
        tails[index, :, :count, : len(miller)] = amounts @ states.T
        exact[index, :, :count, : len(miller)] = amounts / (energies - batch.energies[index, :count, None]) @ states.T
    project_out(tails.reshape(blocks, -1, length), batch.bands)
    return TailSolver(batch, batch.in_single(batch.target.in_single())), tails, exact


@pytest.mark.parametrize("tolerance", [1e-2, 3e-5, 1e-6, 1e-8])
def test_each_side_meets_the_tolerance(problem, tolerance):
    solver, tails, exact = problem
    found = solver.solve(tails, tolerance)
    for side in range(3):
        error = np.linalg.norm(found[:, side] - exact[:, side]) / np.linalg.norm(exact[:, side])
        assert error < 10 * tolerance


def test_no_field_gives_no_response(problem):
    solver, tails, _ = problem
    assert not solver.solve(0 * tails, 1e-8).any()


def test_far_poles_become_a_series():
    random, z = np.random.default_rng(5), 0.05 * np.exp(1j * np.linspace(0.1, 3, 9))
    poles = random.uniform(-1, 1, 500), random.choice([-1.0, 1.0], 500), random.standard_normal((500, 3, 2)) @ [1, 1j]

    def function(energies, signs, couplings):
        return np.einsum("zt,ti,tj->zij", signs / (energies - z[:, None]), couplings.conj(), couplings)

    near, series = expand(poles, 0.05)
    found = function(*near) + np.tensordot(z[:, None] ** np.arange(len(series)), series, 1)
    assert len(near[0]) < 100 and difference(found, function(*poles)) < 1e-7
