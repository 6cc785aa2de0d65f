"""The fitted rows followed by the rows to forecast, in one frame that lags can run through."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.data.formula.terms import Spec, functions_in, variables_in
from panelgroups.data.frame.columns import Columns, as_frame
from panelgroups.data.frame.keys import Keys, name_levels, read_keys
from panelgroups.data.frame.time import TimeAxis
from panelgroups.data.frame.time_text import parse_times
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.exceptions import PanelDataError, Unsupported
from panelgroups.numerics.memory import require_memory

_MAX_STEPS = 10_000  # each may pass over all the rows
_FARTHEST = 10**7  # steps from the data to a given row; more must be a mistake in its date
_BYTES_PER_ROW = 500
_RECENT = 12  # dates from which their frequency is inferred
_NEWTON_STEPS = 50  # to undo the outcome's transformation; a logarithm takes about five
_SOLVED = 1e-11  # relative error


def used_columns(source: Source, frame: pd.DataFrame) -> pd.DataFrame:
    """Those that the model reads, index levels included, as plain columns."""
    columns = Columns(frame)
    used = {name: columns[name] for name in source.used if name in columns}
    return pd.DataFrame(used, copy=False)


def _later_labels(labels: pd.Series, axis: TimeAxis, count: int) -> pd.Series:
    """The periods' labels by step, continued for ``count`` steps."""
    last = labels.index[-1]
    values = pd.Index(labels)
    steps = np.arange(1, count + 1)
    later: Any = None
    if isinstance(values, pd.DatetimeIndex):
        with warnings.catch_warnings():  # pandas announces a new type, and either will do
            warnings.simplefilter("ignore")
            frequency = pd.infer_freq(values[-_RECENT:]) if len(values) >= 3 else None
        if frequency is not None:
            later = pd.date_range(values[-1], periods=count + 1, freq=frequency)[1:]
    elif isinstance(values, pd.PeriodIndex):
        later = [values[-1] + int(step) for step in steps]
    elif values.dtype.kind in "iuf" and (codes := axis.codes_at(last + steps)) is not None:
        later = codes.astype(values.dtype)
    elif values.dtype.kind in "iuf" and axis.calendar == "number" and len(values) > 1:
        gap = (values[-1] - values[-2]) / (last - labels.index[-2])
        later = (values[-1] + gap * steps).astype(values.dtype)
    elif values.dtype.kind in "iuf" and len(values) > 1:
        later = _later_codes(values, axis, count)
    if later is None:
        return labels
    return pd.concat([labels, pd.Series(later, last + steps)])


def _later_codes(values: pd.Index, axis: TimeAxis, count: int) -> pd.Index | None:
    """Of dates such as 20201231, or of weeks such as 202052 up to the end of their year."""
    dates = parse_times(None, values)
    if isinstance(dates, pd.DatetimeIndex):
        later = _later_labels(pd.Series(dates), axis, count)[len(values) :]
        codes = pd.DatetimeIndex(later).strftime("%Y%m%d")
        return codes.astype(np.int64).astype(values.dtype) if len(codes) else None
    if axis.calendar == "yyyyww" and values[-1] % 100 + count * axis.step <= 52:
        return pd.Index(values[-1] + axis.step * np.arange(1, count + 1)).astype(values.dtype)
    return None


def _last_marked(keys: Keys, is_marked: Array) -> Array:
    """The last of each entity's marked rows."""
    rows = keys.order[is_marked[keys.order]]
    entity = keys.entity.codes[rows]
    return rows[np.append(entity[1:] != entity[:-1], True)]


def _up_to(keys: Keys, ends: pd.Series) -> Array:
    """Marks the rows that have keys, and are no later than their entity's step in ``ends``."""
    has_keys = np.zeros(len(keys.time), bool)
    has_keys[keys.order] = True
    end = ends.reindex(keys.entity.labels).to_numpy()[keys.entity.codes]
    return has_keys & (keys.time <= end)


def require_periods(spec: Spec) -> None:
    if spec.time is None:
        raise ValueError("A forecast needs to know the periods. Fit with time=.")


