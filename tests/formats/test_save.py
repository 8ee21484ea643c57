"""Save folders that must be read: the stored ones of pw.x 7.5, and fresh ones of the installed pw.x."""

import itertools
import re
import shutil

import numpy as np
import pytest

from aiida_magnon.formats.save import read_ground_state
from aiida_magnon.formats.save.mesh import unfold
from tests.formats.pwruns import (
    FIXED,
    HCP_HYDROGEN,
    HYDROGEN,
    HYDROGEN_LAYER,
    HYDROGEN_PAIR,
    IRON,
    NO_SYMMETRY,
    NONCOLLINEAR,
    TRIMER,
)
from tests.formats.refusing import assert_refused, edit_xml
from tests.formats.rewriting import density_to_hdf5
from tests.groundstates import CASES, PSEUDOS, lay_out


def integrals(state):
    """Electrons and the three components of the moment."""
    return state.density[:, ~state.miller.any(axis=1)].real.ravel() * abs(np.linalg.det(state.cell))


def sorted_density(state):
    return state.density[:, np.lexsort(state.miller.T)]


def test_metal_of_version_7(tmp_path):
    state = read_ground_state(lay_out("fe-tiny", tmp_path))
    assert (state.labels, state.functional, state.grid, state.spin_orbit) == (("Fe",), "PZ", (18, 18, 18), False)
    assert (state.alat, state.cutoff, state.smearing, state.smearing_width) == (5.406, 30, "gaussian", 0.02)
    assert state.fermi_energy == pytest.approx(2 * 0.6036239105591967)
    assert state.eigenvalues.shape == (8, 20)
    assert state.eigenvalues[0, 0] == pytest.approx(2 * 0.3272229557589967)
    assert integrals(state) == pytest.approx([8, 0, 0, 3.49983], abs=1e-4)
    assert np.allclose(state.mesh, list(itertools.product((-0.25, 0.25), repeat=3)))
    assert np.allclose(state.mesh_weights, 1 / 8)


def test_spin_orbit_keeps_j_and_the_direction_of_the_moment(tmp_path):
    state = read_ground_state(lay_out("fe-soc", tmp_path))
    assert state.spin_orbit
    assert [projector.total_momentum for projector in state.pseudos[0].projectors] == [0.5, 1.5, 1.5, 2.5]
    moment = integrals(state)[1:]
    assert moment / np.linalg.norm(moment) == pytest.approx([3**-0.5] * 3, abs=1e-4)


def test_antiferromagnet_is_magnetic_and_shares_its_pseudopotential(tmp_path):
    state = read_ground_state(lay_out("h-afm", tmp_path))
    assert integrals(state) == pytest.approx([2, 0, 0, 0], abs=1e-5)
    assert (state.labels, state.smearing, state.smearing_width) == (("H1", "H2"), None, 0)
    assert np.allclose(state.positions, [[0, 0, 0], [0.5, 0.5, 0.5]])
    assert state.fermi_energy == pytest.approx(2 * -0.1864466749409032)
    assert state.pseudos[0] is state.pseudos[1]
    assert state.pseudos[0].projectors == ()


def test_digest_follows_the_physics_alone(tmp_path):
    save = lay_out("fe-tiny", tmp_path / "a")
    digest = read_ground_state(save).digest
    copy = shutil.copytree(save, tmp_path / "a copy")
    xml = copy / "data-file-schema.xml"
    xml.write_text(re.sub(r'TIME="[^"]*"', 'TIME="noon"', xml.read_text()))
    density_to_hdf5(copy)
    assert read_ground_state(copy).digest == digest
    shutil.copyfile(PSEUDOS / "Fe.rel-pz-tm.UPF", copy / "Fe.pz-tm.UPF")
    assert read_ground_state(copy).digest != digest
    assert read_ground_state(lay_out("fe-soc", tmp_path / "b")).digest != digest


@pytest.mark.parametrize(
    ("case", "released"),
    [
        ("fe-tiny", "e518cbd74cec792c4156407ac7e2bc62e4d465b62b856143e25b92c748732493"),
        ("fe-soc", "618cc53620b8bce885a31c62a47b304a4e2e5717115fcbd3be74d89f8592483e"),
        ("h-afm", "9f75e44023aa40f8155bddeb4a279869585cab66fd6a1b90a43e52dab1c877c6"),
    ],
)
def test_digest_is_the_one_in_released_checkpoints(case, released, tmp_path):
    assert read_ground_state(lay_out(case, tmp_path)).digest == released


