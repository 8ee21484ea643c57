"""One run at a time writes a set of results.

A container that clears the environment hides its launcher, so copies that MPI has not joined meet only here.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from aiida_magnon.errors import InputError


@contextmanager
def claimed(outdir: Path, prefix: str, ipol: int) -> Iterator[None]:
    """Hold a lock, which the system gives up if the process is killed. Runs for other columns may work beside it."""
    path = outdir / f".{prefix}.magnon.{ipol}.lock"
    with ExitStack() as stack:
        try:
            outdir.mkdir(parents=True, exist_ok=True)
            while True:
                file = stack.enter_context(path.open("a"))
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                with suppress(FileNotFoundError):  # a run that has just ended may have removed this file
                    if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                        break
        except BlockingIOError:
            raise InputError(
                f"another magnon-engine is writing the results '{prefix}' in {outdir}; if one launcher started both, "
                "they are lone copies and not MPI ranks: use the launcher of the MPI that mpi4py loads, and let a "
                "container keep the environment; otherwise wait for that run, or choose another outdir"
            ) from None
        except OSError:
            pass  # some file systems have no locks, and a folder that cannot be written is reported with the results
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
