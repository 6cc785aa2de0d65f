"""Forecasts and cross-validation, for the results that have them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.data.formula.terms import Spec
from panelgroups.data.frame.columns import Columns
from panelgroups.data.frame.keys import read_keys
from panelgroups.data.source import Source
from panelgroups.estimators.forecasting.rows import Future, require_periods
from panelgroups.estimators.forecasting.shocks import Rule
from panelgroups.exceptions import PanelDataError, Unsupported
from panelgroups.inference.accuracy import WITH_DEVIANCE, equal_accuracy, losses, origins_needed
from panelgroups.numerics.parallel import parallel_map, progress_bar
from panelgroups.report import drawing
from panelgroups.report.table import Number, Report, Row, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 4  # entities in a plot, unless they are named
_OWN_ROWS = ("pooled", "entity by entity", "this fit")


class Forecaster:
    """A subclass says how to forecast, how to fit again, and what its baselines are."""

    def _forecast_source(self) -> Source:
        """The data of the fit. It raises if this model cannot forecast."""
        raise NotImplementedError

    def _forecasts(self, future: Future, alpha: float, rule: Rule) -> pd.DataFrame:
        raise NotImplementedError

    def _fitted_on(self, frame: pd.DataFrame) -> "Forecaster":
        raise NotImplementedError

    def _baselines(self) -> "tuple[Forecaster, Forecaster | None]":
        """On the same rows: the pooled fit and, where there is one, that of each entity alone."""
        raise NotImplementedError

    def forecast(
        self,
        data: Any = None,
        steps: int | None = None,
        alpha: float = 0.05,
        *,
        shocks: str | pd.Series = "autoregressive",
    ) -> pd.DataFrame:
        """Forecast the formula's outcome in later periods, with intervals.

        It uses each entity's posterior slopes, carries persistent errors forward, and iterates
        lagged outcomes. No outcome after the fitted periods is read.

        Parameters
        ----------
        data : DataFrame, optional
            The future rows' keys and regressors. A new entity's rows within the fitted periods
            are its history.
        steps : int, optional
            How many periods after each entity's last. It is enough when only lags are needed.
        alpha : float, default 0.05
        shocks : {"autoregressive", "last", "mean"} or Series, default "autoregressive"
            How time effects, factors and the means of ``cce`` go on: as an AR(1), at their last
            values, or at their means. A Series by period is a scenario, which is added to
            everyone's outcome with those held at their last values.

        Returns
        -------
        DataFrame
            ``mean``, ``lower`` and ``upper``, by entity and period.
        """
        return self._checked_forecasts(Future(self._forecast_source(), data, steps), alpha, shocks)

    def _checked_forecasts(self, future: Future, alpha: float, shocks: Rule) -> pd.DataFrame:
        spec = future.spec
        is_default = isinstance(shocks, str) and shocks == "autoregressive"
        if not (is_default or spec.time_effects or spec.cce or spec.n_factors):
            raise ValueError("shocks= needs a model with time effects, factors or cce.")
        return self._forecasts(future, _checks.probability("alpha", alpha), shocks).sort_index()

    def plot_forecast(
        self,
        data: Any = None,
        steps: int | None = None,
        alpha: float = 0.05,
        *,
        entities: Any = None,
        shocks: str | pd.Series = "autoregressive",
        ax: Any = None,
    ) -> "Figure":
        """Plot :meth:`forecast` after the history of ``entities``, by default the first four."""
        future = Future(self._forecast_source(), data, steps)
        table = self._checked_forecasts(future, alpha, shocks)
        if table.index.nlevels > len(future.spec.entity) + 1:
            raise Unsupported("plot_forecast draws one outcome, and a system has several.")
        known = table.index.droplevel(-1).unique()
        shown = list(known[:_SHOWN]) if entities is None else _checks.as_list("entities", entities)
        if absent := [entity for entity in shown if entity not in known]:
            raise ValueError(f"There is no forecast for {_checks.listing(absent)}.")
        return drawing.forecasts(future.history(), table, shown, ax)

    def cross_validate(
        self,
        horizon: int = 1,
        n_origins: int = 5,
        *,
        others: Any = None,
        alpha: float = 0.05,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> "CrossValidation":
        """Do the groups predict periods that the fit has not seen?

        At each origin everything is learnt again from the rows up to it, the number of groups
        included. Forecasts are scored on the rows that every model can forecast. The columns are
        taken as known at the origin: regressors have their held-out values, and a column that was
        built from later data, by smoothing or standardising, is not built again.

        Parameters
        ----------
        horizon : int, default 1
            How many periods ahead.
        n_origins : int, default 5
            The latest ones that leave room for the horizon.
        others : results, or a sequence or mapping of them, optional
            Other fits of the same outcome, each for a row of the table.
        alpha : float, default 0.05
            Of the intervals whose coverage is shown.
        n_jobs, progress
            As in ``fit``.

        Returns
        -------
        CrossValidation
        """
        horizon = _checks.integer("horizon", horizon, 1)
        n_origins = _checks.integer("n_origins", n_origins, 1)
        alpha = _checks.probability("alpha", alpha)
        source = self._forecast_source()
        require_periods(source.spec)
        rivals = _named(others, source)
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
            own = window.trained(self)
            fits = dict(zip(_OWN_ROWS, (*own._baselines(), own)))
            held_out = window.held_out(own, source)  # the baselines read the same rows alike
            scored = {name: held_out.scored(fit) for name, fit in fits.items() if fit is not None}
            for name, other in rivals.items():
                trained = window.trained(other)
                scored[name] = window.held_out(trained, other._forecast_source()).scored(trained)
            return scored

        with progress_bar(progress, "Origins", len(origins)) as bar:
            found = parallel_map(at_origin, list(origins), n_jobs, bar)
        frames = {name: pd.concat([each[name] for each in found]) for name in found[0]}
        return CrossValidation(frames, source.spec, horizon, alpha)


def _named(others: Any, source: Source) -> dict[str, Forecaster]:
    if others is None:
        return {}
    if not isinstance(others, Mapping):
        listed = others if isinstance(others, Sequence) else [others]
        others = {f"other {number}": fit for number, fit in enumerate(listed, 1)}
    for name, other in others.items():
        if name in _OWN_ROWS:
            raise ValueError(f"{name!r} is a row of the table already. Choose another name.")
        if not isinstance(other, Forecaster):
            raise TypeError(f"others takes results that can forecast, which {name!r} cannot.")
        if other._forecast_source().spec.terms.outcome != source.spec.terms.outcome:
            raise ValueError(f"{name!r} has another outcome, so its errors are not comparable.")
    return dict(others)


class _HeldOut(NamedTuple):
    future: Future
    actual: pd.Series  # the outcome at the horizon, as the trained fit would measure it
    alpha: float

    def scored(self, results: Forecaster) -> pd.DataFrame:
        table = results._forecasts(self.future, self.alpha, "autoregressive")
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

    def trained(self, results: Forecaster) -> Forecaster:
        source = results._forecast_source()
        return results._fitted_on(source.frame[self.ahead(source) <= 0])

    def held_out(self, trained: Forecaster, whole: Source) -> _HeldOut:
        ahead = self.ahead(whole)
        rows = whole.frame[(ahead > 0) & (ahead <= self.horizon)]
        future = Future(trained._forecast_source(), rows, None, strict=False)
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
