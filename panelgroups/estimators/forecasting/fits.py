"""From a fit to its forecasts."""

from dataclasses import replace

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.views import Rule
from panelgroups.data.dynamics import holds_past_outcome
from panelgroups.data.formula.terms import Spec
from panelgroups.data.future import Future
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.forecasting.beliefs import Beliefs, Membership
from panelgroups.estimators.forecasting.families import FamilyForecast
from panelgroups.estimators.forecasting.linear import LinearForecast
from panelgroups.estimators.forecasting.shocks import Shocks
from panelgroups.estimators.regression.time_effects import time_paths
from panelgroups.exceptions import PanelDataError, Unsupported
from panelgroups.grouping.mixture.families import row_family
from panelgroups.losses.values import GroupFit


def beliefs_of(
    sample: Sample, spec: Spec, grouped: GroupFit, cov_root: Array, membership: Membership
) -> Beliefs:
    """``sample`` and ``grouped`` are in the user's columns."""
    if spec.cce_lags or spec.absorb:
        raise Unsupported("Forecasting is not supported with cce_lags or absorb. Fit without.")
    panel = sample.panel
    size = panel.x.shape[1]
    if np.isnan(grouped.params(size)).any():
        raise PanelDataError(
            "The data do not determine every coefficient, so they do not determine the forecasts. "
            "Fit fewer groups, or make the terms whose estimates are NaN common."
        )
    a_row_of = np.full(len(panel.periods), -1)  # any serves, since a period's rows share its terms
    a_row_of[panel.period] = np.arange(panel.n_rows)
    seen = np.flatnonzero(a_row_of >= 0)
    rows = a_row_of[seen]
    steps = panel.periods[seen]
    paths = np.zeros((len(steps), 0))
    if panel.differenced and panel.time_effects:
        paths = pd.DataFrame(time_paths(panel, grouped, None).T[seen]).bfill().ffill().to_numpy()
    elif panel.time_effects:
        bare = panel.replace(x=0 * panel.x, common=0 * panel.common, offset=None)
        everyone = (np.full(panel.n_units, group) for group in range(grouped.n_groups))
        paths = np.column_stack([grouped.predictor(bare, labels)[rows] for labels in everyone])
    n_means = sum(name.startswith("mean(") for name in sample.names.own) if spec.cce else 0
    factors = panel.own[rows, panel.own.shape[1] - n_means :]
    if grouped.factors is not None:
        factors = np.hstack([factors, grouped.factors[seen]])
    return Beliefs(
        slopes=grouped.centers[:, :size],
        common=grouped.common,
        cov_root=cov_root,
        membership=membership,
        entities=sample.entities,
        time_paths=Shocks(steps, paths),
        factors=Shocks(steps, factors),
    )


def refuse_built_lags(sample: Sample, future: Future) -> None:
    """A column that holds the past outcome cannot be iterated, and its later values would leak."""
    if future.rank.max() == 0 or future.is_dynamic:
        return
    if holds_past_outcome(sample.panel).any():
        raise Unsupported(
            "A regressor holds the outcome's past, which is unknown beyond one step. Write it with "
            "L() in the formula, so that it can be iterated, or pass steps=1."
        )


def forecast_table(
    beliefs: Beliefs, future: Future, scale: float, alpha: float, rule: Rule
) -> pd.DataFrame:
    """``scale`` is that of a tobit's latent error."""
    name = future.spec.family
    beliefs = replace(beliefs, membership=beliefs.membership.of(future))
    if name in ("gaussian", "huber"):
        return LinearForecast(beliefs.levelled(future.sample.panel), future).table(alpha, rule)
    panel = future.sample.panel
    index = beliefs.index(panel)
    second = np.full(index.shape, np.log(scale))
    forecast = FamilyForecast(
        future,
        name,
        row_family(name, future.spec.lower, future.spec.upper),
        index,
        second,
        beliefs.own_columns(panel),
        beliefs.membership,
    )
    effects = forecast.effects()
    moves, errors = beliefs.shock_terms(future, rule, effects.coefs, effects.weights)
    return forecast.table(effects, alpha, moves, np.array([error.total for error in errors]))
