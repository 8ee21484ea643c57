"""Ultrasoft and PAW files, and the save folders made with them."""

import re
import shutil

import numpy as np
import pytest
from scipy.integrate import simpson

from aiida_magnon.errors import FileError, UnsupportedError
from aiida_magnon.formats.functionals import functional_named
from aiida_magnon.formats.save import read_ground_state
from aiida_magnon.formats.upf import read_header, read_upf
from tests.formats.pwruns import DEBIAN_PSEUDOS, HYDROGEN, NONCOLLINEAR, SOFT_HYDROGEN, SSSP, generate_pseudo
from tests.formats.refusing import assert_refused, edit_xml
from tests.formats.rewriting import upf_version1
from tests.groundstates import PSEUDOS, lay_out

SOFT = HYDROGEN.but("automatic\n1 1 1 0 0 0", pseudo="made.UPF", ecutrho=80)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """By kind, a folder whose pseudo/made.UPF is such a file."""
    folders = {kind: tmp_path_factory.mktemp(kind) for kind in ("US", "PAW")}
    for kind, folder in folders.items():
        generate_pseudo(SOFT_HYDROGEN.format(f"lpaw = .{kind == 'PAW'}."), folder)
    return folders


@pytest.fixture(scope="module")
def saves(made):
    return {kind: SOFT.run(folder) for kind, folder in made.items()}


def stated_charges(path, pseudo):
    """q_ij as the generator wrote them, between projectors of one l."""
    text, count = path.read_text(errors="replace"), len(pseudo.projectors)
    if table := re.search(r"<PP_Q\b[^>]*>([^<]*)", text):
        charges = np.array(table[1].split(), dtype=float).reshape(count, count)
    else:
        charges = np.zeros((count, count))
        charges[np.triu_indices(count)] = re.findall(r"(\S+) +Q_int", text)
        charges += np.triu(charges, 1).T
    momenta = [projector.angular_momentum for projector in pseudo.projectors]
    return charges * np.equal.outer(momenta, momenta)


def check_file(path):
    pseudo, header = read_upf(path), read_header(path.read_bytes(), path.name)
    assert (pseudo.augmentation is None) == (header.kind == "NC")
    assert (pseudo.partial_waves is not None) == (header.kind == "PAW")
    momenta = np.array([projector.angular_momentum for projector in pseudo.projectors])
    inside = pseudo.dr * (np.arange(len(pseudo.r)) < pseudo.projector_points)
    if pseudo.augmentation:
        functions = pseudo.augmentation.functions
        assert np.allclose(pseudo.augmentation.charges, stated_charges(path, pseudo), rtol=1e-4, atol=5e-5)
        assert np.array_equal(functions, functions.swapaxes(1, 2))
        for momentum, table in enumerate(functions):
            total, difference = np.add.outer(momenta, momenta), np.abs(np.subtract.outer(momenta, momenta))
            assert not table[(momentum > total) | (momentum < difference) | ((total + momentum) % 2 == 1)].any()
    for orbital in pseudo.orbitals:
        if header.spin_orbit or abs(orbital.r_chi[-1]) > 0.01:  # averaged, or cut off by the end of the mesh
            continue
        norm = simpson(orbital.r_chi**2 * pseudo.dr)
        if pseudo.augmentation:
            overlaps = np.array([simpson(beta.r_beta * orbital.r_chi * inside) for beta in pseudo.projectors])
            overlaps *= momenta == orbital.angular_momentum
            norm += overlaps @ pseudo.augmentation.charges @ overlaps
        assert norm == pytest.approx(1, abs=2e-3)
    if waves := pseudo.partial_waves:
        assert (waves.small is not None) == header.spin_orbit
        assert waves.points <= pseudo.projector_points
        core = 4 * np.pi * simpson(waves.core_density * pseudo.r**2 * pseudo.dr)
        assert core == pytest.approx(round(core), abs=5e-3)
    return header


@pytest.mark.parametrize("kind", ["US", "PAW"])
def test_file_and_save_folder(kind, made, saves):
    assert check_file(made[kind] / "pseudo" / "made.UPF").kind == kind
    state = read_ground_state(saves[kind])
    assert all(smooth < dense for smooth, dense in zip(state.smooth_grid, state.grid, strict=True))
    assert list(state.paw_occupations) == ([0] if kind == "PAW" else [])


def test_partial_waves_make_the_augmentation_charge(made):
    pseudo = read_upf(made["PAW"] / "pseudo" / "made.UPF")
    waves = pseudo.partial_waves
    difference = waves.all_electron[:, None] * waves.all_electron - waves.pseudo[:, None] * waves.pseudo
    assert np.allclose(simpson((difference * pseudo.dr)[..., : waves.points]), pseudo.augmentation.charges, atol=1e-7)


