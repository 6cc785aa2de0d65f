"""Results of a fit to a Dask frame."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._linalg import apply
from panelgroups._typing import Array
from panelgroups.distributed.moments import MomentLeastSquares, columns_and_residuals, unsupported
from panelgroups.exceptions import Unavailable
from panelgroups.panel.effects import Within
from panelgroups.panel.sample import Sample
from panelgroups.results.determinacy import Slack
from panelgroups.results.grouped import GroupedResults


class DaskResults(GroupedResults):
    """Results of a fit to a Dask frame.

    ``resid`` and ``fittedvalues`` are lazy Dask series with the frame's index labels, on the
    rows that were used and not in their order. ``predict`` and ``classify`` take pandas frames.
    """

    @cached_property
    def _contrasts(self) -> Array:
        assert isinstance(self._loss, MomentLeastSquares)
        return self._loss.pooled_contrasts(self._estimate.pooled)

    def _by_row(self, fitted: bool) -> Any:
        import dask.dataframe

        source = self.model._source
        tasks = source.lazily(self._sample.entities, partial(_by_row, fitted), self._contrasts)
        return dask.dataframe.from_delayed(
            tasks, meta=pd.Series(index=source.frame.index, dtype=float)
        )

    @cached_property
    def resid(self) -> Any:
        """Outcome less fitted value."""
        return self._by_row(False)

    @cached_property
    def fittedvalues(self) -> Any:
        """Fitted outcomes, effects included."""
        return self._by_row(True)

    @cached_property
    def ssr(self) -> float:
        """Sum of squared residuals, with any weights scaled to average one."""
        panel: Any = self._sample.panel
        units = 1 if self._sample.spreads is None else self._sample.spreads[:, :1]
        return float(
            np.einsum("ij,ijk,ik->", self._contrasts * units, panel.grams, self._contrasts * units)
        )

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood, without weights only."""
        if self.model._spec.weights is not None:
            raise Unavailable("With weights, the likelihood is not supported for a Dask frame.")
        return super().llf

    @cached_property
    def _entity_terms(self) -> Array:
        return self._own_terms(self._contrasts)

    def _own_terms(self, contrasts: Array) -> Array:
        entities = self._sample.entities
        found = self.model._source.visit(entities, _own_terms, contrasts, np.arange(len(entities)))
        terms, positions = (np.concatenate(part) for part in zip(*found))
        return terms[np.argsort(positions)]

    @cached_property
    def _slack(self) -> Slack | None:
        """From the moments: a null direction of the normal equations, and any idle slopes."""
        loss, pooled = self._loss, self._estimate.pooled
        assert isinstance(loss, MomentLeastSquares)
        idle = loss.panel.members(pooled.labels) < 0
        if pooled.identified.all() and not idle.any():
            return None
        system, generator = loss.system(pooled.labels), np.random.default_rng(0)
        grams, squares = system.block(system.x, system.x), loss.grams.sum(axis=0).diagonal()
        units = np.sqrt(self.nobs / squares[: loss.y])
        drawn = np.append(np.tile(units[loss.x], pooled.n_groups), units[loss.w])
        drawn = (drawn * generator.uniform(1, 2, len(drawn))).reshape(grams.shape[:2])
        null = drawn - apply(loss.loadings(system, pooled.labels)[1].matrix, apply(grams, drawn))
        centers, common = np.split(null.ravel(), [pooled.centers.size])
        centers = centers.reshape(pooled.centers.shape)[pooled.labels]
        centers[idle] = drawn.ravel()[loss.x]
        contrasts = loss.contrasts(centers, common) * (np.arange(loss.y + 1) < loss.y)
        shift = replace(pooled, labels=np.arange(len(centers)), centers=centers, common=common)
        return Slack(shift, self._own_terms(contrasts), np.zeros(0))

    def predict(self, data: Any = None, which: str = "mean") -> Any:
        """Outcomes for entities of the fit; see :meth:`GroupedResults.predict`."""
        if data is None and which in ("mean", "linear"):
            return self.fittedvalues
        return super().predict(data, which)

    def _group_model(self, group: int) -> Any:
        raise unsupported("group_model")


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
