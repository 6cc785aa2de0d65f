"""The likelihood of one outcome's series in each group.

``coefs`` is (groups, d): a group's own coefficients, then the shared ones. ``weights`` is
(groups, entities). Scores are (groups, entities, d), and information is (groups, d, d).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from panelgroups._typing import Array
from panelgroups.grouping.mixture import canonical
from panelgroups.grouping.mixture.rows import RowFamily, RowTerms
from panelgroups.grouping.mixture.series import Series
from panelgroups.grouping.mixture.subsets import Odds, Subsets
from panelgroups.losses.families import Poisson

_PRIOR_NODES = 21  # of plain quadrature; a mean then has three digits up to a deviation of three
_NEVER = -40.0  # an effect at which a mean is zero but for rounding


@dataclass(frozen=True)
class EffectNodes:
    """Each entity's effect in each group, as a distribution on the points of a quadrature rule."""

    points: Array  # (nodes, groups, entities)
    masses: Array  # the same; they add up to one over the nodes

    @classmethod
    def certain(cls, effects: Array) -> "EffectNodes":
        return cls(effects[None], np.ones((1, *effects.shape)))

    @classmethod
    def normal(cls, means: Array, deviations: Array | float) -> "EffectNodes":
        nodes, weights = special.roots_hermitenorm(_PRIOR_NODES)
        points = means + nodes[:, None, None] * deviations
        return cls(points, np.broadcast_to((weights / weights.sum())[:, None, None], points.shape))

    @property
    def means(self) -> Array:
        return np.sum(self.masses * self.points, axis=0)

    @property
    def variances(self) -> Array:
        return np.sum(self.masses * (self.points - self.means) ** 2, axis=0)

    def mean_outcome(self, family: RowFamily, index: Array, second: Array, entity: Array) -> Array:
        """(groups, rows): ``E mean(index + effect)``, for rows of these entities."""
        total = np.zeros(index.shape)
        for points, masses in zip(self.points, self.masses):
            total += masses[:, entity] * family.mean(index + points[:, entity], second)
        return total


@dataclass(frozen=True)
class Outcome(ABC):
    series: Series
    family: RowFamily

    @abstractmethod
    def log_prob(self, coefs: Array) -> Array: ...

    @abstractmethod
    def derivatives(self, coefs: Array, weights: Array) -> tuple[Array, Array]:
        """Each entity's scores, and the weighted sum of minus its second derivatives."""

    def effects(self, coefs: Array) -> Array:
        """(groups, entities): the expected effect of each entity, were it in each group."""
        return np.zeros((len(coefs), len(self.series.starts) - 1))

    def draw(self, coefs: Array, labels: Array, generator: np.random.Generator) -> Array:
        """A new outcome, with the entities in these groups."""
        return self.family.drawn(self.series, coefs[labels[self.series.entity]], generator)


def _sums(
    terms: RowTerms,
    first: Array,
    second: Array | None,
    adding: sparse.csr_array,
    row_weights: Array,
) -> tuple[Array, Array]:
    """Scores and information from the rows' terms, whose weights are (groups, rows)."""
    columns = np.ascontiguousarray(first.T)  # numpy is quick only along long axes
    by_row = terms.first[:, None] * columns
    information = (columns * (row_weights * terms.first_first)[:, None]) @ first
    if second is not None and terms.second is not None:
        others = np.ascontiguousarray(second.T)
        by_row += terms.second[:, None] * others
        mixed = (columns * (row_weights * terms.first_second)[:, None]) @ second
        information += mixed + np.swapaxes(mixed, 1, 2)
        information += (others * (row_weights * terms.second_second)[:, None]) @ second
    scores = (adding @ by_row.reshape(-1, len(first)).T).reshape(-1, *by_row.shape[:2])
    return np.swapaxes(scores, 0, 1), information


