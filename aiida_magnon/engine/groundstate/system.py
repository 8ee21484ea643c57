"""What can be told from a pw.x ground state without solving anything: its spin structure, symmetry and filling."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aiida_magnon.engine.crystal.cell import Cell
from aiida_magnon.engine.crystal.cosets import Symmetriser
from aiida_magnon.engine.crystal.fourier import FieldBasis
from aiida_magnon.engine.crystal.groupsearch import (
    collinear_axis,
    confirmed,
    has_spin_orbit,
    is_real,
    likely_groups,
    most_symmetric_grid,
    symmetrise_positions,
)
from aiida_magnon.engine.crystal.mesh import KMesh
from aiida_magnon.engine.crystal.pairs import pairs_of
from aiida_magnon.engine.crystal.space import Space
from aiida_magnon.engine.crystal.symmetry import IDENTITY, Group
from aiida_magnon.engine.groundstate.occupations import FixedOccupations, Occupations, Smearing
from aiida_magnon.engine.groundstate.wanted import TOLERANCE, Wanted
from aiida_magnon.engine.kernels.grids import cheapest_grid
from aiida_magnon.formats.groundstate import GroundState

_POINTS_AT_ONCE = 10_000  # of a mesh, whose 27 images each are compared
_LARGE_CELL = 1e5  # electrons × plane waves, from which on the states cost most: symmetry is then worth another grid


@dataclass(frozen=True, eq=False)
class System:
    state: GroundState
    space: Space  # its atoms are symmetrised
    density: np.ndarray  # (4, length) packed, symmetrised
    spin_axis: np.ndarray | None  # of m, if the magnet is collinear
    axis: np.ndarray | None  # the same, if the collinear short cut is taken
    group: Group
    mesh: np.ndarray  # (K, 3) the state's mesh, each point at its image nearest to Γ
    occupations: Occupations
    spin_orbit: bool
    other_mesh: KMesh | None = None  # if it has replaced pw.x's
    found_metallic: bool | None = None  # on that mesh, once it is solved

    def on_mesh(self, other: KMesh) -> "System":
        """With other k-points. Its density is then only a start."""
        points = other.points
        parts = np.array_split(points, len(points) // _POINTS_AT_ONCE + 1)
        mesh = np.concatenate([self.cell.nearest_image(part) for part in parts])
        state = replace(self.state, mesh=mesh, mesh_weights=np.full(len(mesh), 1 / len(mesh)))
        return replace(self, state=state, mesh=mesh, group=other.kept_by(self.group), other_mesh=other)

    @property
    def cell(self) -> Cell:
        return self.space.cell

    @property
    def is_augmented(self) -> bool:
        return any(pseudo.augmentation for pseudo in self.state.pseudos)

    @property
    def must_be_refined(self) -> bool:
        """pw.x's density is of no use on other k-points, with other occupations, or on another grid."""
        return bool(self.other_mesh or self.occupations.replaces) or self.cell.grid != self.state.grid

    @property
    def is_metal(self) -> bool:
        """By pw.x's levels, until those of another mesh are known."""
        return is_metal(self.state) if self.found_metallic is None else self.found_metallic

    @property
    def smooth_cell(self) -> Cell:
        """With pw.x's grid for the orbitals."""
        return Cell(self.cell.vectors, self.state.smooth_grid or self.state.grid)

    @cached_property
    def orbital_cell(self) -> Cell:
        """With the cheapest grid that gives the same matrix elements between plane waves."""
        state = self.state
        usual = self.smooth_cell
        if state.density_cutoff < 4 * state.cutoff - 1e-6:  # then a packed potential lacks some of them
            return usual
        grid = cheapest_grid(usual.vectors, 2 * np.sqrt(state.cutoff), usual.grid)
        # A long axis goes first: most of its lines are then skipped, and a plane of the others stays in the cache.
        first = int(np.argmax(grid)) if max(grid) >= 1.5 * grid[0] else 0
        return Cell(usual.vectors, (grid[first], grid[first - 2], grid[first - 1]), first)

    @property
    def response_cutoff(self) -> float:
        """Ry, of the induced density."""
        return max(4 * self.state.cutoff, self.state.density_cutoff if self.is_augmented else 0)

    @property
    def moment(self) -> np.ndarray:
        """(3,) μB."""
        return _moment(self.space, self.density)

    def expected_bands(self, ceiling: float) -> list[float]:
        """About how many states per k-point lie below `ceiling` (Ry), for each spin.

        They are counted in pw.x's bands, and as free electrons above those.
        """
        levels = self.state.eigenvalues
        bottom = self.state.fermi_energy - 0.5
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
            Wanted(self.occupations.count(spin), ceiling, round(count), tolerance, self.occupations.ceiling)
            for spin, count in enumerate(expected)
        ]


