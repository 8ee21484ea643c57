"""The response with U, V, GGA, ultrasoft and PAW atoms, and the cutoff of a layer."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_magnon.engine.driver import restart
from aiida_magnon.engine.groundstate.system import analyse
from aiida_magnon.formats.caveats import codes_of
from aiida_magnon.formats.save import read_ground_state
from aiida_magnon.spectra import load
from tests.engine.magnets import MAGNETS, run_magnet
from tests.engine.plain import PlainResponse
from tests.engine.running import BROAD, Q, chi, difference, finish, launch, response_in, solve_here, window

AS_READ = {"refine_density": False, "ipol": 4}
REDUCED = {"solver": "reduced", "omega_max": 300, "eta": 20}
WINDOW = window(300, 20)
SLOW = pytest.mark.cluster


@pytest.mark.parametrize(
    "magnet",
    [
        "u",
        "gga",
        "ultrasoft",
        "paw",
        "mixed",
        "h-v",
        *(pytest.param(m, marks=SLOW) for m in ("layer", "triangle-gga-u")),
    ],
)
def test_solvers_match_the_sum_over_all_states(solve, save, magnet):
    plain = PlainResponse(save(magnet), np.array(Q))
    for z, settings, allowed in ((0.5 + 3j, {"itermax": 50}, 1e-5), (WINDOW[40], REDUCED, 1e-3)):
        found = chi(solve(magnet, Q, **AS_READ, **settings), np.array([z]))[0]
        assert difference(found[:, ::2], np.transpose([plain.column(ipol, z) for ipol in (1, 3)])) < allowed


def test_peak_of_a_wide_gap_is_within_the_tolerance(tmp_path):
    """All flipped spins end in the tail here, so its series alone places the magnon."""
    points = "crystal\n4\n" + "".join(f"{s * x} {s * 0.3} {s * 0.2} 1\n" for x in (0.15, 0.65) for s in (1, -1))
    save = run_magnet(MAGNETS["mixed"].but(points), tmp_path)
    found = chi(solve_here(save, Q, outdir=tmp_path, ipol=1, refine_density=False, **REDUCED), WINDOW)[:, :, 0]
    peak = np.argmax(np.abs(found[:, 0]))
    assert difference(found[peak], PlainResponse(save, np.array(Q)).column(1, WINDOW[peak])) < 1e-3


@pytest.mark.parametrize(
    ("magnet", "q"),
    [
        ("hcp-paw", (0, 0, 0.2)),  # a screw axis, on two grids
        ("h-v", (0, 0, 0.2)),  # it takes pairs into other cells
        ("h-v", (1 / 3, 1 / 3, 0)),
        pytest.param("f-shell", (0.2, 0.2, 0.2), marks=SLOW),  # with a norm-conserving atom and U
        pytest.param("paw-spin-orbit", (0.2, 0, 0), marks=SLOW),  # with GGA, across the moments
    ],
)
def test_symmetry_changes_nothing(solve, capsys, magnet, q):
    for settings, z, allowed in (({"itermax": 20}, BROAD, 1e-5), (REDUCED, WINDOW, 2e-3)):
        fast = solve(magnet, q, **AS_READ, **settings)
        assert "(1 operations)" not in capsys.readouterr().out.rpartition("orbitals in")[0].splitlines()[-1]
        assert difference(chi(fast, z), chi(solve(magnet, q, use_symmetry=False, **AS_READ, **settings), z)) < allowed


@pytest.mark.parametrize("magnet", ["h-v", "hcp-paw"])
def test_free_precession(solve, magnet):
    """Larmor's theorem: at q = 0, χ_xx = 0 and χ_xy = 2i m_z / z."""
    response, z = solve(magnet, (0, 0, 0), solver="reduced", omega_max=20, eta=1), window(20, 1, 11)
    moment = response.crystal.moments[:, 2].sum()
    assert difference(z[:, None] * chi(response, z)[:, 0, :2], np.tile([0, 2j * moment], (len(z), 1))) < 3e-3


@pytest.mark.parametrize(("magnet", "modes"), [("mixed", 2), ("triangle-gga-u", 3)])
def test_goldstone_modes(solve, tmp_path, magnet, modes):
    """At zero, against magnons of a hundred meV elsewhere."""
    response = solve(magnet, (0, 0, 0), ipol=4, solver="reduced", omega_max=50, eta=1, outdir=tmp_path)
    assert not response.warnings
    assert sum(abs(magnon.energy) < 0.5 for magnon in load(tmp_path).magnons()) == modes