class Independent(Outcome):
    """Rows are independent given the group. Equal rows, as in trajectories, are worked out once."""

    def _rows(self) -> Series:
        return self.family.arranged(self.series)

    @cached_property
    def _constants(self) -> Array:
        return self.series.adding @ self.family.constants(self.series)

    @cached_property
    def _cells(self) -> tuple[Series, sparse.csr_array, sparse.csr_array]:
        """The distinct rows, and how often each entity has each; also transposed."""
        series = self._rows()
        first, cell = series.distinct_rows()
        shape = (len(series.starts) - 1, len(first))
        counts = sparse.csr_array((series.weights, (series.entity, cell)), shape)
        return series.rows(first, series.starts[:0]), counts, counts.T.tocsr()

    def _terms(self, coefs: Array) -> RowTerms:
        """The latest are remembered, since derivatives follow densities."""
        latest = vars(self).get("_latest")
        if latest is None or not np.array_equal(latest[0], coefs):
            cells = self._cells[0]
            latest = vars(self)["_latest"] = (
                coefs.copy(),
                self.family.terms(cells.y, *cells.indices(coefs)),
            )
        return latest[1]

    def log_prob(self, coefs: Array) -> Array:
        return (self._cells[1] @ self._terms(coefs).value.T).T + self._constants

    def derivatives(self, coefs: Array, weights: Array) -> tuple[Array, Array]:
        cells, counts, transposed = self._cells
        return _sums(
            self._terms(coefs), cells.first, cells.second, counts, (transposed @ weights.T).T
        )


class _Canonical(Outcome):
    """Through compiled passes over rows of equal weight."""

    @property
    @abstractmethod
    def _kind(self) -> int: ...

    @cached_property
    def _arrays(self) -> tuple[Array, Array]:
        series = self.series
        return np.ascontiguousarray(series.y, float), np.ascontiguousarray(series.first.T)

    @cached_property
    def _sufficient(self) -> tuple[Array, Array, Array]:
        """By entity: its total, ``X'y``, and what no coefficient moves of its log density."""
        series = self.series
        totals = series.adding @ series.y
        constants = series.adding @ (series.y * series.offset)
        if self._kind != canonical.LOGIT:
            constants -= series.adding @ special.gammaln(series.y + 1)
        if self._kind == canonical.GIVEN_TOTAL:
            constants += special.gammaln(totals + 1)
        return totals, (series.adding @ (series.y[:, None] * series.first)).T.copy(), constants

    def _passed(self, coefs: Array) -> tuple[Array, Array]:
        """The log densities and the rows' means. The latest are remembered."""
        latest = vars(self).get("_latest_pass")
        if latest is None or not np.array_equal(latest[0], coefs):
            totals, products, constants = self._sufficient
            indices = np.dot(coefs, self._arrays[1])
            if self._has_offset:
                indices += self.series.offset
            means, taken = canonical.fitted_means(self._kind, indices, self.series.starts, totals)
            log_prob = np.dot(coefs, products) + constants - taken
            latest = vars(self)["_latest_pass"] = coefs.copy(), log_prob, means
        return latest[1:]

    @cached_property
    def _has_offset(self) -> bool:
        return bool(self.series.offset.any())

    def log_prob(self, coefs: Array) -> Array:
        return self._passed(coefs)[0].copy()

    def derivatives(self, coefs: Array, weights: Array) -> tuple[Array, Array]:
        scores, information = canonical.scores_and_information(
            self._kind,
            *self._arrays,
            self._passed(coefs)[1],
            self.series.starts,
            np.ascontiguousarray(weights),
        )
        return scores.swapaxes(1, 2), information


class VariedRows(_Canonical, Independent):
    """Independent logit or Poisson rows, most of which are unlike any other."""

    @property
    def _kind(self) -> int:
        return canonical.POISSON if isinstance(self.family.base, Poisson) else canonical.LOGIT


