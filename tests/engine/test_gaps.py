"""The Fermi energy of an insulator with smearing, and results that are not valid."""

import numpy as np
import pytest

from aiida_magnon.engine.control import Control
from aiida_magnon.engine.driver.run import InvalidResultError
from aiida_magnon.engine.groundstate import mixing
from aiida_magnon.engine.groundstate.occupations import Smearing
from aiida_magnon.engine.parallel import World
from aiida_magnon.formats.caveats import codes_of
from aiida_magnon.formats.save import read_ground_state
from tests.engine.insulators import REDUCED, SMEARED, TUTORIAL, M, R, X, lowest_magnon
from tests.engine.magnets import run_magnet
from tests.engine.running import finish, launch, report_in, response_in, solve_here
from tests.formats.pwruns import NONCOLLINEAR

KINDS = "gaussian", "fermi-dirac", "marzari-vanderbilt", "methfessel-paxton"
WIDE = SMEARED.but("automatic\n4 4 4 0 0 0", celldm_1=7.6)
SMALL = WIDE.but("automatic\n2 2 2 0 0 0", ecutwfc=6)
SPIN_ORBIT = SMALL.but(pseudo="H.rel-pz-us.UPF", lspinorb=True, electrons={"conv_thr": 1e-12}, **NONCOLLINEAR)
BAND = np.linspace(0, 0.1, 50)  # Ry
WEIGHTS = np.full(50, 1 / 50)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("gap", [0.015, 0.05, 0.1, 0.5])
@pytest.mark.parametrize("start", [-1.0, -0.01, 0.3, 2.0])
def test_the_fermi_energy_goes_into_the_gap_from_anywhere(kind, gap, start):
    levels = np.column_stack([-BAND, gap + BAND])
    found = Smearing(kind, 0.02, start).following(1, levels, WEIGHTS)
    assert 0 < found.fermi_energy < gap
    assert WEIGHTS @ found(levels, 0).sum(1) == pytest.approx(1, abs=1e-8)
    assert found.is_monotonic or np.abs(found(levels, 0) - [1, 0]).max() < 1e-9


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("start", [-1.0, 0.06, 2.0])
def test_a_metal_keeps_its_smearing_and_gets_it_back(kind, start):
    levels = np.column_stack([BAND, 0.05 + BAND])
    in_gap = Smearing(kind, 0.02, start).following(1, levels + np.array([0, 0.15]), WEIGHTS)
    for smearing in Smearing(kind, 0.02, start), in_gap:
        found = smearing.following(1, levels, WEIGHTS)
        assert found.kind == kind and found.fermi_energy == pytest.approx(0.075, abs=0.002)
        assert found.gap(1, [levels]) == 0


def test_cold_smearing_in_a_gap(tmp_path):
    solve_here(WIDE.run(tmp_path), None, q_list=(X, M, R), outdir=tmp_path, **REDUCED)
    responses = [response_in(tmp_path, index) for index in range(3)]
    assert [lowest_magnon(each).energy for each in responses] == pytest.approx([79.2, 78.1, 75.4], abs=0.06)
    assert responses[0].metal is False


@pytest.mark.cluster
@pytest.mark.parametrize(
    ("crystal", "settings"),
    [
        (SMALL.but(smearing="mp"), {}),
        (SMALL.but(degauss=0.05), {"refine_density": False}),
        (SMALL, {"k_mesh": (3, 3, 3)}),
        (SMALL, {"k_mesh": (4, 4, 4), "basis": "compressed"}),
        (SMEARED.but("automatic\n4 4 4 0 0 0", degauss=0.025), {}),  # a gap of less than two widths
        (SPIN_ORBIT, {}),
    ],
    ids=["mp", "unrefined", "k_mesh", "compressed", "narrow", "spin-orbit"],
)
def test_it_gives_what_the_gaussian_gives(tmp_path, crystal, settings):
    save, gaussian = run_magnet(crystal, tmp_path / "a"), run_magnet(crystal.but(smearing="gaussian"), tmp_path / "b")
    found = solve_here(save, M, outdir=tmp_path / "a", **REDUCED | settings)
    expected = solve_here(gaussian, M, outdir=tmp_path / "b", **REDUCED | settings | {"refine_density": True})
    allowed = found.compression.error if found.compression else 1e-4  # each run trains a basis of its own
    assert lowest_magnon(found).energy == pytest.approx(lowest_magnon(expected).energy, rel=allowed)
    assert found.crystal.digest == read_ground_state(save).digest and found.metal == expected.metal


def test_a_trace_of_electrons_above_the_gap_makes_no_metal(tmp_path, monkeypatch):
    save = SMALL.but(smearing="gaussian", degauss=0.027).run(tmp_path)
    settings = {"solver": "reduced", "omega_max": 150, "energy_tolerance": 0.02, "ipol": 0}
    sharp = solve_here(save, M, outdir=tmp_path / "sharp", **settings)
    monkeypatch.setattr(Smearing, "sharpened", lambda self, *_: self)
    smeared = solve_here(save, M, outdir=tmp_path / "smeared", **settings)
    assert [bool(len(each.model.sectors[0].energies)) for each in (sharp, smeared)] == [False, True]
    assert lowest_magnon(sharp).energy == pytest.approx(lowest_magnon(smeared).energy, rel=1e-3)


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """Its bands have a gap at pw.x's k-points, and overlap between them."""
    crystal = TUTORIAL.but(celldm_1=5.5, ecutwfc=8)
    return crystal.run(tmp_path_factory.mktemp("crowded"))


@pytest.mark.parametrize("settings", [REDUCED | {"tolerance": 0.1}, {"itermax": 4}], ids=["reduced", "lanczos"])
def test_bands_that_overlap_at_k_plus_q_end_as_an_error_also_when_found_again(crowded, tmp_path, settings):
    for _ in range(2):
        with pytest.raises(InvalidResultError, match=r"overlap by \d+ meV.*\[bands_overlap\]"):
            solve_here(crowded, None, q_list=(R, (1 / 3, 0, 0)), outdir=tmp_path, restart=True, **settings)
        assert report_in(tmp_path).state == "finished" and "bands_overlap" in codes_of(report_in(tmp_path).warnings)
        assert ["bands_overlap" in codes_of(response_in(tmp_path, index).warnings) for index in (0, 1)] == [True, False]


@pytest.mark.cluster
@pytest.mark.parametrize("settings", [{}, {"k_mesh": (4, 4, 4)}])
def test_the_engine_names_the_overlap_in_one_line(tmp_path, settings):
    save = TUTORIAL.but("automatic\n4 4 4 0 0 0", celldm_1=4.5).run(tmp_path)
    printed = finish(launch(save, M, tmp_path / "run", **REDUCED | settings), code=1)
    assert printed.splitlines()[-1].startswith("error: ") and "[bands_overlap]" in printed.splitlines()[-1]


@pytest.mark.parametrize(("change", "codes"), [(1e-6, []), (1e-5, ["density_rough"]), (1e-3, ["density_unconverged"])])
def test_only_a_density_that_moves_the_magnons_is_not_valid(change, codes):
    class Stuck:
        def step(self, given, made):
            self.change = change
            return given

    control = Control(World())
    list(mixing.iterate(Stuck(), np.zeros(1), lambda density: (density, 0.0), control))
    assert codes_of(control.warnings) == codes
