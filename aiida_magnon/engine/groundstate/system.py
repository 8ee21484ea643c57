"""What can be told from a pw.x ground state without solving anything: its spin structure, symmetry and filling."""

from dataclasses import dataclass

import numpy as np

from aiida_magnon.engine.crystal.cell import Cell, FieldBasis
from aiida_magnon.engine.crystal.groupsearch import collinear_axis, find_group, has_spin_orbit, symmetrise_positions
from aiida_magnon.engine.crystal.symmetry import IDENTITY, Group, symmetrise_density
from aiida_magnon.engine.groundstate.eigensolver import TOLERANCE, Wanted
from aiida_magnon.engine.groundstate.occupations import FixedOccupations, Occupations, Smearing
from aiida_magnon.formats.groundstate import GroundState


@dataclass(frozen=True, eq=False)
class System:
    state: GroundState
    basis: FieldBasis
    density: np.ndarray  # (4, G) packed, symmetrised
    positions: np.ndarray  # (atoms, 3) crystal, symmetrised
    axis: np.ndarray | None  # of the collinear short cut
    group: Group
    mesh: np.ndarray  # (K, 3) the state's mesh, each point at its image nearest to Γ
    occupations: Occupations
    spin_orbit: bool

    @property
    def cell(self) -> Cell:
        return self.basis.cell

    @property
    def moment(self) -> np.ndarray:
        """(3,) μB."""
        return _moment(self.basis, self.density)

    def expected_bands(self, ceiling: float) -> list[float]:
        """About how many states per k-point lie below `ceiling` (Ry), for each spin.

        They are counted in pw.x's bands, and as free electrons above those.
        """
        levels, bottom = self.state.eigenvalues, self.state.fermi_energy - 0.5
        beyond = max(ceiling - bottom, 0) ** 1.5 - np.maximum(levels[:, -1] - bottom, 0) ** 1.5
        total = float(np.mean((levels < ceiling).sum(1) + self.cell.volume / (3 * np.pi**2) * np.maximum(beyond, 0)))
        total = max(total, self.state.electrons)
        if self.axis is None:
            return [total]
        excess = float(self.moment @ self.axis) * self.state.electrons / total
        return [max(total + sign * excess, 0) / 2 for sign in (1, -1)]

    def wanted(self, headroom: float = 0.0, tolerance: float = TOLERANCE) -> list[Wanted]:
        """For each spin, the states that the occupations need, and those up to `headroom` (Ry) above the occupied."""
        ceiling = max(self.occupations.ceiling, self.occupations.top + headroom if headroom else -np.inf)
        expected = self.expected_bands(ceiling)
        return [
            Wanted(self.occupations.count(spin), ceiling, round(count), tolerance)
            for spin, count in enumerate(expected)
        ]


def _moment(basis: FieldBasis, density: np.ndarray) -> np.ndarray:
    return density[1:, np.argmin(basis.squares)].real * basis.cell.volume


def analyse(state: GroundState, use_symmetry: bool = True, use_collinear: bool = True) -> System:
    cell = Cell(state.cell, state.grid)
    basis = FieldBasis(cell, np.zeros(3), cell.squares(state.miller).max())
    density = np.zeros((4, len(basis)), complex)
    density[:, basis.find(state.miller)] = state.density
    axis = collinear_axis(state, density) if use_collinear else None

    occupations: Occupations
    if state.smearing is not None:
        occupations = Smearing(state.smearing, state.smearing_width, state.fermi_energy)
    else:
        counts: tuple[int, ...] = (round(state.electrons),)
        if axis is not None:
            majority = (state.electrons + _moment(basis, density) @ axis) / 2
            if abs(majority - round(majority)) < 1e-4:
                counts = round(majority), counts[0] - round(majority)
            else:  # the spins share the filled bands differently from one k-point to the next
                axis = None
        occupations = FixedOccupations(counts, state.fermi_energy)

    if axis is not None:
        density[1:] = np.outer(axis, axis @ density[1:])
    group = find_group(state, basis, density, axis is not None) if use_symmetry else [IDENTITY]
    return System(
        state,
        basis,
        symmetrise_density(group, basis, density),
        symmetrise_positions(group, state),
        axis,
        group,
        cell.nearest_image(state.mesh),
        occupations,
        has_spin_orbit(state),
    )
