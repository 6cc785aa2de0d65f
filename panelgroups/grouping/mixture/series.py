"""An outcome's rows, with the columns of its indices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import ranges

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, so multiplying by it loses no bit


@dataclass(frozen=True)
class Series:
    """Rows sorted by entity. An entity may have none."""

    y: Array
    first: Array  # (rows, d): the columns of the predictor
    second: Array | None  # (rows, d): those of the second index
    offset: Array
    weights: Array  # of the rows within their entity
    starts: Array
    part: Array | None = None  # where several outcomes are stacked, that of each row
    trials: Array | None = None  # where ``y`` is a share of successes

    @cached_property
    def entity(self) -> Array:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @cached_property
    def adding(self) -> sparse.csr_array:
        """Entity by row: it sums an entity's weighted rows."""
        shape = (len(self.starts) - 1, len(self.y))
        return sparse.csr_array((self.weights, np.arange(len(self.y)), self.starts), shape)

    def totals(self, values: Array) -> Array:
        """(groups, entities), from (groups, rows)."""
        return (self.adding @ values.T).T

    def indices(self, coefs: Array) -> tuple[Array, Array]:
        """Each (groups, rows)."""
        first = np.dot(coefs, self.first.T) + self.offset
        return first, np.zeros((len(coefs), 1)) if self.second is None else coefs @ self.second.T

    def row_indices(self, coefs: Array) -> tuple[Array, Array]:
        """Each (rows,), where every row has coefficients of its own."""
        first = np.sum(coefs * self.first, axis=1) + self.offset
        if self.second is None:
            return first, np.zeros(len(first))
        return first, np.sum(coefs * self.second, axis=1)

    def rows(self, rows: Array, starts: Array) -> "Series":
        second = None if self.second is None else self.second[rows]
        part = None if self.part is None else self.part[rows]
        return Series(
            self.y[rows],
            self.first[rows],
            second,
            self.offset[rows],
            self.weights[rows],
            starts,
            part,
            None if self.trials is None else self.trials[rows],
        )

    def distinct_rows(self, *others: Array) -> tuple[Array, Array]:
        """A row of each kind, and each row's kind. ``others`` are further columns that count."""
        second = [] if self.second is None else [self.second]
        return distinct_rows(np.column_stack([self.y, self.offset, self.first, *second, *others]))

    @cached_property
    def keys(self) -> Array:
        """By entity, a hash of its rows, whose order does not count."""
        second = [] if self.second is None else list(self.second.T)
        others = [column for column in (self.part, self.trials) if column is not None]
        by_row = hashed([self.y, self.offset, self.weights, *self.first.T, *second, *others])
        return np.diff(np.append(np.uint64(0), np.cumsum(by_row))[self.starts])  # they wrap around

    def distinct_entities(self) -> tuple[Array, Array]:
        """An entity of each kind, and each one's kind."""
        return distinct(self.keys)

    def widened(self, places: Array, size: int) -> "Series":
        """With its columns at these places among that many."""

        def wide(columns: Array) -> Array:
            found = np.zeros((len(columns), size))
            found[:, places] = columns
            return found

        second = None if self.second is None else wide(self.second)
        found = replace(self, first=wide(self.first), second=second)
        vars(found)["keys"] = self.keys  # columns of zeros tell no entities apart
        return found

    def take(self, entities: Array) -> "Series":
        starts = np.append(0, np.cumsum(np.diff(self.starts)[entities]))
        return self.rows(ranges(self.starts[entities], self.starts[entities + 1]), starts)


def stacked(parts: Sequence[Series]) -> Series:
    """Several outcomes of the same entities, with the same columns, as one series."""
    if len(parts) == 1:
        return parts[0]
    second = trials = None
    if any(each.second is not None for each in parts):
        second = np.vstack(
            [0 * each.first if each.second is None else each.second for each in parts]
        )
    if any(each.trials is not None for each in parts):
        trials = np.concatenate(
            [np.ones(len(each.y)) if each.trials is None else each.trials for each in parts]
        )
    joined = Series(
        np.concatenate([each.y for each in parts]),
        np.vstack([each.first for each in parts]),
        second,
        np.concatenate([each.offset for each in parts]),
        np.concatenate([each.weights for each in parts]),
        np.sum([each.starts for each in parts], axis=0),
        np.repeat(np.arange(len(parts)), [len(each.y) for each in parts]),
        trials,
    )
    order = np.argsort(np.concatenate([each.entity for each in parts]), kind="stable")
    return joined.rows(order, joined.starts)


def hashed(columns: Sequence[Array]) -> Array:
    """By row, 64 bits that depend on every bit of its values."""
    found = np.full(len(columns[0]), _MIXER)
    for column in columns:
        found ^= np.asarray(column, column.dtype if column.dtype == np.uint64 else float).view(
            np.uint64
        )
        found ^= found >> np.uint64(32)
        found *= _MIXER
    found ^= found >> np.uint64(29)
    return found * _MIXER


def distinct(keys: Array) -> tuple[Array, Array]:
    """The first position of each key, and which of those each is."""
    values = np.unique(keys)
    if len(values) == len(keys):
        return np.arange(len(keys)), np.arange(len(keys))
    rank = np.searchsorted(values, keys)
    first = np.empty(len(values), np.int64)
    first[rank[::-1]] = np.arange(len(keys))[::-1]  # the last write stays
    order = np.argsort(first)
    return first[order], np.argsort(order)[rank]


def distinct_runs(codes: Array, starts: Array) -> tuple[Array, Array]:
    """Of the runs between ``starts``, one with each set of codes; and which of them each run is."""
    keys = np.random.default_rng(0).integers(2**63, size=codes.max(initial=0) + 1, dtype=np.uint64)
    sums = np.append(np.uint64(0), np.cumsum(keys[codes]))  # they wrap around, as a hash does
    _, runs, which = np.unique(np.diff(sums[starts]), return_index=True, return_inverse=True)
    return runs, which


def distinct_rows(table: Array) -> tuple[Array, Array]:
    """A row of each kind, and each row's kind. Rows that differ by rounding are alike."""
    key = table @ np.cos(np.arange(table.shape[1]))  # no whole multiples of these cancel
    first, kind = distinct(key.round(11))
    if all(np.abs(column[first][kind] - column).max(initial=0) <= 1e-10 for column in table.T):
        return first, kind
    return np.arange(len(key)), np.arange(len(key))
