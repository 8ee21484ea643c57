"""How pw.x filled its levels."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfc, expit

from aiida_magnon.errors import UnsupportedError
from aiida_magnon.formats.groundstate import SmearingKind
from aiida_magnon.formats.save.schema import RY_PER_HARTREE, Node, Run

_SPELLINGS: dict[SmearingKind, tuple[str, ...]] = {
    "gaussian": ("gaussian", "gauss"),
    "methfessel-paxton": ("mp", "m-p", "methfessel-paxton"),
    "marzari-vanderbilt": ("mv", "m-v", "marzari-vanderbilt", "cold"),
    "fermi-dirac": ("fd", "f-d", "fermi-dirac"),
}
_TAILS = 0.01  # electrons per cell that smearing may put across an insulator's gap; the engine refines the rest


@dataclass(frozen=True)
class Filling:
    smearing: SmearingKind | None
    width: float  # Ry
    fermi_energy: float  # Ry
    recorded: tuple[object, ...]  # the same three as the XML has them


def read_filling(root: Node, run: Run) -> Filling:
    if root.text("input/bands/occupations").lower() == "fixed":
        top = _highest_occupied(root, run)
        return Filling(None, 0.0, top, (None, 0.0, top))
    bands = root.one("output/band_structure")
    name = bands.text("smearing").lower()
    kind = next((kind for kind, spellings in _SPELLINGS.items() if name in spellings), None)
    if kind is None:
        raise UnsupportedError(f"smearing = {name!r} is not supported; rerun pw.x with smearing = 'gaussian'")
    width = RY_PER_HARTREE * bands.positive("smearing@degauss")
    if bands.all("two_fermi_energies"):
        return _without_the_constraint(run, kind, width, RY_PER_HARTREE * bands.numbers("two_fermi_energies", 2))
    fermi_energy = RY_PER_HARTREE * bands.number("fermi_energy")
    return Filling(kind, width, fermi_energy, (kind, width, fermi_energy))


def smeared_step(kind: SmearingKind, x: np.ndarray) -> np.ndarray:
    """The occupation of a level that lies x widths below the Fermi energy."""
    if kind == "fermi-dirac":
        return expit(x)
    shifted = np.clip(x, -30, 30) - (np.sqrt(0.5) if kind == "marzari-vanderbilt" else 0)
    factor = {"gaussian": 0, "methfessel-paxton": shifted / 2, "marzari-vanderbilt": np.sqrt(0.5)}[kind]
    return erfc(-shifted) / 2 + factor * np.exp(-(shifted**2)) / np.sqrt(np.pi)


def _without_the_constraint(run: Run, kind: SmearingKind, width: float, fermi_energies: np.ndarray) -> Filling:
    """`tot_magnetization` gives each spin a Fermi energy. It is no field if the levels fill alike without it."""
    used = run.weights > 0
    levels, stored, weights = run.levels[used], run.occupations[used], run.weights[used] / run.weights.sum()
    recorded = (kind, width, fermi_energies)

    def moved(occupations: np.ndarray) -> float:
        """The electrons per cell that would change their place."""
        return float(weights @ np.abs(occupations - stored).sum(axis=(1, 2)))

    def moved_at(energy: float) -> float:
        return moved(smeared_step(kind, (energy - levels) / width))

    filled = stored > 0.5
    counts = filled.sum(axis=2)
    top, bottom = levels.max(initial=-np.inf, where=filled), levels.min(initial=np.inf, where=~filled)
    insulator = (counts == counts[0]).all() and abs(counts[0].sum() - run.electrons) < 1e-6 and top < bottom
    trials = np.linspace(fermi_energies.min(), fermi_energies.max(), 9)
    for _ in range(12):
        best = int(np.argmin([moved_at(energy) for energy in trials]))
        fermi_energy = float(trials[best])
        trials = np.linspace(trials[max(best - 1, 0)], trials[min(best + 1, 8)], 9)
    change = moved_at(fermi_energy)
    if insulator and moved(filled) <= min(max(change, 1e-8), _TAILS):
        return Filling(None, 0.0, float(top), recorded)
    # An unconverged density leaves two Fermi energies apart that symmetry makes equal.
    if change <= max(_TAILS if insulator else 0, 1e-5 + 10 * np.sqrt(abs(run.scf_error))):
        return Filling(kind, width, fermi_energy, recorded)
    raise UnsupportedError(
        f"tot_magnetization with smearing acts as a magnetic field here: it holds the Fermi energies of the two spins"
        f" {np.ptp(fermi_energies):.1e} Ry apart, and {change:.1e} electrons would move without it; rerun pw.x with"
        " starting_magnetization instead, or in an insulator with a smaller degauss"
    )


def _highest_occupied(root: Node, run: Run) -> float:
    used = run.weights > 0
    levels, filled = run.levels[used], run.occupations[used] > 0.5
    if (np.abs(filled.sum(axis=(1, 2)) - run.electrons) > 1e-6).any():
        raise root.damaged("its fixed occupations do not add up to its electrons")
    top = np.where(filled, levels, -np.inf).max(axis=(1, 2))
    if run.lsda and (top > np.where(filled, np.inf, levels).min(axis=(1, 2))).any():
        raise UnsupportedError(
            "tot_magnetization holds this ground state in place: an empty level of one spin lies below a filled level"
            " of the other; rerun pw.x with another tot_magnetization, or with smearing and without it"
        )
    return float(top.max())


def lowest_levels(run: Run, filling: Filling) -> np.ndarray:
    """(k, bands) the lowest levels at each k, ascending, in Ry.

    With two spins, the levels above the last that pw.x computed for either are left out: the list has holes there.
    """
    merged = np.sort(run.levels.reshape(len(run.levels), -1), axis=1)
    complete = int((merged <= run.levels.max(axis=2).min(axis=1)[:, None] + 1e-6).sum(axis=1).min())
    return merged[:, : complete if filling.smearing else max(complete, round(run.electrons))]
