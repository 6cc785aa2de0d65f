"""Outcomes that are one of a few categories, numbered from zero."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.grouping.mixture.rows import RowFamily, RowTerms
from panelgroups.grouping.mixture.series import Series

BETWEEN = 0.5  # the arranged outcome of a category that has a cut point on each side


@dataclass(frozen=True)
class CategoryFamily(RowFamily):
    """``roles`` has, for each coefficient, the category that it belongs to; zero for none."""

    n_categories: int = 2
    roles: Array = field(default_factory=lambda: np.zeros(0, np.int64))

    def among(self, places: Array, size: int) -> "CategoryFamily":
        roles = np.zeros(size, np.int64)
        roles[places] = self.roles
        return replace(self, roles=roles)

    @property
    def _members(self) -> Array:
        """(categories, d): marks each one's coefficients. The first has none."""
        members = 1.0 * (self.roles == np.arange(self.n_categories)[:, None])
        members[0] = 0.0
        return members

    def predictors(self, series: Series, coefs: Array) -> Array:
        """(..., rows, predictors), from coefficients that broadcast to (..., rows, d)."""
        raise NotImplementedError

    def chances(self, series: Series, coefs: Array) -> Array:
        """(..., rows, categories), from the same."""
        raise NotImplementedError

    def drawn(self, series: Series, coefs: Array, generator: np.random.Generator) -> Array:
        below = np.cumsum(self.chances(series, coefs), axis=1)[:, :-1]
        return 1.0 * np.sum(generator.random((len(below), 1)) > below, axis=1)


@dataclass(frozen=True)
class Ordinal(CategoryFamily):
    """``P(y <= j) = Phi(c_j - index)``, with ``c_0 = 0``. A role is that of a cut point."""

    def predictors(self, series: Series, coefs: Array) -> Array:
        return (np.sum(coefs * series.first, axis=-1) + series.offset)[..., None]

    def chances(self, series: Series, coefs: Array) -> Array:
        cuts = coefs @ self._members[:-1].T
        below = special.ndtr(cuts - self.predictors(series, coefs))
        return np.diff(below, prepend=0.0, append=1.0)

    def arranged(self, series: Series) -> Series:
        """The predictor less the cut point below the row's category, and that category's width."""
        category = series.y.astype(np.int64)
        is_highest = category == self.n_categories - 1
        is_between = (category > 0) & ~is_highest
        below = self._members[np.maximum(category - 1, 0)]
        return replace(
            series,
            y=np.where(is_between, BETWEEN, is_highest),
            first=series.first - below,
            second=(self._members[category] - below) * is_between[:, None],
        )

    def terms(self, y: Array, index: Array, second: Array) -> RowTerms:
        """Between two cut points the density is ``Phi(index) - Phi(index - second)``."""
        is_between = y == BETWEEN
        tail = self.base.derivatives(np.round(y), index, 1.0)
        lower = index - np.where(is_between, second, 1.0)
        nearer = special.log_ndtr(np.minimum(index, -lower))  # the normal is symmetric
        farther = special.log_ndtr(np.minimum(lower, -index))
        value = nearer + np.log(-np.expm1(farther - nearer))
        at_upper = np.exp(-(index**2 + np.log(2 * np.pi)) / 2 - value)
        at_lower = np.exp(-(lower**2 + np.log(2 * np.pi)) / 2 - value)
        slope = at_upper - at_lower
        return RowTerms(
            np.where(is_between, value, tail.value),
            np.where(is_between, slope, tail.score),
            np.where(is_between, index * at_upper - lower * at_lower + slope**2, tail.curvature),
            np.where(is_between, at_lower, 0.0),
            np.where(is_between, at_lower * (lower + slope), 0.0),
            np.where(is_between, at_lower * (at_lower - lower), 0.0),
        )


@dataclass(frozen=True)
class Multinomial(CategoryFamily):
    """Each later category has a predictor, which is its log odds against the first."""

    def predictors(self, series: Series, coefs: Array) -> Array:
        return (coefs * series.first) @ self._members[1:].T

    def chances(self, series: Series, coefs: Array) -> Array:
        return special.softmax((coefs * series.first) @ self._members.T, axis=-1)

    def arranged(self, series: Series) -> Series:
        """A row for each category: these are Poisson counts, given that their total is one."""
        count = self.n_categories
        wide = series.rows(np.repeat(np.arange(len(series.y)), count), series.starts * count)
        category = np.tile(np.arange(count), len(series.y))
        return replace(
            wide, y=1.0 * (wide.y == category), first=wide.first * self._members[category]
        )
