"""Numbers and logicals as Fortran programs write them."""

import re

import numpy as np

# The exponent's letter may be D or Q, and is dropped when the exponent has three digits: 1.0-100.
_REAL = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([-+]?\d+)|([-+]\d+))?", re.IGNORECASE | re.ASCII)
_LOGICAL = re.compile(r"\.?(?:(true|t)|false|f)\.?", re.IGNORECASE)
_LARGEST = 1e100  # no physical value is larger, and products of such values stay finite


def real(word: str) -> float:
    """Raises ValueError."""
    match = _REAL.fullmatch(word)
    if match is None:
        raise ValueError(f"holds {word[:30]!r}, which is not a number")
    return float(f"{match[1]}e{match[2] or match[3] or 0}")


def reals(text: str, count: int | None = None) -> np.ndarray:
    """The finite numbers in `text`, exactly `count` if that is given. Raises ValueError with the end of a sentence."""
    words = text.replace(",", " ").split()
    if count is not None and len(words) != count:
        raise ValueError(f"holds {len(words)} numbers instead of {count}")
    try:
        values = np.array(words, dtype=float)
    except ValueError:
        values = np.array([real(word) for word in words])
    if not (np.abs(values) < _LARGEST).all():
        raise ValueError("holds a number that is not finite")
    return values


def logical(word: str) -> bool:
    """Raises ValueError."""
    match = _LOGICAL.fullmatch(word.strip())
    if match is None:
        raise ValueError(f"holds {word[:30]!r}, which is neither true nor false")
    return match[1] is not None
