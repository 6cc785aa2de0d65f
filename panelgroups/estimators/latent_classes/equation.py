"""One outcome of a latent class model: its columns, and their map to the user's."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Names
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.mixture.outcomes import (
    ConditionalLogit,
    ConditionalPoisson,
    Independent,
    Outcome,
    Series,
)
from panelgroups.grouping.mixture.rows import Normal, RowFamily, ZeroInflated
from panelgroups.grouping.mixture.spread import RandomIntercept
from panelgroups.numerics.linalg import qr_triangle

CONDITIONAL = {"logit": ConditionalLogit, "poisson": ConditionalPoisson}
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

    The panel's ``own`` columns are those of the equation for sure zeros. A name that starts with an
    underscore is not reported.
    """

    panel: Panel
    names: Names
    family_name: str
    family: RowFamily
    position: Array  # of the panel's entities among all
    n_entities: int
    has_spread: bool = False  # which takes in any random intercept

    @property
    def kind(self) -> type[Outcome]:
        if not self.panel.entity_effects:
            return Independent
        return CONDITIONAL.get(self.family_name, RandomIntercept)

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
        return int(self._places[0][self._constant])

    def random_axes(self, terms: Collection[str]) -> tuple[Array, bool]:
        """(coefficients, axes): moves of the solver's coefficients that vary these terms and any
        random intercept, with orthonormal columns. Also whether the first of them is the level.
        """
        varying = [at for at, name in enumerate(self.names.grouped) if name in terms]
        has_level = "Intercept" in terms and self.names.grouped[:1] == ("Intercept",)
        if self.kind is RandomIntercept:
            varying.insert(0, self._constant)
            has_level = True
        if not varying:
            return np.zeros((len(self.to_user), 0)), False
        moves = np.linalg.inv(self.to_user)[:, self._places[0][varying]]
        return moves @ (self._unit * whitening(self._columns[0][:, varying])), has_level

    def zero_columns(self, panel: Panel) -> Array:
        if not isinstance(self.family, ZeroInflated):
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
        if self.kind is Independent:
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

    @cached_property
    def own_names(self) -> list[str]:
        zeros = ["Intercept", *self.names.own] if isinstance(self.family, ZeroInflated) else []
        return [*self.names.grouped, *(f"zeros:{name}" for name in zeros)]

    @cached_property
    def shared_names(self) -> list[str]:
        n_hidden = self._columns[0].shape[1] - len(self.names.grouped) - len(self.names.common)
        names = [*self.names.common, *(f"_{at}" for at in range(n_hidden))]
        if self.family.second_name:
            names.append(self.family.second_name)
        return [*names, "sigma_u"] if self.has_sigma_u else names

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        """Of the predictor's coefficients, and of those of the second index."""
        n_slopes = len(self.names.grouped)
        n_own = len(self.own_names)
        end = n_own + self._columns[0].shape[1] - n_slopes
        second = np.array([end]) if self.family.second_name else np.arange(n_slopes, n_own)
        return np.append(np.arange(n_slopes), np.arange(n_own, end)), second

    @cached_property
    def _unit(self) -> float:
        """In which the predictor is measured."""
        return float(self.panel.y.std() or 1.0) if isinstance(self.family, Normal) else 1.0

    @cached_property
    def to_user(self) -> Array:
        """From coefficients of orthonormal columns to the user's. Shared ones never take from
        own.
        """
        matrix = np.eye(len(self.own_names) + len(self.shared_names))
        first, second = self._places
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
        if not (is_valid := self.family.base.admits(panel.y)).all():
            raise PanelDataError(
                f"{self.names.outcome!r} must be {self.family.base.domain}, but is "
                f"{panel.y[~is_valid][0]:g} in the new data. Recode it."
            )
        raw = self.raw_columns(panel)
        columns = self._centred(raw, entity_means(panel, raw))[:, self._columns[1]]
        return self._outcome(panel, columns, position, n_entities)

    def _outcome(self, panel: Panel, columns: Array, position: Array, n_entities: int) -> Outcome:
        lengths = np.zeros(n_entities, np.int64)
        lengths[position] = panel.lengths
        offset = offset_of(panel)
        if self.kind in CONDITIONAL.values():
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
        return self.kind(series, self.family)

    @cached_property
    def conditioned_on(self) -> Array:
        """(all entities, 1 + terms), centred: the level that the total implies, and the mean
        regressors. A conditional likelihood holds these.
        """
        panel = self.panel
        totals = np.add.reduceat(panel.y, panel.starts[:-1]) + 0.5
        room = panel.lengths + 1 - totals
        if self.kind is ConditionalPoisson:
            room = np.add.reduceat(np.exp(offset_of(panel)), panel.starts[:-1])
        means = entity_means(panel, panel.x)[panel.starts[:-1]]
        own = np.column_stack([np.log(totals / room), means])
        found = np.zeros((self.n_entities, own.shape[1]))
        found[self.position] = own - own.mean(axis=0)
        found[:, 1:] *= np.ptp(means, axis=0) > _COLLINEAR * np.abs(panel.x).max(axis=0)
        return found

    def series_on(self, panel: Panel, means: Array) -> Series:
        """Any rows in the solver's columns. ``means`` has, by row, its entity's ``raw_columns``."""
        columns = self._centred(self.raw_columns(panel), means)
        return self._series(panel, columns[:, self._columns[1]])

    def _series(self, panel: Panel, columns: Array) -> Series:
        first, second = self._places
        second_columns = None
        if self.family.second_name:
            second_columns = np.ones((panel.n_rows, 1)) @ self.to_user[second]
        elif len(second):
            second_columns = self.zero_columns(panel) @ self.to_user[second]
        return Series(
            panel.y,
            columns @ self.to_user[first],
            second_columns,
            offset_of(panel),
            np.ones(panel.n_rows),
            panel.starts,
        )

    def start(self) -> Array:
        """Coefficients at which the predictor is about constant."""
        series = self.outcome.series
        y = self.panel.y
        level = self.family.base.start(np.full(1, y.mean()), np.full(1, y.mean()))[0]
        target = (
            y - series.offset
            if isinstance(self.family, Normal)
            else level - np.full(len(y), series.offset.mean())
        )
        coefs = series.first.T @ target / len(y) / self._unit**2
        if isinstance(self.family, Normal):
            coefs[self._places[1]] = np.log(self._unit)
        if self.has_sigma_u:
            coefs[-1] = self._unit / 2
        return coefs


def _lengths(raw: Array) -> Array:
    """Of columns, against which what is left of them counts as rounding."""
    return np.linalg.norm(raw - raw.mean(axis=0), axis=0) + 1e-6 * np.linalg.norm(raw, axis=0)


def offset_of(panel: Panel) -> Array:
    return np.zeros(panel.n_rows) if panel.offset is None else panel.offset


def whitening(columns: Array) -> Array:
    """Upper triangular, and such that the columns times it have mean squares of one."""
    triangle = qr_triangle(columns)
    return np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None]) * np.sqrt(len(columns))
