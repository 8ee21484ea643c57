"""The functions on the atoms at the k-points of a batch, and the overlap operator that they make.

Where S ≠ 1, every vector in the engine is S^½ ψ, and the Hamiltonian is S^(−½) H S^(−½). So the vectors are orthonormal
in the plain product, and no solver knows of S. Since S is 1 plus a matrix between the projectors, so is S^(−½).
"""

from collections.abc import Sequence

import numpy as np

from aiida_magnon.engine.groundstate.model import Ions
from aiida_magnon.engine.kernels.linear import add_combination, overlaps, stack_padded
from aiida_magnon.engine.kernels.sparse import Pattern
from aiida_magnon.errors import UnsupportedError


def _inverse_root(charges: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """c with (1 + B q B†)^(−½) = 1 + B c B†, from q and B† B. The projectors may be linearly dependent."""
    norms, vectors = np.linalg.eigh(gram)
    root = vectors * np.sqrt(np.maximum(norms, 0))
    excess, mixing = np.linalg.eigh(root.conj().T @ charges @ root)
    if excess[0] <= -1 + 1e-6:
        raise UnsupportedError(
            "the overlap operator is not positive: augmentation spheres overlap too much, or a pseudopotential "
            "fails at this cutoff; check the structure, or use other pseudopotentials"
        )
    s, side = np.sqrt(1 + excess), charges @ root @ mixing
    return side * ((s + 2) / (2 * s * (s + 1) ** 2)) @ side.conj().T - charges / 2


class Projection:
    """Vectors are (blocks, bands, spinor size, plane waves), and projections (blocks, bands, spinor size, functions).

    The functions are the projectors of the pseudopotentials, and then those of the Hubbard shells. With `conjugate`,
    all is for complex-conjugated vectors.
    """

    def __init__(self, ions: Ions, bases: Sequence[tuple[np.ndarray, np.ndarray]], conjugate: bool = False) -> None:
        """bases: for each block, k in crystal coordinates and its Miller indices (plane waves, 3)."""
        self._pairs, self._conjugate, self._size = ions.space.pairs, conjugate, ions.spinor_size
        self._betas, overlap = ions.projectors.count, ions.projectors.overlap
        rows, mixings, roots = [], [], []
        for k, miller in bases:
            betas = ions.projectors.at(k + miller)
            own, mixing = ions.shells.extend(k + miller, betas) if ions.shells else (betas, None)
            rows.append(own)
            mixings += [] if mixing is None else [mixing]
            if overlap is not None:
                gram = np.kron(np.eye(self._size), betas.conj() @ betas.T)
                roots.append(_inverse_root(overlap.reshape(len(gram), -1), gram))

        def stack(arrays: Sequence[np.ndarray]) -> np.ndarray:
            return stack_padded(arrays).conj() if conjugate else stack_padded(arrays)

        self.rows = stack(rows)  # (blocks, rows, plane waves)
        self._mixing = stack(mixings) if mixings else None
        self._root = stack(roots) if roots else None
        self._gram = self.rows.conj() @ self.rows[:, : self._betas].mT if roots else None  # (blocks, rows, betas)
        self._phases = self._pairs.phases(np.array([k for k, _ in bases]))

    @property
    def has_overlap(self) -> bool:
        return self._root is not None

    def pattern(self, components: np.ndarray, source: "Projection") -> Pattern:
        """For a potential's matrices, from the orbitals of `source` to these. Conjugated, that is their transpose."""
        left, right = self._pairs.left, self._pairs.right
        return (components, right, left, self._phases) if self._conjugate else (components, left, right, source._phases)

    @staticmethod
    def _lines(array: np.ndarray) -> np.ndarray:
        return array.reshape(len(array), array.shape[1] * array.shape[2], array.shape[3])

    @staticmethod
    def _apply(matrices: np.ndarray, projections: np.ndarray) -> np.ndarray:
        blocks, bands, size, count = projections.shape
        return (projections.reshape(blocks, bands, size * count) @ matrices.mT).reshape(blocks, bands, size, -1)

    def _overlaps(self, rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return overlaps(rows, self._lines(vectors)).reshape(*vectors.shape[:3], rows.shape[1])

    def orbitals(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ψ = S^(−½) vectors, and its projections."""
        projections = self._overlaps(self.rows, vectors)
        if self._root is not None and self._gram is not None:
            weights = self._lines(self._apply(self._root, projections[..., : self._betas]))
            vectors = vectors + (weights @ self.rows[:, : self._betas]).reshape(vectors.shape)
            projections += (weights @ self._gram.mT).reshape(projections.shape)
        return vectors, projections if self._mixing is None else self._apply(self._mixing, projections)

    def finish(self, out: np.ndarray, weights: np.ndarray) -> None:
        """out = S^(−½) (out + Σ weights functions): the adjoint of `orbitals`. It spoils `weights`."""
        if self._mixing is not None:
            weights = self._apply(self._mixing.conj().mT, weights)
        if self._root is not None and self._gram is not None:
            projections = self._overlaps(self.rows[:, : self._betas], out)
            projections += (self._lines(weights) @ self._gram.conj()).reshape(projections.shape)
            weights[..., : self._betas] += self._apply(self._root, projections)
        add_combination(self._lines(out), self._lines(weights), self.rows)
