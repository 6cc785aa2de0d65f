"""The panel as the estimators see it: sorted numpy arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from panelgroups._typing import Array
from panelgroups.data.lags import earlier_rows

PER_ROW = (
    "y",
    "x",
    "common",
    "own",
    "time",
    "weights",
    "offset",
    "instruments",
    "absorbed",
    "system",
    "omitted",
    "clusters",
    "traits",
    "rank",
)


@dataclass(frozen=True, kw_only=True)
class Panel:
    """Rows sorted by unit, entity and time.

    Effects belong to an *entity*; a label belongs to a *unit*, which is one entity
    unless entities are nested. An *unclassifiable* unit pays the same in every group, so it cannot
    be classified. It still informs whatever the groups share, and carries the largest group's
    label.
    """

    y: Array  # (rows,)
    x: Array  # (rows, terms), with group-specific coefficients
    common: Array  # (rows, terms), with one coefficient for all
    own: Array  # (rows, terms), with a coefficient per entity, besides the intercept
    time: Array  # (rows,): whole steps; a jump of more than one is a gap
    starts: Array  # first row of each entity, then the number of rows
    unit: Array  # of each entity
    periods: Array  # the distinct steps of the estimation sample
    entity_effects: bool = True
    time_effects: bool | str = False
    intercept: bool = False  # x starts with a constant
    differenced: bool = False
    weights: Array | None = None
    offset: Array | None = None
    instruments: Array | None = None
    endogenous: Array | None = None  # marks columns of x
    lag_ranks: Array | None = None  # each instrument's place, from 1, in its lags(); else 0
    absorbed: sparse.csr_array | None = None
    system: Array | None = None  # of an error-correction model: changes, then previous levels
    unclassifiable: Array | None = None  # marks units
    omitted: Array | None = None  # columns without a coefficient, because others absorb them
    clusters: Array | None = None  # codes, a column per clustering variable; by default entities
    traits: Array | None = None  # columns that move a mixture's shares, constant within a unit
    rank: Array | None = None  # among the values of a variable at whose thresholds slopes change
    variances: Array | None = None  # under a noise model: of each entity's innovations
    variance_dfs: Array | None = None  # the degrees of freedom behind each of them
    persistence: Array | None = None  # and the errors' first two partial autocorrelations

    @property
    def n_rows(self) -> int:
        return int(self.starts[-1])

    @property
    def n_entities(self) -> int:
        return len(self.unit)

    @property
    def n_units(self) -> int:
        return int(self.unit[-1]) + 1

    @property
    def mean_length(self) -> float:
        """Rows per unit: the papers' T."""
        return self.n_rows / self.n_units

    @property
    def has_shared_terms(self) -> bool:
        """Whether some coefficients or effects are common to all groups."""
        return self.common.shape[1] > 0 or self.dummies is not None

    @property
    def active(self) -> Array:
        """Marks the units that are classified."""
        return np.ones(self.n_units, bool) if self.unclassifiable is None else ~self.unclassifiable

    @property
    def n_active(self) -> int:
        return int(self.active.sum())

    def with_unclassifiable(self, unclassifiable: Array) -> "Panel":
        return self.replace(unclassifiable=unclassifiable if unclassifiable.any() else None)

    def placed(self, labels: Array) -> Array:
        """The labels with the unclassifiable units in the largest group."""
        if self.unclassifiable is None:
            return labels
        return np.where(
            self.unclassifiable, np.bincount(labels[~self.unclassifiable]).argmax(), labels
        )

    def members(self, labels: Array) -> Array:
        """The labels with -1 for unclassifiable units, unless there is one group, which holds
        everyone.
        """
        return (
            labels
            if self.unclassifiable is None or not labels.any()
            else np.where(self.unclassifiable, -1, labels)
        )

    def outcome_variation(self) -> Array:
        """By unit, the outcome's sum of squares around the unit's mean."""
        first = self.unit_starts[:-1]
        means = np.add.reduceat(self.y, first) / np.diff(self.unit_starts)
        return np.add.reduceat((self.y - self.per_row(means)) ** 2, first)

    @property
    def n_grouped(self) -> int:
        """Coefficients per group: the slopes, then the group's time path if it has one."""
        return self.x.shape[1] + (len(self.periods) if self.time_effects == "group" else 0)

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.starts)

    @cached_property
    def unit_starts(self) -> Array:
        return self.starts[np.searchsorted(self.unit, np.arange(self.n_units + 1))]

    @property
    def entity(self) -> Array:
        return np.repeat(np.arange(self.n_entities), self.lengths)

    @property
    def period(self) -> Array:
        return np.searchsorted(self.periods, self.time)

    @property
    def place(self) -> Array:
        """Each row's position on the axis that regimes divide: its rank, or else its period."""
        return self.period if self.rank is None else self.rank

    @property
    def n_places(self) -> int:
        return len(self.periods) if self.rank is None else int(self.rank.max()) + 1

    def per_row(self, per_unit: Array) -> Array:
        return np.repeat(per_unit, np.diff(self.unit_starts), axis=0)

    def grouped(self) -> Array:
        """The columns that have group-specific coefficients."""
        if self.time_effects != "group":
            return self.x
        return np.hstack([self.x, indicators(self.period, len(self.periods)).toarray()])

    @cached_property
    def dummies(self) -> sparse.csr_array | None:
        """Indicators with effects common to all groups: periods, then absorbed levels."""
        blocks = [] if self.absorbed is None else [self.absorbed]
        if self.time_effects is True:
            period = self.period
            if self.intercept:  # the first period is the base of the groups' intercepts
                period = np.where(period == 0, -1, period)
            blocks.insert(0, indicators(period, len(self.periods)))
        return sparse.hstack(blocks, format="csr") if blocks else None

    def replace(self, **changes: Any) -> "Panel":
        return replace(self, **changes)

    def clustered_by(self, codes: Sequence[Array]) -> "Panel":
        return self.replace(clusters=np.column_stack(codes)) if codes else self

    def cluster_codes(self) -> list[Array]:
        return [self.entity] if self.clusters is None else list(self.clusters.T)

    def without_noise(self) -> "Panel":
        return self.replace(variances=None, variance_dfs=None, persistence=None)

    def with_own(self, columns: Array | None) -> "Panel":
        return self if columns is None else self.replace(own=np.hstack([self.own, columns]))

    def with_factors(self, factors: Array | None, labels: Array | None = None) -> "Panel":
        """``factors`` is period by factor or, with ``labels``, one such matrix for each group."""
        if factors is None:
            return self
        if factors.ndim == 2:
            return self.with_own(factors[self.period])
        assert labels is not None
        return self.with_own(factors[self.per_row(labels), self.period])

    def earlier(self, steps: int, rows: Array | None = None) -> Array:
        """For some or all rows, the entity's row ``steps`` periods before; -1 where it has none."""
        return earlier_rows(self.starts, self.time, steps, rows)

    def surrounded(self, before: int, after: int = 0) -> Array:
        """Marks the rows whose entity has that many periods on each side, without a gap."""
        rows = np.arange(self.n_rows)
        is_whole = (rows >= before) & (self.earlier(before) == rows - before)
        return is_whole & (self.earlier(-after) == rows + after) if after else is_whole

    def holding(self, shared: Array) -> "Panel":
        """The panel with ``shared`` as an offset in place of all that the groups share."""
        paths = self.time_effects == "group" and "group"
        return self.replace(
            offset=shared, common=self.common[:, :0], absorbed=None, time_effects=paths
        )

    def keep(self, mask: Array) -> "Panel":
        """The marked rows. Entities and units that lose all their rows disappear."""
        lengths = np.add.reduceat(mask, self.starts[:-1], dtype=np.int64)
        units, unit = np.unique(self.unit[lengths > 0], return_inverse=True)
        entities = np.flatnonzero(lengths)
        return self._take(np.flatnonzero(mask), entities, lengths[entities], unit, units)

    def take(self, rows: Array, entities: Array | None = None) -> "Panel":
        """These rows, in order, of these entities; by default of all, even those without any.

        Each entity becomes a unit.
        """
        if entities is None:
            entities = np.arange(self.n_entities)
        firsts = np.searchsorted(rows, self.starts[entities])
        lengths = np.diff(firsts, append=len(rows))
        return self._take(rows, entities, lengths, np.arange(len(entities)), self.unit[entities])

    def resample(self, units: Array) -> "Panel":
        """A panel of the listed units; one listed twice becomes two."""
        first = np.searchsorted(self.unit, np.arange(self.n_units + 1))
        entities = ranges(first[units], first[units + 1])
        rows = ranges(self.starts[entities], self.starts[entities + 1])
        unit = np.repeat(np.arange(len(units)), np.diff(first)[units])
        return self._take(rows, entities, self.lengths[entities], unit, units)

    def _take(
        self, rows: Array, entities: Array, lengths: Array, unit: Array, units: Array
    ) -> "Panel":
        def take(values: Any) -> Any:
            if sparse.issparse(values):
                return values[rows]
            if values.ndim == 2 and not values.shape[1]:  # numpy would still visit every row
                return np.empty((len(rows), 0), values.dtype)
            return values.take(rows, axis=0)

        taken = {n: take(getattr(self, n)) for n in PER_ROW if getattr(self, n) is not None}
        for name in ("variances", "variance_dfs"):
            if (by_entity := getattr(self, name)) is not None:
                taken[name] = by_entity[entities]
        taken["unclassifiable"] = (
            None if self.unclassifiable is None else self.unclassifiable[units]
        )
        return self.replace(**taken, starts=np.append(0, np.cumsum(lengths)), unit=unit)


def ranges(starts: Array, stops: Array) -> Array:
    """The ranges from each start to its stop, joined."""
    lengths = stops - starts
    return np.repeat(stops - np.cumsum(lengths), lengths) + np.arange(lengths.sum())


def indicators(codes: Array, count: int) -> sparse.csr_array:
    """A dummy column per code; a negative code gives a row of zeros."""
    known = codes >= 0
    pointers = np.append(0, np.cumsum(known))
    return sparse.csr_array((np.ones(pointers[-1]), codes[known], pointers), (len(codes), count))
