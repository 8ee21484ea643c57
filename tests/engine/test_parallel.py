"""Any number of ranks and threads gives the same χ, and an error on one rank ends all."""

import sys

import pytest

from tests.engine.running import Q, chi, difference, finish, launch, report_in, response_in, window

Z = window(300, 10)


@pytest.mark.parametrize(
    ("magnet", "ranks", "settings"),
    [
        ("iron", 2, {"itermax": 150}),
        ("antiferromagnet", 5, {"itermax": 150, "ipol": 4, "pseudo_hermitian": False}),  # more than k-points or batches
        ("iron-one-point", 3, {"itermax": 150, "use_collinear": False}),  # the bands of one k-point
        ("iron", 3, {"solver": "reduced", "omega_max": 300}),
    ],
)
def test_ranks_and_threads(solve, save, tmp_path, magnet, ranks, settings):
    expected = chi(solve(magnet, Q, **settings), Z)
    assert difference(chi(solve(magnet, Q, threads=3, **settings), Z), expected) < 1e-10
    printed = finish(launch(save(magnet), Q, tmp_path, ranks, threads=2, **settings))
    assert f"on {ranks} rank(s)" in printed.splitlines()[0]
    assert difference(chi(response_in(tmp_path), Z), expected) < 1e-10


FAULT = """
import os, sys
from aiida_magnon.engine.main import main
from aiida_magnon.engine.groundstate import library
from aiida_magnon.errors import SolverError

def fail(*arguments):
    raise {error}("injected")

if os.environ["OMPI_COMM_WORLD_RANK"] == "1":
    library.lowest_states = fail
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.parametrize(
    ("error", "kind"), [("SolverError", "solver"), ("MemoryError", "memory"), ("KeyError", "internal")]
)
def test_error_on_one_rank_ends_all(save, tmp_path, error, kind):
    wrapper = sys.executable, "-c", FAULT.format(error=error)
    assert "error: " in finish(launch(save("antiferromagnet"), Q, tmp_path, 2, wrapper=wrapper), code=1)
    assert (report_in(tmp_path).state, report_in(tmp_path).error_kind) == ("failed", kind)
