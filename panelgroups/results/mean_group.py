"""Results of the mean-group estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.derived import Derived, Description
from panelgroups.data.dynamics import has_lagged_outcome
from panelgroups.data.long_run import LongRun
from panelgroups.data.panel.effects import Within
from panelgroups.data.panel.sample import Names
from panelgroups.data.source import Source
from panelgroups.estimators.forecasting.beliefs import Membership, covariance_root
from panelgroups.estimators.forecasting.fits import beliefs_of, forecast_table, refuse_built_lags
from panelgroups.estimators.forecasting.rows import Future
from panelgroups.estimators.forecasting.shocks import Rule
from panelgroups.estimators.regression.fit import in_user_columns
from panelgroups.estimators.regression.plan import Setup
from panelgroups.estimators.regression.prediction import NewRows
from panelgroups.exceptions import (
    BiasWarning,
    IdentificationWarning,
    Unavailable,
    Unsupported,
    warn,
)
from panelgroups.inference.mean_group import mean_group
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import qr_triangle
from panelgroups.report.columns import Column
from panelgroups.report.table import Number
from panelgroups.results.base import Contents
from panelgroups.results.derived import DerivedResults
from panelgroups.tools.forecasts import Forecaster
from panelgroups.tools.summary import effects_text, name_list


class MeanGroupResults(DerivedResults, Forecaster):
    """The mean of the entities' own slopes, then any common coefficients.

    Attributes
    ----------
    entity_params : DataFrame
        The slopes that were averaged.
    dropped : Series
        The reason for each entity that is not among them.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> data = simulate.su_shi_phillips(n_entities=60, n_periods=40).data
    >>> smf.classo("y ~ x1 + x2", data, "entity", "time").mean_group().entity_params.shape
    (60, 2)
    """

    def __init__(
        self,
        found: Derived,
        entities: pd.Index,
        slopes: Array,
        dropped: pd.Series,
        fitted: tuple[Setup, GroupFit] | None = None,
    ) -> None:
        super().__init__(found)
        self._fitted = fitted
        self.entity_params = pd.DataFrame(slopes, entities, list(found.names[: slopes.shape[1]]))
        self.dropped = dropped

    def long_run(self, lagged: str | Sequence[str] | None = None) -> DerivedResults:
        r"""The mean of the entities' long-run effects (Pesaran and Smith, 1995).

        Entity :math:`i`'s is :math:`\sum_j \beta_{ij} / (1 - \sum_j \rho_{ij})`, and the error
        comes from their spread. ``combine`` gives the ratio of the mean slopes instead. See
        :meth:`GroupedResults.long_run` for ``lagged``.
        """
        columns = [] if lagged is None else _checks.as_list("lagged", lagged)
        if self._fitted is None:  # a file keeps the estimates alone
            names = Names(self._found.description.outcome, self._found.names, (), (), ())
            equation = LongRun.of(names, columns, None)
        else:
            sample = self._fitted[0].sample
            equation = LongRun.of(sample.names, columns, sample.user_panel)
        if not set(equation.own_lags) & set(self.entity_params):  # the effects are linear in them
            return self._long_run(equation, [""])
        return DerivedResults(self._mean_long_run(equation))

    def _mean_long_run(self, equation: LongRun) -> Derived:
        """Common coefficients add their own variance, by the delta method."""
        common = self.params.drop(self.entity_params.columns)
        coefs = self.entity_params.assign(**common.to_dict())

        def weights(factors: Mapping[str, float]) -> Array:
            return pd.Series(factors, dtype=float).reindex(coefs.columns, fill_value=0).to_numpy()

        of_lags = weights(equation.own_lags)
        of_effects = np.column_stack([weights(columns) for columns in equation.effects.values()])
        left = equation.weight - coefs.to_numpy() @ of_lags
        effects = coefs.to_numpy() @ of_effects / left[:, None]  # (entities, effects)
        gradient = of_effects * np.mean(1 / left) + np.outer(
            of_lags, (effects.T / left).mean(axis=1)
        )
        gradient[: self.entity_params.shape[1]] = 0.0
        cov = (
            np.atleast_2d(np.cov(effects.T)) / len(effects)
            + gradient.T @ self._cov.to_numpy() @ gradient
        )
        notes = [*self._notes(), "Each is the mean of the entities' own long-run effects."]
        if (never_settles := left * (equation.weight or 1) <= 0).any():
            notes.append(
                f"The outcome's lags add up to one or more for "
                f"{_checks.listing(coefs.index[never_settles])}, which have no long run. Their "
                "ratios may dominate the mean: leave them out, or pool their lags with common=."
            )
            warn(notes[-1], IdentificationWarning)
        title = f"Long-run effects on {equation.outcome}"
        about = replace(self._found.description, title=title, notes=tuple(notes))
        df = np.full(len(cov), np.inf)
        return Derived(about, tuple(equation.effects), 0, effects.mean(axis=0), cov, df, None)

    def _setup_and_fit(self) -> tuple[Setup, GroupFit]:
        if self._fitted is None:
            raise Unavailable("A file keeps no rows of a mean group. Fit it again to predict.")
        self._fitted[0].refuse("forecast")
        return self._fitted

    def predict(self, data: Any = None, *, exog: Any = None) -> pd.Series:
        """Outcomes for entities of the fit, each with its own slopes.

        Parameters
        ----------
        data : DataFrame, optional
            Rows to predict, with the earlier rows that any lags need. By default the fitted ones.
        exog : DataFrame, optional
            statsmodels' name for ``data``.

        Returns
        -------
        Series
            Aligned with ``data``. A slope that an entity's rows do not determine is the mean.
        """
        data = _checks.new_rows(data, exog)
        setup, fit = self._setup_and_fit()
        sample = setup.sample
        errors = sample.panel.y - fit.predictor(sample.panel, fit.labels)
        own = Within(sample.panel.without_noise().with_own(sample.panel.x)).coefficients(errors)
        source = setup.reader.source
        new = source.read_new(source.frame if data is None else data, predicting=True)
        rows = NewRows.of(sample, fit, new)
        rows = replace(rows, panel=rows.panel.with_own(rows.panel.x))
        return rows.predictions(rows.index(fit, own), np.zeros(rows.panel.n_rows, bool))

    def _forecast_source(self) -> Source:
        return self._setup_and_fit()[0].reader.source

    def _forecasts(self, future: Future, alpha: float, rule: Rule) -> pd.DataFrame:
        setup, fit = self._setup_and_fit()
        fit = in_user_columns(setup.sample, fit)
        sample = replace(setup.sample, panel=setup.sample.user_panel, basis=None)
        refuse_built_lags(sample, future)
        membership = Membership(shares=np.ones(1), known=pd.DataFrame(1.0, sample.entities, [0]))
        root = covariance_root(np.asarray(self.cov_params()))
        beliefs = beliefs_of(sample, future.spec, fit, root, membership)
        deviations = (self.entity_params - self.entity_params.mean()).to_numpy()
        beliefs = replace(
            beliefs,
            spread_root=qr_triangle(deviations).T / np.sqrt(len(deviations) - 1),
            with_own_slopes=self.entity_params.index,
        )
        return forecast_table(beliefs, future, 1.0, alpha, rule)

    def _fitted_on(self, frame: pd.DataFrame) -> Forecaster:
        """Only cross-validation asks for this."""
        message = (
            "The mean group is the row 'entity by entity' of any fit's cross_validate(). "
            "Call that on the model's fit."
        )
        raise Unsupported(message)

    def _columns(self) -> list[Column]:
        (column,) = super()._columns()
        facts = {"Entities": Number(len(self.entity_params), 0), **column.facts}
        return [replace(column, label="Mean group", facts=facts)]

    def _contents(self, data: bool) -> Contents:
        own = {"entities": self.entity_params.index, "own_slopes": self.entity_params.to_numpy()}
        return {"kind": "mean group", "estimates": self._found, "dropped": self.dropped, **own}


def mean_group_of(setup: Setup) -> MeanGroupResults:
    sample = setup.sample
    spec = setup.method.spec
    names = setup.sample.names
    slopes, grouped, cov = mean_group(sample.panel)
    params = np.append(grouped.centers, grouped.common)
    if sample.basis is not None:
        matrix, shift = sample.basis.parameter_map(1, len(names.common))
        slopes = sample.basis.to_user(slopes, params[len(names.grouped) :])[0]
        params = matrix @ params + shift
        cov = matrix @ cov @ matrix.T
    usable = np.asarray(~np.isnan(slopes).any(axis=1))
    kept = sample.drop(~usable, "its own rows do not determine all its slopes")
    notes = [
        "Standard errors in brackets: from the spread of the entities' own slopes.",
        f"Effects: {effects_text(spec, names)}.",
    ]
    used = sample if sample.panel.has_shared_terms else kept
    if left_out := len(sample.index) - used.panel.n_rows:
        notes.append(f"{left_out} of {len(sample.index)} rows were dropped.")
    for reason, lost in used.dropped.groupby(used.dropped):
        notes.append(f"{len(lost)} entities left out: {reason} ({name_list(lost.index, 12)}).")
    if used is sample and not usable.all():
        controls = sample.entities[~usable]
        notes.append(
            f"{len(controls)} entities are not in the mean, because their own rows do not "
            "determine all their slopes. They stay in the estimation and inform the shared terms "
            f"({name_list(controls, 12)})."
        )
    if spec.scale == "entity":
        notes.append("Coefficients are in units of each entity's own standard deviations.")
    if spec.entity_effects and has_lagged_outcome(spec.terms, sample.user_panel):
        notes.append(
            "A lagged outcome biases each entity's slopes, and their mean, in short panels."
        )
        warn(notes[-1], BiasWarning)
    title = f"{'CCE mean-group' if spec.cce else 'Mean-group'} results for {names.outcome}"
    about = Description(
        title, names.outcome, used.panel.n_rows, int(usable.sum()) - 1, tuple(notes)
    )
    df = np.full(len(params), np.inf)
    found = Derived(about, (*names.grouped, *names.common), 0, params, cov, df, None)
    return MeanGroupResults(found, kept.entities, slopes[usable], kept.dropped, (setup, grouped))
