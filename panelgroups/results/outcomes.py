"""What the results share whose groups have a likelihood for each row."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups.core.derived import Derived, Description
from panelgroups.report.canvas import BySeries, Canvas
from panelgroups.results.coefficients import CoefficientResults
from panelgroups.results.derived import DerivedResults
from panelgroups.tools import classes, equations

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class OutcomeResults(CoefficientResults):
    """For latent classes and for hidden states."""

    _found: Any
    df_model: Any

    @property
    def aic(self) -> float:
        """Twice ``df_model`` less twice ``llf``."""
        return 2 * (self.df_model - self.llf)

    @property
    def llf(self) -> float:
        """The log-likelihood, with all constants; given the totals where it is conditional."""
        return self._found.llf

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        outcome: str | None = None,
        group: Hashable = None,
        exog: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """Each group's prediction, averaged with the entity's probabilities.

        In a mixture, a new entity has the groups' shares at its traits. An entity's effect is
        integrated out, given its rows; in the Poisson family it matches the entity's total. Hidden
        states have their probabilities in that period, and are unknown outside the fitted ones.

        Parameters
        ----------
        data : DataFrame, optional
            By default the fitted rows.
        which : {"mean", "linear"}, default "mean"
        outcome : str, optional
            By default the first. ``"y=a"`` asks for the chance of one category.
        group : int or label, optional
            Predict as if every entity were in this group.
        exog : DataFrame, optional
            statsmodels' name for ``data``.

        Returns
        -------
        Series or DataFrame
            With entity effects, NaN for entities that were not in the fitted data. A binomial has
            the chance of a success, and an outcome with categories a column of chances for each.
        """
        rows = _checks.new_rows(data, exog)
        return equations.predict(self._fit, rows, which, group, outcome=outcome)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """:meth:`predict` on the fitted rows."""
        return self.predict()

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The first outcome less ``fittedvalues``; with categories, a mark less each chance."""
        sample = self._views.setup.whole_samples[0]
        equation = self._views.design.equations[0]
        observed = sample.aligned(equation.observed(sample.panel)).to_numpy()
        if equation.categories:
            observed = observed[:, None] == equation.scores
        return observed - self.fittedvalues

    def get_margeff(self, outcome: str | None = None) -> DerivedResults:
        """Average partial effects of the numeric variables on the outcome's mean, by group.

        A variable moves through every term that uses it, those for sure zeros too. Rows count by
        their entity's probability of being in the group, and errors are the delta method's. Entity
        effects are integrated out, and the entities that a conditional likelihood dropped count.

        Parameters
        ----------
        outcome : str, optional
            By default the first.

        Returns
        -------
        DerivedResults
        """
        outcome, variables, values, cov = self._views.partial_effects(outcome)
        names = tuple(f"g{k}:{name}" for k in self._group_index for name in variables)
        about = Description(
            "Average partial effects",
            str(outcome),
            self.nobs,
            self.df_resid,
            tuple(self._notes()),
            self._given_names,
        )
        return DerivedResults(
            Derived(about, names, len(names), values, cov, np.full(len(names), np.inf), None)
        )

    def trajectories(  # type: ignore[override]
        self, by: Hashable = None, outcome: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each group's observed and fitted means over time, with rows weighted by probability.

        ``weights`` count too, and so do the entities that a conditional likelihood dropped.

        Parameters
        ----------
        by : str, optional
            The column to go by; by default time. Over 40 distinct numbers are put into 20 bins.
        outcome : str, optional
            By default the first.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            Columns ``group``, ``at``, ``observed``, ``estimate``, ``lower`` and ``upper``. An
            ordinal outcome has the mean of its values, or of its ranks from one, and ``"y=a"`` the
            chance of one category. A categorical one has all its chances, named in ``outcome``.
        """
        return classes.trajectories(self._fit, by, outcome, alpha)

    def plot_trajectories(  # type: ignore[override]
        self,
        by: Hashable = None,
        outcome: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        entities: Any = False,
        n_groups: Any = None,
        labels: BySeries = None,
        colors: BySeries = None,
    ) -> "Figure":
        """Plot :meth:`trajectories`: fitted paths with bands, over the observed means.

        Parameters
        ----------
        by, outcome, alpha
            As in :meth:`trajectories`.
        ax : matplotlib.axes.Axes, or one for each panel, optional
        entities : bool or list, default False
            Draw the own paths of all entities, or of some, in the colour of their likeliest group.
        n_groups : "all" or sequence of int, optional
            A panel for each of these counts of ``ic_table``.
        labels, colors : sequence or dict, optional
            For each group in order, or for some by number or name.

        Returns
        -------
        matplotlib.figure.Figure
        """
        canvas = Canvas(ax, labels, colors, self._titles)
        return classes.plot_trajectories(self._fit, by, outcome, alpha, canvas, entities, n_groups)
