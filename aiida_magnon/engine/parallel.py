"""Ranks and threads.

Every rank runs the same program on its own part of the work. Ranks on different kinds of CPU do not round alike, so
whatever they must agree on, such as eigenvectors, counts and decisions, comes from the first of them: through
`World.on_first` or `World.agree`.

A Lanczos chain amplifies rounding. Its work is therefore cut into units that do not depend on the number of ranks and
threads, and its sums are exact or in a fixed order.
"""

import math
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import accumulate
from typing import Any, NoReturn, TypeVar

import numpy as np

from aiida_magnon.errors import MagnonError

T = TypeVar("T")
R = TypeVar("R")
_MESSAGE_BYTES = 2**28  # of one plain MPI call; its counts are 32-bit, so that it fails from 2 GiB on


def rounder(bound: float) -> float:
    """C such that terms rounded as (x + C) − C add up exactly, in any order, while their sums stay within `bound`.

    A bound that is too low costs that exactness and nothing else; one that is too high costs as many digits.
    """
    return 1.5 * 2.0 ** math.frexp(bound)[1]


def even_bounds(count: int, parts: int) -> np.ndarray:
    """(parts + 1,): where each of so many nearly equal parts begins, and where the last one ends."""
    return np.arange(parts + 1) * count // parts


def _pickled_bytes(value: object) -> int:
    """Arrays are measured without being copied."""
    buffers: list[pickle.PickleBuffer] = []
    return len(pickle.dumps(value, 5, buffer_callback=buffers.append)) + sum(each.raw().nbytes for each in buffers)


def _messages(array: np.ndarray) -> Iterator[np.ndarray]:
    """Flat views of a contiguous array, each short enough for one MPI call."""
    assert array.flags.c_contiguous
    flat = array.reshape(-1)
    most = _MESSAGE_BYTES // array.itemsize
    for first in range(0, len(flat), most):
        yield flat[first : first + most]


@cache
def _item_type(size: int) -> Any:
    """MPI's type for so many bytes, in units of which the counts stay small."""
    from mpi4py import MPI

    return MPI.BYTE.Create_contiguous(size).Commit()


def _ranges(counts: list[int], starts: np.ndarray | None) -> tuple[list[int], list[int]]:
    return counts, [0, *accumulate(counts[:-1])] if starts is None else starts.tolist()


