"""The unit cell with its FFT grid, and the spheres of plane waves in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft


@dataclass(frozen=True, eq=False)
class Cell:
    vectors: np.ndarray  # (3, 3) rows, bohr
    grid: tuple[int, int, int]
    first_axis: int = 0  # the cell vector that the grid's first axis runs along; the others follow in a circle

    def along_grid(self, miller: np.ndarray) -> np.ndarray:
        """(..., 3) Miller indices in the order of the grid's axes."""
        return np.roll(miller, -self.first_axis, -1) if self.first_axis else miller

    @cached_property
    def reciprocal(self) -> np.ndarray:
        """(3, 3) rows, bohr⁻¹, with the 2π."""
        return 2 * np.pi * np.linalg.inv(self.vectors).T

    @cached_property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.vectors)))

    @property
    def points(self) -> int:
        return self.grid[0] * self.grid[1] * self.grid[2]

    def squares(self, wavevectors: np.ndarray) -> np.ndarray:
        """|K|² in Ry of (..., 3) wave vectors in crystal coordinates."""
        return ((wavevectors @ self.reciprocal) ** 2).sum(-1)

    def sphere(self, k: np.ndarray, cutoff: float) -> np.ndarray:
        """The Miller indices, (plane waves, 3), with |k + G|² ≤ cutoff; `k` in crystal coordinates."""
        reach = np.sqrt(cutoff) * np.linalg.norm(self.vectors, axis=1) / (2 * np.pi) + 1e-6
        ranges = [
            np.arange(np.ceil(-c - r), np.floor(r - c) + 1, dtype=np.int32) for c, r in zip(k, reach, strict=True)
        ]
        box = np.stack(np.meshgrid(*ranges, indexing="ij"), -1).reshape(-1, 3)
        return box[self.squares(box + k) <= cutoff + 1e-9]

    def cartesian(self, rotation: np.ndarray) -> np.ndarray:
        """A (3, 3) rotation of crystal coordinates, in Cartesian ones."""
        return self.vectors.T @ rotation @ np.linalg.inv(self.vectors.T)

    def nearest_image(self, k: np.ndarray) -> np.ndarray:
        """The shortest of the neighbouring images of each of the (..., 3) points `k`."""
        shifts = np.stack(np.meshgrid(*[(0, -1, 1)] * 3, indexing="ij"), -1).reshape(-1, 3)
        images = (k - np.round(k))[..., None, :] + shifts
        best = np.argmin(self.squares(images).round(8), axis=-1)
        return np.take_along_axis(images, best[..., None, None], -2)[..., 0, :]


class FieldBasis:
    """The Fourier components that a density or potential of wave vector q has: |q + G|² ≤ cutoff.

    Fields are periodic parts, without exp(iq·r). *Packed* fields are (..., G); the others are (..., *grid).
    """

    def __init__(self, cell: Cell, q: np.ndarray, cutoff: float) -> None:
        self.cell, self.q = cell, q
        miller = cell.sphere(q, cutoff)
        miller = miller[np.argsort(cell.squares(miller + q).round(8), kind="stable")]
        # Off centre the sphere can wrap around the grid; of two aliases keep the shorter.
        self._index, first = np.unique(self._flat(miller), return_index=True)
        self.miller = miller[first]
        self.squares = cell.squares(self.miller + q)

    def __len__(self) -> int:
        return len(self.miller)

    def _flat(self, miller: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(self.cell.along_grid(miller).T), self.cell.grid, mode="wrap")

    def find(self, miller: np.ndarray) -> np.ndarray:
        """Where the (n, 3) Miller indices stand in a packed field. One just outside counts as the rim."""
        position = np.full(self.cell.points, np.argmax(self.squares.round(8)), np.int32)
        position[self._index] = np.arange(len(self))
        return position[self._flat(miller)]

    def pack(self, field: np.ndarray) -> np.ndarray:
        spectrum = scipy.fft.fftn(field, axes=(-3, -2, -1), norm="forward")
        return np.take(spectrum.reshape(*field.shape[:-3], self.cell.points), self._index, axis=-1)

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        spectrum = np.zeros((*packed.shape[:-1], self.cell.points), complex)
        spectrum[..., self._index] = packed
        spectrum = spectrum.reshape(*packed.shape[:-1], *self.cell.grid)
        return scipy.fft.ifftn(spectrum, axes=(-3, -2, -1), norm="forward", overwrite_x=True)

    @cached_property
    def wavevectors(self) -> np.ndarray:
        """q + G, (3, G) Cartesian, bohr⁻¹."""
        return np.ascontiguousarray(((self.miller + self.q) @ self.cell.reciprocal).T)

    def gradient(self, field: np.ndarray) -> np.ndarray:
        """(..., 3, *grid) from (..., *grid)."""
        return self.unpack(1j * self.wavevectors * self.pack(field)[..., None, :])

    def divergence(self, vectors: np.ndarray) -> np.ndarray:
        """(..., *grid) from (..., 3, *grid)."""
        return self.unpack(1j * (self.wavevectors * self.pack(vectors)).sum(-2))
