"""Results of a fit to a Dask frame."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from panelgroups._linalg import apply
from panelgroups._typing import Array
from panelgroups.data.panel.effects import Within
from panelgroups.data.panel.sample import Sample
from panelgroups.distributed.least_squares import MomentLeastSquares, columns_and_residuals
from panelgroups.distributed.source import DaskSource
from panelgroups.inference.covariance.from_moments import MomentScores
from panelgroups.results.base import kept
from panelgroups.results.determinacy import Slack
from panelgroups.results.grouped import GroupedResults

if TYPE_CHECKING:
    import dask.dataframe as dd


class DaskResults(GroupedResults):
    """Results of a fit to a Dask frame.

    ``resid`` and ``fittedvalues`` are lazy Dask series with the frame's index labels, on the
    rows that were used and not in their order. ``predict`` and ``classify`` take pandas frames.
    """

    @cached_property
    def _contrasts(self) -> Array:
        assert isinstance(self._loss, MomentLeastSquares)
        return self._loss.fit_contrasts(self._estimate.grouped)

    def _by_row(self, fitted: bool) -> "dd.Series":
        import dask.dataframe

        source = cast(DaskSource, self._source)
        tasks = source.lazily(self._sample.entities, partial(_by_row, fitted), self._contrasts)
        return dask.dataframe.from_delayed(
            tasks, meta=pd.Series(index=source.frame.index, dtype=float)
        )

    @cached_property
    def resid(self) -> "dd.Series":
        """Outcome less fitted value."""
        return self._by_row(False)

    @cached_property
    def fittedvalues(self) -> "dd.Series":
        """Fitted outcomes, effects included."""
        return self._by_row(True)

    @kept
    def ssr(self) -> float:
        """Sum of squared residuals, with any weights scaled to average one."""
        panel: Any = self._sample.panel
        units = 1 if self._sample.spreads is None else self._sample.spreads[:, :1]
        return float(
            np.einsum("ij,ijk,ik->", self._contrasts * units, panel.grams, self._contrasts * units)
        )

    def _unexplained_share(self) -> Array:
        panel: Any = self._sample.panel
        left = np.einsum("ij,ijk,ik->i", self._contrasts, panel.grams, self._contrasts)
        total = self._totals(panel.grams[:, -1, -1], False)
        if panel.intercept:
            sums, sizes = (self._totals(panel.grams[:, 0, at], False)[1:] for at in (-1, 0))
            total -= np.append(np.sum(sums**2 / sizes), sums**2 / sizes)
        return self._totals(left, False) / np.where(total > 0, total, np.nan)

    @kept
    def df_resid(self) -> int:
        """Observations less coefficients and effects."""
        scores = MomentScores.of(self._loss, self._estimate.grouped)
        return self.nobs - int(scores.ranks.sum() + scores.loss.ranks.sum())

    @cached_property
    def _entity_terms(self) -> Array:
        return self._own_terms(self._contrasts)

    def _own_terms(self, contrasts: Array) -> Array:
        entities = self._sample.entities
        found = cast(MomentLeastSquares, self._loss).visit(
            _own_terms, contrasts, np.arange(len(entities))
        )
        terms, positions = (np.concatenate(part) for part in zip(*found))
        return terms[np.argsort(positions)]

    @cached_property
    def _slack(self) -> Slack | None:
        """From the moments: a null direction of the normal equations, and any idle slopes."""
        loss, grouped = self._loss, self._estimate.grouped
        assert isinstance(loss, MomentLeastSquares)
        idle = loss.panel.members(grouped.labels) < 0
        if grouped.identified.all() and not idle.any():
            return None
        system, generator = loss.system(grouped.labels), np.random.default_rng(0)
        grams, squares = system.block(system.x, system.x), loss.grams.sum(axis=0).diagonal()
        units = np.sqrt(self.nobs / squares[: loss.y])
        drawn = np.append(np.tile(units[loss.x], grouped.n_groups), units[loss.w])
        drawn = (drawn * generator.uniform(1, 2, len(drawn))).reshape(grams.shape[:2])
        null = drawn - apply(loss.loadings(system, grouped.labels)[1].matrix, apply(grams, drawn))
        centers, common = np.split(null.ravel(), [grouped.centers.size])
        centers = centers.reshape(grouped.centers.shape)[grouped.labels]
        centers[idle] = drawn.ravel()[loss.x]
        contrasts = loss.contrasts(centers, common) * (np.arange(loss.y + 1) < loss.y)
        shift = replace(grouped, labels=np.arange(len(centers)), centers=centers, common=common)
        return Slack(shift, self._own_terms(contrasts), np.zeros(0))

    def predict(self, data: Any = None, which: str = "mean") -> "pd.Series | dd.Series":
        """Outcomes for entities of the fit; see :meth:`GroupedResults.predict`."""
        if data is None and which in ("mean", "linear"):
            return self.fittedvalues
        return super().predict(data, which)


def _by_row(fitted: bool, sample: Sample, contrasts: Array) -> pd.Series:
    errors = Within(sample.panel).unweigh(columns_and_residuals(sample, contrasts)[1])
    values = (
        sample.as_outcome(sample.panel.y - errors) if fitted else sample.in_outcome_units(errors)
    )
    return pd.Series(values, sample.index[sample.rows])


def _own_terms(sample: Sample, contrasts: Array, positions: Array) -> tuple[Array, Array]:
    panel = sample.panel
    left = np.column_stack([panel.x, panel.common, panel.y]) * panel.per_row(contrasts)
    return Within(panel).coefficients(left.sum(axis=1)), positions
