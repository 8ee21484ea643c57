"""The fingerprint of a ground state. Checkpoints hold it, so for a given ground state it must never change."""

import hashlib
from collections.abc import Iterable

import numpy as np

from aiida_magnon.formats.groundstate import GroundState, Pseudopotential
from aiida_magnon.formats.save.density import StoredDensity
from aiida_magnon.formats.save.occupations import Filling
from aiida_magnon.formats.save.schema import Run


def digest(
    state: GroundState, run: Run, filling: Filling, density: StoredDensity, files: list[tuple[Pseudopotential, bytes]]
) -> str:
    """Only values as read go in, and exact sums of them: computed ones could differ in the last bit between machines.

    files: for each atom, its pseudopotential before any average over j, and the bytes of its file.
    """
    values: list[object] = [state.functional, *filling.recorded, run.spin_orbit]
    values += [run.cutoff, run.grid, run.alat, run.cell, run.sites, run.wavevectors, run.weights, run.rotations]
    values += [density.miller, density.components]
    for pseudo, _ in files:
        values += [pseudo.r, pseudo.local, pseudo.core_density, pseudo.coupling]
        for projector in pseudo.projectors:
            values += [projector.angular_momentum, projector.total_momentum, projector.r_beta]
    if state.hubbard or state.smooth_grid:  # orbitals and augmentation are computed from many tables of the file
        values += [state.smooth_grid, *(_hash(data.split()) for data in dict.fromkeys(data for _, data in files))]
    if state.hubbard:
        values += [state.hubbard.projectors, state.hubbard.pairs]
        for shell in state.hubbard.shells:
            values += [shell.atom, shell.orbital, shell.u, shell.occupations + 0j]  # no negative zeros
    for atom, occupations in state.paw_occupations.items():
        values += [atom, occupations]
    if state.cutoff_2d:
        values += ["2D"]
    if state.sign_axis is not None:
        values += [state.sign_axis.round(6) + 0.0]
    return _hash(map(_as_bytes, values))


def _as_bytes(value: object) -> bytes:
    if isinstance(value, np.ndarray):
        return np.ascontiguousarray(value, value.dtype.newbyteorder("<")).tobytes()
    return repr(value).encode()


def _hash(pieces: Iterable[bytes]) -> str:
    running = hashlib.sha256()
    for piece in pieces:
        running.update(piece)
    return running.hexdigest()
