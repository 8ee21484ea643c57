"""Where numba keeps the compiled kernels: beside the package, in the user's cache, or in NUMBA_CACHE_DIR."""

import os
import tempfile
import traceback
from contextlib import ExitStack
from typing import Any

from aiida_magnon.errors import WriteError

REMEDY = "set NUMBA_CACHE_DIR to a folder that you can write to"


def _probe() -> None:
    """A function of this package, for which numba looks for a place."""


def provide_cache(cleanup: ExitStack) -> bool:
    """Before any kernel is imported. False if numba has no place, and gets one that lasts until `cleanup` closes."""
    import numba

    try:
        numba.njit(cache=True)(_probe)
    except RuntimeError:
        try:
            folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="magnon-", ignore_cleanup_errors=True))
        except OSError as error:
            raise WriteError(f"there is no place for the compiled kernels; {REMEDY}") from error
        os.environ["NUMBA_CACHE_DIR"] = folder
        numba.config.reload_config()
        return False
    return True


def load_without_compiler() -> None:
    """Spare a run the second that numba takes to set its compiler up before it looks in its cache.

    The kernels need only numba's run time, and the compiler is set up when one of them is not in the cache.
    """
    from numba.core import caching, runtime

    usual = caching.Cache.load_overload

    def load_overload(cache: Any, signature: Any, context: Any) -> Any:
        runtime.rtsys.initialize(context)
        context.refresh = lambda: None
        try:
            found = usual(cache, signature, context)
        finally:
            del context.refresh
        if found is None:
            context.refresh()
        return found

    if usual.__module__ != __name__:
        caching.Cache.load_overload = load_overload  # type: ignore[method-assign, assignment]


def is_cache_fault(error: BaseException) -> bool:
    """Whether numba failed to read or write its cache, as it does over a quota or on a file that was cut off."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__") == "numba.core.caching" for frame, _ in frames)
