"""Results of a fit with instruments."""

from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from panelgroups.core.fit import cached_statistic
from panelgroups.core.options import GMMSteps
from panelgroups.data.formula.terms import term_of
from panelgroups.exceptions import Unavailable
from panelgroups.inference.instruments import WEAK, InstrumentTests, instrument_tests
from panelgroups.report.table import Number, Row
from panelgroups.results.grouped import GroupedResults


class GroupedGMMResults(GroupedResults):
    """Results of a grouped GMM fit: :class:`GroupedResults` with instrument diagnostics.

    Attributes
    ----------
    j_stat : DataFrame
        Hansen's test in each group.
    first_stage : DataFrame
        The instruments' strength.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> data = simulate.su_shi_phillips(n_entities=60, n_periods=40).data
    >>> data["z"] = data["x1"] + data["time"] % 2
    >>> model = smf.classo("y ~ x2 + [x1 ~ z]", data, "entity", "time", transform="within")
    >>> list(model.fit(1).first_stage)
    ['f_stat', 'partial_r2']
    """

    @cached_statistic
    def _instrument_tests(self) -> tuple[InstrumentTests, ...]:
        panel = self._sample.panel
        labels = self._estimate.grouped.labels
        panel, members = (
            panel.clustered_by(self._record.plan.options.clusters),
            panel.members(labels),
        )
        shared = (members < 0) & (panel.dummies is not None or panel.common.shape[1] > 0)
        parts = (panel.keep(panel.per_row(shared | (members == k))) for k in range(self.n_groups))
        return tuple(
            instrument_tests(part, self._record.plan.options.moment_variance) for part in parts
        )

    @property
    def llf(self) -> float:
        """Not available: GMM has no likelihood."""
        raise Unavailable("GMM has no likelihood. See j_stat.")

    @cached_property
    def j_stat(self) -> pd.DataFrame:
        r"""Hansen's test of the overidentifying restrictions, with each group fitted alone.

        :math:`J = u'Z \hat S^{-1} Z'u` at the two-step estimate. The columns are ``stat``,
        ``df`` and ``pvalue``; an exactly identified model has NaN. So has a group with
        too few of the clusters that ``cov_kwds`` asked for.
        """
        table = pd.DataFrame(
            [(t.j, t.df) for t in self._instrument_tests], self._group_index, ["stat", "df"]
        )
        return table.assign(pvalue=stats.chi2.sf(table["stat"], table["df"]))

    @cached_property
    def first_stage(self) -> pd.DataFrame:
        """Strength of the instruments by group and endogenous term.

        ``f_stat`` is the effective F of Montiel Olea and Pflueger (2013), clustered as the errors
        are, or else by entity, and conditional on the other endogenous terms. ``partial_r2`` is
        its share of variance.
        """
        terms = np.array(self._sample.names.grouped)[self._sample.panel.endogenous]
        index = pd.MultiIndex.from_product([self._group_index, terms], names=["group", "term"])
        rows = np.vstack(
            [np.column_stack([t.f_stats, t.partial_r2]) for t in self._instrument_tests]
        )
        return pd.DataFrame(rows, index, ["f_stat", "partial_r2"])

    def _warnings(self) -> list[str]:
        untested = self.j_stat.index[self.j_stat["stat"].isna() & (self.j_stat["df"] > 0)]
        return [
            f"Group {group} has too few clusters for its instruments, so Hansen's J is NaN."
            for group in untested
        ] + [
            f"The instruments for {term!r} are weak in group {group} (first-stage F = {f:.1f}), so "
            "its estimates are biased and its errors too small. Find stronger instruments."
            for (group, term), f in self.first_stage["f_stat"].items()
            if f < WEAK
        ]

    def _extra_facts(self) -> dict[str, Any]:
        two_steps = self._record.plan.options.settings == GMMSteps(2)
        names = self._sample.names
        if self._sample.panel.lag_ranks is None:
            estimator = "two-step GMM" if two_steps else "one-step GMM (2SLS)"
            return {"Estimator:": estimator, "Instruments:": ", ".join(names.instruments)}
        terms = Counter(term_of(name, self._spec.terms.instruments) for name in names.instruments)
        steps = "two steps, with Windmeijer's errors" if two_steps else "one step"
        listed = (term if count == 1 else f"{term} ({count})" for term, count in terms.items())
        return {"Estimator:": f"Arellano-Bond, {steps}", "Instruments:": ", ".join(listed)}

    def _extra_rows(self) -> list[Row]:
        weakest = self.first_stage["f_stat"].groupby(level="group").min()
        rows: list[Row] = [["First-stage F", *(Number(f, 1) for f in weakest)]]
        if self.j_stat["df"].max() > 0:
            rows.append(["Hansen J", *(Number(j, 2) for j in self.j_stat["stat"])])
            rows.append(["  p-value", *(Number(round(p, 3), 3) for p in self.j_stat["pvalue"])])
        return rows
