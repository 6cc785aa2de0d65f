"""Everything that a fit needs, settled before any work is done."""

from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.options import FitOptions, FitRequest, Quantiles, Settings
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.regression.known import known_labels, with_known
from panelgroups.estimators.regression.method import Method, Reader
from panelgroups.estimators.regression.readers import Removed
from panelgroups.estimators.regression.screening import TOO_SHORT
from panelgroups.exceptions import DataRemoved
from panelgroups.grouping.classifiers.base import Classifier
from panelgroups.grouping.criteria import ClassifierSearch, Criteria
from panelgroups.grouping.tempering import Tempered
from panelgroups.inference.covariance.kinds import Clustered
from panelgroups.inference.covariance.scores import Window
from panelgroups.inference.dynamic import predictive_tests
from panelgroups.inference.homogeneity import fisher_tests
from panelgroups.losses.base import Loss
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise.model import NoiseModel, estimate_noise


@dataclass(frozen=True)
class Setup:
    """A model that has read its data."""

    formula: str | None
    reader: Reader
    method: Method
    sample: Sample

    @classmethod
    def prepare(cls, formula: str | None, reader: Reader, method: Method) -> "Setup":
        method = method.with_lags(reader)
        sample, linear = method.screen(reader)
        method, sample, linear = method.with_noise(sample, linear)
        method = method.inspect(sample)
        panel = sample.panel
        count = method.n_factors + method.spec.n_group_factors
        short = panel.lengths <= panel.entity_effects + panel.own.shape[1] + count
        if count and short.any():
            reader.source.learn(left_out=sample.drop(short, TOO_SHORT).dropped)
            sample, linear = method.screen(reader)
            method, sample, linear = method.with_noise(sample, linear)
        setup = cls(formula, reader, method, sample)
        vars(setup)["loss"] = reader.loss(setup.method, sample, None, linear)
        return setup

    @cached_property
    def loss(self) -> Loss:
        """Kept, so that several fits of one model share its moments and its pilot."""
        return self.reader.loss(self.method, self.sample, None)

    @cached_property
    def sorting(self) -> Tempered:
        return self.method.sorting(self.loss)

    @cached_property
    def is_dynamic(self) -> bool:
        return self.method.is_dynamic(self.sample, self.loss)

    def some_rows(self) -> Panel | None:
        """The user's columns; of a distributed panel, some entities' rows. None without data."""
        if isinstance(self.reader, Removed):
            return None
        if len(self.sample.panel.y):
            return self.sample.user_panel
        assert isinstance(self.loss, LeastSquares)
        return max(self.loss.by_rows(_first_rows), key=lambda panel: panel.n_rows)

    def refuse(self, *requests: str, options: FitOptions | None = None) -> None:
        """Raise if the model does not support some requests or options."""
        features = self.method.features | {"dask": self.reader.is_distributed}
        needs_passes = features["time_effects"] or self.method.always_models_noise
        features["dask passes"] = features["dask"] and needs_passes
        self.method.model.refuse(features | (options.features if options else {}), *requests)

    def require_rows(self) -> None:
        """Raise ``DataRemoved`` for a model that was loaded without its data."""
        if isinstance(self.reader, Removed):
            raise DataRemoved()

    def modelled(self, loss: Loss) -> tuple[NoiseModel, LeastSquares]:
        """The model's noise or, if it has none, that of ``noise="auto"``; and the loss under it."""
        assert isinstance(loss, LeastSquares)
        if (noise := self.method.noise) is not None:
            if noise.kind is not None:
                return noise, loss
            loss = loss.on(loss.panel.without_noise())
        may_whiten = not self.is_dynamic
        return estimate_noise(loss, "auto", may_whiten)

    def homogeneity_tests(self, loss: Loss, labels: Array) -> list[tuple[float, float, int]]:
        """By group: a statistic, its normal score, and how many units took part."""
        _, modelled = self.modelled(loss)
        panel = modelled.panel
        if self.is_dynamic and panel.entity_effects and panel.time_effects != "group":
            return predictive_tests(modelled, labels)
        return fisher_tests(modelled, labels)

    def plan(
        self,
        classifier: Classifier,
        request: FitRequest,
        settings: Settings,
        sample: Sample | None = None,
    ) -> "Plan":
        """Check the request against this model and its data."""
        options = FitOptions.read(request, settings, classifier.criteria)
        groups = request.groups
        self.refuse(options=options)
        sample = with_known(sample or self.sample, groups)
        source = self.reader.source
        self.method.check(sample, options)
        if (
            isinstance(options.covariance, Window)
            and (axis := source.encoder_state.axis) is not None
        ):
            axis.require_grid(source.spec.time, f"the lags of cov_type={options.covariance.name!r}")
        if isinstance(options.covariance, Clustered) and options.covariance.by is not None:
            codes = source.cluster_codes(dict(request.cov_kwds or {})["clusters"], sample.rows)
            options = replace(options, covariance=replace(options.covariance, codes=tuple(codes)))
        elif isinstance(options.covariance, Clustered) and self.method.spec.classify_by is not None:
            nests = sample.panel.per_row(np.arange(sample.panel.n_units))
            options = replace(
                options, covariance=Clustered((nests,), str(self.method.spec.classify_by))
            )
        if groups is None:
            return Plan(self, sample, classifier, options)
        known, names = known_labels(groups, sample, options, classifier)
        return Plan(self, sample, classifier, options, known, names)

    def __getstate__(self) -> dict[str, object]:
        return {item.name: getattr(self, item.name) for item in fields(self)}


