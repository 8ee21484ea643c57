"""Sets of functions that a group maps onto their own span. Functions are (count, components, G)."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.linalg.blas import zgemm


class Action(Protocol):
    antiunitary: bool

    def __call__(self, packed: np.ndarray) -> np.ndarray: ...


def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σ conj(left_i) right_j, (i, j)."""
    if not (left.size and right.size):
        return np.zeros((len(left), len(right)), complex)
    return zgemm(1, left.reshape(len(left), -1).T, right.reshape(len(right), -1).T, trans_a=2)  # it copies neither


def combine(functions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ_i functions_i weights_ij."""
    return np.tensordot(weights, functions, (0, 0))


def subtract(totals: np.ndarray, functions: np.ndarray, weights: np.ndarray) -> None:
    """totals −= `combine`(functions, weights), in place. totals: complex and contiguous."""
    assert totals.flags.c_contiguous and totals.dtype == complex
    if weights.size:
        columns = functions.reshape(len(functions), -1).T
        zgemm(-1, columns, weights, 1, totals.reshape(len(totals), -1).T, overwrite_c=True)


def representation(actions: Sequence[Action], functions: np.ndarray, duals: np.ndarray) -> np.ndarray:
    """Unitary D, (operations, i, j), with g functions_j = Σ_i functions_i D_ij, if ⟨duals|functions⟩ = 1."""
    left, _, right = np.linalg.svd(np.array([products(duals, action(functions)) for action in actions]))
    return left @ right


def average(
    actions: Sequence[Action], matrices: np.ndarray, functions: np.ndarray, reflected: np.ndarray | None = None
) -> np.ndarray:
    """⟨g R g⁻¹⟩ φ from the `functions` R φ, where `matrices` represent the group on the φ.

    This turns a sum over the wedge into the sum over the mesh. If R depends on a complex frequency, the antiunitary
    operations need `reflected`, the same at the conjugate frequency.
    """
    total = np.zeros_like(functions)
    for action, matrix in zip(actions, matrices, strict=True):
        if action.antiunitary:
            total += action(combine(functions if reflected is None else reflected, matrix.T))
        else:
            total += action(combine(functions, matrix.conj().T))
    return total / len(actions)
