"""Whole runs in the compressed basis: against plane waves, and against themselves by other paths."""

import sys
from contextlib import closing
from functools import cache

import numpy as np
import pytest

from aiida_magnon.engine.compressed import basis, couplings, density
from aiida_magnon.engine.driver import compression, meshsums
from aiida_magnon.errors import CheckpointError, FileError, InputError, OutOfMemoryError
from aiida_magnon.formats.caveats import codes_of
from aiida_magnon.formats.checkpoint import Checkpoint
from aiida_magnon.formats.settings import read_settings
from aiida_magnon.spectra.models.reduced import model_susceptibility
from tests.engine.magnets import MAGNETS, run_magnet
from tests.engine.running import (
    Q,
    chi,
    difference,
    finish,
    launch,
    report_in,
    response_in,
    solve_here,
    window,
)
from tests.engine.test_teams import IN_TEAMS

REDUCED = {"solver": "reduced", "omega_max": 600, "eta": 40}
COMPRESSED = REDUCED | {"basis": "compressed"}
Z = window(600, 40, 31)
BEYOND = (1.13, -0.6, 0.21)  # in another zone


# The fixed sphere of plane waves is neither that of pw.x nor periodic in k, which shows until the cutoff is converged.
CONVERGED = {
    "metal": MAGNETS["hydrogen-cold"].but(ecutwfc=40),
    "hcp": MAGNETS["hcp"].but(ecutwfc=22),
}


@pytest.fixture(scope="module")
def converged(tmp_path_factory):
    return cache(lambda name: CONVERGED[name].run(tmp_path_factory.mktemp(name)))


def test_it_agrees_with_plane_waves(converged, tmp_path):
    """In far zones the states above the basis add a real constant, which no neutron sees."""
    for name, settings in ("plain", REDUCED), ("small", COMPRESSED):
        solve_here(converged("metal"), None, q_list=((0.5, 0, 0), BEYOND), ipol=4, outdir=tmp_path / name, **settings)
    for index in (0, 1):
        plain, small = (chi(response_in(tmp_path / name, index), Z) for name in ("plain", "small"))
        if index:
            plain, small = plain.imag, small.imag
        assert difference(small[:, :2, :2], plain[:, :2, :2]) < 0.02
        assert difference(small[:, 2, 2], plain[:, 2, 2]) < 0.02
    response = response_in(tmp_path / "small", 0)
    assert not response.warnings
    assert response.compression.error < 0.01


@pytest.mark.parametrize("magnet", ["h-v", "antiferromagnet"])
def test_free_precession_on_every_mesh(solve, magnet):
    """Larmor's theorem: at q = 0, χ_xx = 0 and χ_xy = 2i m_z / z. It needs the density of that very mesh."""
    response = solve(magnet, (0, 0, 0), **COMPRESSED | {"omega_max": 20, "eta": 1}, k_mesh=(6, 6, 4))
    z = window(20, 1, 11)
    assert [item.k_mesh for item in response.coarser] == [(3, 3, 2), (4, 4, 3)]
    assert codes_of(response.warnings) == ["cutoff_unconverged"]  # the theorem holds at any cutoff
    for model, moments in [
        (response.model, response.crystal.moments),
        *((c.model, c.moments) for c in response.coarser),
    ]:
        found = z[:, None] * model_susceptibility(model, z)[:, 0, :2]
        assert np.abs(found - [0, 2j * moments[:, 2].sum()]).max() < 1e-3


@pytest.mark.parametrize(("q", "switch"), [((1 / 3, 0, 0), "use_symmetry"), ((0, 0, 0.7), "use_collinear")])
def test_short_cuts_change_nothing(converged, tmp_path, capsys, q, switch):
    """Real matrices, the wedge and the turned states of the mesh; and scalar orbitals."""
    fast = solve_here(converged("hcp"), q, outdir=tmp_path, **COMPRESSED)
    assert "real functions" in capsys.readouterr().out
    slow = solve_here(converged("hcp"), q, outdir=tmp_path, **COMPRESSED, **{switch: False})
    assert "complex functions" in capsys.readouterr().out
    assert difference(chi(fast, Z)[:, :2, :2], chi(slow, Z)[:, :2, :2]) < 0.01


