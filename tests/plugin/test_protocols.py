"""What the builder chooses, and what it refuses before anything runs."""

import io
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida_pseudo.data.pseudo import UpfData
from aiida_pseudo.groups.family import PseudoPotentialFamily

from aiida_magnon.errors import InputError, MagnonError
from aiida_magnon.formats.upf import read_upf
from aiida_magnon.workchains import pseudos
from aiida_magnon.workchains.dispersion import MagnonDispersionWorkChain
from aiida_magnon.workchains.plan import planned_kmesh, planned_qpoints
from aiida_magnon.workchains.protocols.overrides import read_overrides
from tests.groundstates import PSEUDOS
from tests.plugin.materials import build, crystal, engine, hydrogen, install_code, iron


def system(builder):
    return builder.scf.pw.parameters["SYSTEM"]


def family_of_iron(label, *replacements, cls=PseudoPotentialFamily):
    text = (PSEUDOS / "Fe.pz-tm.UPF").read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    family = cls(label).store()
    family.add_nodes([UpfData(io.BytesIO(text.encode()), filename="Fe.upf").store()])
    return family


def test_protocols_grow_stricter(code, pw_code):
    builders = [build(code, pw_code, iron(), name) for name in ("fast", "balanced", "stringent")]
    assert set(MagnonDispersionWorkChain.get_available_protocols()) == {"fast", "balanced", "stringent"}
    assert [planned_kmesh(builder) for builder in builders] == [(16,) * 3, (24,) * 3, (36,) * 3]
    for values in (
        [builder.magnon.engine.parameters["tolerance"] for builder in builders],
        [builder.scf.pw.parameters["ELECTRONS"]["conv_thr"] for builder in builders],
        [builder.mesh_tolerance.value for builder in builders],
        [builder.spectrum["eta"] for builder in builders],
        [-len(planned_qpoints(builder).get_kpoints()) for builder in builders],
    ):
        assert values[0] > values[1] > values[2]
    for builder in builders:
        on_mesh = planned_qpoints(builder).get_kpoints() * planned_kmesh(builder)
        assert np.allclose(on_mesh, on_mesh.round())
        assert {"nspin": 2, "smearing": "gaussian", "nosym": False, "ecutwfc": 50}.items() <= system(builder).items()
        assert {"solver": "reduced", "ipol": 0}.items() <= builder.magnon.engine.parameters.get_dict().items()


def test_one_job_at_a_time_where_nothing_queues_them(code, pw_code):
    assert build(code, pw_code, iron()).max_concurrent_jobs == 1
    assert build(code, pw_code, iron(), overrides={"max_concurrent_jobs": 3}).max_concurrent_jobs == 3
    cluster = orm.Computer("cluster", "localhost", transport_type="core.local", scheduler_type="core.slurm").store()
    cluster.set_default_mpiprocs_per_machine(4)
    engine_there, pw_there = (install_code(cluster, "/bin/true", c.default_calc_job_plugin) for c in (code, pw_code))
    assert build(engine_there, pw_there, iron()).max_concurrent_jobs == 20
    with pytest.raises(InputError, match="in place"):
        build(code, pw_there, iron())


def test_a_builder_stores_nothing(code, pw_code):
    pseudos.install_example_families()
    before = orm.QueryBuilder().append(orm.Node).count()
    builder = build(code, pw_code, hydrogen(), initial_magnetic_moments=[1, -1])
    planned_qpoints(builder), planned_kmesh(builder)
    assert orm.QueryBuilder().append(orm.Node).count() == before


def test_sublattices_become_kinds_with_provenance(code, pw_code):
    given = hydrogen().store()
    builder = build(code, pw_code, given, initial_magnetic_moments=[0.8, -0.8], electronic_type="insulator")
    assert builder.structure.creator.inputs.structure.pk == given.pk
    assert system(builder)["starting_magnetization"] == {"H1": 0.8, "H2": -0.8}
    assert {"nspin": 2, "occupations": "fixed", "tot_magnetization": 0}.items() <= system(builder).items()
    assert "degauss" not in system(builder)


