"""Fitted values, residuals and predictions of a grouped fit."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.data.panel.sample import Sample
from panelgroups.exceptions import Unavailable
from panelgroups.postestimation import prediction
from panelgroups.postestimation.determinacy import (
    TOLERANCE,
    NullDirection,
    find_null_direction,
    unknown_slopes,
)
from panelgroups.postestimation.group_models import GroupModel, panel_model
from panelgroups.results.base import cached_statistic
from panelgroups.results.partition import PartitionResults


class Outcomes(PartitionResults):
    """The part of :class:`GroupedResults` that needs the rows."""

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
