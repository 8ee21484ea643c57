"""An insulator's residuals from a series, against those from the orbitals at each frequency."""

import numpy as np
import pytest

from aiida_magnon.engine.solvers import residuals
from tests.engine.running import difference


@pytest.mark.parametrize(("magnet", "q"), [("antiferromagnet", (0, 0, 0.2)), ("paw-spin-orbit", (0.5, 0, 0))])
def test_series_gives_the_residuals_of_the_orbitals(solve, monkeypatch, magnet, q):
    usual, differences = residuals.Residuals.at, []

    def both(self, sector, z):
        assert self._orders
        with monkeypatch.context() as patch:
            patch.setattr(self, "_orders", 0)
            patch.setattr(self, "_series", [shell.tails for shell in self._shells])
            expected = np.array(list(usual(self, sector, z)))
        found = np.array(list(usual(self, sector, z)))
        differences.append(difference(found, expected))
        return iter(found)

    monkeypatch.setattr(residuals.Residuals, "at", both)
    model = solve(magnet, q, solver="reduced", ipol=0, omega_max=50, eta=5, tolerance=1e-3).model
    assert model.ending == "converged"
    assert len(differences) > 2
    assert max(differences) < 0.01