def test_a_large_ferromagnet_gets_empty_bands_above_its_majority_spin(code, pw_code):
    cube = crystal(8 * np.eye(3), ["Fe"] * 4, [[0, 0, 0], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]])
    assert system(build(code, pw_code, cube, initial_magnetic_moments=[4] * 4))["nbnd"] == 24 + 4
    assert "nbnd" not in system(build(code, pw_code, cube, initial_magnetic_moments=[4, 4, -4, -4]))
    own = {"scf": {"pw": {"parameters": {"system": {"NBND": 40}}}}}
    assert system(build(code, pw_code, cube, overrides=own, initial_magnetic_moments=[4] * 4))["nbnd"] == 40


def test_noncollinear_moments_by_site_or_by_kind(code, pw_code):
    by_site = build(code, pw_code, hydrogen(), initial_magnetic_moments=[[0.5, 0, 0], [0, -0.5, 0.5]])
    by_kind = build(
        code, pw_code, by_site.structure, initial_magnetic_moments={"H1": (0.5, 90, 0), "H2": (0.5**0.5, 45, -90)}
    )
    for builder in (by_site, by_kind):
        assert system(builder)["noncolin"] and "nspin" not in system(builder)
        assert system(builder)["angle1"] == pytest.approx({"H1": 90, "H2": 45})
        assert system(builder)["angle2"] == pytest.approx({"H1": 0, "H2": -90})
        assert system(builder)["starting_magnetization"] == pytest.approx({"H1": 0.5, "H2": 0.5**0.5})


def test_collinear_moments_off_the_axis(code, pw_code):
    moments = [[0.5, 0.5, 0], [-0.5, -0.5, 0]]
    builder = build(code, pw_code, hydrogen(), initial_magnetic_moments=moments)
    assert system(builder)["starting_magnetization"] == pytest.approx({"H1": 0.5**0.5, "H2": -(0.5**0.5)})
    overrides = {"scf": {"pw": {"parameters": {"system": {"NONCOLIN": True}}}}}
    builder = build(code, pw_code, hydrogen(), overrides=overrides, initial_magnetic_moments=moments)
    assert system(builder)["angle2"] == pytest.approx({"H1": 45, "H2": -135})


def test_spin_orbit_takes_the_relativistic_family(code, pw_code):
    builder = build(code, pw_code, iron(), spin_orbit=True)
    assert system(builder)["lspinorb"] and system(builder)["noncolin"]
    assert builder.scf.pw.pseudos["Fe"].filename == "Fe.rel-pz-tm.UPF"


@pytest.mark.parametrize("spin_orbit", [False, True])
def test_iodine_has_a_d_channel(code, pw_code, spin_orbit):
    iodide = crystal(4 * np.eye(3), ["Cr", "I"], [[0, 0, 0], [0.5, 0.5, 0.5]])
    builder = build(code, pw_code, iodide, spin_orbit=spin_orbit)
    iodine = read_upf(PSEUDOS / builder.scf.pw.pseudos["I"].filename)
    assert 2 in {projector.angular_momentum for projector in iodine.projectors}


def test_files_of_two_functionals_need_input_dft(code, pw_code):
    lda, _, pbe = pseudos.install_example_families()
    oxide = crystal(3 * np.eye(3), ["Fe", "O"], [[0, 0, 0], [0.5, 0.5, 0.5]])
    pw = {"pseudos": {"Fe": pbe.get_pseudo("Fe"), "O": lda.get_pseudo("O")}, "parameters": {"SYSTEM": {"ecutwfc": 30}}}
    with pytest.raises(InputError, match=r"mix functionals.*Fe.pbe-tm.UPF is PBE"):
        build(code, pw_code, oxide, overrides={"scf": {"pw": pw}})
    pw["parameters"]["SYSTEM"]["input_dft"] = "PBEsol"
    assert system(build(code, pw_code, oxide, overrides={"scf": {"pw": pw}}))["input_dft"] == "PBEsol"


