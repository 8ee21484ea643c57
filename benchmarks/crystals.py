"""The pw.x inputs of the large cells."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import spglib


@dataclass(frozen=True, eq=False)
class Crystal:
    cell: np.ndarray  # (3, 3) rows, Å
    labels: list[str]
    positions: np.ndarray  # (atoms, 3) crystal coordinates
    files: dict[str, str]  # by label
    mesh: tuple[int, ...] | None  # None: Γ, with real orbitals
    system: str
    hubbard: str
    threshold: float = 1e-10  # Ry

    def repeated(self, *repeats: int) -> "Crystal":
        """With the mesh divided, so that the crystal and its sampling stay the same."""
        assert self.mesh
        steps = list(product(*map(range, repeats)))
        return replace(
            self,
            cell=self.cell * np.array(repeats)[:, None],
            labels=self.labels * len(steps),
            positions=np.concatenate([self.positions + step for step in steps]) / repeats,
            mesh=tuple(n // times for n, times in zip(self.mesh, repeats, strict=True)),
        )

    def displaced(self, distance: float) -> "Crystal":
        """With each atom moved by so many Å, in a random direction."""
        moves = np.random.default_rng(0).standard_normal(self.positions.shape)
        moves *= distance / np.linalg.norm(moves, axis=1)[:, None]
        return replace(self, positions=self.positions + moves @ np.linalg.inv(self.cell))

    def text(self) -> str:
        def row(numbers: np.ndarray) -> str:
            return " ".join(f"{x:.12f}" for x in numbers)

        lines = [
            "&control outdir = './out', pseudo_dir = '.' /",
            f"&system ibrav = 0, nat = {len(self.labels)}, ntyp = {len(self.files)}, nspin = 2, occupations = 'fixed'",
            f"  {self.system} /",
            f"&electrons mixing_beta = 0.4, conv_thr = {self.threshold} /",
            "ATOMIC_SPECIES",
            *(f"{label} 1 {file}" for label, file in self.files.items()),
            "ATOMIC_POSITIONS crystal",
            *(f"{label} {row(position)}" for label, position in zip(self.labels, self.positions, strict=True)),
            "K_POINTS automatic\n{} {} {} 0 0 0".format(*self.mesh) if self.mesh else "K_POINTS gamma",
            "CELL_PARAMETERS angstrom",
            *map(row, self.cell),
            self.hubbard,
        ]
        return "\n".join(lines) + "\n"


def _opposite(size: float) -> str:
    return f"starting_magnetization(1) = {size}, starting_magnetization(2) = {-size}"


_OXYGEN = np.array([np.roll([0.556, 0.944, 0.25], -turn) for turn in range(3)])
CR2O3 = Crystal(
    np.array(
        [
            [2.4755878514, -1.429281312408, 4.522291423604],
            [0, 2.858562624817, 4.522291423604],
            [-2.4755878514, -1.429281312408, 4.522291423604],
        ]
    ),
    ["Cr1", "Cr2"] * 2 + ["O"] * 6,
    np.vstack([np.outer([0.1525, 0.3475, 0.6525, 0.8475], np.ones(3)), _OXYGEN, 1 - _OXYGEN]),
    {"Cr1": "Cr.pz-tm.UPF", "Cr2": "Cr.pz-tm.UPF", "O": "O.pz-tm.UPF"},
    (2, 2, 2),
    f"ecutwfc = 40, tot_magnetization = 0, {_opposite(0.5)}",
    "HUBBARD ortho-atomic\nU Cr1-3d 3.0\nU Cr2-3d 3.0",
)
NIO = Crystal(
    4.17 * (np.ones((3, 3)) + np.eye(3)) / 2,
    ["Ni1", "Ni2", "O", "O"],
    np.outer([0, 0.5, 0.25, 0.75], np.ones(3)),
    {"Ni1": "ni_pbe_v1.4.uspp.F.UPF", "Ni2": "ni_pbe_v1.4.uspp.F.UPF", "O": "O.pbe-n-kjpaw_psl.0.1.UPF"},
    (2, 2, 2),
    f"ecutwfc = 50, ecutrho = 400, tot_magnetization = 0, {_opposite(0.2)}",
    "HUBBARD ortho-atomic\nU Ni1-3d 5.1\nU Ni2-3d 5.1",
    1e-9,
)


def garnet() -> Crystal:
    """Y₃Fe₅O₁₂, in its primitive cell."""
    operations = spglib.get_symmetry_from_database(530)  # Ia-3d
    assert operations
    primitive = np.ones((3, 3)) / 2 - np.eye(3)
    sites = {"Fe1": (3 / 8, 0, 1 / 4), "Fe2": (0, 0, 0), "Y": (1 / 8, 0, 1 / 4), "O": (-0.0271, 0.0567, 0.1504)}
    labels = []
    positions = []
    for label, site in sites.items():
        images = (operations["rotations"] @ site + operations["translations"]) @ np.linalg.inv(primitive)
        positions.append(np.unique((images % 1).round(9) % 1, axis=0))
        labels += [label] * len(positions[-1])
    return Crystal(
        12.376 * primitive,
        labels,
        np.concatenate(positions),
        {label: f"{label.rstrip('12')}.pbe-tm.UPF" for label in sites},
        None,
        f"ecutwfc = 45, tot_magnetization = 20, {_opposite(0.6)}",
        "HUBBARD atomic\nU Fe1-3d 4.6\nU Fe2-3d 4.6",  # pw.x has no ortho-atomic ones for real orbitals
        1e-8,
    )
