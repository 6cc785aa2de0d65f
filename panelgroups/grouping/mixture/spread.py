"""Outcomes whose coefficients vary between the entities of a group, and are integrated out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.data.lags import runs
from panelgroups.grouping.mixture import quadrature
from panelgroups.grouping.mixture.categories import BETWEEN, Multinomial, Ordinal
from panelgroups.grouping.mixture.outcomes import (
    Choices,
    ConditionalLogit,
    ConditionalPoisson,
    EffectNodes,
    Independent,
    Outcome,
)
from panelgroups.grouping.mixture.rows import (
    MIN_LOG_DISPERSION,
    NegativeBinomial,
    Normal,
    RowFamily,
    ZeroInflated,
)
from panelgroups.grouping.mixture.series import Series, stacked
from panelgroups.losses.families import Logit, Poisson, Probit

MOST_SKEW = 2.0  # a lognormal level with more is a few outliers, which no rule integrates
_INTERCEPT_NODES = 13  # the log-likelihood then has about five digits
_NUDGE = 1e-4  # of a coefficient of standardised columns, for differences of exact scores


@dataclass(frozen=True)
class Spread:
    """``b = root u`` for a standard normal ``u``, but for ``b_0``, whose ``u_0`` is bent to
    ``(exp(skew u_0) - 1) / skew``. So its median is zero.
    """

    root: Array  # lower triangular
    skew: float = 0.0

    def at(self, u: Array) -> Array:
        """``b``, with the axes last."""
        effects = u @ self.root.T
        if self.skew:
            effects[..., 0] = self.root[0, 0] * np.expm1(self.skew * u[..., 0]) / self.skew
        return effects

    def _first_axis(self) -> tuple[Array, Array]:
        """(nodes, axes): the mean of ``b`` on a grid of ``u_0``; and the nodes' masses.

        A skewed level is cut off at 3.5, since a count's mean would otherwise be infinite.
        """
        grid = np.linspace(-3.5, 3.5, 36)
        masses = np.exp(-(grid**2) / 2)
        return self.at(np.outer(grid, np.eye(len(self.root))[0])), masses / masses.sum()

    def along(self, columns: Array) -> Iterator[tuple[float, Array]]:
        """The distribution of ``columns @ b`` for each row, as masses and values."""
        if not self.skew:
            grid = np.linspace(-7.5, 7.5, 51)
            masses = np.exp(-(grid**2) / 2)
            deviations = np.linalg.norm(columns @ self.root, axis=1)
            yield from ((mass, z * deviations) for mass, z in zip(masses / masses.sum(), grid))
            return
        deviations = np.linalg.norm(columns @ self.root[:, 1:], axis=1)
        points, logs = quadrature.product_rule(9 if len(self.root) > 1 else 1)
        for centre, mass in zip(*self._first_axis()):
            for (z,), log in zip(points, logs):
                yield mass * np.exp(log), columns @ centre + z * deviations

    @property
    def covariance(self) -> Array:
        cov = self.root @ self.root.T
        if self.skew:
            square = self.skew**2
            cov[0] *= np.exp(square / 2)
            cov[:, 0] *= np.exp(square / 2)
            cov[0, 0] *= np.expm1(square) / square
        return cov


class _Integral(NamedTuple):
    """One group's arguments of the kernels, and the log density of each distinct entity."""

    rows: tuple[Array, ...]
    spread: Spread
    nodes: tuple[Array, ...]
    log_prob: Array


