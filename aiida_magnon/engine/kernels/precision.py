"""Copies in single precision, in which transforms and products run up to twice as fast."""

import copy
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
RELIABLE = 2e-5  # the relative accuracy that single precision can be asked for
_SINGLE = {np.dtype(float): np.float32, np.dtype(complex): np.complex64}


def in_single(value: T, parts: tuple[type, ...] = ()) -> T:
    """A copy of an array, a tuple or an instance of `parts`, with all their doubles rounded. The rest is shared."""
    return _convert(value, parts, {})


def _convert(value: Any, parts: tuple[type, ...], done: dict[int, Any]) -> Any:
    if isinstance(value, np.ndarray) and value.dtype in _SINGLE:
        if id(value) not in done:
            done[id(value)] = value.astype(_SINGLE[value.dtype])
        return done[id(value)]
    if isinstance(value, tuple):
        return tuple(_convert(item, parts, done) for item in value)
    if isinstance(value, parts):
        attributes, value = vars(value), copy.copy(value)
        vars(value).update({name: _convert(item, parts, done) for name, item in attributes.items()})
    return value
