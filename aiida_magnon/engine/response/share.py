"""The part of a channel's transitions that the reduced solver computes. Symmetry gives it the others.

Beside the operations that keep q, it can use those that take q to −q, in two ways. Followed by V → V†, such an
operation keeps q and exchanges the transitions X and Y, so that Y need not be computed. And where −q is q + G, it
leaves fewer k-points, at the price of a second set of external fields.
"""

from dataclasses import dataclass, replace

import numpy as np

from aiida_magnon.engine.crystal.symmetry import Group, Operation, reversing, small_group
from aiida_magnon.engine.groundstate.system import System
from aiida_magnon.engine.response.channels import Channel
from aiida_magnon.engine.response.transitions import useful_wedge

_WORTH = 0.75  # the share of the k-points that may be left, for the second set of fields to pay


@dataclass(frozen=True, eq=False)
class Share:
    channel: Channel  # without its legs Y, if there is a `reversal`
    group: Group
    points: np.ndarray  # (k-points, 3) the group's wedge
    reversal: Operation | None  # it exchanges X and Y


def _undoes_itself(operation: Operation) -> bool:
    shift = operation.rotation @ operation.translation + operation.translation
    return np.array_equal(operation.rotation @ operation.rotation, np.eye(3)) and np.allclose(shift, np.rint(shift))


def share_of(system: System, channel: Channel, q: np.ndarray, use_reversing: bool) -> Share:
    """q: crystal coordinates."""
    keeping, turning = small_group(system.group, q), reversing(system.group, q) if use_reversing else []
    group, points, _ = useful_wedge(system, keeping)
    if use_reversing and np.abs(2 * q - np.rint(2 * q)).max() < 1e-9 < np.abs(q).max():
        wide, fewer, _ = useful_wedge(system, [*keeping, *turning])
        if len(fewer) <= _WORTH * len(points):
            group, points = wide, fewer
        turning = [*turning, *keeping]
    reversal = next(filter(_undoes_itself, turning), None)
    if reversal is None or channel.mirrored:  # the adjoint of a spin flip lies outside its channel
        return Share(channel, group, points, None)
    forward = replace(channel, legs=tuple(leg for leg in channel.legs if leg.direction > 0))
    return Share(forward, group, points, reversal.with_adjoint())
