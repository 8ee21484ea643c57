"""An insulator's residuals from a series, against those from the orbitals at each frequency."""

import numpy as np
import pytest

from aiida_magnon.engine.solvers import residuals
from tests.engine.running import difference


@pytest.mark.parametrize(("magnet", "q"), [("antiferromagnet", (0, 0, 0.2)), ("paw-spin-orbit", (0.5, 0, 0))])
def test_series_gives_the_residuals_of_the_orbitals(solve, monkeypatch, magnet, q):
    usual, differences = residuals.Residuals.at, []

    def both(self, sector, z, allowed):
        assert self._orders
        found, expected = (np.array(list(usual(self, sector, z, np.full_like(allowed, x)))) for x in (np.inf, -1))
        differences.append(difference(found, expected))
        return iter(found)

    monkeypatch.setattr(residuals.Residuals, "at", both)
    model = solve(magnet, q, solver="reduced", ipol=0, omega_max=50, eta=5, tolerance=1e-3).model
    assert model.ending == "converged"
    assert len(differences) > 2
    assert 0 < max(differences) < 0.01


def test_series_gives_way_where_the_response_cancels(solve, monkeypatch):
    """A uniform field gets no response from an antiferromagnet, so the residual must be very small."""
    settings = {"solver": "reduced", "ipol": 0, "omega_max": 300, "eta": 2.5, "itermax": 14}
    found = solve("paw", (0, 0, 0), **settings).model
    monkeypatch.setattr(residuals, "ORDERS", 0)
    expected = solve("paw", (0, 0, 0), **settings).model
    assert (found.ending, found.functions) == ("converged", expected.functions)
    assert found.error == pytest.approx(expected.error, rel=0.05)
