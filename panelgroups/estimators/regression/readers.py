"""Where a model's rows are: in memory, with Dask's workers, or gone."""

from dataclasses import dataclass
from functools import partial
from typing import NoReturn, cast

from panelgroups.core.options import Settings
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.estimators.distributed.covariance import DaskScores
from panelgroups.estimators.distributed.least_squares import MomentLeastSquares, Rows
from panelgroups.estimators.distributed.moments import MomentPanel, centring
from panelgroups.estimators.distributed.source import DaskSource
from panelgroups.estimators.regression import screening
from panelgroups.estimators.regression.method import Method
from panelgroups.exceptions import DataRemoved
from panelgroups.inference.covariance.from_rows import RowScores
from panelgroups.inference.covariance.scores import Scores
from panelgroups.losses.base import Loss
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.values import GroupFit


@dataclass
class InMemory:
    source: Source
    is_distributed = False

    def read(self, method: Method) -> tuple[Sample, LinearLoss]:
        whole = self.source.read()
        self.source.learn(axis=self.source.encoder.axis)
        sample = method.transform(whole)
        linear = self.linear(method, sample)
        sample = sample.drop(screening.too_short(linear), screening.TOO_SHORT)
        if sample.panel.n_entities == whole.panel.n_entities:
            return sample, linear
        self.source.learn(left_out=sample.dropped)  # their levels, periods and values go with them
        return self.read(method)

    def linear(self, method: Method, sample: Sample) -> LinearLoss:
        return method.linear(sample.panel)

    def loss(
        self, method: Method, sample: Sample, settings: Settings, linear: LinearLoss | None = None
    ) -> Loss:
        return method.loss(sample.panel, settings, linear)

    def scores(self, loss: Loss, grouped: GroupFit) -> Scores:
        return RowScores(loss, grouped)


@dataclass
class OnDask:
    """The workers transform their pieces and return each entity's moments."""

    source: DaskSource
    is_distributed = True

    def read(self, method: Method) -> tuple[Sample, LinearLoss]:
        self.source.basis = None
        sample = self.source.read()
        self.source.basis = centring(cast(MomentPanel, sample.panel))
        if self.source.basis is not None:
            sample = self.source.read()
        sample = sample.drop(screening.too_short(self.linear(method, sample)), screening.TOO_SHORT)
        return sample, self.linear(method, sample)

    def linear(self, method: Method, sample: Sample) -> LinearLoss:
        entities = sample.entities
        rows = Rows(
            partial(self.source.map_partitions, entities), partial(self.source.keep, entities)
        )
        return MomentLeastSquares(sample.panel, method.scaled, rows)

    def loss(
        self, method: Method, sample: Sample, settings: Settings, linear: LinearLoss | None = None
    ) -> Loss:
        return linear or self.linear(method, sample)

    def scores(self, loss: Loss, grouped: GroupFit) -> Scores:
        return DaskScores(loss, grouped)


@dataclass
class Removed:
    """Whatever is asked of it says that the data is gone."""

    is_distributed: bool

    def _refuse(self, *args: object) -> NoReturn:
        raise DataRemoved()

    source = property(_refuse)
    read = linear = loss = scores = _refuse
