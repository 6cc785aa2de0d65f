"""Results of a grouped fit."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import Model
from statsmodels.stats.contrast import ContrastResults

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.request import Request
from panelgroups.data.formula.scope import callers_names
from panelgroups.data.formula.terms import term_of
from panelgroups.data.long_run import LongRun
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.estimators.forecasting.beliefs import Beliefs, Membership, covariance_root
from panelgroups.estimators.forecasting.fits import beliefs_of, forecast_table, refuse_built_lags
from panelgroups.estimators.forecasting.rows import Future
from panelgroups.estimators.forecasting.shocks import Rule
from panelgroups.estimators.regression import explained, prediction, specification
from panelgroups.estimators.regression.choose import refit
from panelgroups.estimators.regression.determinacy import (
    TOLERANCE,
    NullDirection,
    find_null_direction,
    unknown_slopes,
)
from panelgroups.estimators.regression.fit import CachedStatistics, Fit, in_user_columns
from panelgroups.estimators.regression.group_models import GroupModel, panel_model
from panelgroups.estimators.regression.membership import membership_set
from panelgroups.estimators.regression.time_effects import time_paths
from panelgroups.estimators.rivals.diagnostics import Diagnostics
from panelgroups.exceptions import (
    BiasWarning,
    DataRemoved,
    IdentificationWarning,
    Unavailable,
    Unsupported,
    muted,
    warn,
)
from panelgroups.inference.bootstrap import Draws
from panelgroups.inference.outcomes import ResidualTest
from panelgroups.losses.base import Loss
from panelgroups.losses.fits import better_labels, own_estimates
from panelgroups.losses.values import GroupFit
from panelgroups.report import drawing
from panelgroups.report.columns import Column
from panelgroups.report.table import Number, Report, Row, Table
from panelgroups.results.base import Contents, cached_statistic
from panelgroups.results.curves import curve_frame, find_curve
from panelgroups.results.derived import Combinable, DerivedResults
from panelgroups.results.noise import NoiseEstimates
from panelgroups.tools.challenge import Challenge, challenge_of, trial_of
from panelgroups.tools.diagnosis import Diagnosis
from panelgroups.tools.forecasts import Forecaster
from panelgroups.tools.membership import MembershipSet, read_rule
from panelgroups.tools.summary import (
    SummaryData,
    criterion_report,
    group_columns,
    membership_report,
    summarise,
    table_notes,
)
from panelgroups.tools.traits import explained_groups, log_densities_of, read_traits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AnyResults = TypeVar("AnyResults", bound="GroupedResults")

_CRITERIA = {"icl": "ICL", "paper": "Paper's criterion"}


class GroupedResults(Combinable, Forecaster):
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

    def __init__(self, model: Model, fit: Fit, warns: bool = True) -> None:
        """``warns`` is False for results that have given their warnings before."""
        self._fit = fit
        self._sample = fit.sample
        self._spec = fit.spec
        self._search = fit.search
        self._estimate = fit.estimate
        self._cached = fit.digest
        sample = fit.sample
        estimate = fit.estimate
        layout = fit.parameters
        self.n_groups = layout.n_groups
        self._n_grouped = layout.n_grouped
        to_user = (
            None
            if sample.basis is None
            else sample.basis.parameter_map(layout.n_groups, layout.n_common)
        )
        super().__init__(
            model, layout.names(sample.names), estimate.params, estimate.cov, to_user, estimate.df
        )
        self.k_constant = int(sample.panel.intercept)
        self.criterion = fit.search.criterion
        self.penalty = fit.chosen.penalty
        self.ic = getattr(fit.chosen, self.criterion)
        self.nobs = sample.panel.n_rows
        self.converged = estimate.converged
        self.dropped = sample.dropped.copy()
        self.cov_type = fit.plan.options.covariance.name
        self.unclassified = sample.entities[~sample.classified]
        self.omitted_columns = list(sample.names.omitted)
        for message in self._warnings() if warns else ():
            warn(message, IdentificationWarning)

    def _warnings(self) -> list[str]:
        """What the fit warns about once it is complete; the summary repeats it."""
        return []

    @property
    def _loss(self) -> Loss:
        return self._fit.plan.refit_loss

    @property
    def _source(self) -> Source:
        return self._fit.plan.setup.reader.source

    # Groups

    @cached_property
    def groups(self) -> pd.Series:
        """The group of each entity."""
        labels = self._estimate.grouped.labels[self._sample.panel.unit] + 1
        groups = pd.Series(labels, self._sample.entities, name="group", dtype=np.int64)
        groups = groups[self._sample.classified]
        return groups if self._spec.classify_by is None else groups.sort_index()

    @cached_property
    def nest_groups(self) -> pd.Series:
        """The group of each nest of ``classify_by``; without nests, the same as ``groups``."""
        return pd.Series(self._estimate.grouped.labels + 1, self._sample.units, name="group")[
            self._sample.panel.active
        ]

    @cached_property
    def group_sizes(self) -> pd.Series:
        """Entities per group."""
        return pd.Series(np.bincount(self.groups)[1:], self._group_index, name="size")

    @cached_statistic
    def n_better_elsewhere(self) -> int:
        """How many entities (or nests) another group's coefficients would fit better."""
        grouped = self._estimate.grouped
        return int((better_labels(self._loss, grouped) != grouped.labels).sum())

    @property
    def _group_index(self) -> pd.Index:
        return pd.RangeIndex(1, self.n_groups + 1, name="group")

    # Coefficients

    def _user_slopes(self, coefs: Array) -> Array:
        slopes = coefs[:, : len(self._sample.names.grouped)]
        basis = self._sample.basis
        return slopes if basis is None else basis.to_user(slopes, self._estimate.grouped.common)[0]

    def _by_unit(self, coefs: Array) -> pd.DataFrame:
        sample = self._sample
        frame = pd.DataFrame(self._user_slopes(coefs), sample.units, list(sample.names.grouped))
        return frame[sample.panel.active]

    @cached_property
    def _in_user_columns(self) -> tuple[Sample, GroupFit]:
        if self._cached is not None:
            raise DataRemoved()
        sample = self._sample
        grouped = self._estimate.grouped
        return replace(sample, panel=sample.user_panel, basis=None), in_user_columns(
            sample, grouped
        )

    @cached_property
    def _finite(self) -> Array | None:
        """Marks the rows whose predictor is finite; None if all are."""
        return None

    def _term_of(self, column: str) -> str:
        terms = self._spec.terms
        return term_of(column, (*terms.grouped, *terms.common))

    def _by_group(self, values: Any) -> pd.DataFrame:
        terms = list(self._sample.names.grouped)
        grid = np.asarray(values)[: self.n_groups * len(terms)].reshape(self.n_groups, len(terms))
        return pd.DataFrame(grid, self._group_index, terms)

    @cached_property
    def group_params(self) -> pd.DataFrame:
        """Group-specific coefficients: a row per group, a column per term."""
        return self._by_group(self.params)

    @cached_property
    def group_bse(self) -> pd.DataFrame:
        """Standard errors of ``group_params``."""
        return self._by_group(self.bse)

    @cached_property
    def penalized_params(self) -> pd.DataFrame:
        """The classifier's centres, before the refit."""
        return self._by_group(self._user_slopes(self._estimate.penalized).ravel())

    @cached_property
    def entity_params(self) -> pd.DataFrame:
        """Each entity's (or nest's) own estimate; NaN where its data do not determine it."""
        return self._by_unit(self._own_slopes)

    @cached_statistic
    def _own_slopes(self) -> Array:
        return own_estimates(self._loss, self._estimate.grouped)

    @cached_statistic
    def _time_paths(self) -> Array | None:
        panel = self._sample.panel
        return (
            time_paths(panel, self._in_user_columns[1], self._finite)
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
        return curve_frame(self, self._fit, found, at, _checks.probability("alpha", alpha))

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
        self._fit.plan.setup.refuse("long_run")
        given = [] if lagged is None else _checks.as_list("lagged", lagged)
        equation = LongRun.of(self._sample.names, given, self._fit.plan.setup.some_rows())
        return self._long_run(equation, [f"g{k}:" for k in self._group_index])

    # Selection

    @cached_property
    def ic_table(self) -> pd.DataFrame:
        """A row per candidate. ``n_groups`` is the number asked for, empty ones included."""
        names = ["n_groups", "penalty", "icl", "paper", "converged", "n_empty"]
        rows = [[getattr(item, name) for name in names] for item in self._search.candidates]
        table = pd.DataFrame(rows, columns=names)
        table.insert(5, "selected", table.index == self._fit.position)
        return table

    @cached_property
    def path(self) -> pd.DataFrame:
        """After ``pagfl``: the penalised coefficients, indexed by penalty and entity."""
        frames = {
            point.penalty: self._by_unit(point.coefs)
            for point in self._search.candidates
            if point.coefs is not None
        }
        if not frames:
            raise AttributeError("Only pagfl has a path of coefficients, and not with groups=.")
        return pd.concat(frames, names=["penalty"])

    def select(
        self: AnyResults, n_groups: int | None = None, penalty: float | None = None
    ) -> AnyResults:
        """The results for another candidate of ``ic_table``, without searching again.

        Parameters
        ----------
        n_groups : int, optional
        penalty : float, optional
            Where several candidates match, the criterion chooses among them.

        Returns
        -------
        GroupedResults
        """
        table = self.ic_table
        match = np.ones(len(table), bool)
        if n_groups is not None:
            match &= table["n_groups"].to_numpy() == n_groups
        if penalty is not None:
            match &= np.isclose(table["penalty"], penalty, rtol=1e-6, atol=0)
        if not match.any():
            raise ValueError(
                f"No candidate has n_groups={n_groups} and penalty={penalty}. ic_table has "
                f"n_groups {sorted(set(table['n_groups']))}; fit again to try others."
            )
        position = self._search.best(among=np.flatnonzero(match).tolist())
        return type(self)(self.model, refit(self._fit.plan, self._search, position))

    def refit(self, data: Any = None, **changes: Any) -> "GroupedResults":
        """The same request on other rows, or with other options.

        Nothing that this fit learnt carries over: not its groups, their number, the noise model,
        the count of factors or lags, nor a spline's knots. ``subset`` is not applied to new data.

        Parameters
        ----------
        data : DataFrame, optional
            By default the rows of this fit.
        **changes
            Any arguments of the model's ``from_formula`` or ``fit``. Changing one drops those that
            depended on it, as ``cov_kwds`` does on ``cov_type``.

        Returns
        -------
        GroupedResults
        """
        request = Request.of(self._fit).changed(data, changes, callers_names(0))
        return cast(GroupedResults, request.results())

    # Fitted values and predictions

    @cached_property
    def loadings(self) -> pd.DataFrame:
        """With ``n_factors``: entity by factor. With ``n_group_factors``, on its group's own."""
        names = self.factors.columns.get_level_values(-1).unique()
        return pd.DataFrame(self._entity_terms[:, -len(names) :], self._sample.entities, names)

    @cached_property
    def _index(self) -> Array:
        return self._loss.index(self._estimate.grouped)

    @cached_property
    def _entity_terms(self) -> Array:
        return prediction.entity_terms(self._sample, self._estimate.grouped, self._index)

    @cached_property
    def _residuals(self) -> Array:
        return self._sample.in_outcome_units(self._sample.panel.y - self._response(self._index))

    def _response(self, index: Array) -> Array:
        return index

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """Fitted outcomes, effects included, on the rows of the data; NaN in dropped rows."""
        return self._sample.aligned(self._sample.as_outcome(self._response(self._index)))

    @cached_property
    def resid(self) -> pd.Series:
        """Outcome less fitted value, on the rows of the data; NaN in dropped rows."""
        return self._sample.aligned(self._residuals)

    @cached_statistic
    def ssr(self) -> float:
        """Sum of squared residuals, with any weights scaled to average one."""
        weights = self._sample.panel.weights
        return float(self._residuals @ (self._residuals * (1 if weights is None else weights)))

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
            or self._fit.plan.setup.method.features["whitened refit"]
        ):
            raise Unavailable(
                "There is no likelihood of the outcome with scale='entity', a robust family, "
                "noise=, or weights on a Dask frame."
            )
        return (
            float(self._log_weights - self.nobs * (np.log(2 * np.pi * self.ssr / self.nobs) + 1))
            / 2
        )

    @cached_statistic
    def _log_weights(self) -> float | None:
        """Their sum; None where they have stayed with Dask's workers."""
        if (weights := self._sample.panel.weights) is None:
            return 0.0 if self._spec.weights is None else None
        return float(np.log(weights).sum())

    def predict(self, data: Any = None, which: str = "mean", *, exog: Any = None) -> pd.Series:
        """Outcomes for entities of the fit.

        Parameters
        ----------
        data : DataFrame, optional
            Rows to predict, with the earlier rows that any lags need. By default, the fitted
            values.
        which : {"mean", "linear"}, default "mean"
            The outcome's mean, or the linear predictor. They differ for likelihood families.
        exog : DataFrame, optional
            statsmodels' name for ``data``.

        Returns
        -------
        Series
            Aligned with ``data``; NaN in incomplete rows and for dropped entities. It is NaN
            with a warning where the fitted rows do not determine it.
        """
        data = _checks.new_rows(data, exog)
        _checks.one_of("which", which, ("mean", "linear"))
        if data is None and which == "mean":
            return self.fittedvalues.copy()
        grouped = self._estimate.grouped
        new = self._sample if data is None else self._source.read_new(data, predicting=True)
        if data is None:
            rows = prediction.NewRows(
                new, new.panel, np.arange(new.panel.n_entities), new.panel.unit
            )
            return rows.predictions(
                self._index, np.zeros(self.nobs, bool) if self._finite is None else ~self._finite
            )
        rows = prediction.NewRows.of(self._sample, grouped, new)
        index = rows.index(grouped, self._entity_terms)
        undetermined = rows.undetermined(self._null_direction)
        if self._finite is not None:  # an infinite predictor still has a mean, which is its limit
            infinite = rows.undetermined(
                find_null_direction(self._sample.panel, grouped, self._finite)
            )
            at_limit = np.abs(self._response(index + 1) - self._response(index)) < TOLERANCE
            undetermined |= infinite & ~at_limit if which == "mean" else infinite
        return rows.predictions(self._response(index) if which == "mean" else index, undetermined)

    @cached_property
    def _null_direction(self) -> NullDirection | None:
        panel = self._sample.panel
        grouped = self._estimate.grouped
        null_direction = find_null_direction(panel, grouped)
        if panel.unclassifiable is None:
            return null_direction
        return null_direction.freed(
            panel.with_factors(grouped.factors, grouped.labels),
            unknown_slopes(panel, grouped.labels),
        )

    def _forecast_source(self) -> Source:
        self._fit.plan.setup.refuse("forecast")
        if self._cached is not None:
            raise DataRemoved()
        return self._source

    def _beliefs(self) -> Beliefs:
        sample, grouped = self._in_user_columns
        labels = pd.DataFrame(np.eye(self.n_groups)[self.groups - 1], self.groups.index)
        shares = self.group_sizes.to_numpy() / len(self.groups)
        membership = Membership(shares=shares, known=labels, is_doubtful=self._fit.plan.classifies)
        root = covariance_root(np.nan_to_num(self._inner[1]))
        if self._to_user is not None:
            root = self._to_user[0] @ root
        beliefs = beliefs_of(sample, self._spec, grouped, root, membership)
        return replace(beliefs, partials=self._loss.panel.persistence)

    def _forecasts(self, future: Future, alpha: float, rule: Rule) -> pd.DataFrame:
        refuse_built_lags(self._in_user_columns[0], future)
        return forecast_table(self._beliefs(), future, self._estimate.grouped.scale, alpha, rule)

    def _fitted_on(self, frame: pd.DataFrame) -> Forecaster:
        return self.refit(frame)

    def _pooled(self) -> "GroupedResults":
        return self._same_model(groups=None, n_groups=1)

    def _same_model(self, **changes: Any) -> "GroupedResults":
        """As ``refit`` with options of ``fit``, without reading the data again."""
        request = Request.of(self._fit).changed(None, changes, {})
        return self.model.fit(**request.fit_arguments)

    def _baselines(self) -> tuple[Forecaster, Forecaster | None]:
        pooled = self._pooled()
        try:
            with muted(BiasWarning):  # the user did not ask for it, and its errors show the bias
                return pooled, self.model.mean_group()
        except Unsupported:
            return pooled, None

    def classify(self, data: Any) -> pd.Series:
        """Place new entities in the group whose coefficients fit them best.

        Parameters
        ----------
        data : DataFrame
            The new entities' rows, outcome included.

        Returns
        -------
        Series
            Group by entity; missing for one whose rows cannot tell the groups apart.
        """
        new = self._fit.plan.setup.method.transform(self._source.read_new(data, predicting=False))
        prediction.refuse_new_periods(self._estimate.grouped, new)
        return prediction.best_groups(self._new_losses(new.in_basis(self._sample.basis)), new)

    def _new_losses(self, new: Sample) -> Array:
        noise = self._fit.plan.setup.method.noise
        return prediction.new_losses(self._loss, self._estimate.grouped, new.panel, noise)

    def group_model(self, k: int) -> GroupModel:
        """The unfitted linearmodels or statsmodels model of group ``k``, for diagnostics.

        Terms and effects that the group shares with others are held at their estimates.
        """
        if _checks.integer("k", k, 1) > self.n_groups:
            raise ValueError(f"There is no group {k}; they are numbered 1 to {self.n_groups}.")
        self._fit.plan.setup.refuse("group_model")
        return self._group_model(k - 1)

    def _group_model(self, group: int) -> GroupModel:
        return panel_model(*self._in_user_columns, group)

    # Residuals

    _rsquared_name: str | None = "R-squared"

    def _unexplained_share(self) -> Array:
        return explained.unexplained_share(self._fit, lambda: self._index)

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

    def _cross_dependence(self) -> ResidualTest:
        self._fit.plan.setup.refuse("dependence")
        return specification.cross_dependence_test(self._fit, self._residuals)

    def test_cross_dependence(self) -> ResidualTest:
        r"""Pesaran's (2021) test that the errors of different entities are uncorrelated.

        Over the :math:`m` pairs of entities, with :math:`T_{ij}` shared periods and a correlation
        of residuals :math:`\rho_{ij}`,
        :math:`CD = m^{-1/2} \sum_{i<j} \sqrt{T_{ij}} \rho_{ij}` is standard normal.

        Over 5,000 entities with over 100 patterns of gaps have too many pairs. There each entity's
        residuals :math:`z` are standardised once, and the statistic, named "pooled by period", is
        :math:`\sum_{i<j} \sum_t z_{it} z_{jt} / (\sum_{i<j} T_{ij})^{1/2}`. It is standard normal
        too, and the same in a balanced panel.

        Returns
        -------
        ResidualTest

        Warns
        -----
        BiasWarning
            After time effects, ``cce`` or factors, which bias it (Juodis and Reese, 2022).
        """
        test = self._cross_dependence()
        if specification.removes_common_shocks(self._fit):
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
        return specification.serial_correlation_test(self._fit, lambda: self._index, order)

    # Tests and membership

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
        return specification.homogeneity_by_group(self._fit)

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
            return specification.held_out_test(
                self._fit, [names.index(term) for term in chosen], gap
            )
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

    # Plots

    def _plotted_terms(self, terms: str | Sequence[str] | None, most: int) -> list[str]:
        known = list(self._sample.names.grouped)
        if not known:
            raise ValueError("The model has no group-specific slopes. See plot_time_effects.")
        chosen = known[:most] if terms is None else _checks.as_list("terms", terms)
        if len(chosen) > most:
            raise ValueError(f"This plot shows at most {most} term(s), not {len(chosen)}.")
        for term in chosen:
            _checks.one_of("term", term, known)
        return chosen

    def plot_criterion(self, ax: Any = None) -> "Figure":
        """Plot both criteria against the number of groups, and return the figure."""
        return drawing.criterion(self.ic_table, {self.criterion: "", **_CRITERIA}, ax)

    def plot_entities(self, terms: str | Sequence[str] | None = None, ax: Any = None) -> "Figure":
        """Plot each entity's own estimate, with those of the groups.

        Parameters
        ----------
        terms : str or sequence of str, optional
            One or two terms; by default the first two.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        chosen = self._plotted_terms(terms, 2)
        return drawing.entities(
            self.entity_params[chosen], self.nest_groups, self.group_params[chosen], ax
        )

    def plot_path(self, term: str | None = None, ax: Any = None) -> "Figure":
        """After ``pagfl``: plot the entities' coefficients on ``term`` against the penalty."""
        (term,) = self._plotted_terms(term, 1)
        path = self.path[term]
        coefs = pd.DataFrame(
            path.to_numpy().reshape(-1, len(self.nest_groups)), path.index.unique(0)
        )
        return drawing.path(coefs, self.nest_groups, self.penalty, term, ax)

    def plot_curve(
        self,
        term: str | None = None,
        alpha: float = 0.05,
        band: str | None = "pointwise",
        ax: Any = None,
    ) -> "Figure":
        """Plot each group's function for a ``vary`` term.

        Parameters
        ----------
        term, alpha
            As in :meth:`curve`.
        band : {"pointwise", "uniform", None}, default "pointwise"
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        _checks.one_of("band", band, ("pointwise", "uniform", None))
        curve = find_curve(self._sample.names.curves, term)
        up = f"f({curve.by})" if curve.x == "1" else f"Coefficient of {curve.x}"
        return drawing.curves(self.curve(term, alpha=alpha), band, curve.by, up, ax)

    def plot_time_effects(self, ax: Any = None) -> "Figure":
        """Plot ``time_effects`` over the periods, and return the figure."""
        effects = self.time_effects
        by_group = self._sample.panel.time_effects == "group"
        shown = effects if by_group else effects[1].to_frame("All groups")
        return drawing.series(shown, by_group, "Time effect", ax)

    def plot_factors(self, ax: Any = None) -> "Figure":
        """Plot ``factors`` over the periods, and return the figure."""
        return drawing.series(self.factors, False, "Factor", ax)

    # Tables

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

    def explain(self, traits: str, data: Any = None) -> DerivedResults:
        r"""A multinomial logit of the groups on entities' traits, with group 1 as its base.

        Regressing estimated labels on a trait shrinks its coefficient towards zero. This maximises
        :math:`\sum_i \ln \sum_g \pi_g(z_i) f_{ig}` instead, with each entity's density
        :math:`f_{ig}` in each group held, so the groups stay as they are (Vermunt, 2010; Bakk and
        Kuha, 2018).

        Parameters
        ----------
        traits : str
            Terms that are constant within an entity, such as ``"z1 + z2"``.
        data : DataFrame, optional
            Where to find them, with the entity's column; by default the fitted frame.

        Returns
        -------
        DerivedResults
        """
        if data is None and self._fit.plan.setup.reader.is_distributed:
            raise ValueError("After a Dask fit, pass the traits as a pandas frame in data=.")
        frame = self._source.frame if data is None else data
        values = read_traits(traits, frame, self._spec.entity, callers_names(0))
        sample = self._sample
        active = sample.panel.active
        first = sample.entities[np.searchsorted(sample.panel.unit, np.flatnonzero(active))]
        densities = log_densities_of(self._fit)
        groups = self.nest_groups.set_axis(first)
        return DerivedResults(
            explained_groups(groups, None if densities is None else densities[active], values)
        )

    def challenge(self, rivals: str | Sequence[str] | None = None) -> Challenge:
        """Test whether the groups are only a model that is wrong in the same way for everyone.

        Each rival is tested on the entities' own regressions, or for a likelihood at the fitted
        groups. The one that explains most is allowed for, and the tests are repeated until none is
        significant at 1%. The same estimator then searches for groups again.

        Parameters
        ----------
        rivals : str or sequence of str, optional
            Some of "shocks", "trends", "curvature", "break" and "dynamics"; by default all.

        Returns
        -------
        Challenge
        """
        return challenge_of(self, self._fit, trial_of(self._fit, rivals))

    def diagnose(self) -> Diagnosis:
        """One table of the questions that a referee will ask, with answers and what to try next.

        It tests whether slopes differ, fits the mixture to tell groups from a continuum, runs
        :meth:`challenge`, tests
        each group and then the groups on held-out periods, runs the other classifiers with their
        defaults, and looks for persistent, unequal and correlated errors. A question that does
        not apply to the model says so.

        Returns
        -------
        Diagnosis
        """
        self._fit.plan.setup.refuse("diagnose")
        return Diagnostics(
            self, self._fit, self._cross_dependence, specification.removes_common_shocks(self._fit)
        ).diagnosis()

    def _columns(self) -> list[Column]:
        return group_columns(self._summary_data)


def summary_data(results: GroupedResults) -> SummaryData:
    """For results that are made of several fits, or derived from one."""
    return results._summary_data


def stored_fits(parts: Iterable[GroupedResults], data: bool) -> list[Fit]:
    return [fit for part in parts for fit in part._contents(data)["fits"]]
