"""Proportional effects on counts, against the Poisson regression on untreated rows."""

import numpy as np
from scipy import sparse
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.estimators.event_study.imputation import Imputation
from panelgroups.exceptions import PanelDataError, warn

_MAX_STEPS = 60
_SETTLED = 1e-10  # of the untreated counts, by which a step moves their means
_NOTHING = 1e-10  # of the mean count: the mean of an entity or a period whose counts are all zero
_LONGEST_STEP = 3.0  # in a log mean


class PoissonImputation(Imputation):
    """An effect is the log of the treated rows' total over the total that is imputed for them.

    The panel is that of the last Newton step: its weights are the means ``mu``, and its errors
    ``(y - mu) / mu``. A weighted mean of those is the ratio of the totals, less one.
    """

    is_linear = False
    means: Array
    counts: Panel

    @classmethod
    def of(cls, counts: Panel, is_affected: Array) -> "PoissonImputation":
        sizes = np.ones(counts.n_rows) if counts.weights is None else counts.weights
        fitting = sizes * ~is_affected
        first = counts.starts[:-1]
        total = fitting @ counts.y
        if not total > 0:
            raise PanelDataError(
                "The outcome is zero in every untreated row, so nothing can be imputed."
            )
        least = _NOTHING * total / fitting.sum()
        totals = np.maximum(np.add.reduceat(fitting * counts.y, first), least)
        index = np.zeros(counts.n_rows) if counts.offset is None else counts.offset
        coefs = np.zeros(counts.x.shape[1])
        for _ in range(_MAX_STEPS):
            means = np.exp(index)
            means *= np.repeat(totals / np.add.reduceat(fitting * means, first), counts.lengths)
            working = counts.replace(y=counts.y / means - 1, weights=sizes * means, offset=None)
            found = cls(working, is_affected)
            step = found.panel.y - found.errors
            if (fitting * means) @ np.abs(step) < _SETTLED * total + least * counts.n_rows:
                break
            length = min(_LONGEST_STEP / np.abs(step).max(), 1.0)
            index = np.log(means) + length * step
            coefs += length * found.control_coefs
        else:
            warn("The Poisson regression on untreated rows did not converge.", ConvergenceWarning)
        found.errors = working.y
        found.means = means
        found.counts = counts
        found.control_coefs = coefs
        return found

    @property
    def index(self) -> Array:
        offset = self.counts.offset
        return np.log(self.means) - (0.0 if offset is None else offset)

    def effects(self, mean_errors: Array) -> Array:
        """NaN where no event happened."""
        return np.log(np.where(mean_errors > 1e-9 - 1, 1 + mean_errors, np.nan))

    def mean(self, index: Array) -> Array:
        return np.exp(index)

    def direct_influence(self, weights: sparse.csr_array, clusters: Array) -> Array:
        ratios = np.maximum(1 + weights.T @ self.errors, 1e-9)
        return super().direct_influence(weights, clusters) / ratios

    def deviations(self, horizon: Array) -> Panel:
        """From the pooled effects, with each entity's level fitted to all its rows.

        Against its untreated rows alone, a small entity's ratio would be skewed and too large.
        """
        counts = self.counts
        sizes = np.ones(counts.n_rows) if counts.weights is None else counts.weights
        since = np.where(horizon >= 0, horizon + 1, 0).astype(np.int64)
        means = self.means
        for codes in (since, counts.entity, since, counts.entity):
            fitted = np.bincount(codes, sizes * means)
            ratios = np.bincount(codes, sizes * counts.y) / np.maximum(fitted, 1e-300)
            means = np.maximum(means * ratios[codes], _NOTHING * self.means.mean())
        return self.panel.replace(y=counts.y / means - 1, weights=sizes * means)
