"""The form factors F(Q) between their samples. A q-mesh and its reciprocal vectors sample them on a fine lattice."""

from collections.abc import Iterable

import numpy as np

from aiida_magnon.spectra.models.fourier import reducing_matrix

_MARGIN = 3  # steps of zeros round the samples
_NEAR = 10  # steps round the origin, within which two orders of spline are compared
_STENCIL = np.array(list(np.ndindex(4, 4, 4))) - 1


class FormFactors:
    """A cubic spline through the samples, and zero beyond them."""

    def __init__(
        self, cell: np.ndarray, divisions: np.ndarray, reach: float, samples: Iterable[tuple[np.ndarray, np.ndarray]]
    ) -> None:
        """samples: Q in steps of the mesh, (G, 3), and F there, (G, 3, tilts). `reach` and `cell` share one unit."""
        from scipy import ndimage

        reduce = reducing_matrix(divisions[:, None] * cell)  # a spline along skew axes would be poor
        lengths = np.linalg.norm(reduce * divisions @ cell, axis=1)
        self._steps = (reduce * divisions).T
        self._half = np.ceil(reach * lengths / (2 * np.pi)).astype(int) + _MARGIN
        self.reach = reach - 2 * (2 * np.pi / lengths.min())  # the spline rings at the edge of the samples
        box = None
        for steps, values in samples:
            if box is None:
                box = np.zeros((*(2 * self._half + 1), *values.shape[1:]), np.complex64)
            box[tuple((steps @ reduce.T + self._half).T)] = values
        assert box is not None
        self._shape, parts = box.shape[3:], box.reshape(*box.shape[:3], -1).view(np.float32)
        near = np.minimum(self._half, _NEAR)
        self._middle = parts[tuple(map(slice, self._half - near, self._half + near + 1))].copy()
        for axis in range(3):
            ndimage.spline_filter1d(parts, 3, axis, output=parts)
        self._coefficients = parts.reshape(-1, parts.shape[-1])

    def __call__(self, q: np.ndarray) -> np.ndarray:
        """(points, 3, tilts) at `q`, (points, 3) in crystal coordinates."""
        from scipy import sparse

        places = q @ self._steps
        inside = (np.abs(places) < self._half - 1).all(axis=1)
        places = np.where(inside[:, None], places, 0) + self._half
        t = (places % 1).astype(np.float32)
        shares = np.stack([(1 - t) ** 3, 4 + t * t * (3 * t - 6), 1 + 3 * t * (1 + t * (1 - t)), t**3], -1) / 6
        weights = shares[:, 0, :, None, None] * shares[:, 1, None, :, None] * shares[:, 2, None, None, :]
        weights[~inside] = 0
        sizes = 2 * self._half + 1
        strides = np.array([sizes[1] * sizes[2], sizes[2], 1])
        columns = (np.floor(places).astype(int) @ strides)[:, None] + _STENCIL @ strides
        matrix = sparse.csr_array(
            (weights.ravel(), columns.ravel(), 64 * np.arange(len(q) + 1)), shape=(len(q), len(self._coefficients))
        )
        return (matrix @ self._coefficients).view(np.complex64).reshape(-1, *self._shape).astype(complex)

    def probes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Fixed points in crystal coordinates, and F there from a quintic spline, as a check on the cubic one."""
        from scipy import ndimage

        near = np.array(self._middle.shape[:3]) // 2
        places = np.random.default_rng(0).uniform(-0.4, 0.4, (count, 3)) * near
        parts = [ndimage.map_coordinates(part, (places + near).T, order=5) for part in np.moveaxis(self._middle, 3, 0)]
        return places @ np.linalg.inv(self._steps), np.stack(parts, -1).view(np.complex64).reshape(-1, *self._shape)