def _moment(space: Space, density: np.ndarray) -> np.ndarray:
    return density[1:, space.waves.origin[0]].real * space.cell.volume


def smearing_of(state: GroundState) -> Smearing:
    """As pw.x had it."""
    assert state.smearing is not None
    return Smearing(state.smearing, state.smearing_width, state.fermi_energy)


def is_metal(state: GroundState) -> bool:
    """Whether pw.x's levels have no gap, or none that its smearing leaves: an insulator can have a smearing too."""
    return state.smearing is not None and not smearing_of(state).gap(state.electrons, [state.eigenvalues])


def _packed_density(state: GroundState) -> tuple[Space, np.ndarray]:
    cell = Cell(state.cell, state.grid)
    pairs, matrices = pairs_of(state, state.positions)
    space = Space(FieldBasis(cell, np.zeros(3), cell.squares(state.miller).max()), pairs)
    density = np.zeros((4, len(space)), complex)
    density[:, space.waves.find(state.miller)] = state.density
    space.split(density)[1][:] = matrices / cell.volume
    return space, density


def is_large(state: GroundState, cell: Cell) -> bool:
    return state.electrons * cell.waves_below(state.cutoff) >= _LARGE_CELL


def analyse(
    state: GroundState,
    use_symmetry: bool = True,
    use_collinear: bool = True,
    use_swaps: bool = False,
    may_change_grid: bool = False,
) -> System:
    """use_swaps: let the group exchange the spins of a collinear magnet.

    may_change_grid: a large cell gets a finer grid than pw.x's if more operations keep that. Its density must then be
    refined.
    """
    space, density = _packed_density(state)
    cell = space.cell
    spin_axis = collinear_axis(state, density)
    axis = spin_axis if use_collinear and is_real(state, space, density) else None

    occupations: Occupations
    if state.smearing is not None:
        occupations = smearing_of(state).in_gap(state.electrons, state.eigenvalues)
    else:
        counts: tuple[int, ...] = (round(state.electrons),)
        if axis is not None:
            majority = (state.electrons + _moment(space, density) @ axis) / 2
            if abs(majority - round(majority)) < 1e-4:
                counts = round(majority), counts[0] - round(majority)
            else:  # the spins share the filled bands differently from one k-point to the next
                axis = None
        occupations = FixedOccupations(counts, state.fermi_energy)

    if axis is not None:
        density[1:] = np.outer(axis, axis @ density[1:])
        space.split(density)[1].imag = 0
    group: Group = [IDENTITY]
    if use_symmetry:
        likely = likely_groups(state, space, density, axis is not None, use_swaps)
        if may_change_grid and is_large(state, cell) and not has_spin_orbit(state):
            cell = Cell(cell.vectors, most_symmetric_grid(max(likely, key=len), cell))
            space = Space(space.waves.on_grid_of(cell), space.pairs)
        group = max((confirmed(operations, space, density) for operations in likely), key=len)
    return System(
        state,
        Space(space.waves, pairs_of(state, symmetrise_positions(group, state))[0]),
        Symmetriser(group, space)(density),
        spin_axis,
        axis,
        group,
        cell.nearest_image(state.mesh),
        occupations,
        has_spin_orbit(state),
    )