def test_title_and_paths_that_are_not_valid_xml(tmp_path):
    save = lay_out("h-afm", tmp_path)
    digest, xml = read_ground_state(save).digest, save / "data-file-schema.xml"
    data, count = re.subn(rb"<title>.*</title>|<title/>", b"<title>T < 5 K</title>", xml.read_bytes())
    xml.write_bytes(data.replace(b"<outdir>", "<outdir>/R&D/Müller/".encode("latin-1")))
    assert count == 1
    assert read_ground_state(save).digest == digest


def test_pseudo_dir_stands_in_for_a_missing_copy(tmp_path):
    save = shutil.copytree(CASES / "h-afm" / "save", tmp_path / "cases" / "h" / "out" / "pwscf.save")
    (tmp_path / "pseudo").symlink_to(PSEUDOS)  # ../../pseudo from where pw.x ran
    assert read_ground_state(save).pseudos[0].element == "H"


def test_stale_density_in_the_other_format_is_passed_over(tmp_path):
    save = lay_out("fe-tiny", tmp_path)
    expected = read_ground_state(save).density
    density_to_hdf5(save)
    shutil.copyfile(CASES / "fe-soc" / "save" / "charge-density.dat", save / "charge-density.dat")
    assert np.array_equal(read_ground_state(save).density, expected)


def test_two_spins_with_symmetry_equal_spinors_without(tmp_path):
    collinear = read_ground_state(IRON.but(electrons={"conv_thr": 1e-13}).run(tmp_path))
    spinor = read_ground_state(lay_out("fe-tiny", tmp_path / "stored"))
    assert np.allclose(sorted_density(collinear), sorted_density(spinor), atol=1e-6)
    assert np.allclose(collinear.mesh, spinor.mesh)
    assert np.allclose(collinear.mesh_weights, spinor.mesh_weights)
    for k, levels in zip(collinear.kpoints, collinear.eigenvalues, strict=True):
        (same,) = np.flatnonzero(np.abs(np.sin(np.pi * (spinor.kpoints - k))).max(axis=1) < 1e-6)
        assert len(levels) > 8
        assert levels == pytest.approx(spinor.eigenvalues[same, : len(levels)], abs=1e-4)


def test_gamma_only_is_the_whole_sphere(tmp_path):
    crystal = TRIMER.but(**NO_SYMMETRY)  # no inversion, so the coefficients are complex
    save = crystal.but("gamma").run(tmp_path / "half")
    half, whole = read_ground_state(save), read_ground_state(crystal.but("automatic\n1 1 1 0 0 0").run(tmp_path))
    assert np.abs(whole.density.imag).max() > 1e-4
    assert np.allclose(sorted_density(half), sorted_density(whole), atol=1e-6)
    density_to_hdf5(save)
    assert np.array_equal(read_ground_state(save).density, half.density)


@pytest.mark.parametrize(
    "crystal",
    [
        HYDROGEN.but("automatic\n4 4 4 1 1 1"),
        HCP_HYDROGEN.but("automatic\n3 3 2 0 0 1"),
        HYDROGEN.but("automatic\n3 3 3 0 0 0", **NONCOLLINEAR, angle1_1=90, angle2_1=45),
        TRIMER.but("automatic\n3 3 3 0 0 0"),
        TRIMER.but("automatic\n3 3 3 0 0 0", **NONCOLLINEAR, angle1_1=90),
    ],
    ids=["bcc", "hcp", "bcc-spinor", "no-inversion", "no-inversion-spinor"],
)
def test_symmetry_unfolds_to_the_mesh_without_it(crystal, tmp_path):
    folded = read_ground_state(crystal.run(tmp_path / "on"))
    full = read_ground_state(crystal.but(**NO_SYMMETRY).run(tmp_path / "off"))
    assert len(folded.kpoints) < len(full.kpoints) == len(full.mesh) == len(folded.mesh)
    assert np.allclose(folded.mesh, full.mesh)
    assert np.allclose(folded.mesh_weights, 1 / len(full.mesh))


def test_star_of_a_mesh_that_breaks_the_symmetry_made_the_density(tmp_path):
    """A shifted mesh is not hexagonal. Run without symmetry on its star, pw.x finds the same density."""
    crystal = HCP_HYDROGEN.but("automatic\n2 2 1 1 1 0")
    folded = read_ground_state(crystal.run(tmp_path / "on"))
    assert len(folded.mesh) > 4
    rows = "\n".join(" ".join(map(str, row)) for row in np.column_stack([folded.mesh, folded.mesh_weights]))
    grid = dict(zip(("nr1", "nr2", "nr3"), folded.grid, strict=True))
    listed = read_ground_state(crystal.but(f"crystal\n{len(folded.mesh)}\n{rows}", **NO_SYMMETRY, **grid).run(tmp_path))
    assert np.allclose(sorted_density(folded), sorted_density(listed), atol=1e-7)


