"""Nothing is lost when a run is stopped, killed or short of disk."""

import hashlib
import os
import resource
import shutil
import signal
import sys
import time

import numpy as np
import psutil
import pytest

from aiida_magnon.engine.groundstate import library
from aiida_magnon.errors import CheckpointError
from aiida_magnon.formats.checkpoint import Checkpoint, last_good
from tests.engine.running import TIMEOUT, Q, chi, difference, finish, launch, report_in, window

MAGNET, Z = "hcp", window(600, 10)
AXIAL = (0, 0, 0.2)  # with degenerate states


def checkpoint_in(outdir, name="transverse"):
    return outdir / "tmp_magnons" / f"pwscf.{name}.checkpoint"


def steps_saved(outdir):
    checkpoint = Checkpoint(last_good(checkpoint_in(outdir)))
    checkpoint.close()
    return checkpoint.header["steps"]


def wait_for(condition, process):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, finish(process)
        time.sleep(0.0002)


@pytest.fixture
def assert_unbroken(solve):
    def check(response, q=Q, **settings):
        assert difference(chi(response, Z), chi(solve(MAGNET, q, **settings), Z)) < 1e-8

    return check


@pytest.mark.parametrize("pseudo_hermitian", [True, False])
def test_lengthening_on_other_ranks(solve, save, tmp_path, assert_unbroken, pseudo_hermitian):
    settings = {"pseudo_hermitian": pseudo_hermitian, "ipol": 4}
    solve(MAGNET, AXIAL, itermax=37, outdir=tmp_path, **settings)
    printed = finish(launch(save(MAGNET), AXIAL, tmp_path, 3, itermax=100, restart=True, **settings))
    assert printed.count("continuing from step 37") == 2
    assert_unbroken(
        solve(MAGNET, AXIAL, itermax=200, outdir=tmp_path, restart=True, **settings), AXIAL, itermax=200, **settings
    )


def test_restart_with_orbitals_of_other_phases(solve, tmp_path, monkeypatch):
    """Another machine's eigensolver chooses other phases, and other mixtures of degenerate states."""
    expected = chi(solve(MAGNET, AXIAL, itermax=40), Z)
    solve(MAGNET, AXIAL, itermax=20, outdir=tmp_path)
    lowest_states, random = library.lowest_states, np.random.default_rng(6)

    def scrambled(*arguments):
        states = lowest_states(*arguments)
        for level in np.split(states.vectors, np.flatnonzero(np.diff(states.energies) > 1e-11) + 1):
            mixing = np.linalg.qr(random.standard_normal((len(level), len(level), 2)) @ [1, 1j])[0]
            level[:] = np.tensordot(mixing, level, 1)
        return states

    monkeypatch.setattr(library, "lowest_states", scrambled)
    assert difference(chi(solve(MAGNET, AXIAL, itermax=40, outdir=tmp_path, restart=True), Z), expected) < 1e-8


@pytest.mark.parametrize("settings", [{"itermax": 4}, {"solver": "reduced", "omega_max": 600, "tolerance": 1e-4}])
def test_max_seconds_ends_with_a_checkpoint(solve, tmp_path, assert_unbroken, settings):
    states = []
    while states[-1:] != ["finished"]:
        response = solve(MAGNET, Q, outdir=tmp_path, restart=True, max_seconds=1e-3, **settings)
        states.append(report_in(tmp_path).state)
        assert len(states) < 20
    assert states[:2] == ["stopped", "stopped"]
    assert_unbroken(response, **settings)


