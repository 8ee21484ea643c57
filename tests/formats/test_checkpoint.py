"""Arrays that ranks have written as shares come back whole."""

from contextlib import closing

import numpy as np
import pytest

from aiida_magnon.formats.checkpoint import PLACES, Checkpoint, append_archive, last_good, new_checkpoint, write_share


@pytest.mark.parametrize("start", [0, 2**32])  # beyond 4 GiB a zip needs its long offsets
def test_shares_come_back_in_their_places(tmp_path, start):
    random = np.random.default_rng(0)
    arrays = {"functions": random.standard_normal((3, 2, 50)).astype(np.complex64), "none": np.zeros((0, 2, 50))}
    places = np.split(random.permutation(50), [20, 20])  # one rank has nothing
    path = tmp_path / "model.checkpoint"
    shares = {}
    with new_checkpoint(path) as new:
        for name, whole in {PLACES: np.arange(50), **arrays}.items():
            for own in places:
                shares.setdefault(name, []).append(write_share(new, start, whole[..., own]))
                start += whole[..., own].nbytes
        append_archive(new, {"shares": shares}, [("series", np.eye(2))])

    assert last_good(path) == path
    with closing(Checkpoint(path)) as checkpoint:
        assert set(checkpoint) == {PLACES, "series", *arrays}
        for name, expected in {**arrays, "series": np.eye(2)}.items():
            np.testing.assert_array_equal(checkpoint[name], expected, strict=True)
    path.unlink()
