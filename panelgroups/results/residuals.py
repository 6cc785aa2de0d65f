"""How much a fit explains, and what is left in its residuals."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.exceptions import BiasWarning, warn
from panelgroups.inference.dynamic import serial_test
from panelgroups.inference.residuals import arellano_bond, cross_dependence, wooldridge
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.linear import LinearLoss
from panelgroups.results.base import cached_statistic
from panelgroups.results.outcomes import Outcomes
from panelgroups.results.tests import ResidualTest


class Residuals(Outcomes):
    """The part of :class:`GroupedResults` that judges the residuals."""

    _rsquared_name: str | None = "R-squared"

    @cached_property
    def _effects_only(self) -> Panel:
        """The panel without its regressors."""
        panel = self._loss.panel.without_noise()
        grouped = self._estimate.grouped
        return panel.with_factors(grouped.factors, grouped.labels).replace(
            x=panel.x[:, : int(panel.intercept)],
            common=panel.common[:, :0],
            instruments=None,
            endogenous=None,
        )

    def _net_of_effects(self, values: Array) -> Array:
        """Weighted residuals of a least-squares fit of the effects alone."""
        loss = LeastSquares(self._effects_only.replace(y=values))
        return loss.fit_residuals(loss.fit_groups(self._estimate.grouped.labels))

    @cached_property
    def _plain_residuals(self) -> Array:
        return self._net_of_effects(self._sample.panel.y - self._index)

    def _totals(self, values: Array, by_row: bool = True) -> Array:
        """Over everything, then over each group's members."""
        panel = self._sample.panel
        members = panel.members(self._estimate.grouped.labels)
        by_group = np.bincount((panel.per_row(members) if by_row else members) + 1, values)
        return np.append(values.sum(), by_group[1:])

    def _unexplained_share(self) -> Array:
        loss = self._loss
        grouped = self._estimate.grouped
        if isinstance(loss, LeastSquares) and self._has_only_entity_terms:
            # The loss's own columns are already net of those, so no copy of the data is needed.
            left = loss.unit_squares(grouped)
            total = loss.grams[:, loss.y, loss.y]
            left = self._totals(left, by_row=False)
            total = self._totals(total, by_row=False)
        else:
            total = self._totals(self._net_of_effects(self._sample.panel.y) ** 2)
            left = self._totals(self._plain_residuals**2)
        return left / np.where(total > 0, total, np.nan)

    @property
    def _has_only_entity_terms(self) -> bool:
        panel = self._loss.panel
        parts = (panel.absorbed, panel.offset, panel.variances, panel.persistence)
        others = panel.intercept or panel.time_effects or self._estimate.grouped.factors is not None
        return panel.y is self._sample.panel.y and not others and all(p is None for p in parts)

    @cached_statistic
    def _explained(self) -> Array:
        return 1 - self._unexplained_share()

    @property
    def rsquared(self) -> float:
        r"""The within :math:`R^2`: one less the sum of squares over that of the effects alone.

        Entity, time and absorbed effects, individual terms, factors and the groups' intercepts all
        count as effects. Likelihoods and quantiles give a pseudo :math:`R^2`; see their results.
        """
        return float(self._explained[0])

    @property
    def group_rsquared(self) -> pd.Series:
        """``rsquared`` on each group's rows."""
        return pd.Series(self._explained[1:], self._group_index, name="rsquared", copy=True)

    @property
    def _removes_common_shocks(self) -> bool:
        spec = self._spec
        return bool(spec.time_effects or spec.cce or self._estimate.grouped.factors is not None)

    def _cross_dependence(self) -> ResidualTest:
        self._fit.plan.setup.refuse("dependence")
        if self._spec.time is None:
            raise ValueError("The test needs to know the periods. Pass time=.")
        statistic, mean = cross_dependence(self._loss.panel, self._residuals)
        return ResidualTest("Pesaran's CD", statistic, 2 * stats.norm.sf(abs(statistic)), mean)

    def test_cross_dependence(self) -> ResidualTest:
        r"""Pesaran's (2021) test that the errors of different entities are uncorrelated.

        Over the :math:`m` pairs of entities, with :math:`T_{ij}` shared periods and a correlation
        of residuals :math:`\rho_{ij}`,
        :math:`CD = m^{-1/2} \sum_{i<j} \sqrt{T_{ij}} \rho_{ij}` is standard normal.

        Returns
        -------
        ResidualTest

        Warns
        -----
        BiasWarning
            After time effects, ``cce`` or factors, which bias it (Juodis and Reese, 2022).
        """
        test = self._cross_dependence()
        if self._removes_common_shocks:
            warn(
                "Removing common shocks pulls CD towards -sqrt(T / 2) even if the errors are "
                "independent, so its p-value does not hold. diagnose() counts the factors left.",
                BiasWarning,
            )
        return test

    def test_serial_correlation(self, order: int | None = None) -> ResidualTest:
        """Test that the errors are serially uncorrelated.

        In levels it is Wooldridge's (2010, section 10.5.4) F, from a regression of the residuals
        on their lag, whose slope is -1 / (T - 1) under the null. After differencing it is Arellano
        and Bond's (1991) standard normal statistic. With a lagged outcome in least squares it is
        the like statistic from forward deviations, which the bias of the estimates does not reach.

        Parameters
        ----------
        order : int, optional
            The lag. By default 1, or 2 after differencing, which itself correlates neighbours.

        Returns
        -------
        ResidualTest
        """
        self._fit.plan.setup.refuse("serial")
        order = 1 + self._spec.differenced if order is None else _checks.integer("order", order, 1)
        if self._spec.differenced:
            assert isinstance(self._loss, LinearLoss)
            z, rho = arellano_bond(self._loss, self._estimate.grouped, order)
            return ResidualTest(f"Arellano-Bond AR({order})", z, 2 * stats.norm.sf(abs(z)), rho)
        loss = self._loss
        is_plain = isinstance(loss, LeastSquares) and self._spec.time_effects != "group"
        if is_plain and self._fit.plan.setup.is_dynamic:
            plain = LeastSquares(loss.panel.replace(persistence=None))
            z, rho = serial_test(plain, self._estimate.grouped.labels, order)
            return ResidualTest(f"Dynamic AR({order})", z, 2 * stats.norm.sf(abs(z)), rho)
        f, df, rho = wooldridge(Within(self._effects_only), self._plain_residuals, order)
        return ResidualTest("Wooldridge's F", f, stats.f.sf(f, 1, df), rho)