def test_converged_model_is_kept_until_the_tolerance_is_tightened(solve, tmp_path, capsys):
    settings = {"outdir": tmp_path, "solver": "reduced", "omega_max": 600, "restart": True}
    first, again = (solve(MAGNET, Q, tolerance=1e-2, **settings) for _ in range(2))
    assert capsys.readouterr().out.count("already converged") == 1
    assert np.array_equal(chi(first, Z), chi(again, Z))
    tighter = solve(MAGNET, Q, tolerance=1e-5, **settings)
    assert f"continuing from {first.model.functions} functions" in capsys.readouterr().out
    assert tighter.model.error < 1e-5
    assert difference(chi(tighter, Z), chi(solve(MAGNET, Q, solver="reduced", omega_max=600, tolerance=1e-6), Z)) < 1e-5


@pytest.mark.parametrize("ranks", [1, 2])
def test_sigterm_ends_with_a_checkpoint(solve, save, tmp_path, assert_unbroken, ranks):
    """A batch system signals every process of a job; here only the last rank gets it."""
    process = launch(save(MAGNET), Q, tmp_path, ranks, itermax=10**6, lr_verbosity=3)
    while "step 20: alpha" not in (line := process.stdout.readline()):
        assert line
    (psutil.Process(process.pid).children()[-1] if ranks > 1 else process).send_signal(signal.SIGTERM)
    assert "set restart = .true." in finish(process)
    steps = steps_saved(tmp_path)
    assert steps == report_in(tmp_path).points[0].steps >= 20
    assert_unbroken(solve(MAGNET, Q, itermax=steps + 30, outdir=tmp_path, restart=True), itermax=steps + 30)


@pytest.mark.cluster
def test_twenty_kills(solve, save, tmp_path):
    """With a checkpoint at every step; every other kill waits for one to be half written."""
    random, folder, torn, saved = np.random.default_rng(7), tmp_path / "tmp_magnons", 0, [0]
    for kill in range(20):
        process = launch(save("antiferromagnet"), Q, tmp_path, itermax=10**6, restart=True, restart_step=1)
        part = folder / f".pwscf.transverse.checkpoint.{process.pid}.part"
        wait_for(part.exists, process)
        time.sleep(random.uniform(0.0, 0.1))
        if kill % 2:
            wait_for(part.exists, process)
        process.kill()
        finish(process, -signal.SIGKILL)
        torn += part.exists()
        if last_good(checkpoint_in(tmp_path)):
            saved.append(steps_saved(tmp_path))
    assert torn > 0
    assert saved == sorted(saved) and saved[-1] > 0
    resumed = solve("antiferromagnet", Q, itermax=saved[-1] + 20, outdir=tmp_path, restart=True)
    assert difference(chi(resumed, Z), chi(solve("antiferromagnet", Q, itermax=saved[-1] + 20), Z)) < 1e-8
    assert not list(folder.glob(".*.part"))


@pytest.mark.parametrize("ranks", [1, 2])
def test_full_disk_keeps_the_last_checkpoint(solve, save, tmp_path, assert_unbroken, ranks):
    """The kernel refuses writes beyond half the size of a checkpoint."""
    solve(MAGNET, Q, itermax=10, outdir=tmp_path)
    limit = checkpoint_in(tmp_path).stat().st_size // 2
    process = launch(save(MAGNET), Q, tmp_path, ranks, itermax=10**6, restart=True, lr_verbosity=3)
    while "step 20: alpha" not in (line := process.stdout.readline()):
        assert line
    for rank in psutil.Process(process.pid).children() if ranks > 1 else [process]:
        resource.prlimit(rank.pid, resource.RLIMIT_FSIZE, (limit, limit))
        rank.send_signal(signal.SIGTERM)
    assert "cannot write" in finish(process, code=1)
    assert report_in(tmp_path).error_kind == "write"
    assert steps_saved(tmp_path) == 10
    assert_unbroken(solve(MAGNET, Q, outdir=tmp_path, restart=True))


