from functools import cache
from itertools import count

import pytest
from threadpoolctl import threadpool_limits

from tests.engine.magnets import MAGNETS, run_magnet
from tests.engine.running import solve_here
from tests.groundstates import lay_out


@pytest.fixture(autouse=True)
def one_blas_thread():
    """As in `magnon-engine`."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def save(tmp_path_factory):
    """The save folder of one of `MAGNETS`, or of a stored case."""

    @cache
    def folder(name):
        place = tmp_path_factory.mktemp(name)
        return run_magnet(MAGNETS[name], place) if name in MAGNETS else lay_out(name, place)

    return folder


@pytest.fixture
def solve(save, tmp_path):
    """Run the engine in this process, in a new folder unless `outdir` is given."""
    runs = count()
    return lambda name, q, **settings: solve_here(save(name), q, **{"outdir": tmp_path / str(next(runs))} | settings)
