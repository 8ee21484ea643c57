"""Small pw.x and ld1.x runs, for tests that need what these programs really write."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

import pytest

from aiida_magnon.formats.namelist import write_namelist
from tests.groundstates import ENVIRONMENT, PSEUDOS, run_pw

ENGINE = Path(sys.executable).with_name("magnon-engine")
STORED = Path(__file__).parent / "cases"
DEBIAN_PSEUDOS = Path("/usr/share/espresso/pseudo")  # of the package quantum-espresso-data
# For the slow tests: other builds of pw.x, separated as in PATH, and the folder with SSSP's two sets.
OTHER_PROGRAMS = [Path(name) for name in os.environ.get("MAGNON_PW_PROGRAMS", "").split(os.pathsep) if name]
SSSP = Path(os.environ["MAGNON_SSSP"]) if "MAGNON_SSSP" in os.environ else None


@dataclass(frozen=True)
class Crystal:
    system: dict
    atoms: tuple  # (label, file, crystal position)
    kpoints: str
    control: dict = field(default_factory=dict)
    electrons: dict = field(default_factory=dict)
    extra: str = ""

    def but(self, kpoints=None, pseudo=None, control=None, electrons=None, extra="", **system):
        """A variant. A variable set to None is left out; `name_1_2` stands for name(1,2)."""
        return replace(
            self,
            system=self.system | system,
            atoms=tuple((label, pseudo or file, position) for label, file, position in self.atoms),
            kpoints=kpoints or self.kpoints,
            control=self.control | (control or {}),
            electrons=self.electrons | (electrons or {}),
            extra=self.extra + extra,
        )

    def text(self):
        species = {label: file for label, file, _ in self.atoms}
        namelists = {
            "control": {"outdir": "./out", "pseudo_dir": "./pseudo"} | self.control,
            "system": self.system | {"nat": len(self.atoms), "ntyp": len(species)},
            "electrons": {"conv_thr": 1e-10, "mixing_beta": 0.5} | self.electrons,
        }
        text = "".join(
            write_namelist(name, {key: value for key, value in values.items() if value is not None})
            for name, values in namelists.items()
        )
        text = re.sub(r"((?:_\d+)+) =", lambda found: f"({found[1][1:].replace('_', ',')}) =", text)
        text += "&ions\n/\n&cell\n/\nATOMIC_SPECIES\n" + "".join(
            f"{label} 1 {file}\n" for label, file in species.items()
        )
        text += "ATOMIC_POSITIONS crystal\n" + "".join(f"{label} {position}\n" for label, _, position in self.atoms)
        return f"{text}K_POINTS {self.kpoints}\n{self.extra}\n"

    def run(self, folder, check=True):
        return run_pw(self.text(), folder, check)

    def run_with(self, program, folder):
        """With any pw.x, and with files from SSSP or Debian too. Skips the test if one of those is missing."""
        places = [folder / "pseudo", PSEUDOS, DEBIAN_PSEUDOS, *(sorted(SSSP.iterdir()) if SSSP else [])]
        places[0].mkdir(parents=True, exist_ok=True)
        for name in {file for _, file, _ in self.atoms}:
            source = next((place / name for place in places if (place / name).exists()), None)
            if source is None:
                pytest.skip(f"{name} is not installed")
            (places[0] / name).write_bytes(source.read_bytes())
        (folder / "pw.in").write_text(self.text())
        done = subprocess.run([program, "-in", "pw.in"], cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
        (folder / "pw.out").write_text(done.stdout)
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
        return folder / "out" / "pwscf.save"


METAL = {"occupations": "smearing", "smearing": "gaussian", "degauss": 0.02}
NONCOLLINEAR = {"nspin": None, "noncolin": True}
NO_SYMMETRY = {"nosym": True, "noinv": True}
ORIGIN = "0 0 0"

IRON = Crystal(
    {"ibrav": 3, "celldm_1": 5.406, "ecutwfc": 30, "nspin": 2, "starting_magnetization_1": 0.4, **METAL},
    (("Fe", "Fe.pz-tm.UPF", ORIGIN),),
    "automatic\n2 2 2 1 1 1",
)
# One stretched hydrogen atom per cell: fully polarised, and the cheapest magnet there is.
HYDROGEN = Crystal(
    {"ibrav": 3, "celldm_1": 7.0, "ecutwfc": 10, "nspin": 2, "starting_magnetization_1": 0.8, "nbnd": 3, **METAL},
    (("H", "H.pz-tm.UPF", ORIGIN),),
    "automatic\n2 2 2 0 0 0",
)
HYDROGEN_METAL = HYDROGEN.but("automatic\n4 4 4 0 0 0", tot_charge=0.3)  # a stable ferromagnet with a Fermi surface
HCP_HYDROGEN = replace(
    HYDROGEN.but(ibrav=4, celldm_1=6.0, celldm_3=1.63, nbnd=4),
    atoms=(
        ("H", "H.pz-tm.UPF", "0.333333333333333 0.666666666666667 0.25"),
        ("H", "H.pz-tm.UPF", "0.666666666666667 0.333333333333333 0.75"),
    ),
)
# Three atoms with a threefold axis and no centre of inversion.
TRIMER = replace(
    HYDROGEN.but(ibrav=4, celldm_1=13.0, celldm_3=0.55, ecutwfc=5, nbnd=5),
    atoms=tuple(("H", "H.pz-tm.UPF", position) for position in ("0.3 0 0", "0 0.3 0", "0.7 0.7 0")),
)
# Two atoms with no symmetry but a mirror, so that each has two nearest neighbours, one of them in another cell.
IRON_OXIDE = replace(
    IRON.but("automatic\n2 1 1 0 0 0", ibrav=1, celldm_1=5.2, ecutwfc=25),
    atoms=(("Fe", "Fe.pz-tm.UPF", ORIGIN), ("O", "O.pz-tm.UPF", "0.45 0.5 0.52")),
)
HYDROGEN_PAIR = replace(
    HYDROGEN.but("automatic\n2 1 1 0 0 0", ibrav=1, ecutwfc=8),
    atoms=(("H1", "H.pz-tm.UPF", ORIGIN), ("H2", "H.pz-tm.UPF", "0.45 0.5 0.52")),
)
HYDROGEN_LAYER = HYDROGEN.but(
    "automatic\n2 2 1 0 0 0", ibrav=6, celldm_1=6, celldm_3=3.5, ecutwfc=6, assume_isolated="2D"
)
SOFT_HYDROGEN = """&input
  zed = 1, rel = 0, config = '1s1', iswitch = 3, dft = 'PZ'
