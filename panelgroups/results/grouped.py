"""Results of a grouped regression."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.fit import Fit, cached_statistic
from panelgroups.data.formula.terms import term_of
from panelgroups.estimators.regression import explained
from panelgroups.estimators.regression.fit import (
    CachedStatistics,
    RegressionFit,
    effects_text,
)
from panelgroups.estimators.regression.time_effects import time_paths
from panelgroups.exceptions import (
    IdentificationWarning,
    Unavailable,
    warn,
)
from panelgroups.io.archive import Contents
from panelgroups.losses.base import Loss
from panelgroups.report import drawing
from panelgroups.report.canvas import BySeries, Canvas
from panelgroups.report.columns import Column
from panelgroups.report.table import Number, Row, Table, name_list
from panelgroups.results.base import Storable
from panelgroups.results.coefficients import CoefficientResults
from panelgroups.results.curves import curve_entries, curve_frame, find_curve
from panelgroups.results.noise import NoiseEstimates, noise_notes
from panelgroups.results.panel import results_of
from panelgroups.results.remarks import sample_notes, search_remarks
from panelgroups.tools.membership import MembershipSet, conf_set_membership, read_rule
from panelgroups.tools.summary import key_notes, members_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MAX_NAMES = 60  # of a group in the summary


class GroupedResults(CoefficientResults, kind="grouped"):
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

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> data = simulate.su_shi_phillips(n_entities=60, n_periods=40).data
    >>> results = smf.classo("y ~ x1 + x2", data, "entity", "time").fit()
    >>> results.group_params.shape
    (3, 2)
    """

    def __init__(self, fit: Fit, warns: bool = True) -> None:
        super().__init__(fit)
        self._record: RegressionFit = fit.details
        self._sample = self._record.sample
        self._spec = self._record.spec
        self._estimate = self._record.estimate
        self._cached = self._record.digest
        self.k_constant = int(self._sample.panel.intercept)
        self.criterion = fit.search.criterion
        self.penalty = fit.chosen.penalty
        self.ic = fit.chosen.figures[self.criterion]
        self.unclassified = self._sample.entities[~self._sample.classified]
        self.omitted_columns = list(self._sample.names.omitted)
        for message in self._warnings() if warns else ():
            warn(message, IdentificationWarning)

    @classmethod
    def _restored(cls, contents: Contents) -> Storable:
        (fit,) = contents["fits"]
        return results_of(fit, warns=False)

    def _warnings(self) -> list[str]:
        """What the fit warns about once it is complete; the summary repeats it."""
        return []

    @property
    def _loss(self) -> Loss:
        return self._record.plan.refit_loss

    # Groups

    @cached_property
    def nest_groups(self) -> pd.Series:
        """The group of each nest of ``classify_by``; without nests, the same as ``groups``."""
        return self._fit.unit_groups

    @property
    def n_better_elsewhere(self) -> int:
        """How many entities (or nests) another group's coefficients would fit better."""
        return self._views.n_better_elsewhere

    # Coefficients

    def _term_of(self, column: str) -> str:
        terms = self._spec.terms
        return term_of(column, (*terms.grouped, *terms.common))

    @cached_property
    def penalized_params(self) -> pd.DataFrame:
        """The classifier's centres, before the refit."""
        return self._by_group(self._views.user_slopes(self._estimate.penalized).ravel())

    @cached_statistic
    def _time_paths(self) -> Array | None:
        panel = self._sample.panel
        return (
            time_paths(panel, self._views.in_user_columns[1], self._views.finite)
            if panel.time_effects
            else None
        )

    @cached_property
    def time_effects(self) -> pd.DataFrame:
        """Period by group. With entity effects or an intercept, relative to the first period.

        An effect that the data do not determine, or that runs to infinity, is NaN with a warning.
        """
        if not self._sample.panel.time_effects:
            raise AttributeError("The model has no time effects.")
        paths = np.asarray(self._time_paths)
        frame = pd.DataFrame(paths.T, self._sample.periods, self._group_index)
        if (unknown := frame.isna().any(axis=1).to_numpy()).any():
            warn(
                "The data do not determine the time effects of "
                f"{_checks.listing(frame.index[unknown])}, "
                "which are NaN. No row links them to the first period, other terms such as trends "
                "or factors can stand in for them, or they run to infinity.",
                IdentificationWarning,
            )
        return frame

    @property
    def n_factors(self) -> int:
        """The number of common factors."""
        return self.model.n_factors

    @cached_property
    def factors(self) -> pd.DataFrame:
        """With ``n_factors``: period by factor, each with a mean square of one.

        With ``n_group_factors`` the columns are pairs of a group and a factor.
        """
        factors = self._estimate.grouped.factors
        if factors is None:
            raise AttributeError("The model has no factors. Pass n_factors=.")
        names = pd.Index([f"factor{number + 1}" for number in range(factors.shape[-1])])
        if factors.ndim == 3:
            names = pd.MultiIndex.from_product([self._group_index, names])
            factors = np.hstack(list(factors))
        return pd.DataFrame(factors, self._sample.periods, names)[factors.any(axis=1)]

    def curve(self, term: str | None = None, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        r"""Each group's function for a ``vary`` term, with confidence bands.

        With basis :math:`B`, the error at :math:`u` is :math:`\sqrt{B(u)' V B(u)}`. The uniform
        band takes its critical value from the simulated largest t-ratio over the fitted range.

        Parameters
        ----------
        term : str, optional
            The regressor, the whole term, or for ``vary(1, by=u)`` the variable ``u``. It may
            be left out if there is one curve.
        at : array_like, optional
            Where to evaluate; by default the periods, or 101 points over the fitted range.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            Columns ``group``, ``at``, ``estimate``, ``std_err``, ``lower``, ``upper``,
            ``uniform_lower`` and ``uniform_upper``.
        """
        found = find_curve(self._sample.names.curves, term)
        return curve_frame(self, self._record, found, at, _checks.probability("alpha", alpha))

    # Selection

    @cached_property
    def ic_table(self) -> pd.DataFrame:
        """A row per candidate. ``n_groups`` is the number asked for, empty ones included."""
        names = ["n_groups", "penalty", "icl", "paper", "converged", "n_empty"]
        rows = [[getattr(item, name) for name in names] for item in self._record.search.candidates]
        table = pd.DataFrame(rows, columns=names)
        table.insert(5, "selected", table.index == self._fit.position)
        return table

    @cached_property
    def path(self) -> pd.DataFrame:
        """After ``pagfl``: the penalised coefficients, indexed by penalty and entity."""
        frames = {
            point.penalty: self._views.by_unit(point.coefs)
            for point in self._record.search.candidates
            if point.coefs is not None
        }
        if not frames:
            raise AttributeError("Only pagfl has a path of coefficients, and not with groups=.")
        return pd.concat(frames, names=["penalty"])

    # Fitted values and predictions

    @cached_property
    def loadings(self) -> pd.DataFrame:
        """With ``n_factors``: entity by factor. With ``n_group_factors``, on its group's own."""
        names = self.factors.columns.get_level_values(-1).unique()
        return pd.DataFrame(
            self._views.entity_terms[:, -len(names) :], self._sample.entities, names
        )

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """Fitted outcomes, effects included, on the rows of the data; NaN in dropped rows."""
        return self._views.fittedvalues

    @cached_property
    def resid(self) -> pd.Series:
        """Outcome less fitted value, on the rows of the data; NaN in dropped rows."""
        return self._sample.aligned(self._views.residuals)

    @cached_statistic
    def ssr(self) -> float:
        """Sum of squared residuals, with any weights scaled to average one."""
        weights = self._sample.panel.weights
        return float(
            self._views.residuals @ (self._views.residuals * (1 if weights is None else weights))
        )

    @cached_statistic
    def df_resid(self) -> int:
        """Observations less coefficients and effects."""
        return self.nobs - sum(
            p.n_coefs + p.n_entity_terms + p.n_time_terms
            for p in self._loss.influence(self._estimate.grouped)
        )

    @property
    def scale(self) -> float:
        """The residual variance, ``ssr / df_resid``; for a robust family, the errors' scale."""
        if self._spec.family != "gaussian":
            return self._estimate.grouped.scale
        return self.ssr / self.df_resid if self.df_resid > 0 else np.nan

    @property
    def llf(self) -> float:
        r"""The Gaussian log-likelihood, :math:`-\frac n2 (\ln (2 \pi \mathrm{SSR} / n) + 1)`.

        Weights add half the sum of their logarithms.
        """
        if (
            self._spec.scale == "entity"
            or self._spec.family != "gaussian"
            or self._log_weights is None
            or self._record.plan.setup.method.features["whitened refit"]
        ):
            raise Unavailable(
                "There is no likelihood of the outcome with scale='entity', a robust family, "
                "noise=, or weights on a Dask frame."
            )
        return (
            float(self._log_weights - self.nobs * (np.log(2 * np.pi * self.ssr / self.nobs) + 1))
            / 2
        )

    @property
    def df_model(self) -> float:
        """The number of coefficients and effects. The entities' labels do not count."""
        return self.nobs - self.df_resid

    @property
    def aic(self) -> float:
        """Twice ``df_model`` less twice ``llf``. It cannot choose the number of groups."""
        return 2 * (self.df_model - self.llf)

    @cached_statistic
    def _log_weights(self) -> float | None:
        """Their sum; None where they have stayed with Dask's workers."""
        if (weights := self._sample.panel.weights) is None:
            return 0.0 if self._spec.weights is None else None
        return float(np.log(weights).sum())

    # Residuals

    _rsquared_name: str | None = "R-squared"

    def _unexplained_share(self) -> Array:
        return explained.unexplained_share(self._record, lambda: self._views.index)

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

    # Tests and membership

    def conf_set_membership(  # type: ignore[override]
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
        return conf_set_membership(self._fit, rule, method, entities)

    # Plots

    def plot_path(
        self,
        term: str | None = None,
        ax: Any = None,
        *,
        labels: BySeries = None,
        colors: BySeries = None,
        annotate: Any = False,
    ) -> "Figure":
        """After ``pagfl``: plot the entities' coefficients on ``term`` against the penalty."""
        term = self.path.columns[0] if term is None else term
        _checks.one_of("term", term, list(self.path))
        path = self.path[term]
        coefs = pd.DataFrame(
            path.to_numpy().reshape(-1, len(self.nest_groups)), path.index.unique(0)
        )
        canvas = Canvas(ax, labels, colors, self._titles, annotate)
        return drawing.path(coefs, self.nest_groups, self.penalty, term, canvas)

    def plot_curve(
        self,
        term: str | None = None,
        alpha: float = 0.05,
        band: str | None = "pointwise",
        ax: Any = None,
        *,
        labels: BySeries = None,
        colors: BySeries = None,
    ) -> "Figure":
        """Plot each group's function for a ``vary`` term.

        Parameters
        ----------
        term, alpha
            As in :meth:`curve`.
        band : {"pointwise", "uniform", None}, default "pointwise"
        ax : matplotlib.axes.Axes, optional
        labels, colors : sequence or dict, optional
            For each series in order, or for some by number or name.

        Returns
        -------
        matplotlib.figure.Figure
        """
        _checks.one_of("band", band, ("pointwise", "uniform", None))
        curve = find_curve(self._sample.names.curves, term)
        up = f"f({curve.by})" if curve.x == "1" else f"Coefficient of {curve.x}"
        canvas = Canvas(ax, labels, colors, self._titles)
        return drawing.curves(self.curve(term, alpha=alpha), band, curve.by, up, canvas)

    def plot_time_effects(
        self, ax: Any = None, *, labels: BySeries = None, colors: BySeries = None
    ) -> "Figure":
        """Plot ``time_effects`` over the periods, and return the figure."""
        effects = self.time_effects
        by_group = self._sample.panel.time_effects == "group"
        shown = effects if by_group else effects[1].to_frame("All groups")
        canvas = Canvas(ax, labels, colors, self._titles)
        return drawing.series(shown, by_group, "Time effect", canvas)

    def plot_factors(
        self, ax: Any = None, *, labels: BySeries = None, colors: BySeries = None
    ) -> "Figure":
        """Plot ``factors`` over the periods, and return the figure."""
        canvas = Canvas(ax, labels, colors)
        return drawing.series(self.factors, False, "Factor", canvas)

    # Tables

    # Only some kinds of results have these.
    _instrument_tests: Any = None
    _n_censored: Any = None
    _n_rows_used: Any = None

    def _contents(self, data: bool) -> Contents:
        fit = self._record
        if not data and fit.digest is None:
            digest = CachedStatistics(
                self.ssr,
                self.df_resid,
                self._log_weights,
                self.n_better_elsewhere,
                self._views.own_coefs,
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

    def _extra_notes(self) -> list[str]:
        return []

    @cached_property
    def noise(self) -> NoiseEstimates | None:
        """What ``noise=`` estimated; None without it."""
        model = self._record.plan.setup.method.noise
        return None if model is None or model.kind is None else NoiseEstimates(model, self._sample)

    def _facts(self) -> dict[str, Any]:
        spec = self._spec
        lengths = self._sample.panel.lengths
        periods = f"{lengths.min()}"
        if lengths.max() > lengths.min():
            periods += f" to {lengths.max()}"
        factors = f"{self.n_factors}, chosen" if spec.counts_factors else self.n_factors
        facts = {
            "Sample:": f"{self.nobs} observations, {len(lengths)} entities, {periods} periods each",
            "Effects:": effects_text(spec, self._sample.names),
            "Classified by:": spec.classify_by,
            "Weights:": spec.weights,
            "Factors:": factors if spec.n_factors else None,
            "Factors per group:": spec.n_group_factors or None,
            "Penalty:": None if np.isnan(self.penalty) else f"{self.penalty:.5g}",
            "Bias correction:": self._record.plan.options.bias_correction,
        }
        if self._rsquared_name:
            facts[f"{self._rsquared_name}:"] = f"{self.rsquared:.4f}, of what the effects leave"
        return facts | self._extra_facts()

    def _members(self) -> Table:
        return members_table(self.nest_groups, partial(name_list, most=_MAX_NAMES), self._titles)

    def _remarks(self, of_groups: bool = True) -> Iterable[str]:
        """``of_groups`` is False where these are one of several partitions."""
        if self._record.chosen.maximum is None:
            if self.n_groups > 1 and of_groups:
                what = "entities" if self._spec.classify_by is None else "nests"
                count = f"{self.n_better_elsewhere} of {self._sample.panel.n_active}"
                yield f"{count} {what} would fit another group better."
            draws = self._estimate.draws
            if self.n_groups > 1 and self._fit.classifies and not (draws and draws.reclassified):
                yield "The errors take the groups as known; cov_type='bootstrap' does not."
            if of_groups:
                yield from search_remarks(self._record)
        if self._spec.time is None:
            yield "No time variable was given: row order within an entity is taken as time order."

    def _notes(self) -> list[str]:
        return [
            self._legend(),
            f"Effects: {effects_text(self._spec, self._sample.names)}.",
            *self._extra_notes(),
            *noise_notes(self._record.plan.setup.method, self._sample),
            *sample_notes(self._record, self._dropped_notes()),
            *self._estimate.notes,
            *self._warnings(),
            *key_notes(self._fit),
        ]

    def _columns(self) -> list[Column]:
        names = self._sample.names
        panel = self._sample.panel
        n_rows = np.bincount(self._fit.assignment.labels + 1, np.diff(panel.unit_starts))
        footer = self._extra_rows()
        if self._rsquared_name:
            footer.insert(0, [self._rsquared_name, *(Number(r, 3) for r in self.group_rsquared)])
        shared = names.plain(self._record.plan.setup.sample.names.common)
        common = {term: self._cell(term) for term in shared}
        columns = []
        for k in self._group_index:
            entries = {term: self._cell(f"g{k}:{term}") for term in names.plain(names.grouped)}
            entries |= curve_entries(self, self._record, k)
            facts = self._group_facts(k) | {"Observations": Number(n_rows[k], 0)}
            facts |= {str(row[0]): row[k] for row in footer}
            columns.append(Column(self._titles[k], entries | common, facts))
        return columns
