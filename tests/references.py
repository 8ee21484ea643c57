"""Comparing a result with the reference spectra of a stored case."""

import json

import numpy as np

from tests.engine.running import difference
from tests.groundstates import CASES


def error_against(case, kind, result):
    """Relative to the largest value of the case's 'broad' or 'window' reference."""
    setup = json.loads((CASES / case / "case.json").read_text())
    table = np.loadtxt(CASES / case / f"{kind}.plot_chi.dat", usecols=(1, 2, 3))
    found = result.spectrum(table[::3, 0], setup[kind]["epsil"]).chi[:, :, setup["ipol"] - 1]
    return difference(found.ravel(), -(table[:, 1:] @ [1, 1j]))