def test_a_monolayer(code, pw_code):
    cell = np.array([[3, 0, 0], [-1.5, 1.5 * 3**0.5, 0], [0, 0, 12]])
    builder = build(code, pw_code, crystal(cell, ["Fe"], [[0, 0, 0]], pbc=(True, True, False)))
    assert planned_kmesh(builder)[2] == 1 and system(builder)["assume_isolated"] == "2D"
    qpoints = planned_qpoints(builder)
    assert [name for _, name in qpoints.labels] == ["GAMMA", "M", "K", "GAMMA"]
    assert not qpoints.get_kpoints()[:, 2].any()
    corner = qpoints.get_kpoints(cartesian=True)[qpoints.labels[2][0]]
    assert np.linalg.norm(corner) == pytest.approx(4 * np.pi / 9)


def test_overrides_from_a_file_have_the_last_word(code, pw_code, tmp_path):
    path = tmp_path / "overrides.yaml"
    path.write_text(
        "q_distance: 1\n"
        "scf: {kpoints: [[4, 4, 4], [0.5, 0.5, 0.5]], pw: {parameters: {ELECTRONS: {conv_thr: 1.d-9}}}}\n"
        "magnon: {engine: {parameters: {tolerance: 1e-2, omega_max: 90, solver: Lanczos},\n"
        "  metadata: {options: {queue_name: long}}}}\n",
        encoding="utf-16",
        newline="\r\n",
    )
    builder = build(code, pw_code, iron(), None, path, omega_max=50, all_directions=True, options={"queue_name": "all"})
    parameters = builder.magnon.engine.parameters
    assert (parameters["tolerance"], parameters["omega_max"], parameters["ipol"]) == (0.01, 90, 4)
    assert parameters["itermax"] == 50000
    assert builder.scf.pw.parameters["ELECTRONS"]["conv_thr"] == 1e-9
    assert builder.scf.kpoints.get_kpoints_mesh() == ([4, 4, 4], [0.5, 0.5, 0.5])
    assert builder.scf.pw.metadata.options.queue_name == "all"
    assert builder.magnon.engine.metadata.options.queue_name == "long"


def test_a_file_of_overrides_is_never_misread(tmp_path):
    def read(text):
        (tmp_path / "overrides.yaml").write_text(text, encoding="cp1252")
        return read_overrides(tmp_path / "overrides.yaml")

    assert read("q_distance: 0.1  # 1/Å") == {"q_distance": 0.1}
    for text, reason in (("pseudo_family: Å", "not UTF-8"), ("scf: {}\nscf: {}", "line 2"), ("a: [1", "cannot read")):
        with pytest.raises(InputError, match=reason):
            read(text)


@pytest.mark.parametrize(
    ("replacements", "reason"),
    [
        ([('functional="PZ"', 'functional="BLYP"')], "BLYP"),
        ([], "no cutoff"),
    ],
)
def test_unfit_families_are_refused(code, pw_code, replacements, reason):
    family = family_of_iron(f"unfit {reason[:2]}", *replacements)
    with pytest.raises(InputError, match=reason):
        build(code, pw_code, iron(), pseudo_family=family.label)


