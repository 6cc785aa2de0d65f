"""Forecasts, and their cross-validation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.fit import Fit, refitted
from panelgroups.core.views import Baselines, Forecaster, Rule
from panelgroups.data.formula.terms import Spec
from panelgroups.data.frame.columns import Columns
from panelgroups.data.frame.keys import read_keys
from panelgroups.data.future import Future, require_periods
from panelgroups.data.source import Source
from panelgroups.exceptions import PanelDataError, Unsupported
from panelgroups.inference.accuracy import WITH_DEVIANCE, equal_accuracy, losses, origins_needed
from panelgroups.numerics.parallel import parallel_map, progress_bar
from panelgroups.report import drawing
from panelgroups.report.table import Number, Report, Row, Table
from panelgroups.tools.needs import Viewed, needs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 4  # entities in a plot, unless they are named
_OWN_ROWS = ("pooled", "entity by entity", "this fit")


@needs(Forecaster)
def forecast(fit: Viewed, data: Any, steps: int | None, alpha: float, shocks: Rule) -> pd.DataFrame:
    return _checked_forecasts(fit, Future(_source(fit), data, steps), alpha, shocks)


@needs(Forecaster)
def plot_forecast(
    fit: Viewed, data: Any, steps: int | None, alpha: float, entities: Any, shocks: Rule, ax: Any
) -> "Figure":
    future = Future(_source(fit), data, steps)
    table = _checked_forecasts(fit, future, alpha, shocks)
    if table.index.nlevels > len(future.spec.entity) + 1:
        raise Unsupported("plot_forecast draws one outcome, and a system has several.")
    known = table.index.droplevel(-1).unique()
    shown = list(known[:_SHOWN]) if entities is None else _checks.as_list("entities", entities)
    if absent := [entity for entity in shown if entity not in known]:
        raise ValueError(f"There is no forecast for {_checks.listing(absent)}.")
    return drawing.forecasts(future.history(), table, shown, ax)


def _source(fit: Viewed) -> Source:
    return fit.view(Forecaster).forecast_source()


def _checked_forecasts(fit: Viewed, future: Future, alpha: float, shocks: Rule) -> pd.DataFrame:
    spec = future.spec
    is_default = isinstance(shocks, str) and shocks == "autoregressive"
    if not (is_default or spec.time_effects or spec.cce or spec.n_factors):
        raise ValueError("shocks= needs a model with time effects, factors or cce.")
    alpha = _checks.probability("alpha", alpha)
    return fit.view(Forecaster).forecasts(future, alpha, shocks).sort_index()


@needs(Baselines)
def cross_validate(
    fit: Any,
    horizon: int,
    n_origins: int,
    others: Mapping[str, Fit],
    alpha: float,
    n_jobs: int,
    progress: bool | None,
) -> "CrossValidation":
    horizon = _checks.integer("horizon", horizon, 1)
    n_origins = _checks.integer("n_origins", n_origins, 1)
    alpha = _checks.probability("alpha", alpha)
    source = _source(fit)
    require_periods(source.spec)
    _check_others(others, source)
    keys = read_keys(Columns(source.frame), source.spec, source.encoder.axis)
    assert keys.axis is not None
    keys.axis.require_grid(source.spec.time, "the origins of cross_validate")
    outcome = source.encoder.for_forecasts().outcome_of(source.frame, keys)
    steps = np.unique(keys.time[keys.order][np.isfinite(outcome[keys.order])])
    origins = steps[np.isin(steps + float(horizon), steps)][-n_origins:]
    if len(origins) < n_origins or np.sum(steps <= origins[0]) < 3:
        raise PanelDataError(
            f"{len(steps)} periods are too few for n_origins={n_origins} and "
            f"horizon={horizon}. Lower either."
        )

    def at_origin(origin: int) -> dict[str, pd.DataFrame]:
        window = _Window(keys.time_labels[origin], horizon, alpha)
        own = window.trained(fit)
        models = dict(zip(_OWN_ROWS, (*own.baselines(), own)))
        held_out = window.held_out(own, source)  # the baselines read the same rows alike
        scored = {name: held_out.scored(each) for name, each in models.items() if each is not None}
        for name, other in others.items():
            trained = window.trained(other)
            scored[name] = window.held_out(trained, _source(other)).scored(trained)
        return scored

    with progress_bar(progress, "Origins", len(origins)) as bar:
        found = parallel_map(at_origin, list(origins), n_jobs, bar)
    frames = {name: pd.concat([each[name] for each in found]) for name in found[0]}
    return CrossValidation(frames, source.spec, horizon, alpha)


def _check_others(others: Mapping[str, Fit], source: Source) -> None:
    for name, other in others.items():
        if name in _OWN_ROWS:
            raise ValueError(f"{name!r} is a row of the table already. Choose another name.")
        other.require("cross_validate", [Baselines])
        if _source(other).spec.terms.outcome != source.spec.terms.outcome:
            raise ValueError(f"{name!r} has another outcome, so its errors are not comparable.")


class _HeldOut(NamedTuple):
    future: Future
    actual: pd.Series  # the outcome at the horizon, as the trained fit would measure it
    alpha: float

    def scored(self, model: Forecaster) -> pd.DataFrame:
        table = model.forecasts(self.future, self.alpha, "autoregressive")
        return table.join(self.actual, how="inner").dropna()


class _Window(NamedTuple):
    origin: Any  # the label of the last period that is fitted
    horizon: int
    alpha: float

    def ahead(self, source: Source) -> Array:
        """By row of the source's frame, its steps from the origin; NaN without keys."""
        keys = read_keys(Columns(source.frame), source.spec, source.encoder.axis)
        assert keys.axis is not None
        origin = keys.axis.locate(source.spec.time, pd.Index([self.origin]))[0]
        ahead = np.full(len(source.frame), np.nan)
        ahead[keys.order] = keys.time[keys.order] - origin
        return ahead

    def trained(self, fit: Fit) -> Baselines:
        source = _source(fit)
        return refitted(fit, source.frame[self.ahead(source) <= 0]).view(Baselines)

    def held_out(self, trained: Forecaster, whole: Source) -> _HeldOut:
        ahead = self.ahead(whole)
        rows = whole.frame[(ahead > 0) & (ahead <= self.horizon)]
        future = Future(trained.forecast_source(), rows, None, strict=False)
        actual = future.outcomes_in(whole.frame, ahead == self.horizon)
        return _HeldOut(future, actual.rename("actual"), self.alpha)


