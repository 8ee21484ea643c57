"""`aiida-magnon view` and `exchange`."""

import re

import numpy as np
import pytest
from pytest import approx

from aiida_magnon.formats.report import point_folder, result_path
from aiida_magnon.formats.result import write_response
from aiida_magnon.spectra import Experiment, interpolate, load_all, read_measurement
from aiida_magnon.spectra.models.qmesh import irreducible
from tests.cli.user import rows
from tests.lattices import FERROMAGNET, mesh


def lay_out(outdir, points, **changes):
    for index, q in enumerate(points):
        point_folder(outdir, index).mkdir(parents=True)
        write_response(result_path(point_folder(outdir, index), "pwscf"), FERROMAGNET.result(q, **changes).response)


@pytest.fixture(scope="module")
def experiment(user):
    """Of the q-mesh in the folder `mesh`."""
    lay_out(user.home / "mesh", mesh(4, 4, 4)[irreducible(mesh(4, 4, 4), FERROMAGNET.symmetry.rotations)])
    return lambda **options: Experiment(interpolate(load_all(user.home / "mesh")), **options)


def test_the_options_reach_the_experiment(user, magnon, experiment):
    magnon(
        "view slice mesh -E 60 -u 1 1 0 -v 0 0 -1 -x 0:1:5 -y -1/2:1:4 --origin 0 1/3 0 --width 0.1 -0.1 0 --samples 4",
        *["--moments", "1 1 0", "--domains", "-T", 300, "--units", "mbarn", "--resolution", "0:5 100:3"],
        *["--twin", 1, 1, 1, 60, 0.25, "--channel", "spin-flip", "--polarisation", "z", "-o", "slice.csv"],
    )
    sample = {"moments": [1, 1, 0], "domains": True, "twins": [(1, 1, 1, 60, 0.25)], "temperature": 300, "samples": 4}
    beam = {"units": "mbarn", "energy_resolution": [(0, 5), (100, 3)], "channel": "spin-flip", "polarisation": "z"}
    x, y = np.linspace(0, 1, 5), np.linspace(-0.5, 1, 4)
    view = experiment(**sample, **beam).slice(
        60, [1, 1, 0], [0, 0, -1], x, y, origin=[0, 1 / 3, 0], widths=[[0.1, -0.1, 0]]
    )
    assert read_measurement(user.home / "slice.csv").intensity == approx(view.intensity.ravel())


def test_data_pictures_and_the_page(user, magnon, experiment):
    magnon("view powder mesh -Q 2 --samples 20 -o measured.csv")
    assert "scale 1, " in magnon("view powder mesh -Q 2 --samples 20 --data measured.csv -o cut.png -o cut.html")
    assert (user.home / "cut.png").read_bytes().startswith(b"\x89PNG")
    assert "measured.csv: 300 points" in (user.home / "cut.html").read_text()


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("view cut mesh -Q 1 0 0 -o cut.doc", 1, "end its name in .png"),
        ("view cut mesh -Q 1 0 1/0", 2, "not a number"),
        ("view cut mesh -Q 1 0 0 --cell primitive", 2, "is not conventional, file, magnetic"),
        ("view cut mesh 12 -Q 1 0 0", 1, "only folders, or only nodes"),
        ("view cut mesh -Q 1 0 0 --submit", 1, "needs a work chain"),
        ("view cut mesh/q0002 -Q 1 0 0", 1, "do not fill a q-mesh"),
        ("exchange mesh -d 2 -o model.txt", 1, ".out (TB2J)"),
    ],
)
def test_mistakes(magnon, experiment, line, status, message):
    assert message in magnon(line, status=status)


def test_a_metal_is_told_which_q_to_compute(user, magnon):
    lay_out(user.home / "metal", [[0, 0, 0]], metal=True)
    line = "-Q -1/2 0 0 -Q 1/2 0 0 --divisions 4 -o metal.csv"
    assert "needs χ at 2 more Q" in magnon(f"view path metal {line}", status=1)
    magnon(f"view path metal {line} --missing q.txt")
    lay_out(
        user.home / "more", np.reshape(re.findall(r"-?\d\.\d+", (user.home / "q.txt").read_text()), (2, 3)), metal=True
    )
    assert "from 3 computed Q" in magnon(f"view path metal more {line}")


def test_exchange_from_a_folder(user, magnon, experiment):
    assert re.search(r"8 +3.0000 .*\n.*6 +1.0000", magnon("exchange mesh/q0002 mesh/q0003 mesh/q0005 -d 2 -o nickel.m"))
    assert "'J1', 'value', -6" in (user.home / "nickel.m").read_text()


@pytest.mark.cluster
def test_from_a_launch_to_stored_views_and_the_q_that_a_direct_one_lacks(user, magnon):
    try:
        table = magnon("launch $S/H2.pw.in --k-mesh 4 4 4 --q-mesh 2 2 2 --q-per-job 4 --label wedge --wait")
        assert len(rows(table)) == 8
        stored = re.search(r"view as node (\d+)", magnon("view cut wedge -Q 1/4 0 0 --cell file -o guess.csv"))[1]
        assert "Stored the misfit" in magnon(f"view draw {stored} --data guess.csv -o again.pdf")
        assert "Wrote exchange.out" in magnon("exchange wedge -d 1 -o exchange.out")
        line = "-Q 1/4 0 0 --direct -o direct.csv"
        more = re.search(r"Submitted work chain (\d+) for 1 Q", magnon(f"view cut wedge {line} --submit"))[1]
        (row,) = rows(magnon(f"status {more} --wait"))
        assert "from 5 computed Q" in magnon(f"view cut wedge {more} {line}")
        curve = read_measurement(user.home / "direct.csv")
        assert curve.coordinates["energy"][curve.intensity.argmax()] == approx(float(row[5]), abs=2)
    finally:
        user.run("verdi", "daemon", "stop")
