"""Results of a fit to a Dask frame."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from panelgroups._typing import Array
from panelgroups.core.fit import cached_statistic
from panelgroups.estimators.distributed.least_squares import unlabelled
from panelgroups.estimators.regression import explained
from panelgroups.estimators.regression.dask_views import row_errors
from panelgroups.estimators.regression.time_effects import paths_among
from panelgroups.inference.covariance.from_moments import MomentScores
from panelgroups.io.archive import Contents
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import apply, invert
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
    def _needs_passes(self) -> bool:
        """Whether the stored moments are too few to show the fit."""
        panel = self._sample.panel
        return bool(panel.time_effects) or panel.variances is not None

    def _contents(self, data: bool) -> Contents:
        return super()._contents(data and not self._needs_passes)

    @cached_property
    def resid(self) -> "dd.Series":
        """Outcome less fitted value."""
        return self._views.by_row(False)

    @cached_statistic
    def ssr(self) -> float:
        """Sum of squared residuals, with any weights scaled to average one."""
        grouped = self._estimate.grouped
        spreads = self._sample.spreads
        if self._sample.panel.variances is None:
            squares = self._views.moments.unit_squares(grouped)
        else:
            squares = self._views.moments.by_units(
                partial(_squares, unlabelled(grouped)), grouped.labels
            )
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
            self._record, loss.unit_squares(replace(fit, centers=centers, effects=effects)), False
        )

    @cached_property
    def _without_noise(self) -> LeastSquares:
        loss = self._views.moments
        return loss if loss.panel.variances is None else loss.under(loss.panel.without_noise())

    @cached_statistic
    def df_resid(self) -> int:
        """Observations less coefficients and effects."""
        scores = MomentScores.of(self._loss, self._estimate.grouped)
        return self.nobs - int(scores.ranks.sum() + scores.loss.ranks.sum())

    @cached_statistic
    def _time_paths(self) -> Array | None:
        panel = self._sample.panel
        if not panel.time_effects:
            return None
        seen = np.ones((self.n_groups, len(panel.periods)), bool)
        return paths_among(panel, self._estimate.grouped, self._views.null_move, seen)


def _squares(grouped: GroupFit, loss: LeastSquares, labels: Array) -> Array:
    panel = loss.panel
    squares = row_errors(grouped, loss, labels) ** 2 * (
        1 if panel.weights is None else panel.weights
    )
    return np.add.reduceat(squares, panel.starts[:-1])


class DaskMixtureResults(DaskResults, MixtureResults):
    """Both at once."""
