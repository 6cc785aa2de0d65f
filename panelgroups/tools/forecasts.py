"""Forecasts, and their cross-validation."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.fit import Fit, refitted
from panelgroups.core.views import Baselines, Forecaster, Rule
from panelgroups.data.formula.terms import Spec
from panelgroups.data.future import Future, require_periods
from panelgroups.data.source import Source
from panelgroups.exceptions import PanelDataError, Unsupported
from panelgroups.inference.accuracy import (
    WITH_DEVIANCE,
    equal_accuracy,
    equal_accuracy_by_entity,
    losses,
    origins_needed,
)
from panelgroups.numerics.parallel import parallel_map, progress_bar
from panelgroups.report import drawing
from panelgroups.report.canvas import Canvas
from panelgroups.report.table import Number, Report, Row, Table
from panelgroups.tools.needs import Viewed, needs
from panelgroups.tools.splits import SPLITS, Split

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 4  # entities in a plot, unless they are named
_HEADINGS = {"rmse": "RMSE", "pvalue": "p-value"}
_OWN_ROWS = ("pooled", "entity by entity", "this fit")


@needs(Forecaster)
def forecast(fit: Viewed, data: Any, steps: int | None, alpha: float, shocks: Rule) -> pd.DataFrame:
    return _checked_forecasts(fit, Future(_source(fit), data, steps), alpha, shocks)


@needs(Forecaster)
def plot_forecast(
    fit: Viewed,
    data: Any,
    steps: int | None,
    alpha: float,
    entities: Any,
    shocks: Rule,
    canvas: Canvas,
) -> "Figure":
    future = Future(_source(fit), data, steps)
    table = _checked_forecasts(fit, future, alpha, shocks)
    if table.index.nlevels > len(future.spec.entity) + 1:
        raise Unsupported("plot_forecast draws one outcome, and a system has several.")
    if "mean" not in table:
        raise Unsupported("Categories without an order have no mean to draw. See forecast().")
    known = table.index.droplevel(-1).unique()
    shown = list(known[:_SHOWN]) if entities is None else _checks.as_list("entities", entities)
    if absent := [entity for entity in shown if entity not in known]:
        raise ValueError(f"There is no forecast for {_checks.listing(absent)}.")
    return drawing.forecasts(future.history(), table, shown, canvas)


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
    hold_out: str,
    others: Mapping[str, Fit],
    alpha: float,
    n_jobs: int,
    progress: bool | None,
) -> "CrossValidation":
    horizon = _checks.integer("horizon", horizon, 1)
    n_origins = _checks.integer("n_origins", n_origins, 1)
    alpha = _checks.probability("alpha", alpha)
    _checks.one_of("hold_out", hold_out, SPLITS)
    source = _source(fit)
    require_periods(source.spec)
    _check_others(others, source)
    splits = SPLITS[hold_out](source, horizon, n_origins)

    def scored(split: Split) -> dict[str, pd.DataFrame | None]:
        own = _trained(fit, split)
        held_out = _HeldOut.of(split, own, source, alpha)  # the baselines read the same rows alike
        models = own.baselines() | {"this fit": own}
        found = {name: each and held_out.scored(each) for name, each in models.items()}
        for name, other in others.items():
            trained = _trained(other, split)
            found[name] = _HeldOut.of(split, trained, _source(other), alpha).scored(trained)
        return found

    with progress_bar(progress, "Origins", len(splits)) as bar:
        found = parallel_map(scored, splits, n_jobs, bar)
    frames = {
        name: pd.concat([each[name] for each in found])
        for name, first in found[0].items()
        if first is not None
    }
    return CrossValidation(frames, list(found[0]), source.spec, splits, alpha)


def _trained(fit: Fit, split: Split) -> Baselines:
    source = _source(fit)
    return refitted(fit, source.frame[split.roles(source).trained]).view(Baselines)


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
        table = table.join(self.actual, how="inner").dropna()
        if columns := model.category_columns():
            table = table[table["actual"].isin(columns)]
            at = table.columns.get_indexer(table["actual"].map(columns))
            table["chance"] = table.to_numpy()[np.arange(len(table)), at]
        return table

    @classmethod
    def of(cls, split: Split, trained: Forecaster, whole: Source, alpha: float) -> "_HeldOut":
        roles = split.roles(whole)
        history = None if roles.history is None else whole.frame[roles.history]
        future = Future(trained.forecast_source(), whole.frame[roles.future], None, False, history)
        return cls(future, future.outcomes_in(whole.frame, roles.scored).rename("actual"), alpha)


def _losses(family: str, frame: pd.DataFrame) -> Array:
    if "chance" in frame:  # of the category that came about
        return -2 * np.log(frame["chance"].to_numpy() + 1e-300)
    return losses(family, frame["actual"].to_numpy(), frame["mean"].to_numpy())


def _coverage(frame: pd.DataFrame) -> float:
    if "lower" not in frame:
        return np.nan
    return frame["actual"].between(frame["lower"], frame["upper"]).mean()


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
        self,
        frames: dict[str, pd.DataFrame],
        names: list[str],
        spec: Spec,
        splits: Sequence[Split],
        alpha: float,
    ) -> None:
        """``names`` are the rows of the table, of which some may have no forecasts."""
        horizon = splits[0].horizon
        shared = frames["pooled"].index
        for frame in frames.values():
            shared = shared.intersection(frame.index)
        if shared.empty:
            raise PanelDataError("No held-out row can be forecast by every model. Drop one.")
        frames = {name: frame.loc[shared] for name, frame in frames.items()}
        self.forecasts = pd.concat(frames, names=["model"])
        lost = {name: _losses(spec.family, frame) for name, frame in frames.items()}
        has_categories = "chance" in frames["pooled"]
        entities = pd.factorize(shared.droplevel(-1))[0]
        origins = pd.factorize(shared.get_level_values(-1), sort=True)[0]
        measure, power = (
            ("deviance", 1.0) if has_categories or spec.family in WITH_DEVIANCE else ("rmse", 0.5)
        )

        def test(gains: Array) -> float:
            if splits[0].shares_periods:
                return equal_accuracy(gains, entities, origins, horizon)
            return equal_accuracy_by_entity(gains, entities)

        found = {}
        for name, frame in frames.items():
            gains = lost[name] - lost["pooled"]
            found[name] = {
                measure: lost[name].mean() ** power,
                "ratio": (lost[name].mean() / lost["pooled"].mean()) ** power,
                "coverage": _coverage(frame),
                "pvalue": np.nan if name == "pooled" else test(gains),
            }
        self.table = pd.DataFrame(found).T.reindex(names)
        shown = self.table.loc[list(found)].dropna(axis=1, how="all")
        n_origins = origins.max() + 1 if splits[0].shares_periods else len(splits)
        notes = [
            f"{len(shared)} forecasts, {splits[0].in_words(n_origins)}.",
            "The columns are taken as known at the origin: regressors have their held-out values, "
            "and one that was built from later data flatters every model.",
        ]
        if spec.family in ("logit", "probit", "categorical"):  # a choice has no useful interval
            shown = shown.drop(columns="coverage", errors="ignore")
            if "continuum" in found:
                self.table = self.table.drop(columns="coverage")
        else:
            notes[0] += f" Coverage is that of {1 - alpha:.0%} intervals."
        if not splits[0].shares_periods:
            notes.append(
                "The p-value is for equal accuracy with the pooled fit, clustered by entity."
            )
        elif "pvalue" in shown:
            notes.append(
                "The p-value is for equal accuracy with the pooled fit. It allows for shared "
                "shocks and for overlapping forecasts."
            )
        else:
            notes.append(
                f"{n_origins} origin(s) give no test of equal accuracy at this horizon. It needs "
                f"n_origins={origins_needed(horizon)} or more."
            )
        if len(found) < len(names):
            notes.append("Only least squares has a fit entity by entity.")
        rows: list[Row] = [
            [
                str(name),
                *(
                    "" if np.isnan(v) else Number(v, 4 if key == measure else 3)
                    for key, v in row.items()
                ),
            ]
            for name, row in shown.iterrows()
        ]
        header = ["", *(_HEADINGS.get(key, key.capitalize()) for key in shown)]
        title = f"Forecasts of {spec.terms.outcome[0][0]} in held-out {splits[0].what}"
        super().__init__(title, [Table(header, rows)], notes)

    def summary(self) -> Report:
        """This object, which is a summary already."""
        return self