def test_moved_atoms_in_a_doubled_cell(tmp_path):
    """Every Bloch phase differs between the two, and χ per atom does not."""
    grids = {f"nr{axis}{kind}": size for axis in (1, 2, 3) for kind, size in (("", 15), ("s", 12))}
    points = "crystal\n4\n" + "".join(f"{s * x} {s * 0.3} {s * 0.2} 1\n" for x in (0.15, 0.65) for s in (1, -1))
    single = MAGNETS["mixed"].but(points, **grids)
    atoms = []
    for label, file, position in single.atoms:
        for cell in (0, 1):
            x, y, z = np.add(np.array(position.split(), float), [cell + 1 / 3, 2 / 3, -(label == "H2")])
            atoms.append((label, file, f"{x / 2} {y} {z}"))
    double = replace(single, atoms=tuple(atoms)).but(
        "crystal\n2\n0.3 0.3 0.2 1\n-0.3 -0.3 -0.2 1",
        ibrav=8, celldm_1=2 * single.system["celldm_1"], celldm_2=0.5, celldm_3=0.5, nr1=30, nr1s=24, nbnd=8,
    )  # fmt: skip
    one, two = (
        chi(solve_here(run_magnet(crystal, folder), q, outdir=folder, ipol=4, **REDUCED), WINDOW)
        for crystal, q, folder in ((single, Q, tmp_path / "1"), (double, np.multiply(Q, [2, 1, 1]), tmp_path / "2"))
    )
    assert difference(two / 2, one) < 2e-3


def test_v_does_not_depend_on_the_cell_that_an_atom_is_listed_in(solve, save, monkeypatch):
    before, state = chi(solve("h-v", Q, **REDUCED), WINDOW), read_ground_state(save("h-v"))
    moves = np.array([[0, 0, 0], [1, -2, 1]])
    pairs = [
        replace(pair, translation=tuple(pair.translation + moves[pair.first] - moves[pair.second]))
        for pair in state.hubbard.pairs
    ]
    moved = replace(state, positions=state.positions + moves, hubbard=replace(state.hubbard, pairs=tuple(pairs)))
    assert len(analyse(moved).group) == len(analyse(state).group) > 2
    monkeypatch.setattr("aiida_magnon.engine.driver.planning.read_ground_state", lambda folder: moved)
    assert difference(chi(solve("h-v", Q, **REDUCED), WINDOW), before) < 1e-4


@pytest.mark.parametrize(
    ("magnet", "first", "second"),
    [
        ("mixed", {"itermax": 15}, {"itermax": 40}),
        ("h-v", REDUCED | {"itermax": 1, "tolerance": 1e-5}, REDUCED | {"tolerance": 1e-5}),
    ],
)
def test_going_on_on_other_ranks(solve, save, tmp_path, magnet, first, second):
    solve(magnet, Q, outdir=tmp_path, **first)
    assert "continuing from" in finish(launch(save(magnet), Q, tmp_path, 2, restart=True, **second))
    assert difference(chi(response_in(tmp_path), WINDOW), chi(solve(magnet, Q, **second), WINDOW)) < 1e-7


def test_unrefined_spin_orbit_chain_of_the_first_release_goes_on(solve, tmp_path, monkeypatch, capsys):
    """That release took a loose density with spin-orbit coupling as it was, and its checkpoints do not say so."""
    magnet, settings, write = "spin-orbit-loose", {"ipol": 1, "outdir": tmp_path}, restart.append_archive

    def write_as_then(path, header, arrays):
        write(path, {key: value for key, value in header.items() if key != "refined"}, arrays)

    with monkeypatch.context() as patch:
        patch.setattr("aiida_magnon.engine.driver.meshes.needs_refining", lambda system: False)
        patch.setattr(restart, "append_archive", write_as_then)
        patch.setattr("aiida_magnon.formats.checkpoint.FORMAT_VERSION", 1)
        solve(magnet, Q, itermax=7, **settings)
    for steps in (14, 21):
        continued = solve(magnet, Q, itermax=steps, restart=True, **settings)
        assert f"continuing from step {steps - 7}" in capsys.readouterr().out
    as_read, refined = (chi(solve(magnet, Q, ipol=1, itermax=21, refine_density=r), BROAD) for r in (False, True))
    assert difference(chi(continued, BROAD), as_read) < 1e-8 < 1e-6 < difference(refined, as_read)


@pytest.mark.parametrize("magnet", ["hydrogen-cold", "hydrogen-mp"])
def test_smearing_that_is_not_monotonic_draws_no_warning(solve, magnet):
    q = (0.5, 0, 0)
    assert not solve(magnet, q, **REDUCED).warnings
    response = solve(magnet, q, ipol=4, itermax=150)
    indefinite = any((chain.gamma.real < 0).any() for chain in response.chains.values())
    assert indefinite or magnet != "hydrogen-mp"
    assert not response.warnings


def test_iron_with_a_gga_is_told_to_take_the_lsda(solve, tmp_path):
    save = run_magnet(MAGNETS["iron"].but(pseudo="Fe.pbe-tm.UPF", electrons={"conv_thr": 1e-8}), tmp_path / "pbe")
    settings = {"ipol": 1, "itermax": 1, "refine_density": False}
    assert "gga_iron_group" in codes_of(solve_here(save, (0, 0, 0), outdir=tmp_path, **settings).warnings)
    assert "gga_iron_group" not in codes_of(solve("fe-tiny", (0, 0, 0), **settings).warnings)