def test_occupations_of_one_electron_are_a_product(made, saves, tmp_path):
    """ρ_ab = ⟨β_a|ψ⟩⟨ψ|β_b⟩ for one orbital of one spin. A wrong factor off the diagonal would give it rank 2."""
    collinear = read_ground_state(saves["PAW"]).paw_occupations[0]
    assert collinear.shape == (4, 2, 2)
    assert collinear[0, 0, 1] ** 2 == pytest.approx(collinear[0, 0, 0] * collinear[0, 1, 1], rel=1e-4, abs=0)
    assert np.allclose(collinear, np.multiply.outer([1, 0, 0, 1], collinear[0]), atol=1e-7)
    shutil.copytree(made["PAW"] / "pseudo", tmp_path / "pseudo")
    tilted = read_ground_state(SOFT.but(**NONCOLLINEAR, angle1_1=60, angle2_1=30).run(tmp_path)).paw_occupations[0]
    assert np.allclose(tilted, np.multiply.outer([1, 3 / 4, 3**0.5 / 4, 1 / 2], collinear[0]), atol=1e-3)


def test_version_1_and_its_inner_series(made, tmp_path):
    new = read_upf(made["US"] / "pseudo" / "made.UPF")
    (tmp_path / "old").write_text(upf_version1(new))
    assert np.array_equal(read_upf(tmp_path / "old").augmentation.functions, new.augmentation.functions)
    (tmp_path / "old").write_text(upf_version1(new, (0.5, [1, -2, 3, -4, 5])))
    r = new.r
    expected = np.where(r < 0.5, r**2 - 2 * r**4 + 3 * r**6 - 4 * r**8 + 5 * r**10, new.augmentation.functions)
    assert np.allclose(read_upf(tmp_path / "old").augmentation.functions, expected, rtol=1e-12, atol=0)
    (tmp_path / "old").write_text(upf_version1(new).replace("US Ultrasoft", "PAW"))
    with pytest.raises(UnsupportedError, match="PAW dataset in UPF version 1"):
        read_upf(tmp_path / "old")


def test_lost_augmentation_function(made, tmp_path):
    (tmp_path / "copy").write_text((made["PAW"] / "pseudo" / "made.UPF").read_text().replace("PP_QIJL.1.2.0", "PP_X"))
    with pytest.raises(FileError, match=r"no <PP_QIJL\.1\.2\.0>"):
        read_upf(tmp_path / "copy")


def test_file_of_another_kind(made, saves, tmp_path):
    save = lay_out("h-afm", tmp_path)
    shutil.copyfile(made["US"] / "pseudo" / "made.UPF", save / "H.pz-tm.UPF")
    assert_refused(save, "file", "H.pz-tm.UPF does not match .*no file that is ultrasoft")
    save = shutil.copytree(saves["PAW"], tmp_path / "paw")
    for other in (PSEUDOS / "H.pz-tm.UPF", made["US"] / "pseudo" / "made.UPF"):
        shutil.copyfile(other, save / "made.UPF")
        assert_refused(save, "file", "made.UPF does not match .*a file that is")


def test_paw_occupations_that_are_missing_or_changed(saves, tmp_path):
    save = shutil.copytree(saves["PAW"], tmp_path / "copy")
    digest, numbers = read_ground_state(save).digest, (save / "paw.txt").read_text().split()
    (save / "paw.txt").write_text(" ".join(["0.5", *numbers[1:]]) + "\n")
    assert read_ground_state(save).digest != digest
    (save / "paw.txt").write_text(" ".join(numbers[1:]) + "\n")
    assert_refused(save, "file", "paw.txt does not match")
    (save / "paw.txt").unlink()
    assert_refused(save, "file", "no paw.txt")


@pytest.mark.parametrize(("tag", "words"), [("real_space_q", "tqr"), ("tq_smoothing", "tq_smoothing")])
def test_other_augmentation_matters_only_where_there_is_one(tag, words, saves, tmp_path):
    soft, hard = shutil.copytree(saves["US"], tmp_path / "soft"), lay_out("h-afm", tmp_path)
    for save in (soft, hard):
        edit_xml(save, f"<{tag}>false", f"<{tag}>true")
    assert_refused(soft, "unsupported", words)
    assert read_ground_state(hard).smooth_grid is None


@pytest.mark.cluster
@pytest.mark.parametrize("path", sorted(SSSP.glob("*/*.[uU][pP][fF]")) if SSSP else [], ids=lambda path: path.name)
def test_every_file_of_sssp(path):
    assert functional_named(check_file(path).functional) in ("PBE", "PBESOL")


@pytest.mark.cluster
@pytest.mark.parametrize("path", sorted(DEBIAN_PSEUDOS.glob("*.[uU][pP][fF]")), ids=lambda path: path.name)
def test_every_file_of_debian(path):
    if read_header(path.read_bytes(), path.name).kind == "coulomb":
        with pytest.raises(UnsupportedError, match="Coulomb"):
            read_upf(path)
    elif path.name == "Pb.pz-d-van.UPF":  # its tables do not integrate to its charges, and pw.x trusts the tables
        assert read_upf(path).augmentation.charges[0, 0] == pytest.approx(-0.318438, abs=1e-6)
    else:
        check_file(path)
