"""A whole regression from outside the package: it slices the entities by their first slope."""

from dataclasses import dataclass

import numpy as np

from panelgroups import GroupedResults
from panelgroups.core.options import FitRequest
from panelgroups.estimators.regression.method import Method
from panelgroups.grouping.classifiers.base import CountedClassifier
from panelgroups.models.base import register
from panelgroups.models.regression import GroupedModel, RegressionSpec


@dataclass(frozen=True)
class Slices(CountedClassifier):
    def labels(self, loss, n_groups):
        ranks = np.argsort(np.argsort(loss.start.own[:, 0]))
        return ranks * n_groups // len(ranks)

    def candidates(self, loss, n_groups, options, criteria):
        return [criteria.evaluate(loss.fit_groups(self.labels(loss, n_groups)), n_groups)]

    def reclassify(self, loss, chosen, seed):
        return loss.fit_groups(self.labels(loss, chosen.n_groups))


@register(
    RegressionSpec(
        name="slices",
        title="Equal slices",
        method=Method,
        results=GroupedResults,
        supports=frozenset({"time_effects"}),
    )
)
class SlicedModel(GroupedModel):
    """Groups of equal size, by the entities' own first slope."""

    def fit(self, n_groups=None, *, cov_type="cluster"):
        """Slice, choose the count and refit."""
        request = FitRequest(n_groups=n_groups, cov_type=cov_type)
        return GroupedResults(self._fit(Slices(), request))
