"""Several runs in one outdir, one after another and side by side: nothing finished is lost, and nothing is mixed."""

import os
import re
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from aiida_magnon import ENGINE_REVISION, __version__
from aiida_magnon.errors import CheckpointError, FileError, InputError
from aiida_magnon.formats.report import report_path
from aiida_magnon.spectra import load, load_all
from aiida_magnon.spectra.main import main as magnon_spectrum
from aiida_magnon.spectra.models.reduced import model_susceptibility
from tests.engine.running import Q, chi, difference, finish, launch, report_in, response_in, solve_here, window
from tests.groundstates import CASES, run_pw

MAGNET, OTHER = "antiferromagnet", "hydrogen"
SOLVERS = {"lanczos": {"itermax": 12}, "reduced": {"solver": "reduced", "omega_max": 600, "eta": 40, "tolerance": 1e-2}}
CHAINS, REDUCED = SOLVERS.values()
STOP = {"max_seconds": 1e-3}
POINTS = ((0, 0, 0.5), (0, 0, 0.25), Q)
Z = window(600, 40, 31)


@pytest.fixture(scope="module")
def made(save, tmp_path_factory):
    @cache
    def outdir(solver, many, ipol):
        where = {"q": None, "q_list": POINTS} if many else {"q": Q}
        folder = tmp_path_factory.mktemp(solver)
        solve_here(save(MAGNET), outdir=folder, ipol=ipol, **where, **SOLVERS[solver])
        return folder

    return outdir


@pytest.fixture
def finished(made, tmp_path):
    """A copy of the outdir of a finished run, at Q or at `many` q."""
    return lambda solver, many=False, ipol=1: shutil.copytree(made(solver, many, ipol), tmp_path / "out")


@pytest.fixture
def spectrum(tmp_path, monkeypatch, capsys):
    """What magnon-spectrum prints."""
    monkeypatch.chdir(tmp_path)

    def run(outdir, more="", status=0):
        Path("in").write_text(f"&lr_input outdir='{outdir}' magnons=T units=3 epsil=40 end=600 increment=20 {more} /")
        capsys.readouterr()
        assert magnon_spectrum(["-in", "in"]) == status
        return "".join(capsys.readouterr())

    return run


def all_columns(made, solver):
    """From one run of chains, or from one reduced run for each channel.

    In one run the second channel would take images of the first one's states, which round otherwise as singles.
    """
    runs = (4,) if solver == "lanczos" else (0, 3)
    return np.concatenate([chi(response_in(made(solver, False, ipol)), Z) for ipol in runs], axis=2)


def results_in(outdir):
    return {path: path.read_bytes() for name in ("*.h5", "*.beta_gamma_z.*") for path in outdir.rglob(name)}


def test_result_and_report_say_what_made_them(finished):
    outdir = finished("lanczos")
    for record in (response_in(outdir), report_in(outdir)):
        assert (record.engine_version, record.revision) == (__version__, ENGINE_REVISION)
        assert record.method == "TDDFT, plane waves"


def test_checkpoint_of_another_axis_is_refused(solve, finished):
    outdir = finished("lanczos")
    with pytest.raises(CheckpointError, match="another moment_axis;"):
        solve(MAGNET, Q, outdir=outdir, restart=True, moment_axis=(0, 2, 0), **CHAINS)
    assert solve(MAGNET, Q, moment_axis=(0, 2, 0), **CHAINS).method == "TDDFT, plane waves, spin up along (0, 1, 0)"


@pytest.mark.cluster
@pytest.mark.parametrize("solver", SOLVERS)
def test_three_engines_side_by_side(save, made, tmp_path, spectrum, solver):
    outdir, settings = tmp_path / "out", SOLVERS[solver] | {"restart_step": 1}
    for process in [launch(save(MAGNET), Q, outdir, ipol=ipol, **settings) for ipol in (1, 2, 3)]:
        finish(process)
    assert "No field along" not in spectrum(outdir)
    assert set(re.findall(r"chi_1_(\d)", Path("pwscf.plot_chi.dat").read_text())) == set("123")
    assert difference(chi(load(outdir).response, Z), all_columns(made, solver)) < 1e-8
    assert not list(outdir.rglob(".*"))