class CrossValidation(Report):
    """What ``cross_validate`` found. It prints and exports as a summary does.

    Attributes
    ----------
    table : DataFrame
        A row per model: ``rmse`` (the mean ``deviance`` for counts and choices), its ``ratio`` to
        the pooled fit's, the intervals' ``coverage``, and the ``pvalue`` of a test that it is as
        accurate as the pooled fit, which is NaN where the origins are too few for the horizon.
    forecasts : DataFrame
        ``mean``, ``lower``, ``upper`` and ``actual``, by model, entity and period.
    """

    def __init__(
        self, frames: dict[str, pd.DataFrame], spec: Spec, horizon: int, alpha: float
    ) -> None:
        shared = frames["pooled"].index
        for frame in frames.values():
            shared = shared.intersection(frame.index)
        if shared.empty:
            raise PanelDataError("No held-out row can be forecast by every model. Drop one.")
        frames = {name: frame.loc[shared] for name, frame in frames.items()}
        self.forecasts = pd.concat(frames, names=["model"])
        lost = {
            name: losses(spec.family, frame["actual"].to_numpy(), frame["mean"].to_numpy())
            for name, frame in frames.items()
        }
        entities = pd.factorize(shared.droplevel(-1))[0]
        origins = pd.factorize(shared.get_level_values(-1), sort=True)[0]
        measure, power = ("deviance", 1.0) if spec.family in WITH_DEVIANCE else ("rmse", 0.5)
        found = {}
        for name, frame in frames.items():
            gains = lost[name] - lost["pooled"]
            found[name] = {
                measure: lost[name].mean() ** power,
                "ratio": (lost[name].mean() / lost["pooled"].mean()) ** power,
                "coverage": frame["actual"].between(frame["lower"], frame["upper"]).mean(),
                "pvalue": np.nan
                if name == "pooled"
                else equal_accuracy(gains, entities, origins, horizon),
            }
        self.table = pd.DataFrame(found).T.reindex(list(dict.fromkeys([*_OWN_ROWS, *found])))
        n_origins = origins.max() + 1
        notes = [
            f"{len(shared)} forecasts, {horizon} period(s) ahead of {n_origins} origin(s). "
            f"Coverage is that of {1 - alpha:.0%} intervals.",
            "The columns are taken as known at the origin: regressors have their held-out values, "
            "and one that was built from later data flatters every model.",
        ]
        if self.table["pvalue"].notna().any():
            notes.append(
                "The p-value is for equal accuracy with the pooled fit. It allows for shared "
                "shocks and for overlapping forecasts."
            )
        else:
            notes.append(
                f"{n_origins} origin(s) give no test of equal accuracy at this horizon. It needs "
                f"n_origins={origins_needed(horizon)} or more."
            )
        if "entity by entity" not in found:
            notes.append("Only least squares has a fit entity by entity.")
        rows: list[Row] = [
            [str(name), *("" if np.isnan(v) else Number(v, d) for v, d in zip(row, (4, 3, 3, 3)))]
            for name, *row in self.table.itertuples()
        ]
        header = ["", "RMSE" if measure == "rmse" else "Deviance", "Ratio", "Coverage", "p-value"]
        title = f"Forecasts of {spec.terms.outcome[0][0]} in held-out periods"
        super().__init__(title, [Table(header, rows)], notes)

    def summary(self) -> Report:
        """This object, which is a summary already."""
        return self
