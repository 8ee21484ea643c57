"""How much memory a run in the compressed basis will take. Sizes are in bytes, per rank."""

import math

from aiida_magnon.engine.compressed.basis import inversion_of
from aiida_magnon.engine.compressed.ground import LOOSEST, aim
from aiida_magnon.engine.compressed.mesh import states_dtype
from aiida_magnon.engine.compressed.search import sample_size
from aiida_magnon.engine.compressed.training import HEADROOM, POINTS, fixed_sphere
from aiida_magnon.engine.compressed.zone import Zone, ladder
from aiida_magnon.engine.driver import memory
from aiida_magnon.engine.driver.job import window_of
from aiida_magnon.engine.groundstate.system import System
from aiida_magnon.engine.response.channels import Channel
from aiida_magnon.formats.settings import EngineSettings

_UMKLAPPS = 12
_FIT_POINTS = 1200


def estimate(system: System, settings: EngineSettings, channel: Channel, ranks: int) -> memory.Estimate:
    """Its optional part is for the states of the meshes, which all q share."""
    window = window_of(settings)
    assert window
    spinor_size, spins = (2, 1) if system.axis is None else (1, 2)
    number = 8 if system.axis is not None and inversion_of(system.group) else 16
    states, waves = (
        sum(wanted.expected for wanted in system.wanted(HEADROOM)),
        len(fixed_sphere(system, Zone(system.cell))),
    )
    basis = min((40 + 4 * states) * (LOOSEST / aim(window.tolerance)) ** 0.2, waves)
    size, on_grid = spinor_size * basis, 16 * basis * system.smooth_cell.points

    images = len({(sign * op.reciprocal).tobytes() for op in system.group for sign in (1, -1)})
    order = min(waves, max(POINTS, 5 * images) * states * spinor_size * 2)
    projectors = sum(2 * p.angular_momentum + 1 for pseudo in system.state.pseudos for p in pseudo.projectors)
    training = max(32 * order * waves, 2 * on_grid, 3 * 16 * _FIT_POINTS * basis * projectors)

    meshes = [math.prod(mesh) for mesh in ladder(settings.k_mesh)] if settings.k_mesh else [len(system.mesh)]
    turns = len({op.reciprocal.tobytes() for op in system.group})
    wedges = [min(1.2 * count / turns + 5, count) for count in meshes]
    bands = sum(wanted.expected + 2 for wanted in system.wanted())
    iterating = wedges[-1] * bands * (size * number / ranks + 80)

    functions = 8 + 6 * spinor_size**2 * len(system.state.labels)
    potentials = 2.5 * functions * _UMKLAPPS * len(channel.pauli) * basis**2 * number
    sums = len(meshes) * 3e7 * number / 16
    jumps = sample_size(int(size)) * len(channel.legs) * size * (size + 2 * functions * bands / spins) * number
    fields = (4 * functions + 60) * len(channel.pauli) * 16 * system.cell.points
    passing = potentials + sums + jumps + fields
    held = on_grid + 150 * sum(meshes) + len(meshes) * len(system.group) * size**2 * number
    kept = sum(wedge * states_dtype(number == 8, count).itemsize for wedge, count in zip(wedges, meshes, strict=True))
    needed = memory.INTERPRETER + held + max(passing, training, iterating)
    return memory.Estimate(needed, 1.05 * kept * spins * size**2)