@pytest.mark.cluster
@pytest.mark.parametrize("settings", [CHAINS | {"omega_max": 600}, REDUCED, REDUCED | {"basis": "compressed"}])
def test_three_engines_side_by_side_on_a_mesh_of_their_own(solve, save, tmp_path, settings):
    """They would share the checkpoints of the densities too, and each adds to the models on the other meshes."""
    outdir, q, settings = tmp_path / "out", POINTS[0], settings | {"k_mesh": (2, 2, 4), "restart_step": 1}
    for process in [launch(save(MAGNET), q, outdir, ipol=ipol, **settings) for ipol in (1, 2, 3)]:
        finish(process)
    joined = response_in(outdir)
    across, along = (solve(MAGNET, q, ipol=ipol, **settings) for ipol in (0, 3))
    assert difference(chi(joined, Z), np.concatenate([chi(across, Z), chi(along, Z)], axis=2)) < 1e-8
    assert across.coarser
    for one, other in zip(joined.coarser, across.coarser, strict=True):
        found, expected = (model_susceptibility(each.model, Z)[:, :2, :2] for each in (one, other))
        assert difference(found, expected) < 1e-8


@pytest.mark.parametrize("solver", SOLVERS)
def test_runs_for_other_columns_add_to_the_result(solve, made, finished, capsys, solver):
    outdir, whole = finished(solver), all_columns(made, solver)
    for ipol in (3, 2):
        response = solve(MAGNET, Q, outdir=outdir, ipol=ipol, **SOLVERS[solver])
    assert difference(chi(response, Z), whole) < 1e-8
    capsys.readouterr()
    again = solve(MAGNET, Q, outdir=outdir, ipol=4, restart=True, **SOLVERS[solver])
    assert "afresh" not in capsys.readouterr().out
    assert difference(chi(again, Z), whole) < 1e-8


@pytest.mark.parametrize("solver", SOLVERS)
def test_stopped_rerun_keeps_the_finished_result(solve, finished, solver):
    outdir, settings = finished(solver), SOLVERS[solver] | {"tolerance": 1e-6, "itermax": 16}
    before = results_in(outdir)
    solve(MAGNET, Q, outdir=outdir, **settings | STOP)
    assert report_in(outdir).state == "stopped"
    assert results_in(outdir) == before and load(outdir).ending != "stopped"
    solve(MAGNET, Q, outdir=outdir, restart=True, **settings)
    assert results_in(outdir) != before and load(outdir).steps == report_in(outdir).points[0].steps


def test_stopped_run_of_another_method_keeps_the_result_but_is_not_taken_for_it(solve, finished, spectrum):
    outdir = finished("lanczos")
    before = results_in(outdir)
    solve(MAGNET, Q, outdir=outdir, no_hxc=True, **CHAINS | STOP)
    assert results_in(outdir) == before
    assert "of an earlier run, with another method" in spectrum(outdir, status=1)
    assert "12 of 12 steps" in spectrum(outdir / "tmp_magnons")


def test_stopped_run_that_lengthened_a_chain_gives_its_steps(solve, finished):
    outdir = finished("lanczos")
    solve(MAGNET, Q, outdir=outdir, restart=True, **STOP)
    assert load(outdir).steps == load(outdir / "tmp_magnons/pwscf.beta_gamma_z.1").steps == 13


def test_stopped_run_is_readable_and_keeps_the_file_of_turbo_magnon(solve, tmp_path):
    outdir = shutil.copytree(CASES / "h-afm/peer/out", tmp_path / "out")
    theirs = results_in(outdir)
    solve(MAGNET, Q, outdir=outdir, **CHAINS | STOP)
    assert results_in(outdir).items() >= theirs.items()
    assert (load(outdir).ending, load(outdir).columns) == ("stopped", (1,))


@pytest.mark.parametrize(
    ("magnet", "change"), [(OTHER, CHAINS), (MAGNET, CHAINS | {"no_hxc": True}), (MAGNET, REDUCED)]
)
def test_coefficients_of_another_calculation_are_not_joined(solve, finished, spectrum, magnet, change):
    outdir = finished("lanczos", ipol=4)
    latest = solve(magnet, Q, outdir=outdir, **change)
    for path in outdir.rglob("*.beta_gamma_z.*"):  # as a copy may leave them
        os.utime(path, (2**32, 2**32))
    assert np.array_equal(chi(load(outdir).response, Z), chi(latest, Z))
    assert "beta_gamma_z.3 came from an earlier calculation" in spectrum(outdir, "ipol=4", status=1)


def test_coefficients_that_turbo_magnon_wrote_later_are_read_alone(finished, spectrum):
    outdir = finished("lanczos")
    shutil.copy(CASES / "h-afm/peer/out/tmp_magnons/pwscf.beta_gamma_z.2", outdir / "tmp_magnons")
    assert "beta_gamma_z.2 came after" in spectrum(outdir, status=1)
    assert "300 of 300 steps" in spectrum(outdir, "ipol=2")