/
&inputp
  pseudotype = 3, file_pseudopw = 'made.UPF', lloc = -1, rcloc = 0.9, tm = .true., {}
/
2
1S 1 0 1.00 0.00 1.00 1.30 0.0
1S 1 0 0.00 0.05 1.00 1.30 0.0
"""
FIXED = {"occupations": "fixed", "smearing": None, "degauss": None}


def run_engine(save, outdir, control, environment=ENVIRONMENT):
    """Run magnon-engine on a save folder with these variables in &lr_control; return what it printed."""
    files = write_namelist("lr_input", {"outdir": outdir, "save_dir": save, "disk_io": "none"})
    text = files + write_namelist("lr_control", control)
    done = subprocess.run([ENGINE], input=text.encode(), env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout.decode()


def engine_miss(save, outdir):
    """By how many Ry the engine's levels miss pw.x's. The engine is stopped once it has said so."""
    files = write_namelist("lr_input", {"outdir": outdir, "save_dir": save, "disk_io": "none"})
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen([ENGINE], env=ENVIRONMENT | {"PYTHONUNBUFFERED": "1"}, text=True, **pipes) as engine:
        engine.stdin.write(files + write_namelist("lr_control", {"itermax": 2, "q1": 0.0, "q2": 0.0, "q3": 0.0}))
        engine.stdin.close()
        printed = ""
        for line in engine.stdout:
            printed += line
            if found := re.search(r"eigenvalues agree with pw.x's to (\S+)", line):
                engine.kill()
                return float(found[1])
    raise AssertionError(printed[-2000:])


def stored_case(name, folder):
    """Copy a save folder of cases/ to `folder`, with its pseudopotentials."""
    save = Path(shutil.copytree(STORED / name / "save", folder / "pwscf.save"))
    for file in set(re.findall(r"<pseudo_file>(.*?)<", (save / "data-file-schema.xml").read_text())):
        shutil.copyfile(PSEUDOS / file, save / file)
    return save


def version_of(program):
    """Such as (7, 5). pw.x prints it before it finds that there is no input."""
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run([program], cwd=folder, env=ENVIRONMENT, input="", capture_output=True, text=True)
    return tuple(map(int, re.search(r"PWSCF v\.(\d+)\.(\d+)", done.stdout).groups()))


def with_hubbard(crystal, program, projectors, strengths):
    """Add U in eV, given like {'Fe-3d': 2}, in the words of that pw.x."""
    if version_of(program) >= (7, 1):
        return crystal.but(
            extra=f"HUBBARD {projectors}\n" + "".join(f"U {name} {u}\n" for name, u in strengths.items())
        )
    species = list(dict.fromkeys(label for label, _, _ in crystal.atoms))
    values = {f"Hubbard_U_{species.index(name.split('-')[0]) + 1}": u for name, u in strengths.items()}
    kind = 1 if crystal.system.get("noncolin") else 0
    return crystal.but(lda_plus_u=True, lda_plus_u_kind=kind, U_projection_type=projectors, **values)


def generate_pseudo(deck, folder):
    """Run ld1.x in folder/pseudo, which pw.x then finds, on a deck that writes `made.UPF`."""
    (folder / "pseudo").mkdir(parents=True, exist_ok=True)
    done = subprocess.run(["ld1.x"], input=deck, cwd=folder / "pseudo", env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:]
    return folder / "pseudo" / "made.UPF"
