"""Pieces that the workers keep, in memory or on their disks, between passes."""

import uuid
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from panelgroups._typing import Array
from panelgroups.distributed.running import compute, current_client

PIECES_PER_TURN = 20  # the arrays that go with them are copied several times on their way


class OnWorkers:
    """``tasks`` make the pieces, and ``positions`` has each one's units.

    Dask makes a lost piece again from its task.
    """

    is_local = False

    def __init__(self, tasks: list[Any], positions: list[Array]) -> None:
        self._tasks = tasks
        self._positions = positions
        self._kept: list[Any] = []
        self._keeper: Any = None

    def _pieces(self) -> list[Any]:
        """Results may outlive the cluster that fitted them, and its pieces."""
        import dask

        if not self._kept or self._keeper is not current_client():
            self._keeper = current_client()
            self._kept = []
            for first in range(0, len(self._tasks), PIECES_PER_TURN):
                kept = dask.persist(*self._tasks[first : first + PIECES_PER_TURN])
                compute([dask.delayed(_nothing)(piece) for piece in kept])
                self._kept += kept
        return self._kept

    def _calls(
        self, pieces: list[Any], function: Callable[..., Any], *by_unit: Array
    ) -> Iterator[Any]:
        import dask

        for piece, positions in zip(pieces, self._positions):
            call = partial(_called, function, [values[positions] for values in by_unit])
            yield dask.delayed(call, name=f"pass-{uuid.uuid4().hex}", traverse=False)(piece)

    def _results(self, function: Callable[..., Any], *by_unit: Array) -> Iterator[Any]:
        calls = self._calls(self._pieces(), function, *by_unit)
        while turn := list(islice(calls, PIECES_PER_TURN)):
            yield from compute(turn)

    def total(
        self, function: Callable[..., tuple[Array, ...]], *by_unit: Array
    ) -> tuple[Array, ...]:
        results = self._results(function, *by_unit)
        sums = next(results)
        for more in results:
            sums = tuple(map(np.add, sums, more))
        return sums

    def by_unit(self, function: Callable[..., Array], *by_unit: Array) -> Array:
        rows = np.concatenate(list(self._results(function, *by_unit)))
        return rows[np.argsort(np.concatenate(self._positions))]

    def derived(self, function: Callable[..., Any], *by_unit: Array) -> "Derived":
        return Derived(self, function, by_unit)


class Derived:
    """Made afresh from the kept pieces in each pass, which is cheaper than keeping them too."""

    is_local = False

    def __init__(
        self, base: OnWorkers, make: Callable[..., Any], arrays: tuple[Array, ...]
    ) -> None:
        self._base = base
        self._make = make
        self._arrays = arrays

    def _after(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return partial(_chained, self._make, len(self._arrays), function)

    def total(
        self, function: Callable[..., tuple[Array, ...]], *by_unit: Array
    ) -> tuple[Array, ...]:
        return self._base.total(self._after(function), *self._arrays, *by_unit)

    def by_unit(self, function: Callable[..., Array], *by_unit: Array) -> Array:
        return self._base.by_unit(self._after(function), *self._arrays, *by_unit)

    def derived(self, function: Callable[..., Any], *by_unit: Array) -> "Derived":
        return Derived(self._base, self._after(function), (*self._arrays, *by_unit))


def _nothing(piece: Any) -> None:
    """A task that only waits for its piece."""


def _called(function: Callable[..., Any], arrays: list[Array], piece: Any) -> Any:
    return function(piece, *arrays)


def _chained(
    make: Callable[..., Any], n_own: int, function: Callable[..., Any], piece: Any, *arrays: Array
) -> Any:
    return function(make(piece, *arrays[:n_own]), *arrays[n_own:])
