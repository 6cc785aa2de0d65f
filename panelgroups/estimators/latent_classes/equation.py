"""One outcome of a latent class model: its columns, and their map to the user's."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from panelgroups._checks import listing, plain
from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Names
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.mixture.categories import CategoryFamily, Multinomial, Ordinal
from panelgroups.grouping.mixture.outcomes import (
    Choices,
    ConditionalLogit,
    ConditionalPoisson,
    GaussianSeries,
    Independent,
    Outcome,
    VariedRows,
)
from panelgroups.grouping.mixture.rows import Binomial, Normal, RowFamily, Weibull, ZeroInflated
from panelgroups.grouping.mixture.series import Series
from panelgroups.grouping.mixture.spread import RandomIntercept
from panelgroups.numerics.linalg import qr_triangle
from panelgroups.report.table import label_text

CONDITIONAL = {"logit": ConditionalLogit, "poisson": ConditionalPoisson}
# Of the outcome's own. A group whose outcome is constant would otherwise have an infinite
# likelihood.
_LEAST_DEVIATION = 1e-4
_MOST_CATEGORIES = 60  # an outcome with more values is a measurement, and no choice
_ROWS_PER_GRAM = 2  # columns for each row of an entity, up to which its Gram matrix is quicker
_MANY_ROWS = 5000  # below which compiling would cost more than it saves
_COLLINEAR = 1e-8  # of a column's length


def entity_means(panel: Panel, columns: Array) -> Array:
    """By row."""
    means = np.add.reduceat(columns, panel.starts[:-1]) / panel.lengths[:, None]
    return np.repeat(means, panel.lengths, axis=0)


def independent_columns(columns: Array, lengths: Array) -> Array:
    """Marks those that earlier ones do not span, beside the given lengths."""
    triangle = qr_triangle(columns)
    mask = np.zeros(columns.shape[1], bool)
    for at in range(len(mask)):
        basis = np.linalg.qr(triangle[:, mask])[0]
        left = triangle[:, at] - basis @ (basis.T @ triangle[:, at])
        mask[at] = np.linalg.norm(left) > _COLLINEAR * lengths[at]
    return mask


@dataclass(frozen=True)
class Equation:
    """One outcome. Its coefficients are those of ``own_names``, then those of ``shared_names``.

    The panel's ``own`` columns are those of the equation for sure zeros, or a binomial's trials. A
    name that starts with an underscore is not reported.
    """

    panel: Panel
    names: Names
    family_name: str
    plain_family: RowFamily  # before it knows the categories
    position: Array  # of the panel's entities among all
    n_entities: int
    has_spread: bool = False  # which takes in any random intercept
    prefix: str = ""  # of its names, where there are several equations
    has_own_second: bool = False  # whether each group has its own scale or shape
    trials: int = 1  # of a binomial that has no column for them

    @cached_property
    def scores(self) -> Array:
        """The values that the outcome takes; none unless they are categories."""
        if not isinstance(self.plain_family, CategoryFamily):
            return np.zeros(0)
        return np.unique(self.panel.y)

    @cached_property
    def categories(self) -> list[str]:
        """Their names. Text is coded by its rank."""
        if levels := self.names.outcome_levels:
            return [levels[int(rank) - 1] for rank in self.scores]
        return [label_text(float(score)) for score in self.scores]

    @cached_property
    def family(self) -> RowFamily:
        family = self.plain_family
        if not isinstance(family, CategoryFamily):
            return family
        roles = np.zeros(len(self.own_names) + len(self.shared_names), np.int64)
        if isinstance(family, Multinomial):
            roles[self._predictor_places] = np.arange(1, len(self.scores))[:, None]
        else:
            roles[self._second_places] = np.arange(1, len(self.scores) - 1)
        return replace(family, n_categories=len(self.scores), roles=roles)

    def trials_of(self, panel: Panel) -> Array | None:
        if not isinstance(self.plain_family, Binomial):
            return None
        return panel.own[:, 0] if panel.own.size else np.full(panel.n_rows, float(self.trials))

    def observed(self, panel: Panel) -> Array:
        """The outcome on the scale of its mean: for a binomial, the share of successes."""
        trials = self.trials_of(panel)
        return panel.y if trials is None else panel.y / np.maximum(trials, 1)

    def check_outcome(self, panel: Panel, entities: pd.Index) -> None:
        if (trials := self.trials_of(panel)) is not None:
            is_whole = (panel.y == panel.y.round()) & (trials == trials.round())
            is_valid = is_whole & (panel.y >= 0) & (panel.y <= trials) & (trials > 0)
            domain = "a whole number from zero to its trials, which are a whole number too"
        elif len(self.scores):
            is_valid = np.isin(panel.y, self.scores)
            domain = f"one of {listing(self.categories)}"
        else:
            is_valid = self.plain_family.base.admits(panel.y)
            domain = self.plain_family.base.domain
        if not is_valid.all():
            entity = plain(entities[panel.entity[np.argmin(is_valid)]])
            raise PanelDataError(
                f"With family={self.family_name!r}, {self.names.outcome!r} must be {domain}, but "
                f"is {panel.y[~is_valid][0]:g} for entity {entity!r}. Recode it."
            )

    @property
    def kind(self) -> type[Outcome]:
        if isinstance(self.plain_family, Multinomial):
            return Choices
        if not self.panel.entity_effects:
            return Independent
        return CONDITIONAL.get(self.family_name, RandomIntercept)

    @property
    def is_conditional(self) -> bool:
        return self.kind in CONDITIONAL.values()

    @property
    def has_sigma_u(self) -> bool:
        return self.kind is RandomIntercept and not self.has_spread

    @property
    def _constant(self) -> int:
        """Its position among the columns of a model with a random intercept."""
        return int(self._columns[1][: len(self._between[0])].sum())

    @property
    def constant_place(self) -> int:
        """And among the coefficients."""
        return int(self._predictor_places[0, self._constant])

    def random_axes(self, names: Collection[str]) -> tuple[Array, bool]:
        """(coefficients, axes): moves of the solver's coefficients that vary the named ones and
        any random intercept, with orthonormal columns. Also whether the first is the level.
        """
        blocks = [np.zeros((len(self.to_user), 0))]
        for places in self._predictor_places:
            slopes = places[: len(self.names.grouped)]
            varying = [column for column, at in enumerate(slopes) if self.own_names[at] in names]
            if self.kind is RandomIntercept:
                varying.insert(0, self._constant)
            if varying:
                moves = np.linalg.inv(self.to_user)[:, places[varying]]
                blocks.append(moves @ (self._unit * whitening(self._columns[0][:, varying])))
        has_intercept = "Intercept" in names and self.own_names[:1] == ["Intercept"]
        return np.hstack(blocks), has_intercept or self.kind is RandomIntercept

    def zero_columns(self, panel: Panel) -> Array:
        if not isinstance(self.plain_family, ZeroInflated):
            return panel.x[:, :0]
        return np.column_stack([np.ones(panel.n_rows), panel.own])

    def _dummies(self, panel: Panel) -> Array:
        return panel.x[:, :0] if panel.dummies is None else panel.dummies.toarray()

    def raw_columns(self, panel: Panel) -> Array:
        """The regressors and the periods' dummies, as the user wrote them."""
        return np.hstack([panel.x, panel.common, self._dummies(panel)])

    def _centred(self, raw: Array, means: Array) -> Array:
        """The predictor's columns, from raw ones and, by row, their entities' means.

        With entity effects the regressors are net of those means. Random intercepts then have a
        mean that is linear in them (Mundlak, 1978).
        """
        if not self.panel.entity_effects:
            return raw
        if self.kind is not RandomIntercept:
            return raw - means
        overall, is_constant = self._between
        n_named = len(self.names.grouped) + len(self.names.common)
        within = np.where(is_constant, raw - overall, raw - means)
        return np.column_stack([within, np.ones(len(raw)), (means - overall)[:, :n_named]])

    @cached_property
    def _between(self) -> tuple[Array, Array]:
        """The raw columns' means, and a mark on the common ones that vary between entities only."""
        raw = self.raw_columns(self.panel)
        within = raw - entity_means(self.panel, raw)
        is_constant = np.linalg.norm(within, axis=0) <= _COLLINEAR * _lengths(raw)
        is_constant[: self.panel.x.shape[1]] = False
        return raw.mean(axis=0), is_constant

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        """The predictor's independent columns, and a mark on them among all of ``_centred``."""
        panel = self.panel
        raw = self.raw_columns(panel)
        n_named = panel.x.shape[1] + panel.common.shape[1]
        lengths = _lengths(raw)
        if self.kind is RandomIntercept:
            lengths = np.concatenate([lengths, [1.0], lengths[:n_named]])
        columns = self._centred(raw, entity_means(panel, raw) if panel.entity_effects else raw)
        mask = independent_columns(columns, lengths)
        if not mask[:n_named].all():
            name = (*self.names.grouped, *self.names.common)[int(np.argmin(mask))]
            cause = "does not vary within entities, or is" if panel.entity_effects else "is"
            raise PanelDataError(
                f"The regressor {name!r} {cause} collinear with the other terms. Remove it or, if "
                "it is a high power of something far from zero, centre that first."
            )
        return columns[:, mask], mask

    @property
    def _predictors(self) -> list[str]:
        """What each one's names start with. Only a multinomial logit has several."""
        if isinstance(self.plain_family, Multinomial):
            return [f"{category}:" for category in self.categories[1:]]
        return [""]

    @property
    def _second_names(self) -> list[str]:
        """Of the coefficients behind the second index."""
        family = self.plain_family
        if isinstance(family, ZeroInflated):
            return [f"zeros:{name}" for name in ("Intercept", *self.names.own)]
        if isinstance(family, Ordinal):
            return [f"cut {low}/{high}" for low, high in pairwise(self.categories[1:])]
        return [family.second_name] if family.second_name else []

    @property
    def _is_second_own(self) -> bool:
        return self.has_own_second or isinstance(self.plain_family, ZeroInflated)

    @cached_property
    def slope_columns(self) -> dict[str, str]:
        """By the name of each of a group's slopes, its column of the formula."""
        return {start + name: name for start in self._predictors for name in self.names.grouped}

    @cached_property
    def own_names(self) -> list[str]:
        return [*self.slope_columns, *(self._second_names if self._is_second_own else [])]

    @cached_property
    def shared_names(self) -> list[str]:
        n_hidden = self._columns[0].shape[1] - len(self.names.grouped) - len(self.names.common)
        names = []
        for start in self._predictors:
            names += [start + name for name in self.names.common]
            names += [f"_{at}" for at in range(n_hidden)]
        if not self._is_second_own:
            names += self._second_names
        return [*names, "sigma_u"] if self.has_sigma_u else names

    @property
    def in_logs(self) -> Array:
        """The places of the coefficients that are reported as their exponentials."""
        if isinstance(self.plain_family, Weibull):
            return np.arange(len(self.own_names))
        return self._second_places if self.plain_family.second_name else self._second_places[:0]

    @property
    def floors(self) -> dict[int, float]:
        """By place, the least log of a deviation that belongs to one group."""
        if not (self.has_own_second and isinstance(self.plain_family, Normal)):
            return {}
        return {int(self._second_places[0]): float(np.log(_LEAST_DEVIATION * self._unit))}

    @cached_property
    def _predictor_places(self) -> Array:
        """(predictors, columns): where their coefficients are."""
        count = len(self._predictors)
        n_slopes = len(self.names.grouped)
        n_shared = self._columns[0].shape[1] - n_slopes
        own = np.arange(count * n_slopes).reshape(count, n_slopes)
        shared = len(self.own_names) + np.arange(count * n_shared).reshape(count, n_shared)
        return np.hstack([own, shared])

    @cached_property
    def _second_places(self) -> Array:
        first = len(self.slope_columns)
        if not self._is_second_own:
            first = self._predictor_places.size
        return first + np.arange(len(self._second_names))

    @cached_property
    def _unit(self) -> float:
        """In which the predictor is measured."""
        return float(self.panel.y.std() or 1.0) if isinstance(self.plain_family, Normal) else 1.0

    @cached_property
    def to_user(self) -> Array:
        """From coefficients of orthonormal columns to the user's. Shared ones never take from
        own.
        """
        matrix = np.eye(len(self.own_names) + len(self.shared_names))
        second = self._second_places
        for first in self._predictor_places:
            matrix[np.ix_(first, first)] = self._unit * whitening(self._columns[0])
        zeros = self.zero_columns(self.panel)
        if zeros.size:
            if not (mask := independent_columns(zeros, np.linalg.norm(zeros, axis=0))).all():
                raise PanelDataError(
                    f"In zeros=, {self.names.own[int(np.argmin(mask)) - 1]!r} is collinear. Remove "
                    "it."
                )
            matrix[np.ix_(second, second)] = whitening(zeros)
        return matrix

    @cached_property
    def outcome(self) -> Outcome:
        return self._outcome(self.panel, self._columns[0], self.position, self.n_entities)

    def outcome_on(self, panel: Panel, position: Array, n_entities: int) -> Outcome:
        """Of other entities, which have these positions among that many."""
        raw = self.raw_columns(panel)
        columns = self._centred(raw, entity_means(panel, raw))[:, self._columns[1]]
        return self._outcome(panel, columns, position, n_entities)

    def _outcome(self, panel: Panel, columns: Array, position: Array, n_entities: int) -> Outcome:
        lengths = np.zeros(n_entities, np.int64)
        lengths[position] = panel.lengths
        offset = offset_of(panel)
        if self.is_conditional:
            offset = offset - entity_means(panel, offset[:, None])[:, 0]
        weights = np.ones(panel.n_rows)
        if panel.weights is not None:
            weights = (panel.weights / entity_means(panel, panel.weights[:, None])[:, 0]).round(12)
        if panel.entity_effects and (weights != 1).any():
            raise PanelDataError(
                "With entity effects, weights must be constant within each entity. Average them."
            )
        series = replace(
            self._series(panel, columns),
            offset=offset,
            weights=weights,
            starts=np.append(0, np.cumsum(lengths)),
        )
        is_narrow = series.first.shape[1] <= _ROWS_PER_GRAM * panel.n_rows / n_entities
        if self.family_name == "gaussian" and self.kind is Independent and is_narrow:
            return GaussianSeries(series, self.family)
        if self.family_name in CONDITIONAL and self.kind is Independent and _is_varied(series):
            return VariedRows(series, self.family)
        return self.kind(series, self.family)

    @cached_property
    def conditioned_on(self) -> Array:
        """(all entities, 1 + terms), centred: the level that the total implies, and the mean
        regressors. A conditional likelihood holds these.
        """
        return self.conditioned_on_of(self)

    def conditioned_on_of(self, other: "Equation") -> Array:
        """The same of the entities of another equation, around this one's centre."""
        own = self._levels_and_means(self.panel)
        theirs = own if other is self else self._levels_and_means(other.panel)
        found = np.zeros((other.n_entities, own.shape[1]))
        found[other.position] = theirs - own.mean(axis=0)
        found[:, 1:] *= np.ptp(own[:, 1:], axis=0) > _COLLINEAR * np.abs(self.panel.x).max(axis=0)
        return found

    def _levels_and_means(self, panel: Panel) -> Array:
        totals = np.add.reduceat(panel.y, panel.starts[:-1]) + 0.5
        room = panel.lengths + 1 - totals
        if self.kind is ConditionalPoisson:
            room = np.add.reduceat(np.exp(offset_of(panel)), panel.starts[:-1])
        means = np.add.reduceat(panel.x, panel.starts[:-1]) / panel.lengths[:, None]
        return np.column_stack([np.log(totals / room), means])

    def series_on(self, panel: Panel, means: Array) -> Series:
        """Any rows in the solver's columns. ``means`` has, by row, its entity's ``raw_columns``."""
        columns = self._centred(self.raw_columns(panel), means)
        return self._series(panel, columns[:, self._columns[1]])

    def _series(self, panel: Panel, columns: Array) -> Series:
        to_second = self.to_user[self._second_places]
        second = None
        if self.plain_family.second_name:
            second = np.ones((panel.n_rows, 1)) @ to_second
        elif isinstance(self.plain_family, ZeroInflated):
            second = self.zero_columns(panel) @ to_second
        y = self.observed(panel)
        if len(self.scores):
            y = np.minimum(np.searchsorted(self.scores, y), len(self.scores) - 1.0)
        return Series(
            y,
            columns @ self.to_user[self._predictor_places].sum(axis=0),
            second,
            offset_of(panel),
            np.ones(panel.n_rows),
            panel.starts,
            trials=self.trials_of(panel),
        )

    def _check_categories(self) -> None:
        outcome = self.names.outcome
        if not 2 <= len(self.scores) <= _MOST_CATEGORIES:
            raise PanelDataError(
                f"family={self.family_name!r} needs 2 to {_MOST_CATEGORIES} categories, but "
                f"{outcome!r} has {len(self.scores)}. Recode it, or use another family."
            )
        with_ones = np.column_stack([self._columns[0], np.ones(self.panel.n_rows)])
        lacks_level = independent_columns(with_ones, np.linalg.norm(with_ones, axis=0))[-1]
        if isinstance(self.plain_family, Ordinal) and lacks_level:
            raise PanelDataError(
                f"The first cut point of {outcome!r} is zero, so its formula needs the intercept."
            )

    def start(self) -> Array:
        """Coefficients at which the predictor is about constant."""
        if isinstance(self.plain_family, CategoryFamily):
            self._check_categories()
        family = self.family
        series = self.outcome.series
        y = series.y
        second: Array | float = 0.0
        if isinstance(family, Normal):
            target = y - series.offset
            second = np.log(self._unit)
        elif isinstance(family, Ordinal):
            cuts = special.ndtri(np.cumsum(np.bincount(y.astype(np.int64)))[:-1] / len(y))
            target = np.full(len(y), -cuts[0] - series.offset.mean())
            second = cuts[1:] - cuts[0]
        elif isinstance(family, Multinomial):
            target = np.zeros(len(y))
        else:
            level = family.base.start(np.full(1, y.mean()), np.full(1, y.mean()))[0]
            target = np.full(len(y), level - series.offset.mean())
        coefs = series.first.T @ target / len(y) / self._unit**2
        coefs[self._second_places] = second
        if self.has_sigma_u:
            coefs[-1] = self._unit / 2
        return coefs


def _is_varied(series: Series) -> bool:
    """Whether the rows are many, of equal weight, and at the start mostly unlike each other."""
    if len(series.y) < _MANY_ROWS or (series.weights != 1).any():
        return False
    some = series.rows(np.arange(_MANY_ROWS), series.starts[:0])
    return len(some.distinct_rows()[0]) > _MANY_ROWS / 4


def _lengths(raw: Array) -> Array:
    """Of columns, against which what is left of them counts as rounding."""
    return np.linalg.norm(raw - raw.mean(axis=0), axis=0) + 1e-6 * np.linalg.norm(raw, axis=0)


def offset_of(panel: Panel) -> Array:
    return np.zeros(panel.n_rows) if panel.offset is None else panel.offset


def whitening(columns: Array) -> Array:
    """Upper triangular, and such that the columns times it have mean squares of one."""
    triangle = qr_triangle(columns)
    return np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None]) * np.sqrt(len(columns))
