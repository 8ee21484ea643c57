"""A view: intensities on one or two axes, with all that is needed to draw them and to lay data over them."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

Kind = Literal["path", "slice", "cut", "powder"]
ENERGY = "Energy"


@dataclass(frozen=True, eq=False)
class Axis:
    name: str
    unit: str  # 'meV', 'Å⁻¹' or 'r.l.u.'
    values: np.ndarray

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})"


@dataclass(frozen=True, eq=False)
class View:
    """The axes along Q come first, then that of the energy, if there is one."""

    kind: Kind
    axes: tuple[Axis, ...]
    intensity: np.ndarray  # one dimension for each axis; NaN where the neutrons do not reach
    unit: str
    eta: float  # meV
    cell: np.ndarray  # (3, 3) rows, Å: the cell that (h, k, l) refer to
    hkl: np.ndarray | None  # (*axes along Q, 3); None for a powder
    fixed: dict[str, tuple[float, float]]  # the range of 'energy' or of '|Q|' that is averaged over, if it is no axis
    title: str
    caption: str  # the sample, the instrument and the accuracy
    ticks: tuple[tuple[float, str], ...] = ()  # the corners of a path
    warnings: tuple[str, ...] = ()
    others: dict[float, np.ndarray] = field(default_factory=dict)  # the intensity at other η

    @property
    def has_energy_axis(self) -> bool:
        return self.axes[-1].name == ENERGY

    @property
    def reciprocal(self) -> np.ndarray:
        """(3, 3) rows, Å⁻¹: Q = hkl @ reciprocal."""
        return 2 * np.pi * np.linalg.inv(self.cell).T


def indices(vector: np.ndarray, brackets: str = "()") -> str:
    """Such as (0.5, 0.5, 1)."""
    return brackets[0] + ", ".join(f"{value:z.4g}" for value in np.round(vector, 6)) + brackets[1]


def direction_name(direction: np.ndarray, taken: str = "") -> str:
    """Such as [H, −H, 0], with a letter that is not in `taken`."""
    letter = next(each for each in [*("HKL"[i] for i in np.flatnonzero(direction)), *"HKL"] if each not in taken)
    parts = ("0" if not value else {1: "", -1: "-"}.get(value, f"{value:.3g}") + letter for value in direction.tolist())
    return f"[{', '.join(parts)}]".replace("-", "−")


def colour_range(values: np.ndarray, top: float | None = None) -> tuple[float, float]:
    """The few pixels next to a Bragg point must not set the scale. It is symmetric if the sign matters."""
    known = values[np.isfinite(values)]
    sizes = np.abs(known)
    if top is None:
        bright = sizes[sizes > 1e-4 * sizes.max(initial=0)]
        top = float(np.percentile(bright, 99)) if len(bright) else 1.0
    return -top if known.min(initial=0) < -0.2 * top else 0.0, top
