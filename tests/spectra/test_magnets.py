"""The kept results of examples/magnets, and the page that is drawn from them."""

import importlib
from pathlib import Path

import pytest

# In meV, from linear spin waves of the published constants, as another program gives them.
TOPS = {
    "NiO": 118.2,
    "MnO": 24.9,
    "MnF2": 6.81,
    "RbMnF3": 8.79,
    "MnTe": 36.0,
    "Cr2O3": 55.1,
    "Fe2O3": 98.5,
    "La2CuO4": 277,
    "NiCl2": 34.5,
    "YIG": 102,
}


@pytest.fixture(scope="module")
def page():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "examples" / "magnets")
        yield importlib.import_module("page")


@pytest.mark.parametrize("magnet", TOPS)
def test_the_measured_order_was_found(page, magnet):
    found = page.comparison(magnet)
    assert found.ours.stability().stable
    assert found.theirs.stability().stable
    assert found.theirs.band_top == pytest.approx(TOPS[magnet], rel=2e-3)


def test_the_manganite_prefers_the_ferromagnet_as_the_page_says(page):
    found = page.comparison("LaMnO3")
    assert found.theirs.stability().stable
    assert found.theirs.band_top == pytest.approx(31.2, rel=2e-3)
    assert "unstable" in found.facts["warning_codes"]
    moments = found.ours.stability().preferred.moments
    assert (moments @ moments[0] > 0).all()


def test_the_page_shows_the_kept_results(page):
    text = page.PAGE.read_text()
    assert all(f"<!-- table: {name} -->\n|" in text for name in page.TABLES)
    assert page.with_tables(text) == text
