"""What it costs to turn an order into the ferromagnet: by pw.x's total energies, and by the constants."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from aiida import engine, orm, plugins
from ase.neighborlist import neighbor_list
from calculations import CHROMIA, LOW_CUTOFFS, OTHERS, PROTOCOL, Launch, structure
from keeping import folder_of, write_facts
from neutrons import facts_of, mean_at

from aiida_magnon import spectra

_ELECTRONS = {"conv_thr": 1e-6, "mixing_beta": 0.5}  # Ry; a total energy needs less than a density does
_REACH = 9.0  # Å; no q-mesh here gives a longer bond


@dataclass(frozen=True)
class Check:
    run: str  # whose constants are checked, and whose functional and U are taken; also its cutoffs, unless it is plain
    order: str
    moments: dict[str, float] | list[float]
    propagation: tuple[float, float, float] | None = None

    @property
    def moment(self) -> int:
        """μB, of each magnetic atom."""
        return round(max(self.moments.values() if isinstance(self.moments, dict) else self.moments))


def _rock_salt(run: str, moments: dict[str, float]) -> dict[str, Check]:
    return {
        f"{run}-type-I": Check(run, "type I: −8 J₁", moments, (0, 0, 1)),
        f"{run}-type-II": Check(run, "type II: −6 (J₁ + J₂)", moments, (0.5, 0.5, 0.5)),
    }


def _rutile(run: str) -> dict[str, Check]:
    moments = [5.0, -5, 0, 0, 0, 0]
    return {
        f"{run}-own": Check(run, "its own: −8 J₂", moments),
        f"{run}-chains": Check(run, "alternating along c: −2 J₁ − 4 J₂", moments, (0, 0, 0.5)),
    }


def _manganite(signs: list[int]) -> list[float]:
    return [*[0] * 4, *(4.0 * sign for sign in signs), *[0] * 12]


CHECKS = {
    **_rock_salt("MnO-pbe", {"Mn": 5}),
    **_rock_salt("MnO-lsda", {"Mn": 5}),
    **_rutile("MnF2-pbe"),
    **_rutile("MnF2-lsda"),
    "MnTe-pbe-own": Check("MnTe-pbe", "its own: −2 J₁ − 12 J₃", [5, -5, 0, 0]),
    "Cr2O3-pbe-own": Check("Cr2O3-pbe", "its own: −J₁ − 3 J₂ − J₅", [*CHROMIA, *[0] * 18]),
    "EuO-u8-type-I": Check("EuO-u8", "type I: −8 J₁", {"Eu": 7}, (0, 0, 1)),
    "LaMnO3-own": Check("LaMnO3", "its own: −2 J across the planes", _manganite([1, -1, -1, 1])),
    "LaMnO3-chains": Check("LaMnO3", "alternating within the planes: −4 J there", _manganite([1, 1, -1, -1])),
    "La2CuO4-own": Check("La2CuO4", "its own: −4 J₁", [*[0] * 8, 1, -1, 1, -1, *[0] * 16]),
    "NiCl2-stripes": Check("NiCl2", "stripes within the layers: −4 (J₁ + J₂)", {"Ni": 2}, (0.5, 0, 0.5)),
}


def _builder(check: Check) -> Any:
    launch = OTHERS.get(check.run) or Launch(check.run, "", LOW_CUTOFFS)
    return plugins.WorkflowFactory("magnon.dispersion").get_builder_from_protocol(
        "magnon-engine@localhost",
        "pw@localhost",
        structure(launch.magnet),
        PROTOCOL,
        {"scf": {"pw": {"parameters": {"SYSTEM": launch.system, "ELECTRONS": _ELECTRONS}}}},
        initial_magnetic_moments=check.moments,
        propagation_vector=check.propagation,
        hubbard=facts_of(check.run)["hubbard_u"],
        qpoints=[[0, 0, 0]],
    )


def _total_energy(builder: Any, total_moment: int) -> float:
    """meV. Of the ferromagnet, if there is a total moment. Each spin has full bands only, as rigid moments do."""
    parameters = builder.scf.pw.parameters.get_dict()
    system = {key: value for key, value in parameters["SYSTEM"].items() if key not in ("smearing", "degauss")}
    if total_moment:
        system["starting_magnetization"] = {kind: abs(size) for kind, size in system["starting_magnetization"].items()}
    parameters["SYSTEM"] = system | {"occupations": "fixed", "tot_magnetization": total_moment}
    pw = {**builder.scf.pw, "structure": builder.structure, "parameters": orm.Dict(parameters)}
    outputs = engine.run(plugins.WorkflowFactory("quantumespresso.pw.base"), {**builder.scf, "pw": pw})
    return 1000 * outputs["output_parameters"]["energy"]


def _from_constants(builder: Any, exchange: spectra.Exchange) -> float:
    """meV. Bonds of one length get their mean constant, since another order divides them otherwise."""
    starting = builder.scf.pw.parameters["SYSTEM"]["starting_magnetization"]
    signs = np.sign([starting.get(kind, 0) for kind in builder.structure.get_site_kindnames()])
    first, second, lengths = neighbor_list("ijd", builder.structure.get_ase(), _REACH)
    return -sum(mean_at(exchange.shells, length)[0] for length in lengths[signs[first] * signs[second] < 0])


def compute(name: str) -> None:
    check = CHECKS[name]
    builder = _builder(check)
    model = spectra.SpinWaveModel.from_results(spectra.load_all(folder_of(check.run)))
    starting = builder.scf.pw.parameters["SYSTEM"]["starting_magnetization"]
    atoms = sum(bool(starting.get(kind)) for kind in builder.structure.get_site_kindnames())
    facts = {
        "total_energies": (_total_energy(builder, atoms * check.moment) - _total_energy(builder, 0)) / atoms,
        "response": _from_constants(builder, model.exchange()) / atoms,
    }
    write_facts(name, facts)
