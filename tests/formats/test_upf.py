from dataclasses import replace

import numpy as np
import pytest

from aiida_magnon.errors import FileError, UnsupportedError
from aiida_magnon.formats.save import read_ground_state
from aiida_magnon.formats.upf import j_averaged, read_header, read_upf
from tests.formats.pwruns import IRON, NONCOLLINEAR
from tests.formats.rewriting import install_version1, upf_version1
from tests.groundstates import PSEUDOS

RELATIVISTIC = PSEUDOS / "Fe.rel-pz-tm.UPF"


def assert_same(found, expected):
    for name in ("element", "valence", "r", "dr", "local", "core_density", "coupling", "projector_points"):
        assert np.array_equal(getattr(found, name), getattr(expected, name)), name
    points = expected.projector_points
    for ours, theirs in zip(found.projectors, expected.projectors, strict=True):
        assert (ours.angular_momentum, ours.total_momentum) == (theirs.angular_momentum, theirs.total_momentum)
        assert np.array_equal(ours.r_beta[:points], theirs.r_beta[:points])


@pytest.mark.parametrize("path", sorted(PSEUDOS.glob("*.UPF")), ids=lambda path: path.name)
def test_shipped_files_in_both_versions(path, tmp_path):
    pseudo, header = read_upf(path), read_header(path.read_bytes(), path.name)
    assert (header.element, header.kind) == (path.name.split(".")[0], "NC")
    assert header.functional == ("PBE" if ".pbe-" in path.name else "PZ")
    assert header.spin_orbit == (".rel-" in path.name)
    assert pseudo.r[-1] * pseudo.local[-1] == pytest.approx(-2 * pseudo.valence, rel=1e-5)
    assert pseudo.dr[1:-1] == pytest.approx(np.gradient(pseudo.r)[1:-1], rel=1e-3)
    (tmp_path / "old").write_text(upf_version1(pseudo))
    assert_same(read_upf(tmp_path / "old"), pseudo)


def test_pw_reads_our_version_1_as_we_do(tmp_path):
    crystal = IRON.but(**NONCOLLINEAR, lspinorb=True, pseudo=RELATIVISTIC.name)
    new = read_ground_state(crystal.run(tmp_path / "new"))
    old = read_ground_state(crystal.but(pseudo=install_version1(new.pseudos[0], tmp_path)).run(tmp_path))
    assert_same(old.pseudos[0], new.pseudos[0])
    assert np.allclose(old.eigenvalues[:, :8], new.eigenvalues[:, :8], rtol=0, atol=2e-5)


def test_average_over_j_is_that_of_pw(tmp_path):
    """pw.x finds the same levels from the relativistic file as from our average of it."""
    crystal = IRON.but(pseudo=RELATIVISTIC.name, electrons={"conv_thr": 1e-14})
    theirs = read_ground_state(crystal.run(tmp_path / "theirs"))
    averaged = theirs.pseudos[0]
    assert [(beta.angular_momentum, beta.total_momentum) for beta in averaged.projectors] == [(1, None), (2, None)]
    ours = read_ground_state(crystal.but(pseudo=install_version1(averaged, tmp_path)).run(tmp_path))
    assert np.allclose(ours.eigenvalues[:, :8], theirs.eigenvalues[:, :8], rtol=0, atol=3e-7)


def test_projectors_that_have_no_average():
    pseudo = read_upf(RELATIVISTIC)
    p_half, p_three_halves, d_three_halves, d_five_halves = pseudo.projectors
    for broken in (
        replace(pseudo, projectors=(p_half, d_three_halves, p_three_halves, d_five_halves)),
        replace(pseudo, projectors=pseudo.projectors[:3], coupling=pseudo.coupling[:3, :3]),
        replace(pseudo, coupling=pseudo.coupling * [1, -1, 1, 1]),
        replace(pseudo, coupling=pseudo.coupling + 0.1),
    ):
        with pytest.raises(UnsupportedError, match="cannot be averaged"):
            j_averaged(broken, "Fe")


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("@input", "&input <PP_HEADER> Müller").encode("latin-1"),
        lambda text: text.replace("E-0", "D-0").replace('"true"', '".TRUE."').replace('"false"', "' F '").encode(),
        lambda text: text.replace('comment=""', 'comment="r > 1 & l < 2"').encode(),
    ],
)
def test_other_spellings(rewrite, tmp_path):
    (tmp_path / "copy").write_bytes(rewrite(RELATIVISTIC.read_text()))
    assert_same(read_upf(tmp_path / "copy"), read_upf(RELATIVISTIC))


def test_line_lost_from_a_table(tmp_path):
    lines = RELATIVISTIC.read_text().splitlines()
    del lines[next(number for number, line in enumerate(lines) if "<PP_LOCAL" in line) + 5]
    (tmp_path / "copy").write_text("\n".join(lines))
    with pytest.raises(FileError, match=r"<PP_LOCAL> holds 118. numbers instead of 1191"):
        read_upf(tmp_path / "copy")


@pytest.mark.parametrize("end", ["</PP_ADDINFO>", "<PP_RHOATOM>", "</PP_NONLOCAL>"])
def test_truncated_version_1_is_not_taken_for_a_scalar_file(end, tmp_path):
    (tmp_path / "copy").write_text(upf_version1(read_upf(RELATIVISTIC)).split(end)[0])
    with pytest.raises(FileError, match="truncated"):
        read_upf(tmp_path / "copy")
