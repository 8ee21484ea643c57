"""A rank's batches. Those for which there is no room are made again at each use, from the states of their stars."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from aiida_magnon.engine.groundstate.equilibrium import Equilibrium
from aiida_magnon.engine.groundstate.library import Levels
from aiida_magnon.engine.response.batch import Batch, Target
from aiida_magnon.engine.response.channels import Channel
from aiida_magnon.engine.response.plan import Block


def target_key(blocks: Sequence[Block]) -> tuple[int, tuple[Levels, ...]]:
    """Equal for the batches that share a `Target`, which follow each other in a plan."""
    return blocks[0].leg, tuple(block.target for block in blocks)


class _Maker:
    def __init__(self, equilibrium: Equilibrium, channel: Channel, plan: Sequence[Sequence[Block]]) -> None:
        ends = [levels for blocks in plan for block in blocks for levels in (block.source, block.target)]
        model, states = equilibrium.model, equilibrium.library.fetch(ends)
        self._occupations, self._model, self._legs = equilibrium.occupations, model, channel.legs

        def target(leg: int, levels: tuple[Levels, ...]) -> Target:
            return Target.build(model, channel.legs[leg], [states(item) for item in levels])

        threads = equilibrium.control.world.threads
        self._source, self._target = lru_cache(threads)(states), lru_cache(threads)(target)

    def __call__(self, blocks: Sequence[Block]) -> Batch:
        sources, target = [self._source(block.source) for block in blocks], self._target(*target_key(blocks))
        return Batch(blocks, self._legs[blocks[0].leg], self._occupations, self._model, sources, target)


class Supply(Sequence[Batch]):
    """Building it is collective."""

    def __init__(
        self, equilibrium: Equilibrium, channel: Channel, plan: Sequence[Sequence[Block]], room: float
    ) -> None:
        """plan: this rank's share. room: bytes."""
        self._plan, maker = plan, _Maker(equilibrium, channel, plan)
        self._kept: list[Batch] = []
        for blocks in plan if room > 0 else ():
            batch = maker(blocks)
            is_shared = bool(self._kept) and batch.target is self._kept[-1].target
            room -= batch.nbytes + (0 if is_shared else batch.target.nbytes)
            if room < 0:
                break
            self._kept.append(batch)
        self._maker = maker if len(self._kept) < len(plan) else None

    def __len__(self) -> int:
        return len(self._plan)

    def __getitem__(self, index: Any) -> Any:
        return self._maker(self._plan[index]) if self._maker and index >= len(self._kept) else self._kept[index]
