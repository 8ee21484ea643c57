"""All transitions of one channel at one q, over the wedge of a group, shared out among the ranks."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby

import numpy as np

from aiida_magnon.engine.arrays.compiled import COMPILED
from aiida_magnon.engine.crystal.symmetry import Group, wedge
from aiida_magnon.engine.groundstate.equilibrium import Equilibrium
from aiida_magnon.engine.groundstate.occupations import Occupations
from aiida_magnon.engine.groundstate.states import Levels
from aiida_magnon.engine.kernels.simd import LANES
from aiida_magnon.engine.parallel import World
from aiida_magnon.engine.response.channels import Channel
from aiida_magnon.engine.response.plan import Block, batch_size, plan_batches, state_requests
from aiida_magnon.engine.response.sampling import report_mesh_error
from aiida_magnon.engine.response.store import BatchStore, target_key
from aiida_magnon.engine.teams import Teams, distribute, form_teams, teams_of

_UNEVEN = 1.06  # by which the busiest rank may be busier, so that the slices of a k-point stay together


def _orbitals(plan: Sequence[Sequence[Block]]) -> np.ndarray:
    return np.array([sum(len(block.bands) for block in blocks) for blocks in plan], int)


def _single_ranks(plan: Sequence[Sequence[Block]], world: World) -> Teams:
    """The slices of a k-point stay on one rank, where they share their target, if that leaves the ranks as busy."""
    counts = _orbitals(plan)
    costs = -(-counts // LANES) * LANES + counts
    speeds = np.ones(world.size)
    slices = [len(list(run)) for _, run in groupby(plan, target_key)]
    apart = distribute(costs.tolist(), speeds)
    whole_costs = np.bincount(np.repeat(range(len(slices)), slices), costs)
    whole = np.repeat(distribute(whole_costs.tolist(), speeds), slices)
    is_even = np.bincount(whole, costs).max() <= _UNEVEN * np.bincount(apart, costs).max()
    return teams_of(world, np.arange(world.size + 1), whole.tolist() if is_even else apart)


def _sharpened(
    occupations: Occupations, levels: Sequence[Sequence[Levels]], weights: np.ndarray, negligible: float
) -> Occupations:
    """levels: rows over the wedge, of which `weights` are."""
    bands = [item.energies for row in levels for item in row]
    each = np.repeat(np.tile(weights, len(levels)), [len(band) for band in bands])
    return occupations.sharpened(np.concatenate(bands), each / len(levels), negligible)


class Transitions:
    """Building it is collective, and solves the states."""

    def __init__(
        self,
        equilibrium: Equilibrium,
        channel: Channel,
        q: np.ndarray,
        group: Group,
        use_teams: bool = False,
        negligible: float = 0.0,
    ) -> None:
        """q: crystal coordinates. group: must keep q, or take it to q + G.

        Without `use_teams` they serve a chain, whose vectors lie in the host's memory.
        negligible: so many electrons of a cell may be taken back across a gap, where a smearing has lifted them.
        """
        system = equilibrium.system
        ions = equilibrium.model.ions
        self.equilibrium = equilibrium
        self.device = COMPILED if ions.device.room and not use_teams else ions.device
        self.channel = channel
        self.group = group
        self.world = world = equilibrium.control.world
        self.space = ions.space_at(q)
        self.augmentation = ions.augmentation_in(self.space)
        self.grid = ions.cell.grid
        self.flat_shape = len(channel.pauli), ions.cell.points + self.space.pairs.size  # of what the batches add to

        self.points, weights = wedge(group, system.mesh, system.state.mesh_weights)
        levels = equilibrium.library.request(state_requests(channel, self.points, q))
        equilibrium.check_gap([item for row in levels for item in row])
        if channel.name != "longitudinal":
            report_mesh_error(equilibrium, levels[:4], weights)
        self.occupations = world.on_first(lambda: _sharpened(equilibrium.occupations, levels, weights, negligible))

        bands = system.state.electrons / len(ions.spins)
        self._length = length = ions.spinor_size * ions.cell.waves_below(ions.cutoff)
        largest, smallest = self.device.team_sizes(bands, length)
        use_teams &= largest > 1 and world.threads == 1
        self.plan = plan_batches(levels, weights, self.occupations, self._batch_size, use_teams)
        self.stars = {end.key for blocks in self.plan for block in blocks for end in (block.source, block.target)}
        self.orbitals = int(_orbitals(self.plan).sum())
        if use_teams:
            self.teams = form_teams(world, _orbitals(self.plan).tolist(), largest, smallest)
        else:
            self.teams = _single_ranks(self.plan, world)

    def _batch_size(self, blocks: Sequence[Block]) -> int:
        """On the host it does not depend on the number of ranks. A device's own memory takes as much as it can."""
        ions = self.equilibrium.model.ions
        cells = ions.spinor_size * ions.cell.points
        orbitals = sum(len(block.bands) for block in blocks)
        if not self.device.room:
            return batch_size(orbitals, cells)
        bands = [len(block.bands) for block in blocks]
        others = max(len(block.target.energies) for block in blocks) + ions.projectors.count
        fitting = self.device.room.batch_size(bands, self._length, others * self._length + cells)
        return min(fitting, -(-orbitals // self.world.size))

    def batches(self, room: float = np.inf, on_orbitals: bool = False) -> BatchStore:
        """Collective. This rank's, in the order of `teams.mine`. The arguments are those of `BatchStore`."""
        mine = [self.plan[index] for index in self.teams.mine]
        team = self.teams.team
        store = partial(
            BatchStore, self.equilibrium, self.channel, self.occupations, mine, team, room, self.device, on_orbitals
        )
        with self.equilibrium.control.timed("batches"):
            return self.world.together(store)