@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_damaged_checkpoint_gives_way_to_the_one_before(solve, tmp_path, capsys, assert_unbroken, damage):
    def spoil(path):
        data = bytearray(path.read_bytes())
        data[data.index(b"NUMPY", len(data) // 2)] ^= 1  # within an array, and not in a date of the zip
        path.write_bytes(data[: len(data) // 2] if damage == "cut" else data)

    solve(MAGNET, Q, itermax=30, restart_step=20, outdir=tmp_path)
    spoil(checkpoint_in(tmp_path))
    assert_unbroken(solve(MAGNET, Q, outdir=tmp_path, restart=True))
    assert "continuing from step 20" in capsys.readouterr().out
    for path in (tmp_path / "tmp_magnons").glob("*.checkpoint*"):
        spoil(path)
    assert_unbroken(solve(MAGNET, Q, itermax=80, outdir=tmp_path, restart=True), itermax=80)
    assert "is cut off or damaged: starting afresh" in capsys.readouterr().out


ON_TWO_MACHINES = """
import resource, sys
from mpi4py import MPI
from aiida_magnon.engine import machines
from aiida_magnon.engine.driver import restart
from aiida_magnon.engine.main import main

def write_shares(*arguments, original=restart.write_shares):
    if MPI.COMM_WORLD.rank == {full}:
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
    return original(*arguments)

restart.write_shares = write_shares
machines._hosts = lambda world: [0, 0, 2, 2]
sys.exit(main(sys.argv[2:]))
"""


def test_ranks_write_their_shares_of_a_model_side_by_side(solve, save, tmp_path, capsys):
    settings = {"solver": "reduced", "omega_max": 600, "tolerance": 1e-5, "restart": True}

    def on_four_ranks(itermax, full):
        wrapper = sys.executable, "-c", ON_TWO_MACHINES.format(full=full)
        return launch(save(MAGNET), Q, tmp_path, 4, wrapper=wrapper, itermax=itermax, **settings)

    finish(on_four_ranks(2, None))
    path = checkpoint_in(tmp_path, "reduced-transverse")
    content = bytearray(path.read_bytes())
    assert "cannot write" in finish(on_four_ranks(4, full=1), code=1)
    assert path.read_bytes() == content
    assert not list(path.parent.glob(".*.part"))

    continued = solve(MAGNET, Q, outdir=tmp_path, **settings)
    assert "continuing from" in capsys.readouterr().out
    unbroken = solve(MAGNET, Q, **settings)
    assert continued.model.error < 1e-5
    assert difference(chi(continued, Z), chi(unbroken, Z)) < 1e-5

    spoilt = tmp_path / "spoilt.checkpoint"
    spoilt.write_bytes(content)
    assert last_good(spoilt)
    content[content.index(b"PK\3\4") - 1] ^= 1  # the last byte ahead of the zip
    spoilt.write_bytes(content)
    assert last_good(spoilt) is None


@pytest.mark.parametrize("solver", ["lanczos", "reduced"])
@pytest.mark.parametrize(
    ("magnet", "q", "change", "named"),
    [("hydrogen", Q, {}, "ground state"), (MAGNET, AXIAL, {}, "q"), (MAGNET, Q, {"no_hxc": True}, "approximation")],
)
def test_foreign_checkpoint_is_refused(solve, tmp_path, solver, magnet, q, change, named):
    settings = {"outdir": tmp_path, "solver": solver, "omega_max": 600, "itermax": 2}
    solve(MAGNET, Q, **settings)
    with pytest.raises(CheckpointError, match=f"another {named};"):
        solve(magnet, q, restart=True, **settings, **change)


def test_files_of_pw_are_left_alone(solve, save, tmp_path):
    folder = shutil.copytree(save(MAGNET).parent, tmp_path / "out")

    def fingerprints(paths):
        return {path: (os.stat(path).st_mtime_ns, hashlib.sha256(path.read_bytes()).digest()) for path in paths}

    before = fingerprints(path for path in folder.rglob("*") if path.is_file())
    finish(launch(None, Q, folder))
    assert fingerprints(before) == before
    assert set((folder / "pwscf.save").iterdir()) <= before.keys()
