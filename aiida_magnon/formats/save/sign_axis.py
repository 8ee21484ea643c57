"""The axis along which a noncollinear GGA run of pw.x gives |m| a sign."""

import numpy as np

from aiida_magnon.formats.save.schema import Node, Run

_ZERO = 1e-6  # a smaller starting moment is none
_PARALLEL = 1e-3  # the largest cross product of two starting moments that pw.x calls parallel


def read_sign_axis(root: Node, run: Run) -> np.ndarray | None:
    """(3,) the direction of the first starting moment, if all others are parallel or antiparallel to it."""
    by_species = {}
    for species in root.all("output/atomic_species/species"):
        size, polar, azimuth = (species.number(tag, 0.0) for tag in ("starting_magnetization", "spin_teta", "spin_phi"))
        direction = np.array([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])
        by_species[species.text("@name")] = np.clip(size, -1, 1) * direction
    moments = np.array([by_species[label] for label in run.labels])
    moments = moments[np.linalg.norm(moments, axis=1) > _ZERO]
    if not len(moments) or np.linalg.norm(np.cross(moments[0], moments), axis=1).max() > _PARALLEL:
        return None
    return moments[0] / np.linalg.norm(moments[0])