def test_folders_of_a_longer_list_are_left_out(solve, finished, spectrum):
    outdir = finished("lanczos", many=True)
    latest = solve(OTHER, None, q_list=POINTS[:1], outdir=outdir, **CHAINS)
    with pytest.warns(UserWarning, match="left out q0002, q0003"):
        assert [result.response.crystal.digest for result in load_all(outdir)] == [latest.crystal.digest]
    assert "another ground state" in spectrum(outdir / "q0002", status=1)
    report_path(outdir, "pwscf").unlink()
    with pytest.raises(InputError, match=r"q0001 and .*q0002 come from different ground states"):
        load_all(outdir)


def test_single_q_and_list_in_one_outdir(solve, finished):
    outdir = finished("lanczos", many=True)
    solve(MAGNET, Q, outdir=outdir, **CHAINS)
    with pytest.warns(UserWarning, match="left out q0001, q0002, q0003"):
        assert [result.q_crystal for result in load_all(outdir)] == [pytest.approx(Q)]
    solve(MAGNET, None, q_list=POINTS, outdir=outdir, restart=True, **CHAINS)
    assert len(load_all(outdir)) == 3
    with pytest.raises(FileError, match="had a list of q"):
        load(outdir)
    report_path(outdir, "pwscf").unlink()
    with pytest.raises(FileError, match="no report says which is the latest"):
        load_all(outdir)


def test_stopped_run_over_another_list_gives_only_its_own_q(solve, finished):
    outdir = finished("lanczos", many=True)
    solve(MAGNET, None, q_list=((0, 0, 0.1), POINTS[1], (0, 0, 0.3), Q), outdir=outdir, **CHAINS | STOP)
    with pytest.warns(UserWarning, match="q0004: no result; q0001, q0003: of an earlier run, with another q"):
        assert [result.q_crystal for result in load_all(outdir)] == [pytest.approx(POINTS[1])]


def test_empty_checkpoint_and_unfinished_q_cost_only_their_own(solve, finished, capsys):
    outdir, settings = finished("reduced", many=True), REDUCED | {"q_list": POINTS, "restart": True}
    before, second = results_in(outdir), outdir / "q0002/tmp_magnons"
    shutil.rmtree(second)
    second.mkdir()
    (second / "pwscf.reduced-transverse.checkpoint").touch()
    solve(MAGNET, None, outdir=outdir, **settings | STOP)
    assert "is cut off or damaged: starting afresh" in capsys.readouterr().out
    with pytest.warns(UserWarning, match=r"1 of the 3 q .* missing \(q0002: "):
        assert len(load_all(outdir)) == 2
    solve(MAGNET, None, outdir=outdir, **settings)
    assert capsys.readouterr().out.count("already converged") == 2
    assert len(load_all(outdir)) == 3
    assert {path for path, content in results_in(outdir).items() if content != before[path]} <= set(second.iterdir())


def test_finished_chain_is_kept_whatever_became_of_its_checkpoint(solve, finished, capsys):
    outdir = finished("lanczos")
    before = results_in(outdir)
    (outdir / "tmp_magnons/pwscf.transverse.checkpoint").write_bytes(b"")
    solve(MAGNET, Q, outdir=outdir, restart=True, **CHAINS)
    assert "already finished" in capsys.readouterr().out
    assert results_in(outdir) == before and report_in(outdir).points[0].steps == 12


def test_without_itermax_a_chain_runs_to_its_tolerance(solve):
    (chain,) = solve(MAGNET, POINTS[0], itermax=None).chains.values()
    assert chain.ending == "converged" and chain.error < 1e-3


@pytest.mark.cluster
def test_defaults_of_both_programs_give_the_magnon_at_m(tmp_path, spectrum):
    text = (Path(__file__).parents[2] / "examples/structures/H2.pw.in").read_text().replace("3 3 3 0", "4 4 4 0")
    text = text.replace("'../../aiida_magnon/pseudos'", "'./pseudo', outdir = './out'")
    outdir = run_pw(text, tmp_path / "pw").parent
    solve_here(None, (0.5, 0.5, 0), outdir=outdir, itermax=None)
    printed = spectrum(outdir, "epsil=5 increment=1")
    assert "(converged)" in printed and "not converged" not in printed
    assert float(re.search(r"in S \(μB²\)\n +(\S+)", printed)[1]) == pytest.approx(86.82, abs=0.005)
