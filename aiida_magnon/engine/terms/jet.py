"""Forward differentiation to second order in two variables, so that a functional is written once, as its energy."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Jet:
    """A value with its derivatives by the variables x and y; each is an array or a number."""

    value: Any
    x: Any = 0.0
    y: Any = 0.0
    xx: Any = 0.0
    xy: Any = 0.0
    yy: Any = 0.0

    def _parts(self) -> tuple[Any, ...]:
        return self.value, self.x, self.y, self.xx, self.xy, self.yy

    def _chain(self, value: Any, first: Any, second: Any) -> "Jet":
        """f(self), given f, f′ and f″ at `self.value`."""
        x, y = self.x, self.y
        curvature = first * self.xx + second * x * x, first * self.xy + second * x * y, first * self.yy + second * y * y
        return Jet(value, first * x, first * y, *curvature)

    def __add__(self, other: "Jet | float") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, *self._parts()[1:])
        return Jet(*(a + b for a, b in zip(self._parts(), other._parts(), strict=True)))

    def __mul__(self, other: "Jet | float") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(*(part * other for part in self._parts()))
        a, b = self, other
        return Jet(
            a.value * b.value,
            a.x * b.value + a.value * b.x,
            a.y * b.value + a.value * b.y,
            a.xx * b.value + 2 * a.x * b.x + a.value * b.xx,
            a.xy * b.value + a.x * b.y + a.y * b.x + a.value * b.xy,
            a.yy * b.value + 2 * a.y * b.y + a.value * b.yy,
        )

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: "Jet | float") -> "Jet":
        return self + other * -1.0

    def __rsub__(self, other: float) -> "Jet":
        return self * -1.0 + other

    def __pow__(self, power: float) -> "Jet":
        value = self.value**power
        first = power * value / self.value
        return self._chain(value, first, (power - 1) * first / self.value)

    def log(self) -> "Jet":
        return self._chain(np.log(self.value), 1 / self.value, -1 / self.value**2)

    def where(self, condition: np.ndarray, otherwise: "Jet") -> "Jet":
        return Jet(*(np.where(condition, a, b) for a, b in zip(self._parts(), otherwise._parts(), strict=True)))
