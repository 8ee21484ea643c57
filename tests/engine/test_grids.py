"""The grid of the orbitals is small, and confuses no more waves than pw.x's."""

import numpy as np
import pytest

from aiida_magnon.engine.crystal.cell import Cell
from aiida_magnon.engine.groundstate.system import System, analyse
from aiida_magnon.engine.kernels.grids import cheapest_grid
from aiida_magnon.formats.save import read_ground_state
from tests.engine.running import BROAD, Q, chi, difference, window


def places(miller, grid):
    return len(np.unique(miller % grid, axis=0))


@pytest.mark.parametrize("seed", range(12))
def test_waves_stay_apart_in_any_cell(seed):
    random = np.random.default_rng(seed)
    vectors, radius = 5 * np.eye(3) + random.uniform(-2, 2, (3, 3)), random.uniform(4, 9)
    usual = tuple(2 * int(reach) + 1 for reach in radius * np.linalg.norm(vectors, axis=1) / (2 * np.pi))
    grid = cheapest_grid(vectors, radius, usual)
    assert np.less_equal(grid, usual).all()
    for q in random.uniform(-1, 1, (8, 3)):
        miller = Cell(vectors, usual).sphere(q, radius**2)
        assert places(miller, grid) == places(miller, usual)


def test_oblique_cells_gain_and_a_cube_does_not():
    bcc = 2.703 * np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1]])
    assert cheapest_grid(bcc, np.sqrt(120), (18, 18, 18)) == (14, 14, 14)
    assert cheapest_grid(5 * np.eye(3), 10, (15, 15, 15)) == (15, 15, 15)


@pytest.mark.parametrize(("magnet", "q"), [("iron", Q), ("iron-one-point", (1.4, -0.6, 0.3)), ("bcc-paw", Q)])
def test_the_cheaper_grid_changes_nothing(solve, monkeypatch, magnet, q):
    gains = []

    def watched(vectors, radius, usual):
        grid = cheapest_grid(vectors, radius, usual)
        gains.append(np.prod(usual) / np.prod(grid))
        return grid

    monkeypatch.setattr("aiida_magnon.engine.groundstate.system.cheapest_grid", watched)
    cheap = chi(solve(magnet, q, itermax=20), BROAD)
    assert gains and min(gains) > 1.1
    monkeypatch.setattr("aiida_magnon.engine.groundstate.system.cheapest_grid", lambda vectors, radius, usual: usual)
    assert difference(cheap, chi(solve(magnet, q, itermax=20), BROAD)) < 1e-7


@pytest.mark.parametrize("settings", [{"itermax": 20}, {"solver": "reduced", "omega_max": 300, "eta": 20}])
def test_a_long_axis_goes_first_and_changes_nothing(save, solve, monkeypatch, settings):
    cell = analyse(read_ground_state(save("layer"))).orbital_cell
    assert (cell.first_axis, np.argmax(cell.grid)) == (2, 0)
    z = window(300, 20) if "eta" in settings else BROAD
    turned = chi(solve("layer", (0.13, 0.07, 0), **settings), z)
    monkeypatch.setattr(System, "orbital_cell", System.smooth_cell)
    assert difference(turned, chi(solve("layer", (0.13, 0.07, 0), **settings), z)) < 1e-5
