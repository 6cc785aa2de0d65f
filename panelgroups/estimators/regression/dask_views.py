"""What the tools need of a regression whose rows are with Dask's workers."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.distributed.least_squares import MomentLeastSquares, unlabelled
from panelgroups.estimators.distributed.source import DaskSource
from panelgroups.estimators.regression.determinacy import NullDirection
from panelgroups.estimators.regression.views import RegressionViews
from panelgroups.exceptions import Unsupported
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import apply

if TYPE_CHECKING:
    import dask.dataframe as dd


class DaskViews(RegressionViews):
    @property
    def moments(self) -> MomentLeastSquares:
        return cast(MomentLeastSquares, self.loss)

    def by_row(self, fitted: bool) -> "dd.Series":
        import dask.dataframe

        source = cast(DaskSource, self.source)
        grouped = self.estimate.grouped
        task = self.moments.task_under_noise(partial(_by_row, fitted, unlabelled(grouped)))
        tasks = source.lazily(self.sample.entities, *task, grouped.labels)
        meta = pd.Series(index=source.frame.index, dtype=float)
        return dask.dataframe.from_delayed(tasks, meta=meta)

    @cached_property
    def fittedvalues(self) -> "dd.Series":
        return self.by_row(True)

    @cached_property
    def entity_terms(self) -> Array:
        return self.own_terms(self.estimate.grouped, True)

    def own_terms(self, fit: GroupFit, of_outcome: bool) -> Array:
        task = partial(_own_terms, of_outcome, fit.common, fit.effects)
        return self.moments.by_units(task, fit.centers[fit.labels])

    @cached_property
    def null_move(self) -> GroupFit:
        """A change of the coefficients that the normal equations do not notice."""
        loss = self.moments
        grouped = self.estimate.grouped
        generator = np.random.default_rng(0)
        system = loss.system(grouped.labels)
        units = np.sqrt(self.fit.entities.nobs / loss.total.diagonal())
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
    def null_direction(self) -> NullDirection | None:
        """That change, and any slopes for unclassifiable entities."""
        loss = self.moments
        grouped = self.estimate.grouped
        unclassifiable = loss.panel.members(grouped.labels) < 0
        if grouped.identified.all() and not unclassifiable.any() and loss.shared is None:
            return None
        centers = self.null_move.centers[grouped.labels]
        centers[unclassifiable] = np.sqrt(
            self.fit.entities.nobs / loss.total.diagonal()[loss.x] * (2 + loss.x)
        )
        shift = replace(self.null_move, labels=np.arange(len(centers)), centers=centers)
        return NullDirection(shift, self.own_terms(shift, False), np.zeros(0))

    def predict(self, data: Any, which: str, group: int | None) -> "pd.Series | dd.Series":
        if group is not None:
            raise Unsupported("group= needs the rows in memory. Call .compute() on the data.")
        return self.fittedvalues if data is None else super().predict(data, which, None)


def row_errors(grouped: GroupFit, loss: LeastSquares, labels: Array) -> Array:
    return loss.within.unweigh(loss.fit_residuals(replace(grouped, labels=labels)))


def _by_row(fitted: bool, grouped: GroupFit, sample: Sample, labels: Array) -> pd.Series:
    errors = row_errors(grouped, LeastSquares(sample.panel), labels)
    y = sample.panel.y
    values = sample.as_outcome(y - errors) if fitted else sample.in_outcome_units(errors)
    return pd.Series(values, sample.index[sample.rows])


def _own_terms(
    of_outcome: bool, common: Array, effects: Array, loss: LeastSquares, slopes: Array
) -> Array:
    panel = loss.panel
    known = np.einsum("ij,ij->i", panel.x, panel.per_row(slopes)) + panel.common @ common
    if panel.dummies is not None:
        known += panel.dummies @ effects
    return loss.within.coefficients(panel.y * of_outcome - known)
