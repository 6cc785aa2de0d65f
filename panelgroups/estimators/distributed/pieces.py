"""Pieces that the workers keep, in memory or on their disks, between passes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from panelgroups._typing import Array
from panelgroups.estimators.distributed.running import apply_each, compute, current_client

_PIECES_PER_TURN = 20  # the arrays that go with them are copied several times on their way


def in_turns(
    pieces: list[Any], positions: list[Array], function: Callable[..., Any], *by_unit: Array
) -> Iterator[Any]:
    """``function`` of each delayed piece and its rows of the arrays, a few pieces at a time."""
    for first in range(0, len(pieces), _PIECES_PER_TURN):
        turn = slice(first, first + _PIECES_PER_TURN)
        calls = [
            partial(_called, function, [values[own] for values in by_unit])
            for own in positions[turn]
        ]
        yield from apply_each(calls, pieces[turn])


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
            for first in range(0, len(self._tasks), _PIECES_PER_TURN):
                kept = dask.persist(*self._tasks[first : first + _PIECES_PER_TURN])
                compute([dask.delayed(_nothing)(piece) for piece in kept])
                self._kept += kept
        return self._kept

    def results(self, function: Callable[..., Any], *by_unit: Array) -> Iterator[Any]:
        """Of each piece in turn."""
        return in_turns(self._pieces(), self._positions, function, *by_unit)

    def total(
        self, function: Callable[..., tuple[Array, ...]], *by_unit: Array
    ) -> tuple[Array, ...]:
        results = self.results(function, *by_unit)
        sums = next(results)
        for more in results:
            sums = tuple(map(np.add, sums, more))
        return sums

    def by_unit(self, function: Callable[..., Array], *by_unit: Array) -> Array:
        rows = np.concatenate(list(self.results(function, *by_unit)))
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
