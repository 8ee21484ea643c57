"""The proof of the readers: from what they read, the engine rebuilds the levels that pw.x found."""

from dataclasses import replace

import pytest

from tests.formats.pwruns import (
    HYDROGEN,
    HYDROGEN_LAYER,
    HYDROGEN_PAIR,
    IRON,
    IRON_OXIDE,
    NONCOLLINEAR,
    ORIGIN,
    OTHER_PROGRAMS,
    engine_miss,
    version_of,
    with_hubbard,
)

pytestmark = pytest.mark.cluster
TIGHT = {"conv_thr": 1e-12, "electron_maxstep": 300}
TILTED = {**NONCOLLINEAR, "angle1_1": 55, "angle2_1": 45}
ONE_POINT = "crystal\n1\n0.25 0.25 0.25 1"


def cell(*files, side=6.0, cutoff=25, **system):
    """One or two atoms, polarised by their own choice or by a small cell's few k-points."""
    atoms = [
        (name[:2].rstrip("._-").capitalize(), name, site)
        for name, site in zip(files, (ORIGIN, "0.5 0.5 0.5"), strict=False)
    ]
    crystal = IRON.but(ONE_POINT, ibrav=1, celldm_1=side, ecutwfc=cutoff, ecutrho=6 * cutoff, **system)
    return replace(crystal, atoms=tuple(atoms))


SSSP_CELLS = {
    "gbrv-mn": cell("mn_pbe_v1.5.uspp.F.UPF"),
    "gbrv-co": cell("Co_pbe_v1.2.uspp.F.UPF"),
    "gbrv-cr-pbesol": cell("cr_pbe_v1.5.uspp.F.UPF", input_dft="pbesol", smearing="cold"),
    "paw-fe": cell("Fe.pbe-spn-kjpaw_psl.0.2.1.UPF", cutoff=35),
    "paw-o": cell("O.pbe-n-kjpaw_psl.0.1.UPF", side=7),
    "paw-f-shell": cell("Gd.GGA-PBE-paw-v1.0.UPF", side=6.5, cutoff=30),
    # With no minority electron at all, rounding decides where pw.x applies PBE's correlation. The helium brings one.
    "ultrasoft-h": cell("H.pbe-rrkjus_psl.1.0.0.UPF", "He_ONCV_PBE-1.0.oncvpsp.upf", side=7, cutoff=15),
    "ultrasoft-p": cell("P.pbe-n-rrkjus_psl.1.0.0.UPF", side=9, cutoff=12),
    "conserving-mo": cell("Mo_ONCV_PBE-1.0.oncvpsp.upf", side=7.5),
    "gbrv-and-paw": cell("mn_pbe_v1.5.uspp.F.UPF", "O.pbe-n-kjpaw_psl.0.1.UPF"),
    "paw-and-conserving": cell("O.pbe-n-kjpaw_psl.0.1.UPF", "He_ONCV_PBE-1.0.oncvpsp.upf", side=7),
}
CELLS = SSSP_CELLS | {
    "pbe": IRON.but(input_dft="pbe"),
    "pbe-tilted": IRON.but(input_dft="pbe", **TILTED),
    "layer": HYDROGEN_LAYER,
    "layer-paw": HYDROGEN_LAYER.but(pseudo="O.pbe-n-kjpaw_psl.0.1.UPF", ecutwfc=20, nbnd=6, kpoints=ONE_POINT),
    "fixed-moment": HYDROGEN.but(tot_magnetization=1),
    "ultrasoft-without-l": cell("Ni.pz-nd-rrkjus.UPF"),
    # With PBE, pw.x does not converge on this cell.
    "ultrasoft-spin-orbit": cell("Fe.rel-pbe-spn-rrkjus_psl.0.2.1.UPF", input_dft="pz", lspinorb=True, **NONCOLLINEAR),
    "paw-tilted": cell("O.pbe-n-kjpaw_psl.0.1.UPF", side=7, **TILTED),
}
WITH_U = {
    "atomic": (IRON, "atomic", {"Fe-3d": 2}),
    "oxide": (IRON_OXIDE, "ortho-atomic", {"Fe-3d": 2}),
    "tilted": (IRON.but(**TILTED), "ortho-atomic", {"Fe-3d": 2}),
    "spin-orbit": (IRON.but(pseudo="Fe.rel-pz-tm.UPF", lspinorb=True, **TILTED), "atomic", {"Fe-3d": 1}),
    "gbrv-and-paw": (SSSP_CELLS["gbrv-and-paw"], "ortho-atomic", {"Mn-3d": 3}),
    "paw": (SSSP_CELLS["paw-fe"], "atomic", {"Fe-3d": 2}),
}
WITH_V = {
    "oxide": (IRON_OXIDE, "ortho-atomic\nU Fe-3d 2\nV Fe-3d O-2p 1 2 1"),
    "tilted": (IRON_OXIDE.but(**TILTED), "ortho-atomic\nU Fe-3d 2\nV Fe-3d O-2p 1 2 1"),
    "own-images": (HYDROGEN_PAIR.but("automatic\n3 1 1 0 0 0"), "atomic\nU H1-1s 2\nV H1-1s H1-1s 1 11 1"),
}
each_program = pytest.mark.parametrize("program", ["pw.x", *OTHER_PROGRAMS], ids=str)


def assert_levels_agree(crystal, program, folder):
    miss = engine_miss(crystal.but(electrons=TIGHT).run_with(program, folder), folder / "engine")
    print(f"the levels miss by {miss:.1e} Ry")
    assert miss < 2e-5


@each_program
@pytest.mark.parametrize("name", CELLS)
def test_levels(name, program, tmp_path):
    assert_levels_agree(CELLS[name], program, tmp_path)


@each_program
@pytest.mark.parametrize("name", WITH_U)
def test_levels_with_u(name, program, tmp_path):
    crystal, projectors, strengths = WITH_U[name]
    assert_levels_agree(with_hubbard(crystal, program, projectors, strengths), program, tmp_path)


@pytest.mark.parametrize("program", OTHER_PROGRAMS, ids=str)
@pytest.mark.parametrize("name", WITH_V)
def test_levels_with_v(name, program, tmp_path):
    crystal, card = WITH_V[name]
    if version_of(program) < ((7, 3) if crystal.system.get("noncolin") else (7, 1)):
        pytest.skip("this pw.x does not compute or does not save V")
    assert_levels_agree(crystal.but(extra=f"HUBBARD {card}\n"), program, tmp_path)
