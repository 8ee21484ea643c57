"""Ranks and threads.

Work is cut into units that do not depend on how many there are, and sums over units are exact or in a fixed order.
So every number of ranks and threads gives the same bits, which matters because a Lanczos chain amplifies rounding.

Ranks on different kinds of CPU do not round alike. Whatever they must agree on, such as eigenvectors, counts and
decisions, comes from the first rank: through `World.on_first`, `World.agree` or a `Crew`.
"""

import math
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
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


def distribute(costs: Sequence[float], ranks: int) -> list[int]:
    """The owner of each unit: the dearest first, each to the rank with the least so far."""
    owners, loads = [0] * len(costs), np.zeros(ranks)
    for unit in np.argsort(np.negative(costs), kind="stable"):
        owners[unit] = int(np.argmin(loads))
        loads[owners[unit]] += costs[unit]
    return owners


def _pickled_bytes(value: object) -> int:
    """Arrays are measured without being copied."""
    buffers: list[pickle.PickleBuffer] = []
    return len(pickle.dumps(value, 5, buffer_callback=buffers.append)) + sum(each.raw().nbytes for each in buffers)


class World:
    """The ranks of a run. All methods but `map` and `abort` are collective. Without a communicator there is one."""

    def __init__(self, communicator: Any = None) -> None:
        self._comm = communicator
        if communicator:
            from mpi4py.util import pkl5

            self._any_size = pkl5.Intracomm(communicator)
        self.rank: int = communicator.rank if communicator else 0
        self.size: int = communicator.size if communicator else 1
        self.threads = 1
        self._pool: ThreadPoolExecutor | None = None

    def use_threads(self, threads: int) -> None:
        self.threads, self._pool = threads, ThreadPoolExecutor(threads) if threads > 1 else None

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """On this rank's threads."""
        return list(self._pool.map(function, items) if self._pool else map(function, items))

    def sum(self, array: np.ndarray) -> np.ndarray:
        """Over the ranks, in place."""
        if self._comm and array.size:
            from mpi4py import MPI

            numbers, most = np.frombuffer(array.data, float), _MESSAGE_BYTES // 8
            for first in range(0, len(numbers), most):
                self._comm.Allreduce(MPI.IN_PLACE, numbers[first : first + most])
        return array

    def accumulate(
        self, shape: tuple[int, ...], add: Callable[[T, np.ndarray], None], units: Sequence[T]
    ) -> np.ndarray:
        """The complex array to which `add(unit, array)` has been applied for the units of all ranks and threads."""

        def share(thread: int) -> np.ndarray:
            total = np.zeros(shape, complex)
            for unit in units[thread :: self.threads]:
                add(unit, total)
            return total

        first, *others = self.map(share, range(self.threads))
        for other in others:
            first += other
        return self.sum(first)

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        if not self._comm:
            return [value]
        small = self._comm.allgather([value] if _pickled_bytes(value) * self.size < _MESSAGE_BYTES else [])
        return [part[0] if part else self._any_size.bcast(value, rank) for rank, part in enumerate(small)]

    def agree(self, value: T) -> T:
        """The first rank's value, on every rank."""
        if not self._comm:
            return value
        received = self._any_size.bcast(value)
        return received if self.rank else value

    def any(self, flag: bool) -> bool:
        return bool(self.sum(np.array([float(flag)]))[0])

    def together(self, function: Callable[[], T]) -> T:
        """Run `function`, which does not communicate, on each rank. If it fails on one, it fails on all."""
        if not self._comm:
            return function()
        failure = None
        try:
            result = function()
        except MagnonError as error:
            failure = error
        for failure in self.gather(failure):  # noqa: B020
            if failure is not None:
                raise failure
        return result

    def on_first(self, function: Callable[[], T]) -> T:
        """Run `function` on the first rank; all get its result or its error."""
        result: Any = self.together(function if self.rank == 0 else lambda: None)  # type: ignore[arg-type]
        return self.agree(result)

    def deliver(self, routes: Iterable[tuple[T, int, int]], fetch: Callable[[T], R]) -> Iterator[tuple[T, R]]:
        """For each (item, sender, receiver), the same list on all ranks, yield (item, fetch(item)) on the receiver."""
        for item, sender, receiver in routes:
            if sender == receiver == self.rank:
                yield item, fetch(item)
            elif sender == self.rank:
                self._any_size.send(fetch(item), receiver)
            elif receiver == self.rank:
                yield item, self._any_size.recv(source=sender)

    def ranks_on_node(self) -> int:
        if not self._comm:
            return 1
        from mpi4py import MPI

        return self._comm.Split_type(MPI.COMM_TYPE_SHARED).size

    def abort(self) -> NoReturn:
        """End all ranks, after an error that only this one knows of."""
        sys.stdout.flush()
        sys.stderr.flush()
        if self._comm:
            self._comm.Abort(1)
        raise SystemExit(1)