def scf_system(**variables):
    return {"overrides": {"scf": {"pw": {"parameters": {"SYSTEM": variables}}}}}


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"protocol": "quick"}, "fast, balanced, stringent"),
        ({"pseudo_family": "SSSP/9"}, "not installed"),
        ({"pseudo_family": pseudos.EXAMPLE_FAMILY, "spin_orbit": True}, "fully relativistic"),
        ({"initial_magnetic_moments": {"Co": 1}}, "no kind 'Co'"),
        ({"initial_magnetic_moments": [1, 1]}, "each of the 1 sites"),
        ({"initial_magnetic_moments": [0]}, "non-magnetic"),
        ({"initial_magnetic_moments": [9]}, "8 valence electrons"),
        ({"initial_magnetic_moments": [float("nan")]}, "neither a number"),
        ({"electronic_type": "semimetal"}, "'metal' or 'insulator'"),
        ({"hubbard": "some"}, "'none', 'computed'"),
        ({"hubbard": "computed"}, "7.1 or later"),
        ({"overrides": {"hp": {"q_mesh": [1, 1, 1]}}}, "only for a computed U"),
        ({"monolayer": True}, "applies to a file"),
        ({"gpus": 0}, "whole number above 0"),
        ({"overrides": {"max_tries": 0}}, "1 or more"),
        ({"qpoints": "mesh", "overrides": {"meta_parameters": {"q_mesh_period": -1}}}, "Å above 0"),
        ({"qpoints": "G X"}, "no point 'X'.*H"),
        ({"qpoints": [[0.1, 0.2]]}, "x, y, z"),
        ({"qpoints": [[0.1, 0.2, float("inf")]]}, "x, y, z"),
        ({"q_mesh": (2, 0, 2)}, "q_mesh"),
        ({"q_divisions": 0}, "above 0"),
        ({"solver": "davidson"}, "solver"),
        ({"omega_max": -5}, "omega_max"),
        ({"eta": 0}, "eta"),
        ({"overrides": {"qpoints_per_jobs": 2}}, "did you mean `qpoints_per_job`"),
        ({"overrides": {"max_concurrent_jobs": 0}}, "1 or more"),
        ({"overrides": {"max_concurrent_jobs": "many"}}, "max_concurrent_jobs"),
        ({"overrides": {"spectrum": {"end": 900}}}, "holds up to 600"),
        ({"overrides": engine(eta=20)}, "converges them at 20"),
        ({"overrides": {"scf": 3}}, "must be a dictionary"),
        ({"overrides": engine(itermx=3)}, "did you mean `itermax`"),
        ({"overrides": engine(itermax="3'\n/")}, "itermax"),
        ({"overrides": engine(outdir="/")}, "set by the job"),
        ({"options": {"walltime": 60}}, "walltime"),
        (scf_system(input_dft="SCAN"), "SCAN"),
        (scf_system(ecutwfc="20 Ry"), "ecutwfc"),
        (scf_system(ecutwfc=-1), "ecutwfc"),
        (scf_system(occupations="tetrahedra"), "tetrahedra"),
        (scf_system(**{"B_field(3)": 0.001}), "B_field"),
        (scf_system(smearng="mp"), "use `smearing`"),
        (scf_system(assume_isolated="esm"), "assume_isolated"),
        ({"overrides": {"scf": {"kpoints": [900, 900, 900]}}}, "k-points, above the limit"),
        ({"overrides": {"scf": {"pw": {"settings": {"environ": {}}}}}}, "ENVIRON"),
        ({"hubbard": {"Fe": 2}}, "like Ni-3d"),
        ({"hubbard": {"Ni-3d": 2}}, "has no Ni"),
        ({"hubbard": {"Fe-3d": float("nan")}}, "number of eV"),
        ({"hubbard": {"Fe-3d": 2, "Fe-4s": 1}}, "two Hubbard U"),
        ({"hubbard": {"Fe-4f": 2}}, "no 4f orbital"),
        ({"hubbard": {"Fe-4s": 2}}, "needs the HUBBARD card.*is pw.x 6.7"),
        ({"hubbard_projectors": "atomic"}, "but no U"),
        ({"ground_state": "/", "hubbard": {"Fe-3d": 2}}, "cannot change a ground state"),
        ({"ground_state": "/no/such/folder"}, "not a folder"),
        ({"ground_state": "/", "spin_orbit": True}, "cannot change a ground state"),
    ],
)
def test_bad_input_gets_one_line(code, pw_code, arguments, reason):
    with pytest.raises(MagnonError, match=reason) as caught:
        build(code, pw_code, iron(), **arguments)
    assert "\n" not in str(caught.value)


def test_an_element_without_a_pseudopotential(code, pw_code):
    with pytest.raises(InputError, match=r"pseudopotentials for Gd.*install SSSP"):
        build(code, pw_code, crystal(3 * np.eye(3), ["Gd"], [[0, 0, 0]]))


def test_a_plain_folder_brings_its_structure(code, folder):
    save = Path(folder.get_remote_path())
    for source in (save, str(save.parent), save.parents[1], folder):
        builder = build(code, ground_state=source)
        assert builder.parent_folder.get_remote_path() == str(save)
        assert builder.structure.get_kind_names() == ["H1", "H2"]
        assert np.allclose(builder.structure.cell, hydrogen().cell)
