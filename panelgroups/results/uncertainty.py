"""Bootstrap draws, tests and membership sets of a grouped fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from panelgroups import _checks
from panelgroups.exceptions import Unsupported
from panelgroups.inference.bootstrap import Draws
from panelgroups.losses.base import HasEvidence
from panelgroups.results.membership import MembershipSet, read_rule, tested_units
from panelgroups.results.partition import PartitionResults


class Uncertainty(PartitionResults):
    """The part of :class:`GroupedResults` that goes beyond standard errors."""

    @property
    def _draws(self) -> Draws:
        if self._estimate.draws is None:
            raise AttributeError("There are no draws. Fit with cov_type='bootstrap'.")
        return self._estimate.draws

    @property
    def bootstrap_params(self) -> pd.DataFrame:
        """The estimates of each successful bootstrap draw."""
        return pd.DataFrame(self._reported(self._draws.params), columns=self.params.index)

    @property
    def bootstrap_shares(self) -> pd.DataFrame:
        """Entity by group: the share of the draws holding the entity that put it there."""
        counts = pd.DataFrame(self._draws.counts, self._sample.units, self._group_index)
        counts = counts[self._sample.panel.active]
        return counts.div(counts.sum(axis=1), axis=0)

    @property
    def bootstrap_failures(self) -> int:
        """The number of draws that failed and were left out."""
        return self._draws.n_failed

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals: percentiles of the draws after a bootstrap, else normal."""
        if self._estimate.draws is None:
            return super().conf_int(alpha)
        half = _checks.probability("alpha", alpha) / 2
        limits = np.quantile(self.bootstrap_params, [half, 1 - half], axis=0, method="weibull")
        return pd.DataFrame(limits.T, self.params.index).mask(self.params.isna(), axis=0)

    def test_equal_groups(self, terms: str | Sequence[str] | None = None) -> ContrastResults:
        """Wald test that all groups have the same coefficients.

        Estimated groups were chosen to differ, so this overstates the evidence; only with
        ``groups=`` is the p-value honest. ``model.test_homogeneity()`` needs no groups.

        Parameters
        ----------
        terms : str or sequence of str, optional
            The terms to compare; by default all that are group-specific.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        names = list(self._sample.names.grouped)
        if self.n_groups == 1 or not names:
            raise ValueError("Comparing groups needs two or more, with group-specific slopes.")
        chosen = names if terms is None else _checks.as_list("terms", terms)
        for term in chosen:
            _checks.one_of("terms", term, names)
        differences = np.diff(np.eye(self.n_groups), axis=0)
        rows = np.kron(differences, np.eye(len(names))[[names.index(term) for term in chosen]])
        return self.wald_test(np.pad(rows, ((0, 0), (0, len(self.params) - rows.shape[1]))))

    def conf_set_membership(
        self,
        alpha: float = 0.05,
        critical: str = "mvt",
        kernel: str | None = "qs",
        bandwidth: float | None = None,
        epsilon: float = 0.01,
        two_step: bool = False,
        beta: float | None = None,
        entities: Any = None,
    ) -> MembershipSet:
        r"""Joint confidence set for the entities' groups (Dzemski and Okui, 2024).

        With :math:`e_{it}(g)` the residual under group :math:`g`, that group is excluded for
        entity :math:`i` when the largest over :math:`h` of the t-ratios of the mean of

        .. math:: d_{it}(g, h) = e_{it}(g) \, (e_{it}(g) - e_{it}(h))

        exceeds its critical value at level :math:`\alpha / N`.

        Parameters
        ----------
        alpha : float, default 0.05
            The chance that any entity's set misses its group.
        critical : {"mvt", "sns"}, default "mvt"
            From the multivariate t distribution, or its simpler upper bound.
        kernel : {"qs", "bartlett", "parzen", None}, default "qs"
            For the long-run variance. None assumes no serial correlation.
        bandwidth : float, optional
            Lag ``j`` has weight ``kernel(j / bandwidth)``. By default, Andrews' AR(1) rule.
        epsilon : float, default 0.01
            Keeps the rivals' correlations this far below one.
        two_step : bool, default False
            First set aside entities whose group is beyond doubt. It needs every entity to be
            in its best group, as after k-means or ``refine=True``.
        beta : float, optional
            The level of the first step; by default ``alpha / 5``.
        entities : list, optional
            Make the set joint over these entities only, which makes it smaller.

        Returns
        -------
        MembershipSet
        """
        rule = read_rule(alpha, critical, kernel, bandwidth, epsilon, two_step, beta)
        grouped, units = self._estimate.grouped, tested_units(entities, self._sample)
        self._fit.plan.setup.refuse("membership")
        if not isinstance(self._loss, HasEvidence):
            raise Unsupported("Membership sets are not supported for this loss.")
        evidence = self._loss.evidence(grouped)
        if two_step and self.n_better_elsewhere:
            raise ValueError(
                "The two-step procedure needs every entity in its best group, but "
                f"{self.n_better_elsewhere} would fit another better. Fit with refine=True and "
                "no bias correction, or use k-means."
            )
        tests = rule.apply(evidence, self._sample.panel, grouped.labels, units)
        return MembershipSet(tests, rule, self._sample, units, grouped.labels)
