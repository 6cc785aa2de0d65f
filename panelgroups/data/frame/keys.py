"""Which entity and period each row of a frame belongs to."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from panelgroups._checks import plain
from panelgroups._typing import Array
from panelgroups.data.formula.terms import Spec
from panelgroups.data.frame.columns import Columns
from panelgroups.data.frame.labels import Coded, encode, encode_jointly
from panelgroups.data.frame.time import TimeAxis, first_release_axis, infer_axis
from panelgroups.data.frame.time_text import parse_times
from panelgroups.data.lags import earlier_rows, runs
from panelgroups.exceptions import NoRowsLeft, PanelDataError

_FEW_RUNS = 8  # of sorted rows, as after appending new periods; a stable sort just merges them


@dataclass(frozen=True)
class Keys:
    """Codes per row of the frame, and the order that sorts the rows that have both."""

    entity: Coded
    time: Array
    order: Array
    axis: TimeAxis | None
    time_labels: pd.Series  # indexed by step

    def earlier(self, steps: int) -> Array:
        """For each row, the same entity's row ``steps`` periods before; -1 where none."""
        if steps not in self._earlier:
            if self.axis is not None:
                self.axis.require_grid(self.time_labels.name, "lags and differences")
            self._earlier[steps] = self._find_earlier(steps)
        return self._earlier[steps]

    @cached_property
    def _earlier(self) -> dict[int, Array]:
        return {}

    @property
    def has_shifted(self) -> bool:
        """Whether anything has asked for a lag, a lead or a difference."""
        return bool(self._earlier)

    def take(self, rows: Array) -> "Keys":
        """The keys of a frame of those rows."""
        codes = self.entity.codes[rows]
        time = self.time[rows]
        order = _sort(codes, time, np.isin(rows, self.order))
        return Keys(Coded(codes, self.entity.labels), time, order, self.axis, self.time_labels)

    def followed_by(self, rows: Array, other: "Keys", other_rows: Array) -> "Keys":
        """The keys of a frame of some of its rows and then some of another's, on the same axis.

        The masks may only mark rows that have an entity and a time, and no two with the same.
        """
        labels = [keys.entity.labels.to_frame(index=False) for keys in (self, other)]
        both = encode_jointly(dict(pd.concat(labels, ignore_index=True).items()))
        ours, theirs = np.split(both.codes, [len(self.entity.labels)])
        codes = np.append(ours[self.entity.codes[rows]], theirs[other.entity.codes[other_rows]])
        time = np.append(self.time[rows], other.time[other_rows])
        periods = pd.concat([self.time_labels, other.time_labels])
        periods = periods[~periods.index.duplicated()].sort_index()
        order = _sort(codes, time, np.ones(len(codes), bool))
        return Keys(Coded(codes, both.labels), time, order, self.axis, periods)

    def _find_earlier(self, steps: int) -> Array:
        at = earlier_rows(runs(self.entity.codes[self.order]), self.time[self.order], steps)
        found = np.full(len(self.time), -1)
        found[self.order] = np.where(at >= 0, self.order[at], -1)
        return found


def default_keys(frame: pd.DataFrame, entity: object, time: Hashable) -> tuple[tuple, Hashable]:
    """Names of the entity and time keys, taken from a two-level index where not given."""
    levels = list(frame.index.names)
    if entity is None:
        if len(levels) != 2:
            raise PanelDataError(
                "Say which column identifies the entities with entity=, or index the data by "
                "(entity, time)."
            )
        entity = levels[1] if time == levels[0] else levels[0]
    names = tuple(entity) if isinstance(entity, (list, tuple)) else (entity,)
    if not all(isinstance(name, Hashable) for name in (*names, time)):
        raise TypeError("entity and time must be names of columns or index levels.")
    if time is None and len(levels) == 2 and len(names) == 1 and names[0] in levels:
        time = levels[1 - levels.index(names[0])]
    return names, time


