"""Results of a fit to a Dask frame."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.distributed.least_squares import MomentLeastSquares, unlabelled
from panelgroups.estimators.distributed.source import DaskSource
from panelgroups.estimators.regression import explained
from panelgroups.estimators.regression.determinacy import NullDirection
from panelgroups.estimators.regression.time_effects import paths_among
from panelgroups.inference.covariance.from_moments import MomentScores
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import apply, invert
from panelgroups.results.base import Contents, cached_statistic
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.mixture import MixtureResults

if TYPE_CHECKING:
    import dask.dataframe as dd


class DaskResults(GroupedResults):
    """Results of a fit to a Dask frame.

    ``resid`` and ``fittedvalues`` are lazy Dask series with the frame's index labels, on the
    rows that were used and not in their order. ``predict`` and ``classify`` take pandas frames.

    Attributes
    ----------
    resid, fittedvalues : dask.dataframe.Series
        Computed on request.

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> data = simulate.su_shi_phillips(n_entities=60, n_periods=40).data
    >>> lazy = dd.from_pandas(data, npartitions=2)
    >>> len(smf.classo("y ~ x1", lazy, "entity", "time").fit(1).resid.compute())
    2400
    """

    @property
    def _moments(self) -> MomentLeastSquares:
        return cast(MomentLeastSquares, self._loss)

    @property
    def _needs_passes(self) -> bool:
        """Whether the stored moments are too few to show the fit."""
        panel = self._sample.panel
        return bool(panel.time_effects) or panel.variances is not None

    def _contents(self, data: bool) -> Contents:
        return super()._contents(data and not self._needs_passes)

    def _by_row(self, fitted: bool) -> "dd.Series":
        import dask.dataframe

        source = cast(DaskSource, self._source)
        grouped = self._estimate.grouped
        task = self._moments.dressed(partial(_by_row, fitted, unlabelled(grouped)))
        tasks = source.lazily(self._sample.entities, *task, grouped.labels)
        meta = pd.Series(index=source.frame.index, dtype=float)
        return dask.dataframe.from_delayed(tasks, meta=meta)

    @cached_property
    def resid(self) -> "dd.Series":
        """Outcome less fitted value."""
        return self._by_row(False)

    @cached_property
    def fittedvalues(self) -> "dd.Series":
        """Fitted outcomes, effects included."""
        return self._by_row(True)

    @cached_statistic
    def ssr(self) -> float:
        """Sum of squared residuals, with any weights scaled to average one."""
        grouped = self._estimate.grouped
        spreads = self._sample.spreads
        if self._sample.panel.variances is None:
            squares = self._moments.unit_squares(grouped)
        else:
            squares = self._moments.by_units(partial(_squares, unlabelled(grouped)), grouped.labels)
        return float(np.sum(squares * (1 if spreads is None else spreads[:, 0] ** 2)))

    def _unexplained_share(self) -> Array:
        fit = self._estimate.grouped
        nothing = replace(fit, centers=0 * fit.centers, common=0 * fit.common)
        total = self._left_by_effects(nothing)
        return self._left_by_effects(fit) / np.where(total > 0, total, np.nan)

    def _left_by_effects(self, fit: GroupFit) -> Array:
        """Sums of squares at these slopes, with intercepts and time effects by least squares."""
        loss = self._without_noise
        system = loss.system(fit.labels)
        size = fit.centers.shape[1]
        coefs = np.append(fit.centers, fit.common).reshape(len(system.grams), -1)
        if loss.panel.intercept:
            free = np.arange(coefs.shape[1]) % size == 0
            free[fit.centers.size :] = False
            rows = system.x[free]
            grams = system.grams
            gradient = grams[:, rows, system.y] - apply(system.block(rows, system.x), coefs)
            coefs[:, free] += apply(invert(system.block(rows, rows)).matrix, gradient)
        centers = coefs.ravel()[: fit.centers.size].reshape(fit.centers.shape)
        effects = fit.effects
        if loss.shared is not None and system.with_dummies is not None:
            moments = system.with_dummies
            effects = loss.shared.solve(moments[system.y] - coefs[0] @ moments[system.x])
        return explained.totals(
            self._fit, loss.unit_squares(replace(fit, centers=centers, effects=effects)), False
        )

    @cached_property
    def _without_noise(self) -> LeastSquares:
        loss = self._moments
        return loss if loss.panel.variances is None else loss.under(loss.panel.without_noise())

    @cached_statistic
    def df_resid(self) -> int:
        """Observations less coefficients and effects."""
        scores = MomentScores.of(self._loss, self._estimate.grouped)
        return self.nobs - int(scores.ranks.sum() + scores.loss.ranks.sum())

    @cached_property
    def _entity_terms(self) -> Array:
        return self._own_terms(self._estimate.grouped, True)

    def _own_terms(self, fit: GroupFit, of_outcome: bool) -> Array:
        task = partial(_own_terms, of_outcome, fit.common, fit.effects)
        return self._moments.by_units(task, fit.centers[fit.labels])

    @cached_property
    def _null_move(self) -> GroupFit:
        """A change of the coefficients that the normal equations do not notice."""
        loss = self._moments
        grouped = self._estimate.grouped
        generator = np.random.default_rng(0)
        system = loss.system(grouped.labels)
        units = np.sqrt(self.nobs / loss.total.diagonal())
        grams = system.block(system.x, system.x)
        drawn = np.append(np.tile(units[loss.x], grouped.n_groups), units[loss.w])
        drawn = (drawn * generator.uniform(1, 2, len(drawn))).reshape(grams.shape[:2])
        null = drawn - apply(loss.loadings(system, grouped.labels)[1].matrix, apply(grams, drawn))
        effects = generator.standard_normal(len(grouped.effects))
        if loss.shared is not None and system.with_dummies is not None:
            moved = loss.shared.gram @ effects + null[0] @ system.with_dummies[system.x]
            effects -= loss.shared.solve(moved)
        centers, common = np.split(null.ravel(), [grouped.centers.size])
        centers = centers.reshape(grouped.centers.shape)
        return replace(grouped, centers=centers, common=common, effects=effects)

    @cached_property
    def _null_direction(self) -> NullDirection | None:
        """That change, and any slopes for unclassifiable entities."""
        loss = self._moments
        grouped = self._estimate.grouped
        unclassifiable = loss.panel.members(grouped.labels) < 0
        if grouped.identified.all() and not unclassifiable.any() and loss.shared is None:
            return None
        centers = self._null_move.centers[grouped.labels]
        centers[unclassifiable] = np.sqrt(self.nobs / loss.total.diagonal()[loss.x] * (2 + loss.x))
        shift = replace(self._null_move, labels=np.arange(len(centers)), centers=centers)
        return NullDirection(shift, self._own_terms(shift, False), np.zeros(0))

    @cached_statistic
    def _time_paths(self) -> Array | None:
        panel = self._sample.panel
        if not panel.time_effects:
            return None
        seen = np.ones((self.n_groups, len(panel.periods)), bool)
        return paths_among(panel, self._estimate.grouped, self._null_move, seen)

    def predict(
        self, data: Any = None, which: str = "mean", *, exog: Any = None
    ) -> "pd.Series | dd.Series":
        """Outcomes for entities of the fit; see :meth:`GroupedResults.predict`."""
        data = _checks.new_rows(data, exog)
        if data is None and which in ("mean", "linear"):
            return self.fittedvalues
        return super().predict(data, which)


class DaskMixtureResults(DaskResults, MixtureResults):
    """Both at once."""


def _errors(grouped: GroupFit, loss: LeastSquares, labels: Array) -> Array:
    return loss.within.unweigh(loss.fit_residuals(replace(grouped, labels=labels)))


def _by_row(fitted: bool, grouped: GroupFit, sample: Sample, labels: Array) -> pd.Series:
    errors = _errors(grouped, LeastSquares(sample.panel), labels)
    y = sample.panel.y
    values = sample.as_outcome(y - errors) if fitted else sample.in_outcome_units(errors)
    return pd.Series(values, sample.index[sample.rows])


def _squares(grouped: GroupFit, loss: LeastSquares, labels: Array) -> Array:
    panel = loss.panel
    squares = _errors(grouped, loss, labels) ** 2 * (1 if panel.weights is None else panel.weights)
    return np.add.reduceat(squares, panel.starts[:-1])


def _own_terms(
    of_outcome: bool, common: Array, effects: Array, loss: LeastSquares, slopes: Array
) -> Array:
    panel = loss.panel
    known = np.einsum("ij,ij->i", panel.x, panel.per_row(slopes)) + panel.common @ common
    if panel.dummies is not None:
        known += panel.dummies @ effects
    return loss.within.coefficients(panel.y * of_outcome - known)
