"""Linear algebra on stacks of row vectors, (blocks, vectors, length)."""

from collections.abc import Sequence

import numpy as np


def stack_padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stack arrays of unequal shapes, padded with zeros. A single array is not copied if it is contiguous."""
    if len(arrays) == 1:
        return np.ascontiguousarray(arrays[0][None])
    stack = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)), arrays[0].dtype)
    for padded, array in zip(stack, arrays, strict=True):
        padded[tuple(map(slice, array.shape))] = array
    return stack


def overlaps(basis: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """⟨basis_m|vectors_n⟩ as (blocks, n, m)."""
    if basis.size < vectors.size:
        return vectors @ basis.conj().mT
    return (vectors.conj() @ basis.mT).conj()


def add_combination(vectors: np.ndarray, weights: np.ndarray, basis: np.ndarray) -> None:
    """vectors_n += Σ_m weights_nm basis_m."""
    vectors += weights @ basis


def project_out(vectors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Remove from `vectors` their parts along the orthonormal `basis`; return the overlaps that they had."""
    parts = overlaps(basis, vectors)
    add_combination(vectors, -parts, basis)
    return parts
