"""Starting under launchers that MPI does not know, without MPI, and without a place for compiled code."""

import os
import shutil
import signal
import sys

import pytest

from aiida_magnon.engine.claim import claimed
from aiida_magnon.engine.launcher import Launch, launch_of
from aiida_magnon.errors import InputError
from tests.engine.running import Q, finish, launch, report_in

STEP = "SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=0"
SHELL = f"{STEP} SLURM_PTY_PORT=40123"
NO_MPI = "MPI4PY_LIBMPI=/nowhere/libmpi.so"


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ("", None),
        ("SLURM_PROCID=0 SLURM_NTASKS=4", None),  # a batch script
        ("SLURM_STEP_NUM_TASKS=1 SLURM_PROCID=0", None),
        (STEP, Launch(0, 4)),
        (f"{STEP} PMIX_RANK=0", Launch(0, 4)),
        (SHELL, None),
        (f"{SHELL} PMI_RANK=0 PMI_SIZE=4", None),
        (f"{SHELL} PMIX_RANK=0", None),
        (f"{SHELL} OMPI_COMM_WORLD_RANK=0 OMPI_COMM_WORLD_SIZE=2", Launch(0, 2)),
        (f"{SHELL} PMI_RANK=0 PMI_SIZE=4 MPI_LOCALNRANKS=4", Launch(0, 4)),
        (f"{STEP} OMPI_COMM_WORLD_RANK=0 OMPI_COMM_WORLD_SIZE=1", None),
        ("PMI_RANK=0", Launch(0, 1)),
        ("PMI_RANK=2", Launch(2, 3)),
        ("PALS_RANKID=0 PALS_LOCAL_SIZE=8", Launch(0, 8)),
        ("PMI_RANK= PMI_SIZE=many", Launch(0, 1)),
    ],
)
def test_what_the_environment_says(variables, expected):
    assert launch_of(dict(word.split("=") for word in variables.split())) == expected


def start(save, outdir, variables, code=0, **options):
    return finish(launch(save("hydrogen"), Q, outdir, wrapper=["env", *variables.split()], **options), code)


@pytest.mark.parametrize(
    ("variables", "remedy"),
    [("PALS_RANKID=1", "use the launcher of the MPI"), (f"PMI_RANK=0 PMI_SIZE=2 {NO_MPI}", "set MPI4PY_LIBMPI")],
)
def test_rank_that_mpi_does_not_join_is_refused(save, tmp_path, variables, remedy):
    (line,) = start(save, tmp_path, variables, code=1).splitlines()
    assert line.startswith("error: ") and remedy in line
    assert [path.name for path in tmp_path.iterdir()] == ["magnon.in"]


@pytest.mark.parametrize("variables", [f"{SHELL} PMI_RANK=0 PMI_SIZE=4", f"PMI_RANK=0 {NO_MPI}"])
def test_single_process_needs_no_mpi(save, tmp_path, variables):
    assert "on 1 rank(s)" in start(save, tmp_path, variables, flags=["--dry-run"])


def test_copies_with_a_cleared_environment_are_refused(save, tmp_path):
    wrapper = "env", "-i", f"PATH={os.path.dirname(shutil.which('magnon-engine'))}"
    printed = finish(launch(save("hydrogen"), Q, tmp_path, 2, wrapper=wrapper, itermax=10**5), code=1)
    assert printed.count("lone copies") == 1


@pytest.mark.parametrize("number", [signal.SIGUSR2, signal.SIGXCPU])
def test_run_keeps_its_folder_until_a_limit_of_lsf_stops_it(save, tmp_path, number):
    process = launch(save("hydrogen"), Q, tmp_path, itermax=10**5, lr_verbosity=3)
    while "step 5: alpha" not in (line := process.stdout.readline()):
        assert line
    with pytest.raises(InputError, match="another magnon-engine"), claimed(tmp_path, "pwscf", 1):
        pass
    with claimed(tmp_path, "pwscf", 2), claimed(tmp_path, "other", 1):
        process.send_signal(number)
    assert "set restart = .true." in finish(process)
    assert report_in(tmp_path).state == "stopped" and list(tmp_path.glob("tmp_magnons/*.checkpoint"))
    assert not list(tmp_path.glob(".*"))


def test_no_place_for_compiled_kernels(save, tmp_path):
    """Root may write beside the package, so numba is told not to look there. No folder can be made inside a file."""
    (tmp_path / "temporary").mkdir()
    places = "NUMBA_CACHE_LOCATOR_CLASSES=UserProvidedCacheLocator,UserWideCacheLocator"
    blocked = " ".join(f"{name}={sys.executable}/cache" for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"))
    printed = start(save, tmp_path, f"{places} {blocked} TMPDIR={tmp_path}/temporary", flags=["--dry-run"])
    assert "memory estimate" in printed and "set NUMBA_CACHE_DIR" in printed
    assert not list((tmp_path / "temporary").iterdir())


FULL_CACHE = """
import errno, sys
from numba.core.caching import IndexDataCacheFile
from aiida_magnon.engine.main import main

def load(*arguments):
    raise OSError(errno.EDQUOT, "Disk quota exceeded")

IndexDataCacheFile.load = load
sys.exit(main(sys.argv[2:]))
"""


def test_failing_cache_names_the_remedy(save, tmp_path):
    printed = finish(launch(save("hydrogen"), Q, tmp_path, wrapper=(sys.executable, "-c", FULL_CACHE)), code=1)
    assert "quota exceeded); set NUMBA_CACHE_DIR" in printed and "Traceback" not in printed
    assert report_in(tmp_path).error_kind == "write"