@dataclass(frozen=True)
class Integrated(Outcome):
    """An entity's coefficients are its group's plus ``axes @ b``, with ``b`` from a ``Spread``.

    The last coefficients are the lower triangle of its root, and then any skew. The series has
    zero columns for those. It may stack several outcomes, which ``parts`` describes.
    """

    axes: Array | None = None  # (coefficients, axes); None for a random intercept
    parts: tuple[tuple[type[Outcome], RowFamily], ...] = ()
    is_skewed: bool = False
    fineness: tuple[int, ...] = ()  # of the rule along each axis; by default the roughest
    is_exact: bool = False  # whether a conditional logit's information is, at some cost
    scale_at: int | None = None  # the coefficient whose exponential multiplies a group's root

    @property
    def n_axes(self) -> int:
        return 1 if self.axes is None else self.axes.shape[1]

    @cached_property
    def _places(self) -> Array:
        """The row and column in the root of each of the spread's parameters."""
        places = np.transpose(np.tril_indices(self.n_axes))
        return np.vstack([places, [0, -1]]) if self.is_skewed else np.ascontiguousarray(places)

    @property
    def n_spread(self) -> int:
        return len(self._places)

    def spread(self, coefs: Array) -> Spread:
        """From one group's coefficients."""
        spread = spread_of(coefs[-self.n_spread :], self.n_axes)
        if self.scale_at is None:
            return spread
        return replace(spread, root=spread.root * np.exp(coefs[self.scale_at]))

    @property
    def _rule(self) -> tuple[Array, Array]:
        return quadrature.rule(self.fineness or (0,) * self.n_axes)

    def _columns(self, series: Series) -> Array:
        return np.ones((len(series.y), 1)) if self.axes is None else series.first @ self.axes

    def _each_part(self, series: Series) -> Iterator[tuple[type[Outcome], RowFamily, Array]]:
        """With its rows."""
        parts: Sequence[Any] = self.parts or [(Independent, self.family)]
        for at, (kind, family) in enumerate(parts):
            is_own = np.ones(len(series.y), bool) if series.part is None else series.part == at
            yield kind, family, np.flatnonzero(is_own)

    @cached_property
    def _kinds_of_entity(self) -> tuple[Series, Array]:
        """The series of the distinct entities, and which of them each entity is."""
        entities, which = self.series.distinct_entities()
        return self.series.take(entities), which

    def _parts_of(self, series: Series) -> Iterator[tuple[type[Outcome], RowFamily, Series]]:
        for kind, family, rows in self._each_part(series):
            yield kind, family, series.rows(rows, np.searchsorted(rows, series.starts))

    @cached_property
    def _distinct(self) -> tuple[Series, Array]:
        """The same, with the rows as the kernels take them."""
        series, which = self._kinds_of_entity
        return stacked([family.arranged(own) for _, family, own in self._parts_of(series)]), which

    @cached_property
    def _layout(self) -> tuple[Array, ...]:
        """By row its random columns and its kind; the runs of one outcome, and each entity's."""
        series = self._distinct[0]
        kinds = np.zeros(len(series.y), np.int64)
        choice_starts = [np.zeros(0, np.int64)]
        for kind, family, rows in self._each_part(series):
            kinds[rows] = _row_kinds(kind, family, series.y[rows])
            if isinstance(family, Multinomial):
                choice_starts.append(rows[:: family.n_categories])
        part = 0 if series.part is None else series.part
        starts = (
            runs(series.entity * (len(self.parts) + 1) + part)
            if len(kinds)
            else np.zeros(1, np.int64)
        )
        starts = np.union1d(starts, np.concatenate(choice_starts))
        columns = np.ascontiguousarray(self._columns(series))
        return columns, kinds, starts, np.searchsorted(starts, series.starts)

    def _space(self) -> tuple[Array, Array, Array]:
        longest = int(np.diff(self._distinct[0].starts).max())
        side = longest + 1 if (self._layout[1] == quadrature.GIVEN_ONES).any() else 0
        return np.zeros(longest), np.zeros((5, longest)), np.zeros((side, side))

    @cached_property
    def _fixed_constants(self) -> Array:
        """By distinct entity, the part of the log density that no coefficient moves."""
        series = self._distinct[0]
        kinds = self._layout[1]
        is_count = np.isin(kinds, (quadrature.POISSON, quadrature.ZIP, quadrature.GIVEN_COUNT))
        by_row = np.where(kinds == quadrature.NORMAL, -np.log(2 * np.pi) / 2, 0.0)
        by_row[is_count] = -special.gammaln(series.y[is_count] + 1)
        constants = series.adding @ by_row
        for kind, _, rows in self._each_part(series):
            if kind is ConditionalPoisson:
                totals = np.bincount(series.entity[rows], series.y[rows], len(constants))
                constants += special.gammaln(totals + 1)
        for _, family, own in self._parts_of(self._kinds_of_entity[0]):
            constants += own.adding @ family.constants(own)
        return constants

    def _gamma_terms(self, second: Array) -> Array:
        """(3, rows): the negative binomial's terms that the kernels leave out."""
        series = self._distinct[0]
        terms = np.zeros((3, len(series.y)))
        for _, family, rows in self._each_part(series):
            if isinstance(family, NegativeBinomial) and len(rows):
                size = float(np.exp(-second[rows[0]]))
                rises, slopes, bends = family.gamma_terms(series.y[rows], size)
                terms[:, rows] = rises, -size * slopes, -size * slopes - size**2 * bends
        return terms

    def _integral(self, coefs: Array, masses: Array | None = None) -> _Integral:
        series = self._distinct[0]
        count = len(series.starts) - 1
        index, second = (
            np.array(part[0]) for part in np.broadcast_arrays(*series.indices(coefs[None]))
        )
        is_negbin = self._layout[1] == quadrature.NEGBIN
        second = np.clip(
            second, np.where(is_negbin, MIN_LOG_DISPERSION, -200), np.where(is_negbin, 20, 200)
        )
        rows = (series.y, index, second, np.exp(second), series.weights, *self._layout)
        spread = self.spread(coefs)
        shared = (rows, self._space(), spread.root, spread.skew)
        modes = np.zeros((count, self.n_axes))
        uppers = np.tile(np.eye(self.n_axes), (count, 1, 1))
        quadrature.find_modes(*shared, modes, uppers)
        nodes = (*self._rule, modes, uppers)
        log_prob = np.zeros(count)
        quadrature.integrate(
            *shared, nodes, log_prob, np.zeros((0, 0)) if masses is None else masses
        )
        return _Integral(rows, spread, nodes, log_prob)

    def _integrals(self, coefs: Array) -> list[_Integral]:
        """By group. The latest are remembered, since derivatives follow densities."""
        latest = vars(self).get("_latest")
        if latest is None or not np.array_equal(latest[0], coefs):
            latest = vars(self)["_latest"] = coefs.copy(), [self._integral(own) for own in coefs]
        return latest[1]

    def log_prob(self, coefs: Array) -> Array:
        series, which = self._distinct
        if self.is_skewed and abs(coefs[0, -1]) > MOST_SKEW:
            return np.full((len(coefs), len(which)), -np.inf)
        found = [
            each.log_prob
            + self._fixed_constants
            + series.adding @ self._gamma_terms(each.rows[2])[0]
            for each in self._integrals(coefs)
        ]
        return np.array(found)[:, which]

    def derivatives(self, coefs: Array, weights: Array) -> tuple[Array, Array]:
        which = self._distinct[1]
        found = [
            self._derivatives(each, np.bincount(which, own), at)
            for each, own, at in zip(self._integrals(coefs), weights, coefs)
        ]
        scores, information = map(np.array, zip(*found))
        if self.is_exact and (self._layout[1] == quadrature.GIVEN_ONES).any():
            information = np.array([self._differenced(*each) for each in zip(coefs, weights)])
        return scores[:, which], information

    def _derivatives(
        self, integral: _Integral, weights: Array, coefs: Array
    ) -> tuple[Array, Array]:
        """Of one group: (distinct entities, d) and (d, d)."""
        series = self._distinct[0]
        n_rows, size = series.first.shape
        width = size - self.n_spread
        first = np.ascontiguousarray(series.first[:, :width])
        second = (
            np.zeros((0, width))
            if series.second is None
            else np.ascontiguousarray(series.second[:, :width])
        )
        scores = np.zeros((len(weights), size))
        lower = np.zeros((size, size))
        bends = np.zeros((3, n_rows))
        crossed = np.zeros((2, n_rows, self.n_spread))
        quadrature.differentiate(
            integral.rows,
            self._space(),
            integral.spread.root,
            integral.spread.skew,
            integral.nodes,
            (first, second, integral.log_prob, weights, self._places),
            (scores, lower, bends, crossed),
        )
        information = lower + np.tril(lower, -1).T + (scores.T * weights) @ scores
        crossed *= self._layout[0][:, self._places[:, 0]]
        own = (first.T * bends[0]) @ first
        cross = first.T @ crossed[0]
        if series.second is not None:
            _, slopes, left_out = self._gamma_terms(integral.rows[2])
            scores[:, :width] += series.adding @ (slopes[:, None] * second)
            mixed = (first.T * bends[1]) @ second
            left_out *= series.weights * weights[series.entity]
            own += mixed + mixed.T + (second.T * (bends[2] + left_out)) @ second
            cross += second.T @ crossed[1]
        information[:width, :width] += own
        information[:width, width:] += cross
        information[width:, :width] += cross.T
        if self.scale_at is None:
            return scores, information
        return self._through_scale(scores, information, weights, coefs)

    def _through_scale(
        self, scores: Array, information: Array, weights: Array, coefs: Array
    ) -> tuple[Array, Array]:
        """From derivatives in a group's own root ``exp(s) r`` to those in ``s`` and ``r``."""
        scale_at = self.scale_at
        root_at = len(coefs) - self.n_spread + np.flatnonzero(self._places[:, 1] >= 0)
        scale = np.exp(coefs[scale_at])
        jacobian = np.eye(len(coefs))
        jacobian[root_at, root_at] = scale
        jacobian[root_at, scale_at] = scale * coefs[root_at]
        scores = scores @ jacobian
        gradient = weights @ scores
        information = jacobian.T @ information @ jacobian
        information[scale_at, scale_at] -= gradient[scale_at]
        information[scale_at, root_at] -= gradient[root_at]
        information[root_at, scale_at] -= gradient[root_at]
        return scores, information

    def _differenced(self, coefs: Array, weights: Array) -> Array:
        """One group's information, from central differences of its scores."""
        weights = np.bincount(self._distinct[1], weights)

        def gradient(at: Array) -> Array:
            return weights @ self._derivatives(self._integral(at), weights, at)[0]

        moves = _NUDGE * np.eye(len(coefs))
        slopes = np.array([gradient(coefs - move) - gradient(coefs + move) for move in moves])
        return (slopes + slopes.T) / (4 * _NUDGE)

    def nodes(self, coefs: Array) -> tuple[Array, Array]:
        """The posterior of ``b``: (nodes, groups, entities, axes), and the nodes' masses."""
        series, which = self._distinct
        points = self._rule[0]
        found = []
        for own in coefs:
            masses = np.zeros((len(series.starts) - 1, len(points)))
            integral = self._integral(own, masses)
            modes, uppers = integral.nodes[2:]
            u = modes + np.einsum("iab,kb->kia", np.linalg.inv(uppers), points)
            found.append((integral.spread.at(u)[:, which], masses.T[:, which]))
        effects, masses = (np.stack(part, axis=1) for part in zip(*found))
        return effects, masses

    def draw(self, coefs: Array, labels: Array, generator: np.random.Generator) -> Array:
        series = self.series
        standard = generator.normal(size=(len(labels), self.n_axes))
        effects = np.zeros(standard.shape)
        for group, own in enumerate(coefs):
            effects[labels == group] = self.spread(own).at(standard[labels == group])
        y = np.zeros(len(series.y))
        for kind, family, rows in self._each_part(series):
            part = series.rows(rows, np.searchsorted(rows, series.starts))
            if issubclass(kind, Independent) and self.axes is not None:
                by_entity = coefs[labels] + effects @ self.axes.T
                y[rows] = family.drawn(part, by_entity[part.entity], generator)
                continue
            moves = np.sum(self._columns(part) * effects[part.entity], axis=1)
            moved = replace(part, offset=part.offset + moves)
            y[rows] = kind(moved, family).draw(coefs, labels, generator)
        return y


