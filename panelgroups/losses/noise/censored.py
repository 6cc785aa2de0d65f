"""The tobit's loss, which judges groups by each entity's own error scale."""

from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.losses.base import Loss
from panelgroups.losses.fits import single_group
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.likelihood import Likelihood
from panelgroups.losses.noise.unit_estimates import unit_estimates
from panelgroups.losses.smooth import Point

_PRIOR_ROWS = 2.0  # of the median entity's errors, added to each entity's own
_ROUNDS = 25  # of EM; a mostly censored entity's scale needs about so many


class Censored(Likelihood):
    """Under one scale for all, a noisy entity's censored rows look like the work of its slopes.

    Its own estimate is then biased as well as vague, and it would earn a group of its own.
    """

    @cached_property
    def _has_unequal_scales(self) -> bool:
        return bool(np.isfinite(unit_estimates(self._with_one_scale).variance_df))

    @cached_property
    def _with_one_scale(self) -> LeastSquares:
        return LeastSquares(self._working(self.point_of(single_group(self))))

    @cached_property
    def regression(self) -> Loss:
        if not self._has_unequal_scales:
            return self._with_one_scale
        return LeastSquares(self._working(self._pooled_with_own_scales()))

    @property
    def is_self_scaled(self) -> bool:
        panel = self.panel
        is_plain = panel.weights is None and panel.n_units == panel.n_entities
        return is_plain and self._has_unequal_scales

    def _pooled_with_own_scales(self) -> Point:
        """EM for one group with a scale for each entity. The point's ``scale`` is by row.

        A row's expected error is ``s^2 score``, and its variance ``s^2 (1 - s^2 curvature)``.
        """
        panel = self.panel
        pooled = single_group(self)
        first = panel.starts[:-1]
        labels = pooled.labels
        index = self.index(pooled)
        variances = np.full(panel.n_rows, pooled.scale**2)
        for _ in range(_ROUNDS):
            at = self._at(index, variances).at
            latent = index + variances * at.score
            step = LeastSquares(panel.replace(y=latent, weights=1 / variances), False)
            index = step.index(step.fit_groups(labels))
            squares = (latent - index) ** 2 + variances * (1 - variances * at.curvature)
            totals = np.add.reduceat(squares, first)
            prior = _PRIOR_ROWS * np.median(totals / panel.lengths)
            variances = np.repeat((totals + prior) / (panel.lengths + _PRIOR_ROWS), panel.lengths)
        return self._at(index, variances)

    def _at(self, index: Array, variances: Array) -> Point:
        return self.point(index, np.sqrt(variances))  # type: ignore[arg-type]
