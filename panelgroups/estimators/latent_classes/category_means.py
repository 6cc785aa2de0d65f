"""The chances of an outcome's categories in each group, with any spread integrated out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import special

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.data.future import Future
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.latent_classes.equation import Equation
from panelgroups.estimators.latent_classes.means import ClassMeans
from panelgroups.grouping.mixture import quadrature
from panelgroups.grouping.mixture.categories import CategoryFamily, Multinomial
from panelgroups.grouping.mixture.series import Series
from panelgroups.grouping.mixture.spread import spread_of

# Of the rule for the population's spread, by its number of axes. The integrand is a smooth step.
_FINENESS = {1: (4,), 2: (3, 2), 3: (1, 1, 1)}


@dataclass(frozen=True, kw_only=True)
class CategoryMeans(ClassMeans):
    """The mean is that of ``values``, such as the categories' scores or a mark on one of them."""

    values: Array  # (categories,)
    axes: Array  # (d, axes); it has no columns without a spread or a random intercept
    spread: Array  # as in ``SpreadMeans``
    posterior: Callable[[], tuple[Array, Array]]

    @property
    def _family(self) -> CategoryFamily:
        return cast(CategoryFamily, self.equation.family)

    def _population(self, series: Series, coefs: Array, linear: bool = False) -> Array:
        """(groups, rows, categories or predictors)."""
        width, n_axes = self.axes.shape
        own = coefs[:, None, :width]
        if linear:
            return self._family.predictors(series, own)
        if not n_axes:
            return self._family.chances(series, own)
        root = coefs[0, width - 1 : width] if self.equation.has_sigma_u else coefs[0, width:-1]
        points, logs = quadrature.rule(_FINENESS.get(n_axes, (0,) * n_axes))
        moves = spread_of(root, n_axes).at(points) @ self.axes.T
        scales = np.exp(coefs[:, -1:, None])
        masses = special.softmax(logs)
        return np.asarray(
            sum(
                mass * self._family.chances(series, own + scales * move)
                for mass, move in zip(masses, moves)
            )
        )

    def in_population(self, panel: Panel) -> Callable[[Array], Array]:
        series = self.series_on(panel, self.whole.entity)
        distinct, kind = replace(series, y=0 * series.y).distinct_rows()
        series = series.rows(distinct, series.starts[:0])
        return lambda coefs: (self._population(series, coefs) @ self.values)[:, kind]

    def given(
        self, series: Series, entity: Array, nodes: tuple[Array, Array], linear: bool = False
    ) -> Array:
        """(groups, rows, categories or predictors), under a posterior of the entities' effects."""
        at = self._family.predictors if linear else self._family.chances
        total: Any = 0.0
        for effects, masses in zip(*nodes):
            coefs = self.coefs[:, None] + effects[:, entity] @ self.axes.T
            total += masses[:, entity, None] * at(series, coefs)
        return total

    def predicted(self, panel: Panel, entity: Array, which: str) -> Array:
        """(groups, rows, categories or predictors). A new entity has the population's."""
        series = self.series_on(panel, entity)
        linear = which == "linear"
        found = self.given(series, entity, self.posterior(), linear)
        if len(new := np.flatnonzero(entity < 0)):
            coefs = np.hstack([self.coefs, self.spread])
            found[:, new] = self._population(series.rows(new, series.starts[:0]), coefs, linear)
        return found


def category_table(
    future: Future, equation: Equation, chances: Array, alpha: float
) -> pd.DataFrame:
    """Forecasts from (future rows, categories) chances. Only ordered categories have a mean."""
    below = np.cumsum(chances, axis=1)[:, :-1]
    lower, upper = (
        equation.scores[np.sum(below < level, axis=1)] for level in (alpha / 2, 1 - alpha / 2)
    )
    table = future.table(chances @ equation.scores, lower, upper)
    if isinstance(equation.family, Multinomial):
        table = table[[]]
    return table.assign(**dict(zip(category_columns(equation).values(), chances.T)))


def category_columns(equation: Equation) -> dict[float, str]:
    return {score: f"P({name})" for score, name in zip(equation.scores, equation.categories)}


class Target(NamedTuple):
    """Something that has a mean: an outcome, or one of its categories."""

    at: int  # among the equations
    name: str
    category: int | None = None

    def values(self, equation: Equation) -> Array:
        """What each category counts as."""
        if self.category is None:
            return equation.scores
        return np.eye(len(equation.scores))[self.category]

    def observed(self, equation: Equation, panel: Panel) -> Array:
        if self.category is None:
            return equation.observed(panel)
        return 1.0 * (panel.y == equation.scores[self.category])

    def family(self, equation: Equation) -> str:
        """One whose mean has the same range."""
        is_chance = self.category is not None or equation.family_name == "binomial"
        return "logit" if is_chance else equation.family_name


def targets_of(equations: Sequence[Equation], outcome: str | None) -> list[Target]:
    """Those that ``"y"`` or ``"y=a"`` names; by default of the first outcome.

    Categories without an order have no mean, so such an outcome stands for each of them.
    """
    named = {}
    for at, equation in enumerate(equations):
        name = equation.names.outcome
        categories = [Target(at, f"{name}={text}", j) for j, text in enumerate(equation.categories)]
        named[name] = categories if equation.family_name == "categorical" else [Target(at, name)]
        named |= {target.name: [target] for target in categories}
    if outcome is None:
        return named[equations[0].names.outcome]
    _checks.one_of("outcome", outcome, list(named))
    return named[outcome]


def prediction_table(
    equation: Equation, sample: Sample, predicted: Array, which: str, targets: Sequence[Target]
) -> pd.Series | pd.DataFrame:
    """From (rows,) or (rows, categories or predictors), on the rows of the user's frame."""
    if predicted.ndim == 1:
        return sample.aligned(predicted)
    if which == "linear" and equation.family_name == "ordinal":
        return sample.aligned(predicted[:, 0])
    if which == "linear":
        predicted = np.pad(predicted, ((0, 0), (1, 0)))
    if len(targets) == 1 and targets[0].category is not None:
        return sample.aligned(predicted[:, targets[0].category])
    columns = [sample.aligned(own).to_numpy() for own in predicted.T]
    return pd.DataFrame(dict(zip(equation.categories, columns)), sample.index)