@dataclass(frozen=True)
class RandomIntercept(Integrated):
    """The predictor has ``sigma_u z``, with ``z`` standard normal; ``sigma_u`` is the last
    coefficient. Without a fineness it has a rough rule, for starts.
    """

    fineness: tuple[int, ...] = (1,)

    @property
    def _rule(self) -> tuple[Array, Array]:
        return quadrature.product_rule(_INTERCEPT_NODES) if self.fineness else super()._rule

    def effects(self, coefs: Array) -> Array:
        return self.posterior(coefs).means

    def posterior(self, coefs: Array) -> EffectNodes:
        """Of ``sigma_u z``, given each entity's rows."""
        effects, masses = self.nodes(coefs)
        return EffectNodes(effects[..., 0], masses)


def spread_of(values: Array, n_axes: int) -> Spread:
    """From the lower triangle of its root, and then any skew."""
    root = np.zeros((n_axes, n_axes))
    at = np.tril_indices(n_axes)
    root[at] = values[: len(at[0])]
    return Spread(root, float(values[len(at[0]) :].sum()))


def _row_kinds(kind: type[Outcome], family: RowFamily, y: Array) -> Array | int:
    if isinstance(family, Normal):
        return np.choose(
            family.base.bound(y).astype(int) + 1,
            [quadrature.BELOW, quadrature.NORMAL, quadrature.ABOVE],
        )
    if isinstance(family, Ordinal):
        return np.where(y == BETWEEN, quadrature.INTERVAL, quadrature.PROBIT)
    kinds: dict[type, int] = {
        Choices: quadrature.GIVEN_COUNT,
        ConditionalPoisson: quadrature.GIVEN_COUNT,
        ConditionalLogit: quadrature.GIVEN_ONES,
        NegativeBinomial: quadrature.NEGBIN,
        ZeroInflated: quadrature.ZIP,
        Poisson: quadrature.POISSON,
        Logit: quadrature.LOGIT,
        Probit: quadrature.PROBIT,
    }
    return next(kinds[each] for each in (kind, type(family), type(family.base)) if each in kinds)
