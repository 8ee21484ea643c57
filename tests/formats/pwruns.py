"""Small pw.x and ld1.x runs, for tests that need what these programs really write."""

import re
import subprocess
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path

from aiida_magnon.formats.namelist import write_namelist
from tests.groundstates import ENVIRONMENT, run_pw

ENGINE = Path(sys.executable).with_name("magnon-engine")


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
FIXED = {"occupations": "fixed", "smearing": None, "degauss": None}


def run_engine(save, outdir, control, environment=ENVIRONMENT):
    """Run magnon-engine on a save folder with these variables in &lr_control; return what it printed."""
    files = write_namelist("lr_input", {"outdir": outdir, "save_dir": save, "disk_io": "none"})
    text = files + write_namelist("lr_control", control)
    done = subprocess.run([ENGINE], input=text.encode(), env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout.decode()


def generate_pseudo(deck, folder):
    """Run ld1.x in folder/pseudo, which pw.x then finds, on a deck that writes `made.UPF`."""
    (folder / "pseudo").mkdir(parents=True, exist_ok=True)
    done = subprocess.run(["ld1.x"], input=deck, cwd=folder / "pseudo", env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:]
    return folder / "pseudo" / "made.UPF"
