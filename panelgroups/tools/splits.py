"""The ways in which cross-validation holds rows out."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.data.frame.columns import Columns
from panelgroups.data.frame.keys import Keys, read_keys
from panelgroups.data.source import Source
from panelgroups.exceptions import PanelDataError

_FEWEST_ROWS = 2  # that an entity keeps; with fewer it is not held out


class Roles(NamedTuple):
    """Marks on the rows of a frame."""

    trained: Array
    future: Array  # up to the horizon
    scored: Array  # at the horizon
    history: Array | None = None  # of the entities that are not trained on


@dataclass(frozen=True)
class Split(ABC):
    what: ClassVar[str]
    shares_periods: ClassVar[bool] = False  # whether all its forecasts are of one period

    horizon: int

    @abstractmethod
    def roles(self, source: Source) -> Roles: ...

    @abstractmethod
    def in_words(self, count: int) -> str:
        """Of that many splits."""

    def _by_distance(self, ahead: Array) -> Roles:
        return Roles(ahead <= 0, (ahead > 0) & (ahead <= self.horizon), ahead == self.horizon)


def _keys(source: Source) -> Keys:
    return read_keys(Columns(source.frame), source.spec, source.encoder.axis)


def _outcomes(source: Source, keys: Keys) -> pd.Series:
    """Indexed by position in the frame, in order of entity and time, where there is one."""
    outcome = source.encoder.for_forecasts().outcome_of(source.frame, keys)
    return pd.Series(outcome[keys.order], keys.order).loc[np.isfinite]


def _ahead_of_own(source: Source, n_held: int) -> Array:
    """By row: how many of its entity's outcomes it lies after the last that is kept.

    It is zero throughout an entity that is too short, and NaN for a row without keys.
    """
    keys = _keys(source)
    has_outcome = pd.Series(np.isin(keys.order, _outcomes(source, keys).index))
    by_entity = has_outcome.groupby(keys.entity.codes[keys.order])
    n_kept = by_entity.transform("sum") - n_held
    ahead = np.full(len(source.frame), np.nan)
    ahead[keys.order] = (by_entity.cumsum() + ~has_outcome - n_kept).where(
        n_kept >= _FEWEST_ROWS, 0
    )
    return ahead


@dataclass(frozen=True)
class _Periods(Split):
    what = "periods"
    shares_periods = True

    origin: Any  # the label of the last period that is fitted

    def roles(self, source: Source) -> Roles:
        keys = _keys(source)
        assert keys.axis is not None
        origin = keys.axis.locate(source.spec.time, pd.Index([self.origin]))[0]
        ahead = np.full(len(source.frame), np.nan)
        ahead[keys.order] = keys.time[keys.order] - origin
        return self._by_distance(ahead)

    def in_words(self, count: int) -> str:
        return f"{self.horizon} period(s) ahead of {count} origin(s)"


@dataclass(frozen=True)
class _LastRows(Split):
    what = "last rows"

    n_held: int

    def roles(self, source: Source) -> Roles:
        return self._by_distance(_ahead_of_own(source, self.n_held))

    def in_words(self, count: int) -> str:
        return f"{self.horizon} row(s) ahead, of each entity's last {count}"


@dataclass(frozen=True)
class _Entities(Split):
    what = "entities"

    held: pd.Index

    def roles(self, source: Source) -> Roles:
        keys = _keys(source)
        is_held = keys.entity.labels.isin(self.held)[keys.entity.codes]
        own = self._by_distance(_ahead_of_own(source, self.horizon))
        return Roles(~is_held, own.future & is_held, own.scored & is_held, own.trained & is_held)

    def in_words(self, count: int) -> str:
        return f"of the last rows of entities left out in {count} folds, from their earlier rows"


def _periods(source: Source, horizon: int, count: int) -> list[Split]:
    keys = _keys(source)
    assert keys.axis is not None
    keys.axis.require_grid(source.spec.time, "the origins of cross_validate")
    steps = np.unique(keys.time[_outcomes(source, keys).index])
    origins = steps[np.isin(steps + float(horizon), steps)][-count:]
    if len(origins) < count or np.sum(steps <= origins[0]) < 3:
        raise PanelDataError(
            f"{len(steps)} periods are too few for n_origins={count} and horizon={horizon}. Lower "
            "either."
        )
    return [_Periods(horizon, keys.time_labels[origin]) for origin in origins]


def _last_rows(source: Source, horizon: int, count: int) -> list[Split]:
    if not (_ahead_of_own(source, horizon + count - 1) > 0).any():
        raise PanelDataError(
            f"No entity has the rows for n_origins={count} and horizon={horizon}. Lower either."
        )
    return [_LastRows(horizon, horizon + back) for back in reversed(range(count))]


def _entities(source: Source, horizon: int, count: int) -> list[Split]:
    """Entities are dealt to the folds in an order of their data, so labels change nothing."""
    keys = _keys(source)
    outcomes = _outcomes(source, keys)
    entity = keys.entity.codes[outcomes.index]
    place = outcomes.groupby(entity).cumcount()
    ranked = (
        ((outcomes + 1) * np.sqrt(place + 2))
        .groupby(entity)
        .mean()
        .round(9)
        .sort_values(kind="stable")
    )
    if not 2 <= count <= len(ranked):
        raise ValueError(
            f"With hold_out='entities', n_origins counts the folds: 2 to {len(ranked)}."
        )
    return [
        _Entities(horizon, keys.entity.labels[ranked.index[fold::count]]) for fold in range(count)
    ]


SPLITS = {"periods": _periods, "last": _last_rows, "entities": _entities}
