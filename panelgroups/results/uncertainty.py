"""Bootstrap draws, tests and membership sets of a grouped fit."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.exceptions import IdentificationWarning, warn
from panelgroups.inference.bootstrap import Draws
from panelgroups.inference.split import default_gap, split_test
from panelgroups.results.membership import MembershipSet, read_rule
from panelgroups.results.membership_methods import membership_set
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

    @cached_property
    def _sampled(self) -> Array | None:
        return None if self._estimate.draws is None else self._reported(self._draws.params)

    def test_homogeneity(self) -> pd.DataFrame:
        """The robust :meth:`CLasso.test_homogeneity` within each group.

        Estimated groups were chosen to be alike, so it rejects less often than it claims.

        Returns
        -------
        DataFrame
            By group: ``statistic``, ``pvalue`` and ``n_entities``. NaN for a group of one.
        """
        setup = self._fit.plan.setup
        setup.refuse("homogeneity")
        tests = setup.homogeneity_tests(self._loss, self._estimate.grouped.labels)
        if untested := [k for k, test in zip(self._group_index, tests) if np.isnan(test[1])]:
            warn(
                f"The test is NaN for group {_checks.listing(untested)}: it needs two or more "
                "members whose rows determine their slopes.",
                IdentificationWarning,
            )
        rows = [(statistic, stats.norm.sf(statistic), count) for _, statistic, count in tests]
        return pd.DataFrame(rows, self._group_index, ["statistic", "pvalue", "n_entities"])

    def test_equal_groups(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        method: str = "wald",
        gap: int | None = None,
    ) -> ContrastResults:
        """Test that all groups have the same coefficients.

        Estimated groups were chosen to differ, so the plain Wald test overstates the evidence;
        only with ``groups=`` is its p-value honest. The split test is valid (Patton and Weller,
        2023): k-means classifies on each entity's early periods, and its late ones are tested.

        Parameters
        ----------
        terms : str or sequence of str, optional
            The terms to compare; by default all that are group-specific.
        method : {"wald", "split"}, default "wald"
        gap : int, optional
            Periods left out between the two parts. By default, enough for the scores' persistence
            to fall to a tenth, and at most a quarter of the periods.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        PanelDataError
            For the split test, if the regressors do not vary in both parts, as with a law that
            each entity adopts once.
        """
        names = list(self._sample.names.grouped)
        if self.n_groups == 1 or not names:
            raise ValueError("Comparing groups needs two or more, with group-specific slopes.")
        chosen = names if terms is None else _checks.as_list("terms", terms)
        for term in chosen:
            _checks.one_of("terms", term, names)
        _checks.one_of("method", method, ("wald", "split"))
        if gap is not None and method != "split":
            raise ValueError("gap belongs to the split test. Pass method='split'.")
        if method == "split":
            return self._split_test([names.index(term) for term in chosen], gap)
        differences = np.diff(np.eye(self.n_groups), axis=0)
        rows = np.kron(differences, np.eye(len(names))[[names.index(term) for term in chosen]])
        rows = np.pad(rows, ((0, 0), (0, len(self.params) - rows.shape[1])))
        if (unknown := rows.any(axis=0) & self.bse.isna()).any():
            warn(
                f"The test is NaN, because {_checks.listing(self.params.index[unknown])} has no "
                "standard error. Name other terms, or fit fewer groups.",
                IdentificationWarning,
            )
        return self.wald_test(rows)

    def _split_test(self, columns: list[int], gap: int | None) -> ContrastResults:
        plan = self._fit.plan
        basis = self._sample.basis
        size = len(self._sample.names.grouped)
        plan.setup.refuse("split")
        if not plan.classifies:
            raise ValueError(
                "The groups were given, so method='wald' is valid and uses all the data."
            )
        rows = np.eye(size) if basis is None else basis.parameter_map(1, 0)[0]
        gap = (
            default_gap(self._search.inflation, plan.loss.panel)
            if gap is None
            else _checks.integer("gap", gap)
        )
        statistic, df = split_test(
            plan.sorting.loss,
            self.n_groups,
            rows[columns],
            gap,
            plan.options.clusters,
            plan.options.rng,
        )
        if df < (wanted := len(columns) * (self.n_groups - 1)):
            warn(
                f"The late periods determine only {df} of the {wanted} differences between the "
                "groups, so the test has no power against the others. Name terms that vary there.",
                IdentificationWarning,
            )
        return ContrastResults(
            statistic=statistic, df_denom=df, distribution="chi2", dist_args=(df,)
        )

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
        *,
        method: str | None = None,
        simultaneous: bool = True,
    ) -> MembershipSet:
        r"""Confidence set for the entities' groups.

        Group :math:`g` is excluded for entity :math:`i` when the largest of its t-ratios towards
        the rivals :math:`h` exceeds a critical value at level :math:`\alpha / N`. The Wald set
        takes them from the entity's own estimate :math:`b_i` and its variance :math:`V_i`: with
        :math:`d = V_i^{-1} (\beta_h - \beta_g)`,

        .. math:: d'(b_i - \beta_g) \big/ \sqrt{d' (V_i + \mathrm{Var}\, \hat\beta_g) d}.

        Dzemski and Okui (2024) take the mean over time of
        :math:`e_{it}(g) (e_{it}(g) - e_{it}(h))`, where :math:`e_{it}(g)` is the residual under
        :math:`g`. The options from ``critical`` to ``beta`` belong to their method.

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
        method : {"wald", "dzemski-okui"}, optional
            By default "wald" after the mixture or ``noise=``, and where the other does not apply.
        simultaneous : bool, default True
            False gives each entity a set of its own, which misses with probability ``alpha``.

        Returns
        -------
        MembershipSet
        """
        rule = read_rule(alpha, critical, kernel, bandwidth, epsilon, two_step, beta, simultaneous)
        return membership_set(
            self._fit, rule, method, entities, self.n_better_elsewhere if two_step else 0
        )
