"""Sums over each entity's subsets of as many rows as it has ones, for the conditional logit.

A subset's odds are ``exp(sum of index)``. A subset of the first rows either has the last of them
or lacks it, which gives a recursion over the rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.exponential import exponentiate
from panelgroups.numerics.jit import kernel

_LARGEST_LOG = 600.0  # of a float, with room to spare
_BATCH = 128  # entities, whose recursions stay in the processor's nearest cache


class Odds(NamedTuple):
    coefs: Array
    values: Array  # (groups, rows), in the order of ``Subsets.columns``
    in_logs: Array  # marks the groups whose sums could overflow, and whose values are the indices


@dataclass(frozen=True)
class Subsets:
    """Entities with as many rows and ones form batches, which take each step side by side."""

    columns: Array  # (d, rows): by batch, all its first rows, then its second ones, and so on
    offset: Array
    batches: Array  # (batches, 3): their entities, and the rows and ones of each
    entities: Array  # in the order of the batches

    @classmethod
    def of(cls, columns: Array, offset: Array, starts: Array, counts: Array) -> "Subsets":
        lengths = np.diff(starts)
        entities = np.lexsort([counts, lengths])
        shapes = np.column_stack([lengths, counts])[entities]
        firsts = np.flatnonzero(np.append(True, np.diff(shapes, axis=0).any(axis=1)))
        rows = []
        batches = []
        for first, stop in zip(firsts, [*firsts[1:], len(entities)]):
            for at in range(first, stop, _BATCH):
                members = entities[at : min(at + _BATCH, stop)]
                rows.append(np.add.outer(np.arange(shapes[at, 0]), starts[members]).ravel())
                batches.append((len(members), *shapes[at]))
        order = np.concatenate(rows)
        return cls(
            np.ascontiguousarray(columns[order].T), offset[order], np.array(batches), entities
        )

    @cached_property
    def places(self) -> Array:
        """Of each entity, in the order of the batches."""
        return np.argsort(self.entities)

    @cached_property
    def _has_offset(self) -> bool:
        return bool(self.offset.any())

    def odds(self, coefs: Array) -> Odds:
        """At (groups, d) coefficients."""
        values = np.dot(coefs, self.columns)
        if self._has_offset:
            values += self.offset
        longest = self.batches[-1, 1]
        # 0.7 a row is above the log of the number of subsets.
        in_logs = longest * (0.7 + np.maximum(values.max(1), -values.min(1))) >= _LARGEST_LOG
        for group in np.flatnonzero(~in_logs):
            exponentiate(values[group], _LARGEST_LOG)
        return Odds(coefs.copy(), values, in_logs)

    def moments(self, odds: Odds, weights: Array | None) -> tuple[Array, Array, Array]:
        """By group: each entity's log of the total odds and mean of the columns' sums; and the
        weighted total of those sums' covariances. Without weights, the first alone.
        """
        columns = self.columns[:0] if weights is None else self.columns
        shape = len(odds.values), len(self.entities)
        in_order = np.zeros(shape) if weights is None else weights.take(self.entities, axis=1)
        found = []
        for values, in_logs, own_weights in zip(odds.values, odds.in_logs, in_order):
            recursion = _by_shares if in_logs else _by_sums
            totals, means, information = recursion(values, columns, self.batches, own_weights)
            found.append((totals if in_logs else np.log(totals), means, information))
        volumes, means, information = map(np.array, zip(*found))
        return (
            volumes.take(self.places, -1),
            means.take(self.places, -1).swapaxes(1, 2),
            information,
        )


@kernel
def _by_sums(
    odds: Array, columns: Array, batches: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """The recursion for the sums of the odds, and of those times the columns' first two powers."""
    size = len(columns)
    depth = batches[:, 2].max() + 1
    found = np.empty(len(weights))
    means = np.empty((size, len(weights)))
    information = np.zeros((size, size))
    totals = np.empty((depth, _BATCH))
    firsts = np.empty((depth, size, _BATCH))
    seconds = np.empty((depth, size, size, _BATCH))
    entity = 0
    row = 0
    for batch in range(len(batches)):
        width, length, count = batches[batch, 0], batches[batch, 1], batches[batch, 2]
        for ones in range(count + 1):
            for i in range(width):
                totals[ones, i] = 0.0 if ones else 1.0
            for j in range(size):
                for i in range(width):
                    firsts[ones, j, i] = 0.0
                for k in range(j + 1):
                    for i in range(width):
                        seconds[ones, j, k, i] = 0.0
        for seen in range(length):
            own = odds[row : row + width]
            for ones in range(min(count, seen + 1), max(count - length + seen, 0), -1):
                fewer = ones - 1
                for j in range(size):
                    x = columns[j, row : row + width]
                    for k in range(j + 1):
                        z = columns[k, row : row + width]
                        for i in range(width):
                            seconds[ones, j, k, i] += own[i] * (
                                seconds[fewer, j, k, i]
                                + x[i] * (firsts[fewer, k, i] + z[i] * totals[fewer, i])
                                + z[i] * firsts[fewer, j, i]
                            )
                    for i in range(width):
                        firsts[ones, j, i] += own[i] * (
                            firsts[fewer, j, i] + x[i] * totals[fewer, i]
                        )
                for i in range(width):
                    totals[ones, i] += own[i] * totals[fewer, i]
            row += width
        for i in range(width):
            at = entity + i
            found[at] = totals[count, i]
            for j in range(size):
                means[j, at] = firsts[count, j, i] / found[at]
                for k in range(j + 1):
                    covariance = seconds[count, j, k, i] / found[at] - means[j, at] * means[k, at]
                    information[j, k] += weights[at] * covariance
                    information[k, j] = information[j, k]
        entity += width
    return found, means, information


@kernel
def _by_shares(
    index: Array, columns: Array, batches: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """The same for sums that could overflow: in logs, and with means and covariances."""
    size = len(columns)
    depth = batches[:, 2].max() + 1
    volumes = np.zeros(len(weights))
    means = np.zeros((size, len(weights)))
    information = np.zeros((size, size))
    gap = np.zeros(size)
    logs = np.zeros(depth)
    mean = np.zeros((depth, size))
    spread = np.zeros((depth, size, size))
    entity = 0
    first = 0
    for batch in range(len(batches)):
        width, length, count = batches[batch, 0], batches[batch, 1], batches[batch, 2]
        for member in range(width):
            for seen in range(length):
                row = first + seen * width + member
                for ones in range(min(count, seen + 1), max(count - length + seen, 0), -1):
                    with_row = logs[ones - 1] + index[row]
                    share = 1.0
                    if ones > seen:
                        logs[ones] = with_row
                    else:
                        odds = np.exp(-abs(with_row - logs[ones]))
                        share = (1.0 if with_row > logs[ones] else odds) / (1 + odds)
                        logs[ones] = max(with_row, logs[ones]) + np.log1p(odds)
                    for j in range(size):
                        gap[j] = mean[ones - 1, j] + columns[j, row] - mean[ones, j]
                        mean[ones, j] += share * gap[j]
                        for k in range(j + 1):
                            lacking = spread[ones, j, k] + share * gap[j] * gap[k]
                            having = spread[ones - 1, j, k]
                            spread[ones, j, k] = (1 - share) * lacking + share * having
            volumes[entity] = logs[count]
            for j in range(size):
                means[j, entity] = mean[count, j]
                for k in range(j + 1):
                    information[j, k] += weights[entity] * spread[count, j, k]
                    information[k, j] = information[j, k]
            entity += 1
        first += width * length
    return volumes, means, information
