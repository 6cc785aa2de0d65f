"""Judging labels by the units' own estimates, each measured against its own variance.

A sum of squares lets the noisiest units decide, and they always gain from a group of their own.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.losses.base import HasRegression, Loss
from panelgroups.losses.fits import single_group
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.noise.standard_estimates import UnitEstimates, standard_estimates
from panelgroups.losses.noise.unit_estimates import unit_estimates
from panelgroups.numerics.linalg import sum_by

_REWEIGHTINGS = 6  # the centres are then within a small fraction of their standard errors
_LARGE = 1e12  # degrees of freedom that stand for infinitely many


@dataclass(frozen=True)
class Studentised:
    estimates: UnitEstimates

    @classmethod
    def of(cls, loss: Loss) -> "Studentised | None":
        """None where one variance serves all rows, so that the loss itself can judge."""
        linear = loss.regression if isinstance(loss, HasRegression) else loss
        if not isinstance(linear, LinearLoss):
            return None
        estimates = unit_estimates(linear)
        if isinstance(loss, HasRegression) and loss.is_self_scaled:
            return cls(replace(_scores(linear), serial=estimates.serial))
        return None if estimates.is_plain else cls(estimates)

    def deviance(self, labels: Array) -> float:
        """``sum_i (df_i + k r_i) ln(1 + q_i / df_i)`` at the best centres for these labels.

        ``q_i`` is the unit's Wald statistic for its group's centre, in ``r_i`` dimensions.
        Persistence makes ``q_i`` larger by a factor ``k`` and its variance as much less certain.
        """
        grams = self.estimates.grams
        count = int(labels.max()) + 1
        variance_dfs = np.minimum(self.estimates.variance_dfs, _LARGE)
        power = variance_dfs + self.estimates.serial * self.estimates.ranks
        weights = np.ones(len(labels))
        size = grams.shape[1] - 1
        for _ in range(_REWEIGHTINGS):
            sums = sum_by(grams * weights[:, None, None], labels, count)
            ridge = 1e-12 * np.einsum("kjj->k", sums[:, :size, :size])[:, None, None] + 1e-300
            centers = np.linalg.solve(
                sums[:, :size, :size] + ridge * np.eye(size), sums[:, :size, size:]
            )
            contrasts = np.hstack([centers[:, :, 0], -np.ones((count, 1))])[labels]
            distances = np.maximum(np.einsum("ij,ijk,ik->i", contrasts, grams, contrasts), 0.0)
            weights = power / (variance_dfs + distances)
        return float(power @ np.log1p(distances / variance_dfs))

    @cached_property
    def pooled(self) -> float:
        return self.deviance(np.zeros(len(self.estimates.ranks), np.int64))


def _scores(linear: LinearLoss) -> UnitEstimates:
    """Score statistics at the pooled fit, with one variance for all.

    A short binary series often separates. Its likelihood ratio then gains all that there is to
    gain, and its own residuals vanish, but its score statistic stays small. Short series also
    inflate the slopes, so rows far out surprise more often than the fit says: the variance is
    Pearson's or, if larger, that of the scores, and the statistics have a t's tails.
    """
    panel = linear.panel
    squares = linear.fit_residuals(single_group(linear)) ** 2
    columns = linear.data[:, linear.x] ** 2
    by_column = squares @ columns / np.maximum(columns.sum(axis=0), 1e-300)
    residual_df = max(1 - linear.ranks.sum() / panel.n_rows, 1 / panel.n_rows)
    variances = np.full(panel.n_units, max(squares.mean(), by_column.mean()) / residual_df)
    return standard_estimates(linear).with_variances(variances, 1.0 * np.diff(panel.unit_starts))
