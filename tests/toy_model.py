"""A whole model from outside the package, and no regression: entities differ in volatility."""

from dataclasses import dataclass

import numpy as np

from panelgroups.core.assignment import Assignment, Entities
from panelgroups.core.coefficients import Layout
from panelgroups.core.formula_problem import FormulaProblem
from panelgroups.core.problem import Solution
from panelgroups.core.registry import ModelSpec
from panelgroups.core.search import Scored
from panelgroups.core.views import NewDensities, View, Views
from panelgroups.models.base import PlainModel, register
from panelgroups.results.coefficients import CoefficientResults


def moments(sample):
    """By entity: the sum of squares around its mean, and its degrees of freedom."""
    panel = sample.panel
    means = np.add.reduceat(panel.y, panel.starts[:-1]) / panel.lengths
    squares = np.add.reduceat((panel.y - means[panel.entity]) ** 2, panel.starts[:-1])
    return squares, panel.lengths - 1


def log_densities(sample, variances):
    squares, dfs = moments(sample)
    return -(np.outer(dfs, np.log(variances)) + np.outer(squares, 1 / variances)) / 2


@dataclass(frozen=True, kw_only=True)
class Volatility(FormulaProblem):
    def variances(self, labels):
        squares, dfs = moments(self.setup.sample)
        return np.bincount(labels, squares) / np.bincount(labels, dfs)

    def candidate(self, n_groups):
        sample = self.setup.sample
        ranks = np.argsort(np.argsort(np.divide(*moments(sample))))
        labels = ranks * n_groups // len(ranks) if self.classifies else self.known
        for _ in range(20 if self.classifies else 0):
            best = log_densities(sample, self.variances(labels)).argmax(axis=1)
            labels = np.unique(best, return_inverse=True)[1]
        joint = log_densities(sample, self.variances(labels)) + np.log(np.bincount(labels))
        llf = np.logaddexp.reduce(joint - np.log(len(labels)), axis=1).sum()
        bic = 2 * n_groups * np.log(len(labels)) - 2 * llf
        return Scored(n_groups, {"bic": bic}, labels, n_empty=int(n_groups - labels.max() - 1))

    def solve(self, candidate, notes):
        variances = self.variances(candidate.solution)
        return Solution(
            assignment=Assignment(candidate.solution),
            converged=True,
            layout=Layout.rectangular(len(variances), ["variance"]),
            params=variances,
        )

    def influence(self, solution):
        squares, dfs = moments(self.setup.sample)
        labels = solution.assignment.labels
        own = (squares - dfs * solution.params[labels]) / np.bincount(labels, dfs)[labels]
        return np.eye(len(solution.params))[labels] * own[:, None]


class VolatilityViews(Views, NewDensities):
    def new_log_densities(self, data):
        new = self.problem.setup.on(data, {}).sample
        return Entities.of(new), log_densities(new, self.fit.coefficients.params)


@register(
    ModelSpec(
        name="volatility",
        title="Volatility classes",
        problem=Volatility,
        views=VolatilityViews,
        results=CoefficientResults,
        supports=frozenset({"bootstrap"}),
        lacks={View: "It has variances, and no equation."},
    )
)
class VolatilityModel(PlainModel):
    """Groups of entities whose outcomes are equally volatile."""
