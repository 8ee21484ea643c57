"""The Hubbard correction of a run: its shells and their U from the XML, their occupations from `occup.txt`."""

from collections.abc import Sequence
from pathlib import Path

from aiida_magnon.errors import UnsupportedError
from aiida_magnon.formats.groundstate import Hubbard, HubbardShell, Pseudopotential
from aiida_magnon.formats.save.matrices import from_spins, mismatch, read_numbers
from aiida_magnon.formats.save.schema import RY_PER_HARTREE, Node, Run


def read_hubbard(folder: Path, root: Node, run: Run, pseudos: Sequence[Pseudopotential]) -> Hubbard | None:
    """pseudos: (atoms,)."""
    if not root.all("output/dft/dftU"):
        return None
    node = root.one("output/dft/dftU")
    projectors = node.text("U_projection_type")
    others = {child.tag for child in node.element} - {
        "lda_plus_u_kind",
        "Hubbard_Occ",
        "Hubbard_U",
        "Hubbard_ns",
        "U_projection_type",
    }
    if others or not run.lsda or node.number("lda_plus_u_kind") or projectors not in ("atomic", "ortho-atomic"):
        raise UnsupportedError("this form of DFT+U is not supported; rerun pw.x with Dudarev's U alone", "hubbard")
    unit = RY_PER_HARTREE if node.flag("@new_format") else 1.0
    entries = {entry.text("@specie"): entry for entry in node.all("Hubbard_U") if entry.number("")}
    orbitals = {
        atom: [orbital.label for orbital in pseudos[atom].orbitals].index(entries[label].text("@label").upper())
        for atom, label in enumerate(run.labels)
        if label in entries
    }
    sizes = {atom: 2 * pseudos[atom].orbitals[index].angular_momentum + 1 for atom, index in orbitals.items()}
    numbers, room = read_numbers(folder / "occup.txt"), max(sizes.values())
    if len(numbers) != 2 * len(pseudos) * room**2:
        raise mismatch(folder / "occup.txt", f"it holds {len(numbers)} numbers")
    stored = numbers.reshape(-1, 2, room, room).astype(complex)
    shells = tuple(
        HubbardShell(
            atom,
            index,
            unit * entries[run.labels[atom]].number(""),
            from_spins(*stored[atom, :, : sizes[atom], : sizes[atom]]),
        )
        for atom, index in orbitals.items()
    )
    return Hubbard("atomic" if projectors == "atomic" else "ortho-atomic", shells)
