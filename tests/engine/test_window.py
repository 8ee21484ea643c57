"""`omega_max = 'auto'`."""

import re
from math import inf

import pytest

from aiida_magnon import spectra
from aiida_magnon.engine.driver import window as windows
from aiida_magnon.engine.solvers.reduced import ReducedSolver
from aiida_magnon.errors import InputError
from aiida_magnon.formats.settings import read_settings, write_settings
from tests.engine.insulators import lowest_magnon
from tests.engine.running import response_in

AUTO = {"solver": "reduced", "omega_max": "auto", "ipol": 0}
NEAR, CORNER = (0.1, 0, 0), (0.5, 0.5, 0.5)


def test_the_word_survives_writing_and_reading():
    settings = read_settings(b"&lr_control solver='reduced', omega_max = 'Auto', eta = 2 /")
    assert (settings.omega_max, settings.finds_window) == (None, True)
    assert read_settings(write_settings(settings).encode()) == settings


@pytest.mark.parametrize(
    ("text", "cause"), [("omega_max = 'high'", "number or 'auto'"), ("omega_max = 'auto', no_hxc = .true.", "kernel")]
)
def test_what_gives_no_window_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read_settings(f"&lr_control {text} /".encode())


@pytest.mark.parametrize(
    ("gap", "eta", "expected"),
    [(0, None, 1000), (1308, None, 640), (1308, 35, 1000), (1200, None, 1000), (3000, None, 1000), (inf, None, 1000)],
)
def test_a_window_stays_below_half_of_the_gap_if_it_holds_the_magnons_there(gap, eta, expected):
    assert windows.window_above(617, gap, eta) == expected


def test_a_probe_without_poles_finds_the_top_of_one_with_them(solve, tmp_path, capsys, monkeypatch):
    def top(folder):
        solve("h-afm", NEAR, outdir=tmp_path / folder, itermax=1, **AUTO)
        return float(re.search(r"reach about (\S+) meV", capsys.readouterr().out)[1])

    has_poles = []
    sector = ReducedSolver.sector
    monkeypatch.setattr(ReducedSolver, "sector", lambda it: has_poles.append(it._response.has_poles) or sector(it))
    monkeypatch.setattr("aiida_magnon.formats.settings._USUAL_WINDOW", {False: 1000.0})
    narrowed = top("narrowed")
    assert not has_poles[0]
    has_poles.clear()
    monkeypatch.setattr(windows, "_NARROWEST_PROBE", inf)
    assert top("wide") == pytest.approx(narrowed, rel=0.02)
    assert has_poles[0]


def test_all_q_get_one_window_that_holds_the_band_and_the_same_magnons(solve, tmp_path, capsys):
    near = solve("h-afm", None, q_list=(NEAR, CORNER), outdir=tmp_path, **AUTO)
    corner = response_in(tmp_path, 1)
    window = spectra.Result(corner).omega_max
    given = solve("h-afm", CORNER, **AUTO | {"omega_max": window})

    assert near.omega_max == corner.omega_max
    assert 1.2 < window / lowest_magnon(corner).energy < 3
    assert lowest_magnon(corner).energy == pytest.approx(lowest_magnon(given).energy, abs=1e-4 * window)

    capsys.readouterr()
    assert (
        solve("h-afm", None, q_list=(NEAR, CORNER), outdir=tmp_path, restart=True, **AUTO).omega_max == near.omega_max
    )
    assert capsys.readouterr().out.count("already converged") == 2
    assert solve("h-afm", (0, 0, 0), **AUTO | {"solver": "lanczos", "itermax": 4}).omega_max == near.omega_max
