"""The charge and spin density of pw.x, from Fortran records or from HDF5."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_magnon.errors import FileError
from aiida_magnon.formats.fortran import logical
from aiida_magnon.formats.limits import DENSITY_FILE

DENSITY_NAMES = ("charge-density.dat", "charge-density.hdf5")
_DATASETS = {1: ("rhotot_g",), 2: ("rhotot_g", "rhodiff_g"), 4: ("rhotot_g", "m_x", "m_y", "m_z")}


@dataclass(frozen=True, eq=False)
class StoredDensity:
    """As in the file."""

    half_sphere: bool  # gamma_only: of G and -G only one is stored
    reciprocal: np.ndarray  # (3, 3) rows b1, b2, b3, bohr⁻¹
    miller: np.ndarray  # (G, 3)
    components: np.ndarray  # (1, 2 or 4, G) n; n, mz; or n, mx, my, mz; bohr⁻³

    def unpacked(self) -> tuple[np.ndarray, np.ndarray]:
        """Miller indices (G, 3) on the whole sphere, and n, mx, my, mz (4, G) on them."""
        miller = self.miller.astype(np.int64)
        density = np.zeros((4, len(miller)), dtype=complex)
        density[{1: [0], 2: [0, 3], 4: [0, 1, 2, 3]}[len(self.components)]] = self.components
        if not self.half_sphere:
            return miller, density
        paired = miller.any(axis=1)
        return np.concatenate([miller, -miller[paired]]), np.concatenate([density, density[:, paired].conj()], axis=1)


def read_density(path: Path) -> StoredDensity:
    data = DENSITY_FILE.read(path)
    try:
        stored = _from_hdf5(data) if data.startswith(b"\x89HDF") else _from_records(data)
        with np.errstate(invalid="ignore", over="ignore"):
            if not ((np.abs(stored.components) < 1e10).all() and (np.abs(stored.reciprocal) < 1e10).all()):
                raise ValueError("it holds numbers that are not finite")
    except ValueError as error:
        raise FileError(f"{path} is truncated or damaged: {error}; copy it again or rerun pw.x") from None
    return stored


def _from_records(data: bytes) -> StoredDensity:
    """Records: (gamma_only, G count, components), the reciprocal vectors, the Miller indices, then each component."""
    order = {(12).to_bytes(4, "little"): "<", (12).to_bytes(4, "big"): ">"}.get(data[:4])
    if order is None:
        raise ValueError("it does not begin as a density of pw.x does")
    position = 0

    def record(kind: str, count: int) -> np.ndarray:
        nonlocal position
        size = count * np.dtype(kind).itemsize
        start, position = position + 4, position + size + 8
        if position > len(data):
            raise ValueError(f"it ends after {len(data)} bytes, in the middle of a record")
        if any(np.frombuffer(data, f"{order}u4", 1, offset)[0] != size for offset in (start - 4, start + size)):
            raise ValueError("a record does not have the length that the header implies")
        return np.frombuffer(data, order + kind, count, start).astype(kind)

    half_sphere, count, components = record("i4", 3).tolist()
    if count < 1 or components not in _DATASETS:
        raise ValueError("its header is out of range")
    return StoredDensity(
        half_sphere=bool(half_sphere),
        reciprocal=record("f8", 9).reshape(3, 3),
        miller=record("i4", 3 * count).reshape(count, 3),
        components=np.array([record("c16", count) for _ in range(components)]),
    )


def _from_hdf5(data: bytes) -> StoredDensity:
    import h5py  # slow to import, and most builds of pw.x write records

    def values(dataset: h5py.Dataset, kind: type) -> np.ndarray:
        if dataset.size > len(data):
            raise ValueError("a dataset is larger than the file")
        return np.ascontiguousarray(dataset[()], dtype=kind).ravel()

    try:
        with h5py.File(io.BytesIO(data), "r") as file:
            flag, components = (np.ravel(file.attrs[name])[0] for name in ("gamma_only", "nspin"))
            indices = file["MillerIndices"]
            miller = values(indices, np.int32).reshape(-1, 3)
            return StoredDensity(
                half_sphere=logical(flag.decode() if isinstance(flag, bytes) else str(flag)),
                reciprocal=np.array([indices.attrs[f"bg{axis}"] for axis in (1, 2, 3)], dtype=float).reshape(3, 3),
                miller=miller,
                components=np.array(
                    [values(file[name], float).view(complex).reshape(len(miller)) for name in _DATASETS[components]]
                ),
            )
    except Exception as error:  # h5py maps the library's faults onto half a dozen built-in types
        raise ValueError(f"HDF5 cannot read it ({' '.join(str(error).split())[:120]})") from None