def test_chi_has_no_jump_where_q_leaves_the_mesh(converged, tmp_path):
    points = tuple((0.5 + shift, 0, 0) for shift in (0, 2e-6, -2e-6))
    solve_here(converged("metal"), None, q_list=points, outdir=tmp_path, **COMPRESSED)
    on, *off = (chi(response_in(tmp_path, index), Z) for index in range(3))
    assert max(difference(near, on) for near in off) < 5e-3


def test_single_precision_changes_nothing(solve, straight, monkeypatch):
    monkeypatch.setattr("aiida_magnon.engine.compressed.mesh._MANY", 1)
    assert 1e-9 < difference(chi(solve("hydrogen-cold", Q, **DENSE), Z), chi(straight, Z)) < 1e-3


def test_the_basis_grows_to_meet_the_tolerance(solve, monkeypatch):
    monkeypatch.setattr("aiida_magnon.engine.compressed.ground.cutoff_error", lambda *arguments: 0.0)
    loose, tight = (solve("hydrogen-cold", Q, **COMPRESSED, tolerance=tolerance) for tolerance in (4e-3, 1e-4))
    assert loose.compression.functions < tight.compression.functions
    assert tight.compression.error < 2e-4 < 4e-4 < loose.compression.error < 8e-3
    assert "off the k-mesh" in loose.warnings[0]


DENSE = COMPRESSED | {"k_mesh": (6, 6, 6), "tolerance": 1e-2}


@pytest.fixture(scope="module")
def straight(save, tmp_path_factory):
    return solve_here(save("hydrogen-cold"), Q, outdir=tmp_path_factory.mktemp("straight"), **DENSE)


def test_ranks_and_threads(save, straight, tmp_path):
    finish(launch(save("hydrogen-cold"), Q, tmp_path, ranks=2, threads=2, **DENSE))
    assert difference(chi(response_in(tmp_path), Z), chi(straight, Z)) < 1e-5


def test_teams_on_two_machines(solve, save, tmp_path):
    """A real basis, with fitted projectors. Every array goes into a shared window."""
    settings = COMPRESSED | {"tolerance": 2e-2}
    wrapper = sys.executable, "-c", IN_TEAMS.format(hosts=[0, 0, 2], filled=0)
    finish(launch(save("bcc-paw"), Q, tmp_path, 3, wrapper=wrapper, **settings))
    found = response_in(tmp_path)
    expected = solve("bcc-paw", Q, **settings)
    assert found.compression.functions == expected.compression.functions
    assert difference(chi(found, Z), chi(expected, Z)) < 1e-4


def test_what_finds_no_room_is_made_again_or_in_passes(solve, straight, monkeypatch):
    for module, name in (basis, "KEPT_GRID_BYTES"), (couplings, "MATRIX_BYTES"), (density, "KEPT_STATE_BYTES"):
        monkeypatch.setattr(module, name, 0)
    ground, states, coupler = compression.CompressedGroundState, compression.MeshStates, meshsums.Coupler
    umklapps = []
    monkeypatch.setattr(compression, "CompressedGroundState", lambda *arguments: ground(*arguments[:-1], 0))
    monkeypatch.setattr(compression, "MeshStates", lambda *arguments: states(*arguments[:-1], 0))
    monkeypatch.setattr(meshsums, "Coupler", lambda *arguments: umklapps.append(arguments[-1]) or coupler(*arguments))
    assert difference(chi(solve("hydrogen-cold", Q, **DENSE), Z), chi(straight, Z)) < 1e-6
    assert set(map(len, umklapps)) == {1}
    assert len(np.unique(umklapps)) > 3


