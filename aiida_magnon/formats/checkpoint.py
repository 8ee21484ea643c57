"""Checkpoints: an uncompressed zip of a JSON header and NumPy arrays, each with its CRC-32.

Arrays that ranks divide along their last axis lie ahead of the zip, as raw *shares* that the ranks write side by side.
The header lists those, and the array `PLACES` says where the numbers of the shares belong.

A new one replaces the old atomically, and the old stays as `.previous` in case the new is damaged later.
"""

import json
import math
import os
import shutil
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from aiida_magnon import ENGINE_REVISION
from aiida_magnon.errors import CheckpointError
from aiida_magnon.formats.atomic import atomic_path, remove_leftovers, write_error
from aiida_magnon.formats.report import run_mark
from aiida_magnon.formats.upgrades import upgraded_checkpoint

FORMAT_VERSION = 3
PLACES = "places"
_DAMAGE = (OSError, EOFError, ValueError, KeyError, RuntimeError, TypeError, zipfile.BadZipFile, zlib.error)


def checkpoint_path(folder: Path, prefix: str, name: str, ipol: int) -> Path:
    return folder / f"{prefix}.{name}{run_mark(ipol)}.checkpoint"


def _previous(path: Path) -> Path:
    return path.with_name(f"{path.name}.previous")


class Share(NamedTuple):
    offset: int  # bytes, in the file
    shape: tuple[int, ...]
    dtype: str
    crc: int


def new_checkpoint(path: Path) -> AbstractContextManager[Path]:
    """An empty file, for any shares and then the archive. It replaces `path` at the end."""
    remove_leftovers(path)  # first, since the disk may need the room
    return atomic_path(path, keep_as=_previous(path))


def write_share(path: Path, offset: int, array: np.ndarray) -> Share:
    array = np.ascontiguousarray(array)
    try:
        with path.open("r+b") as file:
            file.seek(offset)
            file.write(array.data)
    except OSError as error:
        raise write_error(path, error) from error
    return Share(offset, array.shape, array.dtype.str, zlib.crc32(array.data))


def _read_share(file: BinaryIO, share: Share) -> np.ndarray:
    file.seek(share.offset)
    content = file.read(math.prod(share.shape) * np.dtype(share.dtype).itemsize)
    if zlib.crc32(content) != share.crc:
        raise zipfile.BadZipFile(f"bad CRC-32 at byte {share.offset}")
    return np.frombuffer(content, share.dtype).reshape(share.shape)


def append_archive(path: Path, header: Mapping[str, Any], arrays: Iterable[tuple[str, np.ndarray]]) -> None:
    """header: with the `shares` of each divided array."""
    with path.open("r+b") as file:
        file.seek(0, os.SEEK_END)
        _write_archive(file, header, arrays)


def _write_archive(file: BinaryIO, header: Mapping[str, Any], arrays: Iterable[tuple[str, np.ndarray]]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        names = []
        for name, array in arrays:
            names.append(name)
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        own = {"format_version": FORMAT_VERSION, "revision": ENGINE_REVISION, "arrays": names}
        archive.writestr("header.json", json.dumps({**header, **own}))


def copy_checkpoint(source: Path, path: Path) -> bool:
    """False if there is no `source`. Another run may be replacing it meanwhile."""
    try:
        content = source.open("rb")
    except OSError:
        return False
    with content, atomic_path(path) as temporary, temporary.open("wb") as copy:
        shutil.copyfileobj(content, copy)
    return True


class Checkpoint(Mapping[str, np.ndarray]):
    """An open checkpoint; arrays are read when they are asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = path.open("rb")
        try:
            self._archive = zipfile.ZipFile(self._file)
            self.header: dict[str, Any] = json.loads(self._archive.read("header.json"))
            self.header = upgraded_checkpoint(self.header)
        except BaseException:
            self.close()
            raise

    def _joined(self, name: str) -> np.ndarray:
        return np.concatenate([_read_share(self._file, Share(*share)) for share in self.header["shares"][name]], -1)

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.header["shares"]:
            return self._joined(name).take(np.argsort(self._joined(PLACES), kind="stable"), -1)
        with self._archive.open(name) as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def __iter__(self) -> Iterator[str]:
        return iter([*self.header["arrays"], *self.header["shares"]])

    def __len__(self) -> int:
        return len(self.header["arrays"]) + len(self.header["shares"])

    def close(self) -> None:
        self._file.close()


def _is_whole(path: Path) -> bool:
    try:
        file = path.open("rb")
    except OSError as error:
        raise CheckpointError(f"cannot read {path}: {error.strerror}; check its permissions") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            header = json.loads(archive.read("header.json"))
            if header["format_version"] > FORMAT_VERSION:
                raise CheckpointError(
                    f"{path} has format {header['format_version']}, from a newer release; upgrade aiida-magnon"
                )
            for shares in upgraded_checkpoint(header)["shares"].values():
                for share in shares:
                    _read_share(file, Share(*share))
            return archive.testzip() is None and archive.namelist() == [*header["arrays"], "header.json"]
    except _DAMAGE:
        return False


def versions(path: Path) -> list[Path]:
    """Those that exist of `path` and the one before it."""
    return [candidate for candidate in (path, _previous(path)) if candidate.exists()]


def last_good(path: Path) -> Path | None:
    """`path` if it is whole, or else the one before it; None if neither is."""
    return next(filter(_is_whole, versions(path)), None)