class World:
    """The ranks of a run, or some of them. Without a communicator there is one.

    All methods but `map`, `part` and `abort` are collective.
    """

    def __init__(self, communicator: Any = None) -> None:
        self.communicator = communicator
        if communicator:
            from mpi4py import MPI
            from mpi4py.util import pkl5

            self._in_place = MPI.IN_PLACE
            self._any_size = pkl5.Intracomm(communicator)
        self.rank: int = communicator.rank if communicator else 0
        self.size: int = communicator.size if communicator else 1
        self.threads = 1
        self._pool: ThreadPoolExecutor | None = None
        self._splits: dict[tuple[int, ...], World] = {}

    def use_threads(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else None

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """On this rank's threads."""
        return list(self._pool.map(function, items) if self._pool else map(function, items))

    def part(self, count: int) -> slice:
        """This rank's, of so many items."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def split(self, groups: Sequence[int]) -> "World":
        """The ranks that are in this rank's group. groups: that of each rank."""
        key = tuple(groups)
        if len(set(key)) == self.size:
            return ALONE
        if key not in self._splits:
            communicator = self.communicator.Split(key[self.rank], self.rank)
            self._splits[key] = World(communicator) if communicator.size > 1 else ALONE
        return self._splits[key]

    def wait(self) -> None:
        """Until all ranks have come here."""
        if self.communicator:
            self.communicator.Barrier()

    def sum(self, array: np.ndarray) -> np.ndarray:
        """Over the ranks, in place if the array is contiguous."""
        if self.communicator and array.size:
            array = np.asarray(array, order="C")
            for message in _messages(array):
                self.communicator.Allreduce(self._in_place, message)
        return array

    def norm(self, array: np.ndarray) -> float:
        """The 2-norm of an array that is divided among the ranks."""
        return math.sqrt(self.sum(np.array([np.linalg.norm(array) ** 2]))[0])

    def broadcast(self, array: np.ndarray) -> None:
        """Overwrite a contiguous array with the first rank's."""
        if self.communicator:
            for message in _messages(array):
                self.communicator.Bcast(message)

    def accumulate(
        self, shape: tuple[int, ...], add: Callable[[T, np.ndarray], None], units: Sequence[T]
    ) -> np.ndarray:
        """The complex array to which `add(unit, array)` has been applied for this rank's units, on its threads."""

        def of_thread(thread: int) -> np.ndarray:
            total = np.zeros(shape, complex)
            for unit in units[thread :: self.threads]:
                add(unit, total)
            return total

        first, *others = self.map(of_thread, range(self.threads))
        for other in others:
            first += other
        return first

    def exchange(
        self,
        items: np.ndarray,
        sent: np.ndarray,
        received: np.ndarray,
        starts: np.ndarray | None = None,
        places: np.ndarray | None = None,
    ) -> np.ndarray:
        """Send items to every rank, and return those that came, in the order of their senders.

        items: along the first axis; the other axes are alike on all ranks. sent, received: (ranks,) counts of items.
        starts: (ranks,) where those for each rank begin, if they do not simply follow each other.
        places: the same for those that come. They must leave no gaps.
        """
        if not self.communicator:
            return items
        items = np.ascontiguousarray(items)
        counts = received.tolist()
        arrived = np.empty((sum(counts), *items.shape[1:]), items.dtype)
        if item_bytes := math.prod(items.shape[1:]) * items.itemsize:
            item = _item_type(item_bytes)
            outgoing = [items, _ranges(sent.tolist(), starts), item]
            self.communicator.Alltoallv(outgoing, [arrived, _ranges(counts, places), item])
        return arrived

    def counts_from(self, sent: np.ndarray) -> np.ndarray:
        """How many items each rank sends to this one, from how many this one sends to each."""
        return self.exchange(sent, *np.ones((2, self.size), int))

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        if not self.communicator:
            return [value]
        small = self.communicator.allgather([value] if _pickled_bytes(value) * self.size < _MESSAGE_BYTES else [])
        return [part[0] if part else self._any_size.bcast(value, rank) for rank, part in enumerate(small)]

    def agree(self, value: T) -> T:
        """The first rank's value, on every rank."""
        if not self.communicator:
            return value
        received = self._any_size.bcast(value)
        return received if self.rank else value

    def any(self, flag: bool) -> bool:
        return bool(self.sum(np.array([float(flag)]))[0]) if self.communicator else bool(flag)

    def together(self, function: Callable[[], T]) -> T:
        """Run `function` on each rank. If it fails on one, it fails on all.

        It may communicate only within a team, and must then fail on all of the team.
        """
        if not self.communicator:
            return function()
        failure = None
        try:
            result = function()
        except MagnonError as error:
            failure = error
        if self.any(failure is not None):
            raise next(filter(None, self.gather(failure)))
        return result

    def on_first(self, function: Callable[[], T]) -> T:
        """Run `function` on the first rank; all get its result or its error."""
        if not self.communicator:
            return function()
        result: Any = None
        failure = None
        if self.rank == 0:
            try:
                result = function()
            except MagnonError as error:
                failure = error
        result, failure = self.agree((result, failure))
        if failure is not None:
            raise failure
        return result

    def deliver(self, routes: Iterable[tuple[T, int, int]], fetch: Callable[[T], R]) -> Iterator[tuple[T, R]]:
        """For each (item, sender, receiver), the same list on all ranks, yield (item, fetch(item)) on the receiver."""
        for item, sender, receiver in routes:
            if sender == receiver == self.rank:
                yield item, fetch(item)
            elif sender == self.rank:
                self._any_size.send(fetch(item), receiver)
            elif receiver == self.rank:
                yield item, self._any_size.recv(source=sender)

    def abort(self) -> NoReturn:
        """End all ranks, after an error that only this one knows of."""
        sys.stdout.flush()
        sys.stderr.flush()
        if self.communicator:
            self.communicator.Abort(1)
        raise SystemExit(1)


ALONE = World()
