"""The results of a grouped model that has coefficients."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.coefficients import COMMON, Coefficient, Coefficients
from panelgroups.core.fit import Fit
from panelgroups.exceptions import IdentificationWarning, warn
from panelgroups.inference.bootstrap import Draws
from panelgroups.report.canvas import BySeries, Canvas
from panelgroups.report.columns import Column, side_by_side
from panelgroups.report.table import Table
from panelgroups.results.derived import Combinable, DerivedResults
from panelgroups.results.panel import PanelResults
from panelgroups.tools import equations, placement, specification

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CoefficientResults(PanelResults, Combinable):
    """With coefficients labelled ``"g1:x"``, and statsmodels' tests."""

    def __init__(self, fit: Fit, warns: bool = True) -> None:
        PanelResults.__init__(self, fit)
        found = cast(Coefficients, fit.coefficients)
        Combinable.__init__(
            self, fit.model, found.layout.names, found.params, found.cov, found.to_user, found.df
        )
        self._coefficients = found
        self._n_grouped = int(np.sum(found.layout.groups != COMMON))
        self.cov_type = found.cov_type

    @cached_property
    def df_resid(self) -> int:
        """Observations less coefficients."""
        return self.nobs - len(self.params)

    def _by_group(self, values: Any) -> pd.DataFrame:
        """From the groups' values in order. A term that a group lacks is NaN."""
        grouped = self._coefficients.layout[: self._n_grouped]
        columns, terms = pd.factorize(np.array([item.label for item in grouped], object))
        grid = np.full((self.n_groups, len(terms)), np.nan)
        grid[[item.group for item in grouped], columns] = np.asarray(values)[: len(grouped)]
        return pd.DataFrame(grid, self._group_index, list(terms))

    @cached_property
    def group_params(self) -> pd.DataFrame:
        """Group-specific coefficients: a row per group, a column per term."""
        return self._by_group(self.params)

    @cached_property
    def group_bse(self) -> pd.DataFrame:
        """Standard errors of ``group_params``."""
        return self._by_group(self.bse)

    def plot_entities(
        self,
        terms: str | Sequence[str] | None = None,
        ax: Any = None,
        *,
        labels: BySeries = None,
        colors: BySeries = None,
        annotate: Any = False,
    ) -> "Figure":
        """Plot each entity's own estimate, with those of the groups.

        Parameters
        ----------
        terms : str or sequence of str, optional
            One or two columns of ``entity_params``; by default the first two, or an event study's
            average effect.
        ax : matplotlib.axes.Axes, optional
        labels, colors : sequence or dict, optional
            For each group in order, or for some by number or name.
        annotate : bool or list, default False
            Write the names of all entities, or of some.

        Returns
        -------
        matplotlib.figure.Figure
        """
        canvas = Canvas(ax, labels, colors, self._titles, annotate)
        terms = self._main_terms if terms is None else terms
        return placement.plot_entities(self._fit, self._centers, terms, canvas)

    _main_terms: Sequence[str] | None = None

    @property
    def _centers(self) -> pd.DataFrame:
        """Group by the columns of ``entity_params``."""
        return self.group_params

    @property
    def _draws(self) -> Draws:
        if self._coefficients.draws is None:
            raise AttributeError("There are no draws. Fit with cov_type='bootstrap'.")
        return self._coefficients.draws

    @property
    def bootstrap_params(self) -> pd.DataFrame:
        """The estimates of each successful bootstrap draw."""
        return pd.DataFrame(self._reported(self._draws.params), columns=self.params.index)

    @property
    def bootstrap_shares(self) -> pd.DataFrame:
        """Entity by group: the share of the draws holding the entity that put it there."""
        rows = self._fit.assignment.rows
        index = self._fit.entities.units if rows is None else rows
        counts = pd.DataFrame(self._draws.counts, index, self._group_index)
        counts = counts[self._fit.assignment.labels >= 0]
        return counts.div(counts.sum(axis=1), axis=0)

    @property
    def bootstrap_failures(self) -> int:
        """The number of draws that failed and were left out."""
        return self._draws.n_failed

    @cached_property
    def _sampled(self) -> Array | None:
        return None if self._coefficients.draws is None else self._reported(self._draws.params)

    def long_run(self, lagged: str | Sequence[str] | None = None) -> DerivedResults:
        r"""Each group's effects of a lasting change, once all lags have played out.

        With coefficients :math:`\beta_l` on a regressor's lags and :math:`\rho_l` on the
        outcome's, the effect is :math:`\sum_l \beta_l / (1 - \sum_l \rho_l)`. An equation in
        error-correction form, ``D(y) ~ L(y) + L(x) + D(x)``, gives the same. Errors are those of
        :meth:`combine`.

        Parameters
        ----------
        lagged : str or sequence of str, optional
            Columns that hold the outcome's past but are not written with ``L``. Lags and changes
            that you built yourself are recognised by their values, so this is needed only for
            results that were saved without their data.

        Returns
        -------
        DerivedResults
        """
        equation = equations.long_run(self._fit, lagged)
        return self._long_run(equation, [f"g{k}:" for k in self._group_index])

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
        return specification.test_equal_groups(self._fit, terms, method, gap, self._test_gaps)

    def _test_gaps(self, rows: Array) -> ContrastResults:
        if (unknown := rows.any(axis=0) & self.bse.isna()).any():
            warn(
                f"The test is NaN, because {_checks.listing(self.params.index[unknown])} has no "
                "standard error. Name other terms, or fit fewer groups.",
                IdentificationWarning,
            )
        return self.wald_test(rows)

    def _columns(self) -> list[Column]:
        return [
            Column(
                self._titles[k],
                {item.label: self._cell(item.name) for item in self._of_group(k)},
                self._group_facts(k),
            )
            for k in self._group_index
        ]

    def _of_group(self, k: int) -> list[Coefficient]:
        """Its own coefficients, and the common ones."""
        return [item for item in self._coefficients.layout if item.group in (k - 1, COMMON)]

    def _row_name(self, item: Coefficient) -> str:
        """In the summary, where there is room for words."""
        return f"{item.label} (common)" if item.group == COMMON else item.label

    def _row_order(self) -> list[str] | None:
        """Of those names, if it is not the order in which they first appear."""
        return None

    def _summary_columns(self) -> list[Column]:
        return self._columns()

    def _estimates(self, stars: bool, digits: int) -> Table:
        columns = []
        for k, column in enumerate(self._summary_columns(), 1):
            names = {item.label: self._row_name(item) for item in self._of_group(k)}
            entries = {names.get(label, label): entry for label, entry in column.entries.items()}
            columns.append(replace(column, entries=entries))
        return side_by_side(columns, digits, stars, self._row_order())

    def _legend(self) -> str:
        return f"Standard errors in brackets: {self._coefficients.description}."
