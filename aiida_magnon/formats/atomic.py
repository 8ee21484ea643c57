"""Writing a file so that a reader, or a crash, sees the old content or the new and nothing between."""

import glob
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from aiida_magnon.errors import WriteError


def remove_leftovers(path: Path) -> None:
    """Delete what processes that were killed while they wrote `path` have left. No other process may be writing it."""
    with suppress(OSError):
        for leftover in path.parent.glob(f".{glob.escape(path.name)}.*.part"):
            if leftover.stem.removeprefix(f".{path.name}.").isdigit():
                leftover.unlink()


def _take_permissions(temporary: Path, old: os.stat_result) -> None:
    """What the old file's group might do is not passed on to another group."""
    with suppress(OSError):  # only a member may give a file to a group, and only root to another user
        os.chown(temporary, -1, old.st_gid)
        os.chown(temporary, old.st_uid, -1)
    mode = old.st_mode & 0o777
    if temporary.stat().st_gid != old.st_gid:
        mode &= ~stat.S_IRWXG
    with suppress(OSError):  # some file systems have no modes
        temporary.chmod(mode)


def write_error(path: Path, error: OSError) -> WriteError:
    return WriteError(f"cannot write {path}: {error.strerror or error}; free some space or choose another folder")


@contextmanager
def atomic_path(path: Path, keep_as: Path | None = None) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` once written, and takes its permissions.

    The old file moves to `keep_as`, if given. A name that a user chose goes through `outputs.output_path` instead.
    """
    temporary = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        old = path.stat() if path.exists() else None
        temporary.unlink(missing_ok=True)
        temporary.touch(0o666 if old is None else 0o600, exist_ok=False)
        yield temporary
        with temporary.open("rb") as written:
            os.fsync(written.fileno())
        if old is not None:
            _take_permissions(temporary, old)
        if keep_as is not None and path.exists():
            path.replace(keep_as)
        temporary.replace(path)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
