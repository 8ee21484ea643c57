"""The transforms, the Hamiltonian and the eigensolver against NumPy."""

import subprocess
import sys
from itertools import pairwise, starmap
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from aiida_magnon.engine.arrays.compiled import DEVICES
from aiida_magnon.engine.arrays.orbitals import Orbitals
from aiida_magnon.engine.crystal.cell import Cell
from aiida_magnon.engine.groundstate import eigensolver
from aiida_magnon.engine.groundstate.eigensolver import davidson_states, dense_states
from aiida_magnon.engine.groundstate.wanted import Wanted
from aiida_magnon.engine.kernels.linear import stack_padded
from aiida_magnon.engine.parallel import even_bounds
from aiida_magnon.engine.terms.xc.local import local_derivatives
from tests.engine.plain import dense_hamiltonian, from_grid, hamiltonian_at, spinor_model, to_grid
from tests.engine.running import Q, difference
from tests.groundstates import ENVIRONMENT


def noise(random, *shape):
    return random.standard_normal((*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(("kind", "allowed"), [(np.complex128, 1e-13), (np.complex64, 1e-5)])
@pytest.mark.parametrize(("blocks", "rows", "others"), [(1, 7, 12), (1, 12, 7), (1, 1, 0), (2, 7, 12)])
@pytest.mark.parametrize("device", DEVICES.values())
def test_products_without_copies(device, blocks, rows, others, kind, allowed):
    random = np.random.default_rng(2)
    out, basis = (noise(random, blocks, count, 2, 700).astype(kind) for count in (rows, others))
    weights = noise(random, blocks, others, rows).astype(kind).mT  # not contiguous
    products = device.times_adjoint(out.reshape(blocks, rows, 1400), basis.reshape(blocks, others, 1400))
    assert np.allclose(products, np.einsum("bnsg,bmsg->bnm", out, basis.conj()), 0, 100 * allowed)
    expected = out + np.einsum("bnm,bmsg->bnsg", weights, basis)
    device.add_product(out, weights, basis)
    assert difference(out, expected) < allowed


@pytest.mark.parametrize(("grid", "spins"), [((18, 18, 18), 1), ((8, 15, 14), 2), ((11, 32, 25), 1), ((27, 1, 13), 2)])
@pytest.mark.parametrize(("kind", "allowed"), [(np.complex128, 1e-13), (np.complex64, 3e-6)])
@pytest.mark.parametrize(("device", "parts"), [("cpu", 1), ("cpu", 3), ("numpy", 1)])
def test_fused_transforms(grid, spins, kind, allowed, device, parts):
    random, cell, bands = np.random.default_rng(1), Cell(np.diag(grid) * 0.7, grid), 5
    millers = [cell.sphere(k * (np.array(grid) > 1), 4.0) for k in random.uniform(-0.5, 0.5, (3, 3))]
    sources, others = ([noise(random, bands, spins, len(miller)).astype(kind) for miller in millers] for _ in range(2))
    local, field = noise(random, 2, spins * spins, *grid).astype(kind)
    layout, members = np.arange(spins * spins).reshape(spins, spins), np.arange(3 * bands)

    transform = DEVICES[device].transform(grid, millers, spins, max(map(len, millers)))
    target, density = np.zeros_like(stack_padded(sources)), np.zeros(local.shape, complex)
    matrices = {"local": (local, layout), "field": (field, layout), "density": (density, layout)}
    for planes in starmap(range, pairwise(even_bounds(grid[0], parts).tolist())):
        orbitals = transform.to_real(members, stack_padded(others), planes)
        transform.run(
            members, source=stack_padded(sources), target=target, orbitals=orbitals, planes=planes, **matrices
        )

    expected_target, expected_density = [], 0
    for miller, source, other in zip(millers, sources, others, strict=True):
        y, psi = to_grid(grid, miller, source), to_grid(grid, miller, other)
        product = np.einsum("st...,nt...->ns...", local[layout], y) + np.einsum(
            "st...,nt...->ns...", field[layout], psi
        )
        expected_target.append(from_grid(miller, product))
        expected_density += np.einsum("ns...,nt...->st...", y, psi.conj())
    assert difference(target, stack_padded(expected_target)) < allowed
    assert difference(density[layout], expected_density) < allowed


@pytest.mark.cluster
def test_transforms_in_the_other_register_width(tmp_path):
    """The wide packs run on any CPU, split into its own registers."""
    script = (
        "import numpy as np; from aiida_magnon.engine.kernels import simd; "
        "simd.REGISTER = 96 - simd.REGISTER; simd.PACK = 2 * simd.REGISTER; "
        "from tests.engine.test_planewaves import test_fused_transforms as test; "
        "test((6, 5, 10), 2, np.complex128, 1e-13, 'cpu', 1); test((6, 5, 10), 1, np.complex64, 3e-6, 'cpu', 2)"
    )
    environment = ENVIRONMENT | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], env=environment, check=True)


@pytest.fixture(scope="module")
def iron(save):
    """With spin-orbit coupling, at a k of no symmetry: the Hamiltonian, and its dense matrix."""
    model = spinor_model(save("fe-soc"))[1]
    miller, matrix = dense_hamiltonian(model, np.array(Q))
    return hamiltonian_at(model, np.array(Q), miller), matrix


def test_hamiltonian(iron):
    hamiltonian, matrix = iron
    vectors = noise(np.random.default_rng(2), 1, 3, 2, len(matrix) // 2)
    found = hamiltonian.times(Orbitals(hamiltonian.waves, vectors)).data
    assert difference(matrix.conj().T, matrix) < 1e-13
    assert difference(found.reshape(3, -1), vectors.reshape(3, -1) @ matrix.T) < 1e-12


def as_in_a_large_cell(*arguments):
    with mock.patch.object(eigensolver, "LARGE_BLOCK", 0):
        return davidson_states(*arguments)


@pytest.mark.parametrize("solver", [davidson_states, as_in_a_large_cell, dense_states])
@pytest.mark.parametrize("expected", [2, 20])
def test_eigensolvers_find_every_state_below_the_ceiling(iron, solver, expected):
    hamiltonian, matrix = iron
    energies = np.linalg.eigvalsh(matrix)
    states = solver(hamiltonian, Wanted(0, energies[17:19].mean(), expected))
    vectors = states.vectors[: states.count].reshape(states.count, -1)
    assert states.energies[: states.count] == pytest.approx(energies[:18], abs=1e-10)
    assert np.abs(vectors @ matrix.T - energies[:18, None] * vectors).max() < 1e-9
    assert difference(vectors.conj() @ vectors.T, np.eye(18)) < 1e-12


@pytest.mark.parametrize("functional", ["PZ", "PW"])
def test_kernel_is_the_derivative_of_the_potential(functional):
    random, step = np.random.default_rng(3), 1e-6
    n = 10 ** random.uniform(-3, 0, 50)
    m = n * random.uniform(0.01, 0.95, n.shape)
    xc = local_derivatives(functional, n, m, 0 * n)

    def slopes(dn, dm):
        above, below = (local_derivatives(functional, n + s * dn, m + s * dm, 0 * n) for s in (1, -1))
        field = above.transverse * (m + dm) - below.transverse * (m - dm)
        return np.array([above.potential - below.potential, field]) / (2 * (dn + dm))

    np.testing.assert_allclose(slopes(step * n, 0), [xc.nn, xc.nm], rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(slopes(0, step * n), [xc.nm, xc.mm], rtol=1e-5, atol=1e-7)
