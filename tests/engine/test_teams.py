"""Large cells in small: teams of ranks on one k-point, symmetry between atoms, stored states, and the plain device."""

import shutil
import sys

import numpy as np
import pytest

from aiida_magnon import spectra
from aiida_magnon.engine.crystal.cosets import ladder
from aiida_magnon.engine.driver import meshes
from aiida_magnon.engine.groundstate import eigensolver, system
from aiida_magnon.engine.groundstate.hamiltonian import Hamiltonian
from aiida_magnon.engine.response.bare import PlaneWaveResponse
from aiida_magnon.formats.save import read_ground_state
from aiida_magnon.spectra.models.reduced import model_susceptibility
from aiida_magnon.units import MEV_PER_RY
from tests.engine.running import BROAD, Q, chi, difference, finish, launch, response_in, solve_here, window

Z = window(300, 10)
REDUCED = {"solver": "reduced", "omega_max": 300, "eta": 10, "ipol": 0}
IN_TEAMS = """
import sys
from aiida_magnon.engine import machines, teams
from aiida_magnon.engine.groundstate import eigensolver, system
from aiida_magnon.engine.main import main

teams._NUMBERS_PER_RANK = 1
teams._TEAM_OVERHEAD = teams._MEMBER_OVERHEAD = 0.01
eigensolver.DENSE_SIZE = eigensolver.DENSE_WAVES_PER_STATE = eigensolver.LARGE_BLOCK = 0
machines._SMALL_BYTES = 100
machines._hosts = lambda world: {hosts}
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.parametrize(
    ("magnet", "hosts", "settings"),
    [
        ("mixed", [0, 0, 0], {"ipol": 4}),  # PAW, ultrasoft, U and a GGA, on two grids
        ("iron-one-point", [0, 0, 2], {"use_collinear": False}),
        ("iron-one-point", [0, 0], {}),
        pytest.param("paw-spin-orbit", [0, 1, 1, 0, 0], {"device": "numpy"}, marks=pytest.mark.cluster),
        pytest.param("h-v", [0] * 7, {}, marks=pytest.mark.cluster),
    ],
)
def test_teams_give_the_response_of_one_rank(solve, save, tmp_path, magnet, hosts, settings):
    wrapper = sys.executable, "-c", IN_TEAMS.format(hosts=hosts)
    finish(launch(save(magnet), Q, tmp_path, len(hosts), wrapper=wrapper, **REDUCED | settings))
    found = response_in(tmp_path)
    expected = solve(magnet, Q, **REDUCED | settings)
    assert difference(chi(found, Z), chi(expected, Z)) < 1e-4
    assert np.array_equal(*(each.model.sectors[0].induced.miller for each in (found, expected)))


@pytest.mark.parametrize(
    ("magnet", "settings"),
    [("spin-orbit-loose", REDUCED), ("hydrogen-cold", REDUCED), ("u", {"itermax": 20})],
)
def test_the_compiled_device_gives_what_the_plain_one_does(solve, monkeypatch, magnet, settings):
    monkeypatch.setattr(eigensolver, "DENSE_SIZE", 0)
    z = Z if settings is REDUCED else BROAD
    fast, plain = (chi(solve(magnet, Q, device=device, **settings), z) for device in ("cpu", "numpy"))
    assert difference(fast, plain) < 1e-5


@pytest.fixture(autouse=True)
def large_supercell(monkeypatch, request):
    if "supercell" in request.node.name:
        monkeypatch.setattr(system, "_LARGE_CELL", 0)


def between_sites(response, z):
    return model_susceptibility(response.model, z)[:, 3:, 3:]


def test_a_ladder_passes_through_every_operation_of_a_supercell_once(save):
    group = system.analyse(read_ground_state(save("supercell")), use_swaps=True, may_change_grid=True).group

    def key(rotation, translation, antiunitary, swaps):
        return rotation.tobytes(), tuple(np.rint(translation * 720) % 720), antiunitary, swaps

    products = [(np.eye(3, dtype=int), np.zeros(3), False, False)]
    for rung in ladder(group):
        products += [
            (op.rotation @ rotation, op.rotation @ shift + op.translation, op.antiunitary ^ anti, op.swaps ^ swaps)
            for op in rung
            for rotation, shift, anti, swaps in products
        ]
    assert len(products) == len(group) > 60
    assert {key(*each) for each in products} == {
        key(op.rotation, op.translation, op.antiunitary, op.swaps) for op in group
    }
    assert sum(map(len, ladder(group))) < 12


@pytest.fixture
def solved_potentials(monkeypatch):
    counts = []
    plain = PlaneWaveResponse.series
    monkeypatch.setattr(PlaneWaveResponse, "series", lambda *args: counts.append(len(args[1])) or plain(*args))
    return counts


def energies(response):
    return [magnon.energy for magnon in spectra.Result(response).magnons()]


@pytest.mark.parametrize("omega_max", [60, 600])  # without poles, and with
def test_a_supercell_needs_one_function_of_each_orbit(solve, solved_potentials, omega_max):
    settings = REDUCED | {"omega_max": omega_max, "eta": omega_max / 100, "itermax": 200}
    found = solve("supercell", (0, 0, 0), **settings)
    assert solved_potentials[:2] == [1, 1] and len(found.model.sites) == 6
    expected = solve("supercell", (0, 0, 0), use_symmetry=False, **settings)
    z = window(omega_max, omega_max / 5) + 0.3 * omega_max / MEV_PER_RY  # away from the Goldstone mode's double pole
    assert difference(between_sites(found, z[:60]), between_sites(expected, z[:60])) < 1e-3


def test_a_supercell_has_the_magnons_of_its_cell_on_a_grid_of_its_own(solve, capsys):
    settings = REDUCED | {"omega_max": 800, "eta": 3, "energy_tolerance": 1e-3}
    found = energies(solve("supercell", (0, 0, 0), **settings))
    assert "× 60," in capsys.readouterr().out
    edge = energies(solve("subcell", (0, 0, 1 / 3), **settings))
    assert found[-4:] == pytest.approx(2 * edge, rel=5e-3)
    assert np.abs(found[:-4]).max() < 1e-3 * found[-1]


@pytest.mark.parametrize(
    ("magnet", "q", "omega_max"),
    [
        ("supercell", (0, 0, 0.1), 800),
        ("hydrogen-cold", (0.5, 0, 0), 900),
        pytest.param("triangle", Q, 900, marks=pytest.mark.cluster),
    ],
)
@pytest.mark.parametrize("tolerance", [2e-2, 1e-3])
def test_each_magnon_meets_the_energy_tolerance(solve, magnet, q, omega_max, tolerance):
    settings = {"solver": "reduced", "omega_max": omega_max, "ipol": 0, "itermax": 500}
    best = solve(magnet, q, tolerance=1e-4, **settings)
    found = solve(magnet, q, energy_tolerance=tolerance, **settings)
    assert found.model.functions < best.model.functions
    assert found.model.ending == "converged" and found.model.energy_error <= tolerance
    assert np.abs(np.subtract(energies(found), energies(best))).max() < found.model.energy_error * max(energies(best))


def test_far_below_the_gap_a_rough_response_to_the_field_leaves_chi_right(solve):
    settings = {"solver": "reduced", "omega_max": 100, "ipol": 0, "itermax": 1}
    rough, exact = (solve("altermagnet", (0.5, 0, 0), **settings, **goal) for goal in ({"energy_tolerance": 0.02}, {}))
    z = window(100, 50, 5)
    assert rough.model.functions == exact.model.functions
    assert 1e-5 < difference(chi(rough, z), chi(exact, z)) < 5e-3


def test_a_run_goes_on_to_a_tighter_energy_tolerance(solve, tmp_path, capsys):
    settings = {"solver": "reduced", "omega_max": 600, "ipol": 0, "outdir": tmp_path, "restart": True}
    first, _ = (solve("antiferromagnet", Q, energy_tolerance=2e-2, **settings) for _ in range(2))
    assert capsys.readouterr().out.count("already converged") == 1
    assert solve("antiferromagnet", Q, energy_tolerance=1e-5, **settings).model.energy_error < 1e-5
    assert f"continuing from {first.model.functions} functions" in capsys.readouterr().out


@pytest.fixture
def products(monkeypatch):
    """How many vectors H has been applied to in double precision, as in the eigensolver."""
    counts = [0]
    plain = Hamiltonian.times

    def times(self, vectors):
        counts[0] += len(vectors)
        return plain(self, vectors)

    monkeypatch.setattr(Hamiltonian, "times", times)
    monkeypatch.setattr(eigensolver, "DENSE_SIZE", 0)
    return counts


def test_pws_wavefunctions_save_work_and_damaged_ones_do_no_harm(save, tmp_path, products):
    folder = shutil.copytree(save("mixed"), tmp_path / "pwscf.save")
    settings = REDUCED | {"refine_density": False}
    expected = between_sites(solve_here(folder, (0, 0, 0), outdir=tmp_path / "with", **settings), Z)
    with_them = products[0]
    for path in folder.glob("wfc*"):
        path.write_bytes(path.read_bytes()[:-2000].ljust(path.stat().st_size, b"\xff"))
    found = between_sites(solve_here(folder, (0, 0, 0), outdir=tmp_path / "without", **settings), Z)
    assert difference(found, expected) < 1e-3
    assert with_them < products[0] - with_them


def test_a_restart_finds_the_density_and_the_states_of_a_costly_run(solve, tmp_path, monkeypatch, products, capsys):
    monkeypatch.setattr(meshes, "_COSTLY_SECONDS", 0)
    settings = REDUCED | {"outdir": tmp_path, "restart": True}
    solve("mixed", (0, 0, 0), **settings | {"itermax": 2})
    at_first = products[0]
    found = solve("mixed", (0, 0, 0), **settings)
    assert "continuing with the density and the states" in capsys.readouterr().out
    assert products[0] - at_first < at_first / 4
    assert difference(chi(found, Z), chi(solve("mixed", (0, 0, 0), **REDUCED), Z)) < 1e-3


@pytest.mark.parametrize("omega_max", [30, 900])  # without poles, and with
def test_rounding_does_not_stall_the_solver_at_an_antiferromagnets_goldstone_mode(solve, omega_max):
    found = solve("antiferromagnet", (0, 0, 0), **REDUCED | {"omega_max": omega_max, "eta": 1, "tolerance": 1e-4})
    assert found.model.ending == "converged"


@pytest.mark.parametrize("omega_max", ["auto", 1000, 4000])  # in the last, the gap lies near the window
def test_the_energies_converge_at_an_antiferromagnets_goldstone_mode(solve, omega_max):
    settings = {"solver": "reduced", "ipol": 0, "omega_max": omega_max, "energy_tolerance": 2e-3}
    found = solve("h-afm", (0, 0, 0), **settings)
    top = energies(solve("h-afm", (0.5, 0.5, 0.5), **settings))[-1]
    assert (found.model.ending, found.warnings) == ("converged", ())
    assert found.model.functions < (10 if omega_max == 4000 else 5)  # rounding in the residuals would add more
    assert np.abs(energies(found)).max() < 0.005 * top
