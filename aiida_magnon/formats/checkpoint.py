"""Checkpoints: an uncompressed zip of a JSON header and NumPy arrays, each with its CRC-32.

A new one replaces the old atomically, and the old stays as `.previous` in case the new is damaged later.
"""

import json
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from aiida_magnon.errors import CheckpointError
from aiida_magnon.formats.atomic import atomic_path, remove_leftovers

FORMAT_VERSION = 2
_DAMAGE = (OSError, EOFError, ValueError, KeyError, RuntimeError, TypeError, zipfile.BadZipFile, zlib.error)


def _previous(path: Path) -> Path:
    return path.with_name(f"{path.name}.previous")


def write_checkpoint(path: Path, header: Mapping[str, Any], arrays: Iterable[tuple[str, np.ndarray]]) -> None:
    remove_leftovers(path)  # first, since the disk may need the room
    with atomic_path(path, keep_as=_previous(path)) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        names = []
        for name, array in arrays:
            names.append(name)
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        archive.writestr("header.json", json.dumps({**header, "format_version": FORMAT_VERSION, "arrays": names}))


class Checkpoint(Mapping[str, np.ndarray]):
    """An open checkpoint; arrays are read when they are asked for."""

    def __init__(self, path: Path) -> None:
        self.path, self._archive = path, zipfile.ZipFile(path)
        try:
            self.header: dict[str, Any] = json.loads(self._archive.read("header.json"))
        except BaseException:
            self.close()
            raise

    def __getitem__(self, name: str) -> np.ndarray:
        with self._archive.open(name) as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def __iter__(self) -> Iterator[str]:
        return iter(self.header["arrays"])

    def __len__(self) -> int:
        return len(self.header["arrays"])

    def close(self) -> None:
        self._archive.close()


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read("header.json"))
            if header["format_version"] > FORMAT_VERSION:
                raise CheckpointError(
                    f"{path} has format {header['format_version']}, from a newer release; upgrade aiida-magnon"
                )
            return archive.testzip() is None and archive.namelist() == [*header["arrays"], "header.json"]
    except _DAMAGE:
        return False


def last_good(path: Path) -> Path | None:
    """`path` if it is whole, or else the one before it; None if there is neither. Damage to all is an error."""
    present = [candidate for candidate in (path, _previous(path)) if candidate.exists()]
    for candidate in present:
        if _is_whole(candidate):
            return candidate
    if present:
        raise CheckpointError(f"{present[0]} is cut off or damaged, and no earlier one is whole; set restart = .false.")
    return None