@dataclass(frozen=True)
class Plan:
    setup: Setup
    sample: Sample
    classifier: Classifier | None  # None in a stored fit whose groups were given
    options: FitOptions
    known: Array | None = None  # the user's groups
    group_names: tuple[Hashable, ...] | None = None  # and the labels of those codes

    @property
    def given_labels(self) -> pd.Series | None:
        """By entity. An old file has only the groups' numbers."""
        if self.known is None:
            return None
        names = np.array(self.group_names or range(1, self.known.max() + 2), object)
        sample = self.sample
        labels = pd.Series(names[self.known[sample.panel.unit]], sample.entities)
        return labels[sample.classified].infer_objects()

    @property
    def classifies(self) -> bool:
        return self.classifier is not None and self.known is None

    @cached_property
    def loss(self) -> Loss:
        """The model's loss, with the weights as given."""
        setup = self.setup
        settings = self.options.settings
        if self.sample is setup.sample and not isinstance(settings, Quantiles):
            return setup.loss
        return setup.reader.loss(setup.method, self.sample, settings)

    @cached_property
    def sorting(self) -> Tempered:
        """The loss that classifies."""
        if not self.classifies:
            return Tempered(self.loss)
        if self.sample is self.setup.sample and not isinstance(self.options.settings, Quantiles):
            return self.setup.sorting
        return self.setup.method.sorting(self.loss)

    @cached_property
    def refit_loss(self) -> Loss:
        return self.setup.method.estimator(self.options)(self.loss)

    def search(self) -> ClassifierSearch:
        """Every candidate that the options call for, with its criteria."""
        loss = self.sorting.loss
        options = self.options
        classifier = self.classifier
        assert classifier is not None
        criteria = Criteria(loss, classifier.paper_criterion(loss, options.ic_penalty))
        if self.known is None:
            classifier.check(loss)
            candidates = classifier.search(loss, options, criteria)
        else:
            candidates = classifier.given(self.known, options, criteria)
        if classifier.leaves_labels_uncertain:
            return ClassifierSearch(tuple(candidates), options.ic, options.n_groups)
        return ClassifierSearch(
            tuple(candidates),
            options.ic,
            options.n_groups,
            criteria.inflation,
            criteria.variance_df,
        )

    def __getstate__(self) -> dict[str, object]:
        return {item.name: getattr(self, item.name) for item in fields(self)}


def _first_rows(loss: Loss) -> Panel:
    return loss.panel.keep(np.arange(loss.panel.n_rows) < 2000)


def setup_of(model: Any) -> Setup:
    """What a regression model has read."""
    return vars(model)["_setup"]
