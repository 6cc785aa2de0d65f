"""Tests of a fit's residuals and of its groups."""

from collections.abc import Callable

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.data.panel.effects import Within
from panelgroups.estimators.regression.explained import effects_only, net_of_effects
from panelgroups.estimators.regression.fit import RegressionFit
from panelgroups.exceptions import (
    IdentificationWarning,
    warn,
)
from panelgroups.inference.dynamic import serial_test
from panelgroups.inference.outcomes import ResidualTest
from panelgroups.inference.residuals import arellano_bond, cross_dependence, wooldridge
from panelgroups.inference.split import default_gap, split_test
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.linear import LinearLoss


def removes_common_shocks(fit: RegressionFit) -> bool:
    spec = fit.spec
    return bool(spec.time_effects or spec.cce or fit.estimate.grouped.factors is not None)


def cross_dependence_test(fit: RegressionFit, residuals: Array) -> ResidualTest:
    if fit.spec.time is None:
        raise ValueError("The test needs to know the periods. Pass time=.")
    statistic, mean, is_pooled = cross_dependence(fit.plan.refit_loss.panel, residuals)
    name = "Pesaran's CD, pooled by period" if is_pooled else "Pesaran's CD"
    return ResidualTest(name, statistic, 2 * stats.norm.sf(abs(statistic)), mean)


def serial_correlation_test(
    fit: RegressionFit, index: Callable[[], Array], order: int | None = None
) -> ResidualTest:
    """``index`` gives the fitted predictor by row."""
    fit.plan.setup.refuse("serial")
    order = 1 + fit.spec.differenced if order is None else _checks.integer("order", order, 1)
    if fit.spec.differenced:
        assert isinstance(fit.plan.refit_loss, LinearLoss)
        z, rho = arellano_bond(fit.plan.refit_loss, fit.estimate.grouped, order)
        return ResidualTest(f"Arellano-Bond AR({order})", z, 2 * stats.norm.sf(abs(z)), rho)
    loss = fit.plan.refit_loss
    is_plain = isinstance(loss, LeastSquares) and fit.spec.time_effects != "group"
    if is_plain and fit.plan.setup.is_dynamic:
        plain = LeastSquares(loss.panel.replace(persistence=None))
        z, rho = serial_test(plain, fit.estimate.grouped.labels, order)
        return ResidualTest(f"Dynamic AR({order})", z, 2 * stats.norm.sf(abs(z)), rho)
    f, df, rho = wooldridge(
        Within(effects_only(fit)), net_of_effects(fit, fit.sample.panel.y - index()), order
    )
    return ResidualTest("Wooldridge's F", f, stats.f.sf(f, 1, df), rho)


def held_out_test(fit: RegressionFit, columns: list[int], gap: int | None) -> ContrastResults:
    plan = fit.plan
    basis = fit.sample.basis
    size = len(fit.sample.names.grouped)
    plan.setup.refuse("split")
    if not plan.classifies:
        raise ValueError("The groups were given, so method='wald' is valid and uses all the data.")
    rows = np.eye(size) if basis is None else basis.parameter_map(1, 0)[0]
    gap = (
        default_gap(fit.search.inflation, plan.loss.panel)
        if gap is None
        else _checks.integer("gap", gap)
    )
    statistic, df = split_test(
        plan.sorting.loss,
        fit.estimate.grouped.n_groups,
        rows[columns],
        gap,
        plan.options.clusters,
        plan.options.rng,
    )
    if df < (wanted := len(columns) * (fit.estimate.grouped.n_groups - 1)):
        warn(
            f"The late periods determine only {df} of the {wanted} differences between the "
            "groups, so the test has no power against the others. Name terms that vary there.",
            IdentificationWarning,
        )
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,))
