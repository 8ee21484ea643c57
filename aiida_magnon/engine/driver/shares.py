"""Writing the ranks' shares of divided arrays into a checkpoint, side by side."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from aiida_magnon.engine.machines import Machines
from aiida_magnon.errors import WriteError
from aiida_magnon.formats.checkpoint import Share, write_share


def write_shares(path: Path, arrays: Mapping[str, np.ndarray], machines: Machines) -> dict[str, list[Share]]:
    """Collective. path: an empty file. Returns where each array's shares lie in it, in the order of the ranks.

    Only the ranks of the first machine write, since no other need see the file, and NFS would garble it.
    """
    world = machines.world
    writers = [rank for rank, host in enumerate(machines.hosts) if host == 0]
    names = list(arrays)
    sizes = np.array(world.gather([array.nbytes for array in arrays.values()]), int)
    offsets = sizes.cumsum().reshape(sizes.shape) - sizes
    routes = [
        ((rank, index), rank, rank if host == 0 else writers[rank % len(writers)])
        for index in range(len(names))
        for rank, host in enumerate(machines.hosts)
    ]
    arriving = world.deliver(routes, lambda item: arrays[names[item[1]]])

    def write() -> dict[tuple[int, int], Share]:
        try:
            return {item: write_share(path, int(offsets[item]), array) for item, array in arriving}
        except WriteError:
            for _ in arriving:  # the senders must get rid of their shares, even if the disk is full
                pass
            raise

    written = {item: share for part in world.gather(world.together(write)) for item, share in part.items()}
    return {name: [written[rank, index] for rank in range(world.size)] for index, name in enumerate(names)}