def name_levels(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame, with the unnamed levels of a two-level index called entity and time."""
    if frame.index.nlevels != 2 or None not in frame.index.names:
        return frame
    defaults = [f"{n}_level" if n in frame.columns else n for n in ("entity", "time")]
    return frame.rename_axis([d if n is None else n for n, d in zip(frame.index.names, defaults)])


def read_keys(
    columns: Columns, spec: Spec, axis: TimeAxis | None = None, first_release: bool = False
) -> Keys:
    entity = encode_jointly({name: columns.require(name, "entity") for name in spec.entity})
    present = entity.codes >= 0
    if spec.time is None:
        time = pd.Series(entity.codes).groupby(entity.codes).cumcount().to_numpy(np.int64)
        labels = pd.Series(np.arange(time.max() + 1))
    else:
        codes, distinct = pd.factorize(blank_as_missing(columns.require(spec.time, "time")))
        present &= codes >= 0
        if len(distinct) == 0:
            raise NoRowsLeft(f"Time column {spec.time!r} is empty. Name another.")
        is_learning = axis is None
        if axis is None and first_release:
            axis = first_release_axis(spec.time, distinct)
        axis = axis or infer_axis(
            spec.time, distinct, partial(_spacings, entity.codes[present], codes[present])
        )
        needs_shared = spec.time_effects or spec.cce or spec.n_factors or spec.n_group_factors
        if needs_shared and is_learning and 2 * len(distinct) > len(codes):  # each entity's own
            axis.require_grid(spec.time, "time effects and common shocks")
        if spec.noise == "autoregressive":
            axis.require_grid(spec.time, "autoregressive errors")
        steps = axis.locate(spec.time, distinct)
        time = steps[codes]
        labels = pd.Series(pd.Index(list(distinct)), index=steps, name=spec.time)
        if labels.index.has_duplicates:  # whatever the order of the rows, the earliest names it
            labels = labels.iloc[parse_times(spec.time, distinct).argsort()]
        labels = labels[~labels.index.duplicated()].sort_index()
    if not present.any():
        raise NoRowsLeft(f"No row has an entity label in {spec.entity[0]!r} and a time.")
    order = _sort(entity.codes, time, present)
    keys = Keys(entity, time, order, axis, labels)
    if spec.time is not None:
        _refuse_duplicates(keys)
    return keys


def _spacings(entity: Array, codes: Array, values: Array) -> Array:
    """The gaps between each entity's successive times, given a number for each time code."""
    ranks = np.argsort(np.argsort(values))[codes]
    order = _sort(entity, ranks, np.ones(len(entity), bool))
    gaps = np.diff(values[codes[order]])[np.diff(entity[order]) == 0]
    return gaps[gaps > 0]


def read_nests(columns: Columns, name: Hashable, keys: Keys) -> Coded:
    """The nest of each entity, -1 where no row gives one."""
    rows = encode(name, columns.require(name, "classify_by"))
    known = (rows.codes >= 0) & (keys.entity.codes >= 0)
    entities = keys.entity.codes[known]
    nests = rows.codes[known]
    nest = np.full(len(keys.entity.labels), -1)
    nest[entities] = nests
    clash = np.flatnonzero(nest[entities] != nests)
    if len(clash):
        raise PanelDataError(
            f"classify_by: entity {plain(keys.entity.labels[entities[clash[0]]])!r} lies in more "
            f"than one {name!r}. If its label is reused, pass entity=[{name!r}, ...]."
        )
    return Coded(nest, rows.labels)


def blank_as_missing(values: pd.Series) -> pd.Series:
    if values.dtype.kind in "iufmM":
        return values
    blanks = [value for value in values.unique() if isinstance(value, str) and not value.strip()]
    return values.mask(values.isin(blanks)) if blanks else values


def _sort(entity: Array, time: Array, present: Array) -> Array:
    rows = np.flatnonzero(present)
    if len(rows) < len(present):
        entity = entity[rows]
        time = time[rows]
    ascending = entity[1:] > entity[:-1]
    ascending |= (entity[1:] == entity[:-1]) & (time[1:] >= time[:-1])
    if ascending.all():
        return rows
    span = int(time.max()) - int(time.min()) + 1
    if span * (int(entity.max()) + 1) < 2**62:
        joint = entity.astype(np.int64) * span + (time - time.min())
        has_few_runs = np.count_nonzero(~ascending) < _FEW_RUNS
        order = np.argsort(joint, kind="stable" if has_few_runs else None)
        return order if len(rows) == len(present) else rows[order]
    return rows[np.lexsort((time, entity))]


def _refuse_duplicates(keys: Keys) -> None:
    entity = keys.entity.codes[keys.order]
    time = keys.time[keys.order]
    repeats = np.flatnonzero((entity[1:] == entity[:-1]) & (time[1:] == time[:-1]))
    if len(repeats):
        label = keys.entity.labels[entity[repeats[0]]]
        when = keys.time_labels[time[repeats[0]]]
        raise PanelDataError(
            f"Duplicate (entity, time) rows: {plain(label)!r} appears more than once at {when} "
            f"({len(repeats)} extra in all). Drop or combine them, or pass a list as entity= if "
            "it takes several columns to identify one."
        )
