"""The launches behind docs/validation.md. Each has a name, which is its label and its folder in `results`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
PROTOCOL = "fast"

FIRST_MESH = "--max-refinements", "0"  # La₂CuO₄ and NiCl₂ would go on to a finer k-mesh, which takes many hours
# The cheapest first. They are launched together.
PLAIN = ("EuO", "RbMnF3", "MnF2", "MnTe", "MnO", "NiO", "NiCl2", "Cr2O3", "Fe2O3", "La2CuO4", "LaMnO3")


def structure(magnet: str) -> Path:
    return next((HERE / "structures").glob(f"{magnet}.*cif"))


@dataclass(frozen=True)
class Launch:
    magnet: str
    options: str
    system: dict[str, Any] = field(default_factory=dict)  # pw.x's variables
    overrides: dict[str, Any] = field(default_factory=dict)


# The recipes are compared at a lower cutoff, on coarse meshes, and in the known order.
LOW_CUTOFFS = {"ecutwfc": 45, "ecutrho": 360}
CHROMIA = [-3, -3, -3, 3, -3, 3, 3, 3, 3, -3, -3, 3]  # μB, of the file's Cr
_CHROMIA = " ".join(f"-m {atom}={moment}" for atom, moment in enumerate(CHROMIA, 1))
SMALL = {
    "NiO": "-m Ni=2 --propagation 1/2 1/2 1/2 --k-mesh 4 4 4",
    "MnO": "-m Mn=5 --propagation 1/2 1/2 1/2 --k-mesh 4 4 4",
    "MnF2": "-m 1=5 -m 2=-5 --k-mesh 2 2 4",
    "MnTe": "-m 1=5 -m 2=-5 --k-mesh 4 4 2",
    "Cr2O3": f"{_CHROMIA} --k-mesh 2 2 2",
}
RECIPES = {"pbe": {}, "pbesol": {"input_dft": "pbesol"}, "lsda": {"input_dft": "pz"}}
_COARSE = "--insulator --q-mesh 2 2 2"


def _hp(magnet: str) -> dict[str, Any]:
    """hp.x takes most of the time, so only NiO has the protocol's threshold, and Cr₂O₃'s larger cell only q = 0."""
    if magnet == "NiO":
        return {}
    return {
        "hp": {
            "parameters": {"INPUTHP": {"conv_thr_chi": 1e-3}},
            **({"q_mesh": [1, 1, 1]} if magnet == "Cr2O3" else {}),
        }
    }


def _recipe(magnet: str, recipe: str) -> Launch:
    options = f"{SMALL[magnet]} {_COARSE}"
    if recipe == "lsda":
        return Launch(magnet, f"{options} --hubbard computed", LOW_CUTOFFS | RECIPES[recipe], _hp(magnet))
    return Launch(magnet, options, LOW_CUTOFFS | RECIPES[recipe])


def _lsda_with_files_for(functional: str) -> Launch:
    """The example files of the two functionals come from decks that differ in nothing else."""
    options = f"{SMALL['NiO']} {_COARSE} --pseudo-family MagnonExamples/2/{functional}/SR"
    return Launch("NiO", options, {"input_dft": "pz"})


METALS = {
    "CrSb": Launch(
        "CrSb",
        "-m 1=2.5 -m 2=-2.5 --metal --k-mesh 6 6 4 --response-mesh 24 24 16 -q 1/4 0 1/4 -q 0 0 1/2 --omega-max 400",
        overrides={"magnon": {"engine": {"parameters": {"ipol": 1}}}},
    ),
    "Mn3Ir": Launch(
        "Mn3Ir",
        "--metal --k-mesh 4 4 4 -q 0 0 0 -q 1/2 1/2 1/2 --omega-max 500 --eta 30",
        {"input_dft": "pz", "ecutwfc": 35, "ecutrho": 210},
        {"magnon": {"engine": {"parameters": {"energy_tolerance": 0.03, "tolerance": None}}}},
    ),
}
OTHERS = {
    "EuO-u8": Launch("EuO", "-m Eu=7 --hubbard Eu-4f=8 --insulator"),
    **METALS,
    **{f"{magnet}-{recipe}": _recipe(magnet, recipe) for recipe in RECIPES for magnet in SMALL},
    "NiO-files-lda": _lsda_with_files_for("LDA"),
    "NiO-files-pbe": _lsda_with_files_for("PBE"),
}