class GaussianSeries(Independent):
    """Independent normal rows with one variance in a group, from each entity's Gram matrix."""

    @cached_property
    def _moments(self) -> tuple[Array, Array, Array]:
        """The pooled coefficients, and by entity its rows' weight and ``[X e]' W [X e]``.

        ``e`` are the pooled residuals: the outcome itself may be too far from zero to square.
        """
        series = self.series
        y = series.y - series.offset
        origin = np.linalg.lstsq(series.first, y, rcond=None)[0]
        columns = np.column_stack([series.first, y - series.first @ origin])
        grams = np.stack([series.adding @ (columns * own[:, None]) for own in columns.T], axis=1)
        return origin, series.adding @ np.ones(len(y)), grams

    def _products(self, coefs: Array) -> tuple[Array, Array, Array]:
        """By group and entity ``X'r`` and ``r'r``, over the variance; and the log deviations."""
        origin, _, grams = self._moments
        contrasts = np.column_stack([origin - coefs, np.ones(len(coefs))])
        logs = np.clip(coefs @ np.asarray(self.series.second)[0], -200, 200)
        products = (contrasts @ grams.reshape(-1, grams.shape[2]).T).reshape(
            len(coefs), len(grams), -1
        )
        products *= np.exp(-2 * logs)[:, None, None]
        return products[:, :, :-1], (products @ contrasts[:, :, None])[:, :, 0], logs

    def log_prob(self, coefs: Array) -> Array:
        _, squares, logs = self._products(coefs)
        return -squares / 2 - np.outer(logs + np.log(2 * np.pi) / 2, self._moments[1])

    def derivatives(self, coefs: Array, weights: Array) -> tuple[Array, Array]:
        _, sizes, grams = self._moments
        slopes, squares, logs = self._products(coefs)
        to_log = np.asarray(self.series.second)[0]
        totals = np.tensordot(weights, grams, 1)[:, :-1, :-1] * np.exp(-2 * logs)[:, None, None]
        mixed = 2 * (weights[:, None] @ slopes)[:, 0, :, None] * to_log
        in_log = 2 * np.sum(weights * squares, axis=1)[:, None, None] * np.outer(to_log, to_log)
        information = totals + mixed + np.swapaxes(mixed, 1, 2) + in_log
        return slopes + (squares - sizes)[:, :, None] * to_log, information


class Choices(Independent):
    """Independent rows of a multinomial logit."""

    def _rows(self) -> Series:
        return self.series

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        """(distinct rows, categories, d), and (distinct rows, d) of the chosen category."""
        cells = self._cells[0]
        wide = self.family.arranged(cells)
        return wide.first.reshape(len(cells.y), -1, wide.first.shape[1]), wide.first[wide.y == 1]

    def log_prob(self, coefs: Array) -> Array:
        columns, chosen = self._columns
        by_cell = chosen @ coefs.T - np.logaddexp.reduce(columns @ coefs.T, axis=1)
        return (self._cells[1] @ by_cell).T

    def derivatives(self, coefs: Array, weights: Array) -> tuple[Array, Array]:
        """The chosen columns less their mean over the categories, and their covariance."""
        columns, chosen = self._columns
        _, counts, transposed = self._cells
        flat = columns.reshape(-1, columns.shape[2])
        scores = []
        information = []
        for own, cell_weights in zip(coefs, (transposed @ weights.T).T):
            chances = special.softmax(columns @ own, axis=1)
            means = np.einsum("rj,rjd->rd", chances, columns)
            scores.append(counts @ (chosen - means))
            squares = (flat.T * (chances * cell_weights[:, None]).ravel()) @ flat
            information.append(squares - (means.T * cell_weights) @ means)
        return np.array(scores), np.array(information)


