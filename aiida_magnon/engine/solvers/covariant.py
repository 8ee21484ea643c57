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


def joined(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """The matrices on several sets, each (..., n, n), as those on all of them together."""
    bounds = np.cumsum([0, *(block.shape[-1] for block in blocks)])
    matrices = np.zeros((*blocks[0].shape[:-2], bounds[-1], bounds[-1]), complex)
    for block, first, end in zip(blocks, bounds, bounds[1:], strict=False):
        matrices[..., first:end, first:end] = block
    return matrices


def image(action: Action, matrix: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """g R g⁻¹ φ from the `functions` R φ, where `matrix` represents g on the φ."""
    return action(combine(functions, matrix.T if action.antiunitary else matrix.conj().T))


def average(
    actions: Sequence[Action], matrices: np.ndarray, functions: np.ndarray, reflected: np.ndarray | None = None
) -> np.ndarray:
    """⟨g R g⁻¹⟩ φ from the `functions` R φ, where `matrices` represent the group on the φ.

    This turns a sum over the wedge into the sum over the mesh. If R depends on a complex frequency, the antiunitary
    operations need `reflected`, the same at the conjugate frequency.
    """
    total = np.zeros_like(functions)
    for action, matrix in zip(actions, matrices, strict=True):
        total += image(action, matrix, reflected if action.antiunitary and reflected is not None else functions)
    return total / len(actions)
