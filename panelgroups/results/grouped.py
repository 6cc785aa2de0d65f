"""Results of a grouped fit."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.inference.bootstrap import Draws
from panelgroups.losses.base import Loss
from panelgroups.options import FitOptions
from panelgroups.panel.sample import Sample
from panelgroups.results import prediction
from panelgroups.results.base import LabelledResults
from panelgroups.results.curves import curve_frame, find_curve
from panelgroups.results.estimate import Estimate, parameter_names
from panelgroups.results.group_models import panel_model
from panelgroups.results.membership import MembershipSet, read_rule, tested_units
from panelgroups.results.summary import summarise
from panelgroups.results.table import Report, Row
from panelgroups.selection import Search


class GroupedResults(LabelledResults):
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
    cov_type : str
    """

    def __init__(
        self,
        model: Any,
        sample: Sample,
        classifier: Any,
        options: FitOptions,
        search: Search,
        position: int,
        estimate: Estimate,
    ) -> None:
        self._sample, self._classifier, self._options = sample, classifier, options
        self._search, self._position, self._estimate = search, position, estimate
        self.n_groups = estimate.pooled.n_groups
        names = parameter_names(sample.names, self.n_groups)
        super().__init__(model, pd.Series(estimate.params, names, dtype=float), estimate.cov)
        chosen = search.candidates[position]
        self.criterion, self.penalty = search.criterion, chosen.penalty
        self.ic = getattr(chosen, search.criterion)
        self.nobs, self.converged = sample.panel.n_rows, estimate.converged
        self.dropped, self.cov_type = sample.dropped.copy(), options.cov_type

    @cached_property
    def _search_loss(self) -> Loss:
        return self.model._search_loss(self._sample, self._options)

    @cached_property
    def _loss(self) -> Loss:
        return self.model._estimator(self._options)(self._search_loss)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.endswith("_loss")}

    # Groups

    @cached_property
    def groups(self) -> pd.Series:
        """The group of each entity."""
        labels = self._estimate.pooled.labels[self._sample.panel.unit] + 1
        groups = pd.Series(labels, self._sample.entities, name="group", dtype=np.int64)
        return groups if self.model._spec.classify_by is None else groups.sort_index()

    @cached_property
    def nest_groups(self) -> pd.Series:
        """The group of each nest of ``classify_by``; without nests, the same as ``groups``."""
        return pd.Series(self._estimate.pooled.labels + 1, self._sample.units, name="group")

    @cached_property
    def group_sizes(self) -> pd.Series:
        """Entities per group."""
        return pd.Series(np.bincount(self.groups)[1:], self._group_index, name="size")

    @cached_property
    def n_better_elsewhere(self) -> int:
        """How many entities (or nests) another group's coefficients would fit better."""
        pooled = self._estimate.pooled
        return int((self._loss.better_labels(pooled) != pooled.labels).sum())

    @property
    def _group_index(self) -> pd.Index:
        return pd.RangeIndex(1, self.n_groups + 1, name="group")

    # Coefficients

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
        return self._by_group(
            self._estimate.penalized[:, : len(self._sample.names.grouped)].ravel()
        )

    @cached_property
    def entity_params(self) -> pd.DataFrame:
        """Each entity's (or nest's) own estimate; NaN where its data do not determine it."""
        estimates = self._loss.own_estimates(self._estimate.pooled)
        return pd.DataFrame(estimates, self._sample.units, list(self._sample.names.grouped))

    @cached_property
    def time_effects(self) -> pd.DataFrame:
        """Period by group. With entity effects, relative to the first period observed."""
        panel, pooled = self._sample.panel, self._estimate.pooled
        if not panel.time_effects:
            raise AttributeError("The model has no time effects.")
        count = len(panel.periods)
        if panel.time_effects == "group":
            paths, group = pooled.centers[:, panel.x.shape[1] :], panel.per_row(pooled.labels)
            seen = np.bincount(group * count + panel.period, minlength=paths.size) > 0
            paths = np.where(seen.reshape(paths.shape), paths, np.nan)
        else:
            seen = np.bincount(panel.period, minlength=count) > 0
            paths = np.tile(np.where(seen, pooled.effects[:count], np.nan), (self.n_groups, 1))
        frame = pd.DataFrame(paths.T, self._sample.periods, self._group_index)
        return frame - frame.bfill().iloc[0] if panel.entity_effects else frame

    @property
    def n_factors(self) -> int:
        """The number of common factors."""
        return self.model.n_factors

    @cached_property
    def factors(self) -> pd.DataFrame:
        """With ``n_factors``: period by factor, each with a mean square of one."""
        factors = self._estimate.pooled.factors
        if factors is None:
            raise AttributeError("The model has no factors. Pass n_factors=.")
        names = [f"factor{number + 1}" for number in range(factors.shape[1])]
        return pd.DataFrame(factors, self._sample.periods, names)[factors.any(axis=1)]

    @cached_property
    def loadings(self) -> pd.DataFrame:
        """With ``n_factors``: entity by factor."""
        names = self.factors.columns
        return pd.DataFrame(self._entity_terms[:, -len(names) :], self._sample.entities, names)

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
        return curve_frame(self, found, at, _checks.probability("alpha", alpha))

    # Fit

    @cached_property
    def _index(self) -> Array:
        return self._loss.index(self._estimate.pooled)

    @cached_property
    def _entity_terms(self) -> Array:
        return prediction.entity_terms(self._sample, self._estimate.pooled, self._index)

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

    @cached_property
    def ssr(self) -> float:
        """Sum of squared residuals, with any weights scaled to average one."""
        weights = self._sample.panel.weights
        return float(self._residuals @ (self._residuals * (1 if weights is None else weights)))

    @cached_property
    def df_resid(self) -> int:
        """Observations less coefficients and effects."""
        return self.nobs - self._loss.n_fitted(self._estimate.pooled)

    def predict(self, data: Any = None, which: str = "mean") -> pd.Series:
        """Outcomes for entities of the fit.

        Parameters
        ----------
        data : DataFrame, optional
            Rows to predict, with the earlier rows that any lags need. By default, the fitted
            values.
        which : {"mean", "linear"}, default "mean"
            The outcome's mean, or the linear predictor. They differ for likelihood families.

        Returns
        -------
        Series
            Aligned with ``data``; NaN in incomplete rows and for dropped entities.
        """
        _checks.one_of("which", which, ("mean", "linear"))
        rows, index = (self._sample, self._index) if data is None else self._linear_index(data)
        return rows.aligned(rows.as_outcome(self._response(index) if which == "mean" else index))

    def _linear_index(self, data: Any) -> tuple[Sample, Array]:
        new = self.model._source.read_new(data, predicting=True)
        return prediction.linear_index(self._sample, self._estimate.pooled, self._entity_terms, new)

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
        new = self.model._transform(self.model._source.read_new(data, predicting=False))
        return prediction.best_groups(self._loss, self._estimate.pooled, new)

    def group_model(self, k: int) -> Any:
        """The unfitted linearmodels or statsmodels model of group ``k``, for diagnostics.

        Terms and effects that the group shares with others are held at their estimates.
        """
        if _checks.integer("k", k, 1) > self.n_groups:
            raise ValueError(f"There is no group {k}; they are numbered 1 to {self.n_groups}.")
        return self._group_model(k - 1)

    def _group_model(self, group: int) -> Any:
        return panel_model(self._sample, self._estimate.pooled, group)

    # Selection

    @cached_property
    def ic_table(self) -> pd.DataFrame:
        """A row per candidate. ``n_groups`` is the number asked for, empty ones included."""
        names = ["n_groups", "penalty", "icl", "paper", "converged", "n_empty"]
        rows = [[getattr(item, name) for name in names] for item in self._search.candidates]
        table = pd.DataFrame(rows, columns=names)
        table.insert(5, "selected", table.index == self._position)
        return table

    @cached_property
    def path(self) -> pd.DataFrame:
        """After ``pagfl``: the penalised coefficients, indexed by penalty and entity."""
        terms, points = list(self._sample.names.grouped), self._search.candidates
        frames = {
            point.penalty: pd.DataFrame(point.coefs[:, : len(terms)], self._sample.units, terms)
            for point in points
            if point.coefs is not None
        }
        if not frames:
            raise AttributeError("Only pagfl has a path of coefficients, and not with groups=.")
        return pd.concat(frames, names=["penalty"])

    def select(self, n_groups: int | None = None, penalty: float | None = None) -> Any:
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
        return self.model._finish(
            self._sample, self._search_loss, self._classifier, self._options, self._search, position
        )

    # Inference

    @property
    def _draws(self) -> Draws:
        if self._estimate.draws is None:
            raise AttributeError("There are no draws. Fit with cov_type='bootstrap'.")
        return self._estimate.draws

    @property
    def bootstrap_params(self) -> pd.DataFrame:
        """The estimates of each successful bootstrap draw."""
        return pd.DataFrame(self._draws.params, columns=self.params.index)

    @property
    def bootstrap_shares(self) -> pd.DataFrame:
        """Entity by group: the share of the draws holding the entity that put it there."""
        counts = pd.DataFrame(self._draws.counts, self._sample.units, self._group_index)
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
        limits = np.quantile(self._draws.params, [half, 1 - half], axis=0, method="weibull")
        return pd.DataFrame(limits.T, self.params.index).mask(self.params.isna(), axis=0)

    def test_equal_groups(self, terms: str | Sequence[str] | None = None) -> Any:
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
        pooled, units = self._estimate.pooled, tested_units(entities, self._sample)
        evidence = self._loss.evidence(pooled)
        if two_step and self.n_better_elsewhere:
            raise ValueError(
                "The two-step procedure needs every entity in its best group, but "
                f"{self.n_better_elsewhere} would fit another better. Fit with refine=True and "
                "no bias correction, or use k-means."
            )
        tests = rule.apply(evidence, self._sample.panel, pooled.labels, units)
        return MembershipSet(tests, rule, self._sample, units, pooled.labels)

    # Output

    def _extra_facts(self) -> dict[str, Any]:
        return {}

    def _extra_rows(self) -> list[Row]:
        return []

    def _alerts(self) -> list[str]:
        """What the fit warns about once it is complete; the summary repeats it."""
        return []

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
        return summarise(self, title, stars, digits)
