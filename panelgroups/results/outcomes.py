"""Fitted values, residuals and predictions of a grouped fit."""

from functools import cached_property
from typing import Any

import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.panel.sample import Sample
from panelgroups.results import prediction
from panelgroups.results.group_models import panel_model
from panelgroups.results.partition import PartitionResults


class Outcomes(PartitionResults):
    """The part of :class:`GroupedResults` that needs the rows."""

    @cached_property
    def loadings(self) -> pd.DataFrame:
        """With ``n_factors``: entity by factor."""
        names = self.factors.columns
        return pd.DataFrame(self._entity_terms[:, -len(names) :], self._sample.entities, names)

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