def test_unfolding_merges_the_zone_boundary_and_ignores_the_order():
    axis = np.arange(24) / 24
    points = np.array(list(itertools.product(axis, repeat=3)))
    random = np.random.default_rng(0)
    noisy = (
        random.permutation(points) + random.integers(-2, 3, points.shape) + random.uniform(-1, 1, points.shape) / 1e8
    )
    mesh, weights = unfold(noisy, np.ones(len(points)), np.array([np.eye(3), -np.eye(3)]))
    assert np.allclose(mesh, points - 0.5, atol=1e-7)
    assert mesh.min() >= -0.5
    assert np.allclose(weights, 24.0**-3, atol=0)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"smearing": "m-p"}, {"smearing": "methfessel-paxton", "smearing_width": 0.02}),
        ({"smearing": "cold", "input_dft": "sla+pw"}, {"smearing": "marzari-vanderbilt", "functional": "PW"}),
        ({"smearing": "f-d", "tot_charge": 0.25}, {"smearing": "fermi-dirac", "electrons": 0.75}),
        ({**FIXED, "tot_magnetization": 1}, {"smearing": None, "electrons": 1}),
        ({"assume_isolated": "makov-payne", "vdw_corr": "dft-d", "ecutrho": 60}, {"cutoff": 10}),
        ({"input_dft": "pbe"}, {"functional": "PBE", "sign_axis": None, "smooth_grid": None, "cutoff_2d": False}),
        ({"input_dft": "sla+pw+psx+psc", "electrons": {"conv_thr": 1e-6}}, {"functional": "PBESOL"}),
        ({"control": {"calculation": "relax"}}, {"cutoff": 10}),
    ],
)
def test_options_that_we_model(changes, expected, tmp_path):
    state = read_ground_state(HYDROGEN.but(**changes).run(tmp_path))
    assert {name: getattr(state, name) for name in expected} == expected
    assert integrals(state)[0] == pytest.approx(state.electrons)


def test_layer_with_the_coulomb_cutoff(tmp_path):
    save = HYDROGEN_LAYER.run(tmp_path)
    assert read_ground_state(save).cutoff_2d
    edit_xml(save, "<assume_isolated>2D", "<assume_isolated>none")
    assert_refused(save, "file", "Hartree energy")


@pytest.mark.parametrize(("second", "signed"), [(140, True), (140.15, True), (140.35, False)])
def test_sign_axis_is_the_one_that_pw_prints(second, signed, tmp_path):
    angles = {"angle1_1": 40, "angle2_1": 20, "angle1_2": second, "angle2_2": 200}
    moments = {"starting_magnetization_1": -0.5, "starting_magnetization_2": 0.5}
    crystal = HYDROGEN_PAIR.but("automatic\n1 1 1 0 0 0", electrons={"conv_thr": 1e-3}, **NONCOLLINEAR, **angles)
    axis = read_ground_state(crystal.but(input_dft="pbe", **moments).run_with("pw.x", tmp_path)).sign_axis
    printed = re.search("Fixed quantization axis for GGA:(.*)", (tmp_path / "pw.out").read_text())
    assert (axis is not None) == bool(printed) == signed
    if signed:
        assert axis == pytest.approx(np.array(printed[1].split(), dtype=float), abs=1e-6)


ANTIPARALLEL = HYDROGEN_PAIR.but(starting_magnetization_2=-0.8, nbnd=4)


@pytest.mark.parametrize(
    ("crystal", "moment", "smearing"),
    [
        (ANTIPARALLEL.but(degauss=0.002), 0, None),
        (ANTIPARALLEL.but(degauss=0.1, smearing="m-p"), 0, "methfessel-paxton"),
        (HYDROGEN.but(celldm_1=9, tot_charge=0.2, smearing="cold", degauss=0.005), 0.8, "marzari-vanderbilt"),
    ],
    ids=["insulator", "equal-fermi-energies", "half-metal"],
)
def test_fixed_moment_with_smearing_that_is_no_field(crystal, moment, smearing, tmp_path):
    held = read_ground_state(crystal.but(tot_magnetization=moment).run(tmp_path / "held"))
    free = read_ground_state(crystal.run(tmp_path / "free"))
    assert held.smearing == smearing
    assert np.allclose(held.density, free.density, atol=1e-6)
    if smearing:
        assert held.fermi_energy == pytest.approx(free.fermi_energy, abs=1e-4)
    else:
        assert held.fermi_energy == pytest.approx(free.eigenvalues[:, 1].max(), abs=1e-4)
