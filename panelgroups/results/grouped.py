"""Results of a grouped fit."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

from panelgroups.pipeline.fit import CachedStatistics, Fit
from panelgroups.report.columns import Column
from panelgroups.report.table import Number, Report, Row, Table
from panelgroups.results.base import Contents
from panelgroups.results.diagnosis import Diagnosis
from panelgroups.results.diagnostics import Diagnostics
from panelgroups.results.noise import NoiseEstimates
from panelgroups.results.plots import GroupPlots
from panelgroups.results.residuals import Residuals
from panelgroups.results.summary import (
    SummaryData,
    criterion_report,
    group_columns,
    membership_report,
    summarise,
    table_notes,
)
from panelgroups.results.uncertainty import Uncertainty


class GroupedResults(Residuals, Uncertainty, GroupPlots):
    """Groups, coefficients and inference from a grouped panel model.

    Groups are numbered 1 to K by decreasing size; ties go to the group with the first entity
    in sorted order.

    Attributes
    ----------
    params : Series
        Labelled ``"g1:x"``; common terms keep their plain name.
    n_groups : int
    nobs : int
    ic : float
        The value of the criterion that chose, whose name is in ``criterion``.
    penalty : float
        The chosen penalty; NaN where none applies.
    converged : bool
    dropped : Series
        The reason for each entity that was left out, indexed by entity.
    unclassified : Index
        The entities whose group-specific regressors do not vary. They are in the estimation,
        where they inform whatever the groups share, but not in ``groups``.
    omitted_columns : list of str
        Columns of categorical or interacted terms that were absorbed and have no coefficient.
    cov_type : str
    """

    # Only some kinds of results have these.
    _instrument_tests: Any = None
    _n_censored: Any = None
    _n_rows_used: Any = None

    @property
    def _summary_data(self) -> SummaryData:
        facts: dict[str, Any] = {}
        rows: list[Row] = []
        if name := self._rsquared_name:
            facts = {f"{name}:": f"{self.rsquared:.4f}, of what the effects leave"}
            rows = [[name, *(Number(value, 3) for value in self.group_rsquared)]]
        return SummaryData(
            self,
            self._fit,
            facts | self._extra_facts(),
            rows + self._extra_rows(),
            self._warnings(),
            self._extra_notes(),
            self._extra_tables,
        )

    def _contents(self, data: bool) -> Contents:
        fit = self._fit
        if not data and fit.digest is None:
            digest = CachedStatistics(
                self.ssr,
                self.df_resid,
                self._log_weights,
                self.n_better_elsewhere,
                self._own_slopes,
                self._time_paths,
                self._instrument_tests,
                self._n_censored,
                self._n_rows_used,
                self._explained,
            )
            fit = replace(fit, digest=digest)
        return {"kind": "grouped", "fits": [fit]}

    def _extra_facts(self) -> dict[str, Any]:
        if self._spec.family == "gaussian":
            return {}
        return {"Family:": f"{self._spec.family}, error scale {self.scale:.5g}"}

    def _extra_rows(self) -> list[Row]:
        return []

    def _extra_tables(self, stars: bool, digits: int) -> list[Table]:
        return []

    def _extra_notes(self) -> list[str]:
        return []

    @cached_property
    def noise(self) -> NoiseEstimates | None:
        """What ``noise=`` estimated; None without it."""
        model = self._fit.plan.setup.method.noise
        return None if model is None or model.kind is None else NoiseEstimates(model, self._sample)

    def _notes(self) -> list[str]:
        return list(table_notes(self._summary_data))

    def summary(self, title: str | None = None, stars: bool = True, digits: int = 4) -> Report:
        """The groups side by side, their members, and how their number was chosen.

        Parameters
        ----------
        title : str, optional
        stars : bool, default True
            Mark significance at 10%, 5% and 1%.
        digits : int, default 4
            Decimal places.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
        """
        return summarise({"": self._summary_data}, title, stars, digits, True, self._notes())

    def membership_table(self, title: str = "Group membership") -> Report:
        """Every entity's group, ready to export as :meth:`summary` is."""
        return membership_report({"Group": self.groups}, title, self._notes()[1:])

    def criterion_table(self, title: str = "Choice of the number of groups") -> Report:
        """The best candidate for each number of groups, ready to export."""
        return criterion_report({"": self._fit}, title)

    def diagnose(self) -> Diagnosis:
        """One table of the questions that a referee will ask, with answers and what to try next.

        It tests whether slopes differ, fits the mixture to tell groups from a continuum, tests
        each group and then the groups on held-out periods, runs the other classifiers with their
        defaults, and looks for persistent, unequal and correlated errors. A question that does
        not apply to the model says so.

        Returns
        -------
        Diagnosis
        """
        self._fit.plan.setup.refuse("diagnose")
        return Diagnostics(
            self, self._fit, self._cross_dependence, self._removes_common_shocks
        ).diagnosis()

    def _columns(self) -> list[Column]:
        return group_columns(self._summary_data)


def summary_data(results: GroupedResults) -> SummaryData:
    """For results that are made of several fits, or derived from one."""
    return results._summary_data


def stored_fits(parts: Iterable[GroupedResults], data: bool) -> list[Fit]:
    return [fit for part in parts for fit in part._contents(data)["fits"]]
