"""A rank's batches. Those for which there is no room are made again at each use, from the states of their stars."""

from collections.abc import Sequence
from functools import lru_cache

from aiida_magnon.engine.arrays.plain import Device
from aiida_magnon.engine.groundstate.equilibrium import Equilibrium
from aiida_magnon.engine.groundstate.occupations import Occupations
from aiida_magnon.engine.groundstate.states import Levels
from aiida_magnon.engine.parallel import World
from aiida_magnon.engine.response.batch import Batch, Source, Target
from aiida_magnon.engine.response.channels import Channel
from aiida_magnon.engine.response.plan import Block

WITH_SINGLES = 1.5  # a batch's size once its copies in single precision are made, relative to that before


def target_key(blocks: Sequence[Block]) -> tuple[int, tuple[Levels, ...]]:
    """Equal for the batches that share a `Target`, which follow each other in a plan."""
    return blocks[0].leg, tuple(block.target for block in blocks)


class _Maker:
    def __init__(
        self,
        equilibrium: Equilibrium,
        channel: Channel,
        occupations: Occupations,
        plan: Sequence[Sequence[Block]],
        team: World,
        device: Device,
        on_orbitals: bool,
    ) -> None:
        ends = [levels for blocks in plan for block in blocks for levels in (block.source, block.target)]
        states = equilibrium.library.fetch(ends)
        model = equilibrium.model
        self._occupations = occupations
        self._legs = channel.legs

        def source(leg: int, levels: tuple[Levels, ...]) -> Source:
            return Source.build(model.ions, channel.legs[leg], [states(item) for item in levels], team, device)

        def target(leg: int, levels: tuple[Levels, ...]) -> Target:
            return Target.build(model, channel.legs[leg], list(map(states, levels)), team, device, on_orbitals)

        threads = equilibrium.control.world.threads
        self._source = lru_cache(threads)(source)
        self._target = lru_cache(threads)(target)

    def __call__(self, blocks: Sequence[Block]) -> Batch:
        leg = blocks[0].leg
        source = self._source(leg, tuple(block.source for block in blocks))
        return Batch(blocks, self._legs[leg], self._occupations, source, self._target(*target_key(blocks)))


class BatchStore:
    """Building it is collective, and asking it for a batch is so within the team."""

    def __init__(
        self,
        equilibrium: Equilibrium,
        channel: Channel,
        occupations: Occupations,
        plan: Sequence[Sequence[Block]],
        team: World,
        room: float,
        device: Device,
        on_orbitals: bool = False,
    ) -> None:
        """plan: the team's share. room: bytes of the host's memory on each of its ranks, if the batches lie there.

        A single batch is always kept. on_orbitals: as in `Target.build`.
        """
        room = device.room.kept_batches if device.room else room
        self._plan = plan
        self._kept: list[Batch] = []
        maker = _Maker(equilibrium, channel, occupations, plan, team, device, on_orbitals)
        for blocks in plan if room > 0 or len(plan) == 1 else ():
            batch = maker(blocks)
            is_shared = bool(self._kept) and batch.target is self._kept[-1].target
            room -= WITH_SINGLES * (batch.sources.nbytes + (0 if is_shared else batch.target.nbytes))
            if room < 0 and len(plan) > 1:
                break
            self._kept.append(batch)
        self._maker = maker if len(self._kept) < len(plan) else None

    def __len__(self) -> int:
        return len(self._plan)

    def __getitem__(self, index: int) -> Batch:
        return self._maker(self._plan[index]) if self._maker and index >= len(self._kept) else self._kept[index]
