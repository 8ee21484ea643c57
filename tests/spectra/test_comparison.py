"""Measured data over a view, and the pictures of both."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from aiida_magnon.errors import InputError
from aiida_magnon.spectra import Experiment, Measurement, compare, plots, read_measurement, write_view_csv
from tests.lattices import FERROMAGNET

ENERGIES, STEPS = np.linspace(0, 140, 141), np.linspace(0.1, 1, 10)
VIEWS = {
    "path": lambda experiment: experiment.path([[1, 0, 0], [1, 1, 0], [1, 1, 1]], ENERGIES, divisions=10),
    "slice": lambda experiment: experiment.slice(60, [1, 1, 0], [0, 0, 1], STEPS, STEPS[:7]),
    "energy-cut": lambda experiment: experiment.cut([1, 0.5, 0], ENERGIES),
    "q-cut": lambda experiment: experiment.cut([1, 0, 0], 60, direction=[0, 1, 0], x=STEPS),
    "powder": lambda experiment: replace(experiment, samples=10).powder(3 * STEPS, ENERGIES),
}


@pytest.fixture
def experiment(model_of):
    return Experiment(model_of(FERROMAGNET), eta=3.0, incident_energy=2000)


@pytest.mark.parametrize("kind", VIEWS)
def test_a_view_that_is_written_and_read_back_fits_itself(experiment, kind, tmp_path):
    view = VIEWS[kind](experiment)
    write_view_csv(tmp_path / "view.csv", view)
    data = read_measurement(tmp_path / "view.csv")
    found = compare(view, replace(data, intensity=250 * data.intensity + 7))
    assert (found.scale, found.background, found.left_out) == (approx(250), approx(7), 0)
    assert len(found.measured) == np.isfinite(view.intensity).sum() and found.misfit < 1e-4
    figure = plots.view(view, found, title="$x$")
    drawn = figure.axes[0].collections[0].get_array().T if len(view.axes) == 2 else figure.axes[0].lines[0].get_ydata()
    assert np.ma.filled(drawn, np.nan) == approx(250 * view.intensity + 7, nan_ok=True)


def test_chi_squared_is_near_one_for_the_right_model_and_large_for_a_shifted_one(experiment):
    view = VIEWS["energy-cut"](experiment)
    errors = np.full(len(ENERGIES), 0.02 * np.nanmax(view.intensity))
    noisy = view.intensity + errors * np.random.default_rng(0).normal(size=len(errors))
    right, shifted = (Measurement({"energy": ENERGIES + shift}, np.nan_to_num(noisy), errors) for shift in (0, 4))
    assert compare(view, right, fit=False).chi_squared == approx(1, abs=0.25)
    assert compare(view, shifted).chi_squared > 10


def test_magnon_energies_find_their_place_on_a_path(experiment):
    hkl = np.array([[1, 0.45, 0], [1, 1, 0.7], [0.3, 0.3, 0.3]])
    energies = np.array([FERROMAGNET.energies(2 * np.pi / 3 * each)[0] for each in hkl]) + 5
    view = experiment.path([[1, 0, 0], [1, 1, 0], [1, 1, 1]], ENERGIES)
    found = compare(
        view, Measurement({**dict(zip("hkl", hkl.T, strict=True)), "energy": energies}, None, np.full(3, 2.5))
    )
    assert found.places[:, 0] == approx(2 * np.pi / 3 * np.array([0.45, 1.7])) and found.left_out == 1
    assert (found.misfit, found.chi_squared) == approx((5, 4), rel=0.03)
    assert plots.view(view, found).axes[0].containers[0][0].get_ydata() == approx(energies[:2])


def test_data_of_another_view_are_refused(experiment):
    view = VIEWS["powder"](experiment)
    with pytest.raises(InputError, match="0 of the 3 points"):
        compare(view, Measurement({"|Q|": np.full(3, 9.0), "energy": np.ones(3)}, np.ones(3), None))
    with pytest.raises(InputError, match="draw the view that was measured"):
        compare(view, Measurement({"energy": np.ones(3)}, np.ones(3), None))
