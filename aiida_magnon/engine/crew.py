"""Work that the first rank does alone, while the other ranks join in its collective calls.

Two kinds of CPU round differently, so their eigenvectors, counts and comparisons can differ outright. An algorithm
that is full of these runs on one rank, which also saves the memory of its copies.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar

from aiida_magnon.engine.control import Interrupted
from aiida_magnon.engine.parallel import World
from aiida_magnon.errors import MagnonError

P = ParamSpec("P")
R = TypeVar("R")
_SHARED_ERRORS = (MagnonError, Interrupted)  # any other ends all ranks through `World.abort`


class Crew:
    """All ranks `enlist` the same functions in the same order, and then call `follow`."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._functions: list[Callable[..., Any]] = []

    def enlist(self, function: Callable[P, R]) -> Callable[P, R]:
        """A collective function as one that the leader calls alone. Its arguments are sent to the other ranks."""
        index = len(self._functions)
        self._functions.append(function)

        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            self._world.agree((index, args, kwargs))
            return function(*args, **kwargs)

        return call

    def follow(self, leader: Callable[[], R]) -> R:
        """Collective. Run `leader` on the first rank; all get its result or its error.

        It may communicate only through enlisted functions.
        """
        result: Any = None
        failure = None
        if self._world.rank == 0:
            try:
                result = leader()
            except _SHARED_ERRORS as error:
                failure = error
            self._world.agree(None)
        else:
            while self._serve():
                pass
        self._functions.clear()
        result, shared_failure = self._world.agree((result, failure))
        if shared_failure is not None:
            raise failure or shared_failure
        return result

    def _serve(self) -> bool:
        """Join in the leader's next call. False if it has ended."""
        if (request := self._world.agree(None)) is None:
            return False
        index, args, kwargs = request
        with suppress(*_SHARED_ERRORS):  # the leader meets the same error, and decides what follows
            self._functions[index](*args, **kwargs)
        return True