def test_a_run_that_is_stopped_again_and_again_comes_to_the_same_end(solve, straight, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("aiida_magnon.engine.compressed.hamiltonian._CHUNK_BYTES", 1)
    monkeypatch.setattr(meshsums, "_CHUNKS", 50)
    calls = []

    def must_stop(self, next_seconds=0.0):
        calls.append(next_seconds)
        return len(calls) in (4, 15) or passing()

    def passing():
        return report_in(tmp_path).points[0].state == "running"

    monkeypatch.setattr("aiida_magnon.engine.control.Control.must_stop", must_stop)
    for runs in range(1, 12):  # noqa: B007
        try:
            response = solve("hydrogen-cold", Q, outdir=tmp_path, restart=True, **DENSE)
            break
        except FileError:
            assert report_in(tmp_path).state == "stopped"
    assert runs > 3
    assert difference(chi(response, Z), chi(straight, Z)) < 1e-4
    assert not list((tmp_path / "tmp_magnons").glob("*checkpoint*"))
    solve("hydrogen-cold", Q, outdir=tmp_path, restart=True, **DENSE)
    assert "already converged" in capsys.readouterr().out
    with pytest.raises(CheckpointError, match="another k_mesh"):
        solve("hydrogen-cold", Q, outdir=tmp_path, restart=True, **DENSE | {"k_mesh": (8, 8, 8)})


def test_a_sum_that_is_stopped_in_a_pass_goes_on_with_other_passes(solve, straight, tmp_path, monkeypatch):
    passes = []
    coupler = meshsums.Coupler
    with monkeypatch.context() as patch:
        patch.setattr(couplings, "MATRIX_BYTES", 0)
        patch.setattr("aiida_magnon.engine.compressed.hamiltonian._CHUNK_BYTES", 1)
        patch.setattr(meshsums, "_CHUNKS", 5)
        patch.setattr(meshsums, "Coupler", lambda *arguments: passes.append(None) or coupler(*arguments))
        patch.setattr("aiida_magnon.engine.control.Control.must_stop", lambda *arguments: len(passes) == 2)
        with pytest.raises(FileError):
            solve("hydrogen-cold", Q, outdir=tmp_path, **DENSE)
    (path,) = (tmp_path / "tmp_magnons").glob("*sums.checkpoint")
    with closing(Checkpoint(path)) as checkpoint:
        ((_, done),) = checkpoint.header["sums"].values()
    assert done[0] > done[1] > done[2] == 0
    response = solve("hydrogen-cold", Q, outdir=tmp_path, restart=True, **DENSE)
    for found, expected in zip((response, *response.coarser), (straight, *straight.coarser), strict=True):
        assert difference(chi(found, Z), chi(expected, Z)) < 1e-5


def test_a_mesh_beyond_the_memory_is_refused(solve):
    with pytest.raises(OutOfMemoryError, match="smaller mesh"):
        solve("hydrogen", Q, **COMPRESSED, k_mesh=(200, 200, 200), max_memory=1000)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("basis = 'compressed'", "needs the reduced solver"),
        ("basis = 'compressed', k_mesh = 8", "give three"),
        ("basis = 'compressed', k_mesh = 8, 0, 8", "at least 1"),
        ("basis = 'compressed', k_mesh = 3*300", "above the limit"),
        ("basis = 'compressed', solver = 'reduced', omega_max = 1, refine_density = .false.", "its own density"),
    ],
)
def test_bad_settings(lines, message):
    with pytest.raises(InputError, match=message):
        read_settings(f"&lr_control\n{lines}\n/\n".encode())


_SOFT = {"ecutwfc": 20, "ecutrho": 120}
_WITH_MATRICES = {
    "mixed": (MAGNETS["mixed"].but(input_dft=None, **_SOFT), (0.45, -0.3, 0.4)),  # PAW, ultrasoft, U; no symmetry
    "hcp-paw": (MAGNETS["hcp-paw"].but("automatic\n2 2 1 0 0 1", **_SOFT), (0.4, 0, 0.3)),  # real, off the origin
    "spin-orbit": (MAGNETS["spin-orbit-loose"].but(celldm_1=6.8, ecutwfc=24, ecutrho=144), (0, 0, 0.5)),
}


@pytest.mark.parametrize("name", ["mixed", "hcp-paw", pytest.param("spin-orbit", marks=pytest.mark.cluster)])
def test_atoms_with_matrices_agree_with_plane_waves(tmp_path, name):
    """So few k-points do not average the error of the levels away, so the basis needs a tight tolerance."""
    crystal, q = _WITH_MATRICES[name]
    save, both = run_magnet(crystal, tmp_path), (REDUCED | {"tolerance": 3e-3}, COMPRESSED | {"tolerance": 3e-4})
    plain, small = (chi(solve_here(save, q, outdir=tmp_path, **settings), Z) for settings in both)
    assert difference(small[:, :2, :2], plain[:, :2, :2]) < 0.03