class Future:
    """An entity's history ends with its last outcome in the fitted frame. For a new entity it
    ends with the fit's last period. No later outcome is ever read.

    Attributes that are arrays have a value for each row of ``frame``.
    """

    def __init__(
        self,
        source: Source,
        data: Any,
        steps: int | None,
        strict: bool = True,
        history: pd.DataFrame | None = None,
    ) -> None:
        """Unless ``strict``, rows that lack a regressor are left out, and not refused.

        ``history`` has new entities' rows, which then end where they do.
        """
        spec = source.spec
        require_periods(spec)
        if data is None and steps is None:
            raise ValueError("Pass the future rows' regressors as data, or a number of steps.")
        if steps is not None:
            steps = _checks.integer("steps", steps, 1)
        self.spec = spec
        self.strict = strict
        self._source = source
        self.encoder = source.encoder.for_forecasts()
        self.outcome_code = spec.terms.outcome[0][0]
        past = used_columns(source, source.frame)
        n_fitted = len(past)
        if history is not None:
            past = pd.concat([past, used_columns(source, history)], ignore_index=True)
        self._read_roles(past)
        keys = read_keys(Columns(past), spec, self.encoder.axis)
        last_rows = _last_marked(keys, past[self.unknown].notna().to_numpy())
        ends = pd.Series(keys.time[last_rows], keys.entity.labels[keys.entity.codes[last_rows]])
        self._fitted_entities = ends.index[last_rows < n_fitted]
        if data is None:
            new = self._next_rows(past.iloc[last_rows], ends, keys.time_labels, int(steps or 0))
        else:
            new = used_columns(source, name_levels(as_frame(data)))
        new_keys = read_keys(Columns(new), spec, self.encoder.axis)
        end = ends.reindex(new_keys.entity.labels).to_numpy()[new_keys.entity.codes]
        is_new_entity = np.isnan(end)
        ahead = new_keys.time - np.where(is_new_entity, ends.max(), end)
        is_kept = (is_new_entity | (ahead > 0)) & (ahead <= (steps or np.inf))
        is_kept &= np.isin(np.arange(len(new)), new_keys.order)
        if not (is_kept & (ahead > 0)).any():
            raise PanelDataError(
                "No row lies after its entity's last fitted period. Use predict() for those."
            )
        if ahead[is_kept].max() > _FARTHEST:
            raise PanelDataError(
                f"A row lies {ahead[is_kept].max():,.0f} periods after the data. Check its "
                f"{spec.time!r}."
            )
        is_history = _up_to(keys, ends)
        self.keys = keys.followed_by(is_history, new_keys, is_kept)
        del keys  # as large as the frame that is made next
        self.frame = pd.concat([past[is_history], new[is_kept]], ignore_index=True)
        self.is_future = np.append(np.zeros(is_history.sum(), bool), ahead[is_kept] > 0)
        self._hide_outcomes()

    def _read_roles(self, past: pd.DataFrame) -> None:
        """Which columns are outcomes: those on the left that the right reads only with a lag."""
        terms = self.spec.terms
        codes = {c for term in (*terms.grouped, *terms.common, *terms.individual) for c in term}
        on_right = {name for code in codes for name in variables_in(code)}
        current = {
            n
            for code in codes
            if not {"L", "first"} & functions_in(code)
            for n in variables_in(code)
        }
        on_left = sorted(
            (
                name
                for name in past
                if name in {self.outcome_code, *variables_in(self.outcome_code)}
            ),
            key=lambda name: self.outcome_code.find(str(name)),
        )
        if not on_left:
            raise PanelDataError(f"To be forecast, {self.outcome_code!r} must come from a column.")
        self.outcomes = [name for name in on_left if name not in current] or on_left[:1]
        self.unknown = self.outcomes[0]
        self.is_dynamic = self.unknown in on_right | codes
        if "F" in functions_in(self.outcome_code):
            raise PanelDataError(
                "An outcome with F() lies in the future already. Lag the regressors instead."
            )

    def _next_rows(
        self, last: pd.DataFrame, ends: pd.Series, labels: pd.Series, steps: int
    ) -> pd.DataFrame:
        axis = self.encoder.axis
        assert axis is not None
        axis.require_grid(self.spec.time, "forecasts by steps=")
        if steps > _MAX_STEPS:
            raise ValueError(f"steps can be at most {_MAX_STEPS:,}, not {steps:,}.")
        require_memory(_BYTES_PER_ROW * steps * len(ends), f"{steps:,} steps", "Forecast fewer.")
        wanted = (ends.to_numpy()[:, None] + np.arange(1, steps + 1)).ravel()
        labels = _later_labels(labels, axis, steps)
        is_named = np.isin(wanted, labels.index).all()
        if is_named:
            located = axis.locate(self.spec.time, pd.Index(labels))
            is_named = (located == labels.index).all()
        if not is_named:
            raise PanelDataError(
                f"The next values of {self.spec.time!r} do not follow from the fitted ones. Pass "
                "the future rows as data."
            )
        rows = last[list(self.spec.entity)].iloc[np.repeat(np.arange(len(last)), steps)]
        rows = rows.reset_index(drop=True)
        rows[self.spec.time] = labels.loc[wanted].reset_index(drop=True)
        return rows

    def _hide_outcomes(self) -> None:
        """Where lags need them, they are the last known ones until ``set_outcome`` is called."""
        order = self.keys.order
        if not self.is_dynamic:
            for name in self.outcomes:
                self.frame[name] = self.frame[name].mask(self.is_future)
            return
        for name in self.outcomes:
            known = self.frame[name].mask(self.is_future).iloc[order]
            carried = known.groupby(self.keys.entity.codes[order]).ffill().sort_index()
            self.frame[name] = self.frame[name].mask(self.is_future, carried)

    def _evaluate_outcome(self) -> Array:
        return self.encoder.outcome_of(self.frame, self.keys)

    def encode(self) -> Sample:
        return self.encoder.encode(self.frame, predicting=True, keys=self.keys)

    @cached_property
    def sample(self) -> Sample:
        """The complete rows, with the outcome in the history and NaN elsewhere.

        Any weights are relative to their entity's mean.
        """
        sample = self.encode()
        is_lost = self._lost(sample)
        if is_lost.any() and (self.strict or is_lost.sum() == self.is_future.sum()):
            self._refuse_incomplete(is_lost)
        y = np.where(self.is_future, np.nan, self._evaluate_outcome())[sample.rows]
        given = self._given_weights(sample)
        if given is None:
            return replace(sample, panel=sample.panel.replace(y=y))
        entity = sample.panel.entity
        y[given.isna() & sample.entities.isin(self._fitted_entities)[entity]] = np.nan
        relative = given / given.where(np.isfinite(y)).groupby(entity).transform("mean")
        return replace(
            sample, panel=sample.panel.replace(y=y, weights=relative.fillna(1).to_numpy())
        )

    def _given_weights(self, sample: Sample) -> pd.Series | None:
        """By row; NaN where there is none or it is zero, as in rows that the fit left out."""
        weights = self.encoder.weights_of(self.frame, self.keys)
        return None if weights is None else pd.Series(weights[sample.rows]).where(lambda w: w > 0)

    @cached_property
    def population_weights(self) -> Array:
        """By entity of ``sample``: its mean weight if it was in the fitted data, and else zero."""
        sample = self.sample
        is_fitted = sample.entities.isin(self._fitted_entities)
        given = self._given_weights(sample)
        if given is None:
            return 1.0 * is_fitted
        means = given.where(np.isfinite(sample.panel.y)).groupby(sample.panel.entity).mean()
        return (means / means.mean()).where(is_fitted).fillna(0).to_numpy()

    def _lost(self, sample: Sample) -> Array:
        """Marks the future rows that are incomplete."""
        is_lost = self.is_future.copy()
        is_lost[sample.rows] = False
        return is_lost

    def _refuse_incomplete(self, is_lost: Array) -> None:
        lost = self.frame[is_lost]
        ignored: set[Hashable] = {self.spec.weights, self.spec.classify_by, *self.outcomes}
        empty = [name for name in lost if name not in ignored and lost[name].isna().any()]
        entity = _checks.plain(self.keys.entity.labels[self.keys.entity.codes[lost.index[0]]])
        where = f"{len(lost)} future row(s), the first for entity {entity!r}"
        if empty:
            raise PanelDataError(
                f"A forecast needs {_checks.listing(empty)}, missing in {where}. Pass the future "
                "rows' regressors as data."
            )
        raise PanelDataError(
            f"A lag or a transformation is undefined in {where}. Pass every period from the "
            "entity's last fitted one on, or leave the entity out."
        )

    @cached_property
    def rows(self) -> Array:
        """The positions in ``sample`` of the rows to forecast."""
        is_wanted = self.is_future
        if self.is_dynamic:  # the rows after a lost one have no lag
            entity = self.keys.entity.codes
            is_wanted = is_wanted & ~np.isin(entity, entity[self._lost(self.sample)])
        return np.flatnonzero(is_wanted[self.sample.rows])

    @cached_property
    def rank(self) -> Array:
        """Of each of ``rows`` among its entity's, from zero."""
        entity = self.sample.panel.entity[self.rows]
        return np.arange(len(entity)) - np.searchsorted(entity, entity)

    def set_outcome(self, which: Array, values: Array) -> None:
        """Solve for the column's values at which some of ``rows`` have these outcomes."""
        at = self.sample.rows[self.rows[which]]
        column = self.frame[self.unknown].to_numpy(float, copy=True)

        def misses(guess: Array) -> Array:
            column[at] = guess
            self.frame[self.unknown] = column
            with np.errstate(all="ignore"):
                return self._evaluate_outcome()[at] - values

        guess = column[at]
        for _ in range(_NEWTON_STEPS):
            nudge = 1e-6 * (np.abs(guess) + (guess == 0))
            nudged = misses(guess + nudge)
            miss = misses(guess)
            if (
                np.abs(miss) <= _SOLVED * (np.abs(values).max() + np.abs(nudged - miss) * 1e3)
            ).all():
                return
            if (nudged == miss).any():
                break
            step = -miss * nudge / (nudged - miss)
            for _ in range(_NEWTON_STEPS):
                if (is_inside := np.isfinite(misses(guess + step))).all():
                    break
                step = np.where(is_inside, step, step / 2)
            guess = guess + step
        raise Unsupported(
            f"Lags of {self.unknown!r} cannot be worked out from forecasts of "
            f"{self.outcome_code!r}. Make that a column, and lag the column."
        )

    def index(self, rows: Array) -> pd.MultiIndex:
        """Entity and period of some rows of ``frame``."""
        labels = self.keys.entity.labels
        entities = labels[self.keys.entity.codes[rows]]
        levels = [entities.get_level_values(at) for at in range(entities.nlevels)]
        periods = self.frame[self.spec.time].iloc[rows]
        return pd.MultiIndex.from_arrays(
            [*levels, periods], names=[*self.spec.entity, self.spec.time]
        )

    def table(self, mean: Array, lower: Array, upper: Array) -> pd.DataFrame:
        columns = {"mean": mean, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, self.index(self.sample.rows[self.rows]))

    def outcomes_in(self, frame: pd.DataFrame, rows: Array) -> pd.Series:
        """The outcome in the marked rows of another frame, by entity and period."""
        frame = used_columns(self._source, frame)
        keys = read_keys(Columns(frame), self.spec, self.encoder.axis)
        index = pd.MultiIndex.from_frame(frame.loc[rows, [*self.spec.entity, self.spec.time]])
        return pd.Series(self.encoder.outcome_of(frame, keys)[rows], index)

    def history(self) -> pd.Series:
        """The outcome before the forecasts."""
        rows = self.keys.order[~self.is_future[self.keys.order]]
        return pd.Series(self._evaluate_outcome()[rows], self.index(rows), name=self.outcome_code)
