"""Which q-points need a finer k-mesh, and which mesh comes next."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aiida_magnon.data import SpectrumData

_GROWTH = 1.3  # the least factor by which the divisions grow


def short_of(tolerance: float, spectra: Sequence[SpectrumData], bottom: Mapping[str, Any]) -> list[int]:
    """The places of the `spectra` whose error from the mesh is too large. `bottom` is `bottom_of` them.

    A magnon's energy and width may each be off by `tolerance` of the larger of the two, or by η. If the stiffness is
    off by more than `tolerance` of itself, all the q of its fit fall short.
    """
    short = {place for place, spectrum in enumerate(spectra) if not _holds(tolerance, spectrum)}
    if bottom["stiffness"] is not None:
        error = bottom["stiffness_mesh_error"]
        if error is None or error > tolerance * abs(bottom["stiffness"]):
            short.update(map(int, bottom["stiffness_points"]))
    return sorted(short)


def _holds(tolerance: float, spectrum: SpectrumData) -> bool:
    values = spectrum.base.attributes.all
    if not values.get("coarser_meshes"):
        return False
    magnons = zip(values["branches"], values["branch_widths"], spectrum.get_branch_errors(), strict=True)
    return all(
        np.max(errors) <= max(tolerance * abs(energy), tolerance * width, values["eta"])  # type: ignore[arg-type]
        for energy, width, errors in magnons
    )


def finer_mesh(mesh: Sequence[int], q: np.ndarray) -> list[int]:
    """At most twice as fine, in the same proportions. Those of `q`, (n, 3), that lie on `mesh` stay on it.

    An axis with one division is that of a layer's vacuum, and keeps it. Halves and quarters of the mesh stay whole.
    """
    steps = q * np.asarray(mesh)
    on_mesh = np.rint(steps[np.abs(steps - np.rint(steps)).max(axis=1) < 1e-6]).astype(int)
    axes = [axis for axis, divisions in enumerate(mesh) if divisions > 1 or max(mesh) == 1]
    unit = math.gcd(*(mesh[axis] // math.gcd(mesh[axis], 4) for axis in axes), *on_mesh[:, axes].ravel().tolist())
    return [n * math.ceil(_GROWTH * unit) // unit if axis in axes else n for axis, n in enumerate(mesh)]
