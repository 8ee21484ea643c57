"""Eigenstates in plane waves, and the self-consistency."""

import math

from aiida_magnon.costs import core
from aiida_magnon.costs.cost import Memory
from aiida_magnon.costs.sizes import COMPLEX, CellSizes

WITH_SINGLES = 1.5  # these six are the engine's
LARGE_BLOCK = 200_000
_NUMBERS_PER_RANK = 20_000
KEPT_PROJECTIONS = 4
_KEPT_PROJECTION_BYTES = 2e8
_REAL_SPACE_BYTES = 30e6
_ROWS = 32  # that are on the grid at one time in a small cell
_REGISTER = 8  # orbitals that are transformed together
_BLOCKS_IN_DAVIDSON = {"small": 16, "large": 9}  # the subspace, its images, their copies as they grow, the corrections
_SUBSPACE_MATRICES = 30  # of the order of the block: five of the subspace, which has 2.5 blocks
_TEAM_COPIES = 5  # of a register's orbitals, on their way to a team's transforms and back
_GUESS_COPIES = 6  # of the plane waves and projectors that a cold start begins with
_PRODUCTS_WITH_H = {"cold": 70, "warm": 15}  # for each state; warm: from those of a nearby Hamiltonian
_ITERATIONS_PER_PRODUCT = 1.2
_TEAM_OVERHEAD = 1.15, 0.015  # as the engine takes it: of a team, and of each of its ranks


def with_spares(bands: float) -> float:
    return bands + max(2, bands / 10)


def divide(tasks: float, ranks: int, largest_team: int) -> tuple[float, int]:
    """How many tasks the busiest team takes, and its ranks."""

    def time(team: int) -> float:
        return math.ceil(tasks / (ranks // team)) / team_speed(team)

    team = min(range(1, min(ranks, largest_team) + 1), key=time)
    return math.ceil(tasks / (ranks // team)), team


def team_speed(team: int) -> float:
    return team / (_TEAM_OVERHEAD[0] + _TEAM_OVERHEAD[1] * team) if team > 1 else 1


class StateCosts:
    def __init__(self, cell: CellSizes, ranks: int, has_teams: bool) -> None:
        self._cell = cell
        self._ranks = ranks
        self._block = with_spares(cell.computed)
        self._length = cell.spinor_size * cell.waves
        self.largest_team = max(1, int(cell.computed * self._length / _NUMBERS_PER_RANK)) if has_teams else 1
        self.projector_bytes = COMPLEX * cell.projectors * cell.waves
        # The root of the overlap operator and the products of the projectors, in both precisions, on each rank.
        self.overlap_bytes = WITH_SINGLES * COMPLEX * (cell.spinor_size**2 + 1) * cell.projectors**2 * cell.is_augmented

    def library(self, stars: int) -> Memory:
        tasks, team = divide(stars, self._ranks, self.largest_team)
        return Memory(tasks * self._block * self._cell.orbital_bytes / team)

    def transforms(self) -> float:
        """Bytes of their work space. In a team, a rank has a few copies of whole orbitals too."""
        cell = self._cell
        team = min(self._ranks, self.largest_team)
        one = COMPLEX * cell.spinor_size * cell.orbital_points
        on_grid = min(max(_REAL_SPACE_BYTES, _REGISTER * one), max(cell.occupied / team, _ROWS) * one)
        between_axes = _REGISTER * one / 3
        return on_grid + between_axes + _REGISTER * cell.orbital_bytes * (_TEAM_COPIES if team > 1 else 1)

    def making_projectors(self) -> float:
        """Bytes, while those of one k-point are made."""
        cell = self._cell
        atomic = sum(each.atoms * each.orbitals for each in cell.species) * bool(cell.hubbard_functions)
        return 2 * self.projector_bytes + 2 * COMPLEX * atomic * cell.waves

    def eigensolver(self, stars: int, is_iterated: bool, start: str) -> Memory:
        """is_iterated: the self-consistency keeps the projectors of some stars. start: as for `seconds`."""
        cell = self._cell
        tasks, team = divide(stars, self._ranks, self.largest_team)
        size = "large" if self._block * self._length >= LARGE_BLOCK else "small"
        guess = _GUESS_COPIES * (self._block + cell.spinor_size * cell.projectors) * (start == "cold")
        rows = max(_BLOCKS_IN_DAVIDSON[size] * self._block, guess)
        solving = max(rows * cell.orbital_bytes, self.making_projectors())
        projection = WITH_SINGLES * self.projector_bytes / team + self.overlap_bytes
        room = _KEPT_PROJECTION_BYTES / self._ranks / max(self.projector_bytes / team, 1)
        projections = min(tasks, max(KEPT_PROJECTIONS, room) + 1) if is_iterated else 1
        subspace = _SUBSPACE_MATRICES * COMPLEX * self._block**2
        density = 2 * COMPLEX * 2 * cell.spinor_size * cell.orbital_points
        return Memory(solving / team + projections * projection + subspace + density)

    def product_seconds(self, bands: float) -> float:
        """H times one orbital in double precision, and its projection off so many bands."""
        cell = self._cell
        others = bands + cell.projectors * (2 if cell.is_augmented else 1)
        transforms = core.TRANSFORM_SECONDS * cell.spinor_size * cell.orbital_points
        return transforms + 16 * others * self._length / core.FLOPS + 6 * cell.orbital_bytes * core.BYTE_SECONDS

    def seconds(self, stars: float, start: str) -> float:
        """start: 'cold' or 'warm'."""
        if not stars:
            return 0.0
        tasks, team = divide(stars, self._ranks, self.largest_team)
        is_large = self._block * self._length >= LARGE_BLOCK
        product = self.product_seconds(self._block) / 2 if is_large else self.product_seconds(2 * self._block)
        each = _PRODUCTS_WITH_H[start] * (self._block * product + _ITERATIONS_PER_PRODUCT * core.CALL_SECONDS)
        return tasks * each / team_speed(team)