class _Conditional(Outcome):
    """Given each entity's total, which leaves nothing that depends on its effect."""

    @cached_property
    def totals(self) -> Array:
        return self.series.totals(self.series.y[None])[0]

    def effects(self, coefs: Array) -> Array:
        """Those at which the fitted totals are the observed ones."""
        series = self.series
        first, second = series.indices(coefs)
        effects = -series.totals(first) / np.maximum(np.diff(series.starts), 1)
        never = self.totals == 0
        effects[:, never] = _NEVER
        for _ in range(100):
            terms = self.family.terms(series.y, first + effects[:, series.entity], second)
            step = series.totals(terms.first) / (series.totals(terms.first_first) + 1e-12)
            step[:, never] = 0.0
            effects += np.clip(step, -2, 2)
            if np.abs(step).max() < 1e-9:
                break
        return effects


class ConditionalPoisson(_Canonical, _Conditional):
    """A multinomial with probabilities in proportion to ``exp(index)`` (Hausman, Hall and
    Griliches, 1984).
    """

    @property
    def _kind(self) -> int:
        return canonical.GIVEN_TOTAL

    def _log_shares(self, coefs: Array) -> Array:
        series = self.series
        index = np.clip(series.indices(coefs)[0], -300, 300)  # its columns are demeaned
        return index - np.log(series.totals(np.exp(index)) + 1e-300)[:, series.entity]

    def draw(self, coefs: Array, labels: Array, generator: np.random.Generator) -> Array:
        series = self.series
        shares = np.exp(self._log_shares(coefs))[labels[series.entity], np.arange(len(series.y))]
        left = np.rint(self.totals).astype(np.int64)
        room = np.ones(len(labels))
        y = np.zeros(len(shares))
        for place in range(np.diff(series.starts).max()):
            has = np.flatnonzero(np.diff(series.starts) > place)
            rows = series.starts[has] + place
            y[rows] = counts = generator.binomial(
                left[has], np.clip(shares[rows] / np.maximum(room[has], 1e-300), 0, 1)
            )
            left[has] -= counts
            room[has] -= shares[rows]
        return y


class ConditionalLogit(_Conditional):
    """Over all the series with as many ones (Chamberlain, 1980)."""

    @cached_property
    def _subsets(self) -> Subsets:
        series = self.series
        counts = np.rint(self.totals).astype(np.int64)
        return Subsets.of(series.first, series.offset, series.starts, counts)

    @cached_property
    def _observed(self) -> tuple[Array, Array]:
        """By entity, the sums of the columns and of the offset over its rows with a one."""
        series = self.series
        of_columns = series.adding @ (series.y[:, None] * series.first)
        return of_columns, series.adding @ (series.y * series.offset)

    def _odds(self, coefs: Array) -> Odds:
        """The latest are remembered, since derivatives follow densities."""
        latest = vars(self).get("_latest")
        if latest is None or not np.array_equal(latest.coefs, coefs):
            latest = vars(self)["_latest"] = self._subsets.odds(coefs)
        return latest

    def log_prob(self, coefs: Array) -> Array:
        of_columns, of_offsets = self._observed
        volumes = self._subsets.moments(self._odds(coefs), None)[0]
        return np.dot(coefs, of_columns.T) + of_offsets - volumes

    def derivatives(self, coefs: Array, weights: Array) -> tuple[Array, Array]:
        _, means, information = self._subsets.moments(self._odds(coefs), weights)
        return self._observed[0] - means, information

    def draw(self, coefs: Array, labels: Array, generator: np.random.Generator) -> Array:
        """Independent rows, drawn again until each entity's total is its own."""
        series = self.series
        effects = self.effects(coefs)[labels, np.arange(len(labels))]
        index = series.row_indices(coefs[labels[series.entity]])[0]
        chances = special.expit(index + effects[series.entity])
        y = np.zeros(len(chances))
        is_open = np.ones(len(labels), bool)
        while is_open.any():
            rows = is_open[series.entity]
            y[rows] = generator.random(rows.sum()) < chances[rows]
            is_open = series.totals(y[None])[0] != self.totals
        return y
