"""Following each magnon along a path, through the crossings at which their order by energy changes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aiida_magnon.errors import InputError
from aiida_magnon.spectra.analysis.magnons import Magnon
from aiida_magnon.spectra.analysis.modes import Mode

_DEGENERATE = 1e-3  # of the range of energies


@dataclass(frozen=True, eq=False)
class Branch:
    magnons: tuple[Magnon | None, ...]  # one for each q of the path; None where the branch was not found

    @property
    def energies(self) -> np.ndarray:
        """(q,) meV; NaN where the branch was not found."""
        return np.array([np.nan if magnon is None else magnon.energy for magnon in self.magnons])

    @property
    def lifetimes(self) -> np.ndarray:
        """(q,) fs; NaN where the branch was not found."""
        return np.array([np.nan if magnon is None else magnon.lifetime for magnon in self.magnons])


def track_branches(distances: ArrayLike, magnons: Sequence[Sequence[Magnon]]) -> list[Branch]:
    """Join the `magnons` of each q, at `distances` along a path in Å⁻¹, into branches, by ascending mean energy.

    A branch goes on to the magnon that is nearest to its straight continuation and, if they are modes, most like it
    in its pattern on the atoms.
    """
    from scipy.optimize import linear_sum_assignment

    places = np.asarray(distances, float)
    if places.shape != (len(magnons),) or not np.isfinite(places).all() or (np.diff(places) < 0).any():
        raise InputError(f"give one distance for each of the {len(magnons)} lists of magnons, in ascending order")
    energies = [magnon.energy for found in magnons for magnon in found]
    span = max(max(energies, default=0) - min(energies, default=0), 1.0)

    tracks: list[dict[int, Magnon]] = []
    patterns: dict[int, np.ndarray] = {}
    for point, found in enumerate(magnons):
        costs = np.zeros((len(found), len(tracks)))
        for row, column in np.ndindex(costs.shape):
            miss = (found[row].energy - _continued(tracks[column], places, point)) / span
            # Bounded, so that on a coarse path a clear pattern outweighs any energy.
            costs[row, column] = miss**2 / (2 + 2 * miss**2) + _unlikeness(found[row], patterns.get(column))
        joined = dict(zip(*linear_sum_assignment(costs), strict=True))
        for row, magnon in enumerate(found):
            column = joined.get(row, len(tracks))
            if column == len(tracks):
                tracks.append({})
            tracks[column][point] = magnon
            # Degenerate modes may be any mixture, which says nothing of the way on.
            alone = sum(abs(other.energy - magnon.energy) < _DEGENERATE * span for other in found) == 1
            if isinstance(magnon, Mode) and (alone or column not in patterns):
                patterns[column] = magnon.amplitudes / np.linalg.norm(magnon.amplitudes)
    branches = (Branch(tuple(map(track.get, range(len(magnons))))) for track in tracks)
    return sorted(branches, key=lambda branch: np.nanmean(branch.energies))


def _continued(track: dict[int, Magnon], places: np.ndarray, point: int) -> float:
    """The energy at `point` on the line through the last two magnons of the track."""
    *earlier, last = track
    before = next((index for index in reversed(earlier) if places[index] < places[last]), None)
    if before is None:
        return track[last].energy
    slope = (track[last].energy - track[before].energy) / (places[last] - places[before])
    return track[last].energy + slope * (places[point] - places[last])


def _unlikeness(magnon: Magnon, pattern: np.ndarray | None) -> float:
    """From 0 for the same pattern to 1 for an orthogonal one."""
    if pattern is None or not isinstance(magnon, Mode):
        return 0.0
    if magnon.amplitudes.shape != pattern.shape:
        raise InputError("the modes along the path have different atoms; give those of one ground state")
    return 1 - float(abs(np.vdot(pattern, magnon.amplitudes)) / np.linalg.norm(magnon.amplitudes)) ** 2
