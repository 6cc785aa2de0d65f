"""From the samples of one or more outcomes to the likelihood of their latent classes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Names
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.mixture.em import Parameters
from panelgroups.grouping.mixture.newton import Outcomes
from panelgroups.grouping.mixture.outcomes import (
    ConditionalLogit,
    ConditionalPoisson,
    Independent,
    Outcome,
    RandomIntercept,
    Series,
)
from panelgroups.grouping.mixture.rows import Normal, RowFamily, ZeroInflated
from panelgroups.grouping.mixture.shares import Mixture, Shares
from panelgroups.inference.instruments import residuals_on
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

    @property
    def kind(self) -> type[Outcome]:
        if not self.panel.entity_effects:
            return Independent
        return CONDITIONAL.get(self.family_name, RandomIntercept)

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
        return [*names, "sigma_u"] if self.kind is RandomIntercept else names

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
        matrix[np.ix_(first, first)] = self._unit * _whitening(self._columns[0])
        zeros = self.zero_columns(self.panel)
        if zeros.size:
            if not (mask := independent_columns(zeros, np.linalg.norm(zeros, axis=0))).all():
                raise PanelDataError(
                    f"In zeros=, {self.names.own[int(np.argmin(mask)) - 1]!r} is collinear. Remove "
                    "it."
                )
            matrix[np.ix_(second, second)] = _whitening(zeros)
        return matrix

    @cached_property
    def outcome(self) -> Outcome:
        panel = self.panel
        lengths = np.zeros(self.n_entities, np.int64)
        lengths[self.position] = panel.lengths
        offset = _offset(panel)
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
            self._series(panel, self._columns[0]),
            offset=offset,
            weights=weights,
            starts=np.append(0, np.cumsum(lengths)),
        )
        return self.kind(series, self.family)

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
            _offset(panel),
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
        if self.kind is RandomIntercept:
            coefs[-1] = self._unit / 2
        return coefs


def _lengths(raw: Array) -> Array:
    """Of columns, against which what is left of them counts as rounding."""
    return np.linalg.norm(raw - raw.mean(axis=0), axis=0) + 1e-6 * np.linalg.norm(raw, axis=0)


def _offset(panel: Panel) -> Array:
    return np.zeros(panel.n_rows) if panel.offset is None else panel.offset


def _whitening(columns: Array) -> Array:
    """Upper triangular, and such that the columns times it have mean squares of one."""
    triangle = qr_triangle(columns)
    return np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None]) * np.sqrt(len(columns))


@dataclass(frozen=True)
class Design:
    """All the equations. Coefficients are each one's own, and then each one's shared ones."""

    equations: tuple[Equation, ...]

    @cached_property
    def n_own(self) -> int:
        return sum(len(equation.own_names) for equation in self.equations)

    @cached_property
    def places(self) -> tuple[Array, ...]:
        own = 0
        shared = self.n_own
        places = []
        for equation in self.equations:
            n_own = len(equation.own_names)
            n_shared = len(equation.shared_names)
            places.append(np.append(own + np.arange(n_own), shared + np.arange(n_shared)))
            own += n_own
            shared += n_shared
        return tuple(places)

    @cached_property
    def names(self) -> list[str]:
        """With several outcomes, each name starts with its outcome."""
        names = {}
        for equation, places in zip(self.equations, self.places):
            prefix = f"{equation.names.outcome}:" if len(self.equations) > 1 else ""
            for at, name in zip(places, [*equation.own_names, *equation.shared_names]):
                names[at] = name if name.startswith("_") and name[1:].isdigit() else prefix + name
        return [names[at] for at in range(len(names))]

    @cached_property
    def to_user(self) -> Array:
        matrix = np.zeros((len(self.names),) * 2)
        for equation, at in zip(self.equations, self.places):
            matrix[np.ix_(at, at)] = equation.to_user
        return matrix

    def _by_entity(self, values: list[Array | None]) -> Array | None:
        """From the first row of whichever equation has the entity."""
        if values[0] is None:
            return None
        found = np.zeros((self.equations[0].n_entities, *values[0].shape[1:]))
        for equation, by_row in zip(self.equations, values):
            found[equation.position] = np.asarray(by_row)[equation.panel.starts[:-1]]
        return found

    @cached_property
    def traits(self) -> Array | None:
        return self._by_entity([equation.panel.traits for equation in self.equations])

    @cached_property
    def _auxiliary(self) -> list[Array]:
        """Columns that move the shares because a conditional Poisson likelihood leaves them out.

        A group with a larger slope has larger totals, above all where the regressors are high. With
        the same shares for all totals, the slopes would be biased. To first order the log odds move
        with the total's surprise, and with that times the regressors' means.
        """
        columns = []
        for equation in self.equations:
            if isinstance(outcome := equation.outcome, ConditionalPoisson):
                means = np.zeros((equation.n_entities, equation.panel.x.shape[1]))
                means[equation.position] = entity_means(equation.panel, equation.panel.x)[
                    equation.panel.starts[:-1]
                ]
                means -= means[equation.position].mean(axis=0)
                expected = np.column_stack([np.ones(len(means)), means, means**2])
                series = outcome.series
                exposures = np.log(series.totals(np.exp(_offset(equation.panel))[None])[0] + 1e-300)
                surprise = np.zeros(len(means))
                surprise[equation.position] = residuals_on(
                    (np.log(outcome.totals + 0.5) - exposures)[equation.position],
                    expected[equation.position],
                )
                columns += [surprise, *(surprise * means.T)]
        return columns

    @cached_property
    def _share_columns(self) -> tuple[Array, Array] | None:
        """A constant, the traits, and auxiliary columns net of both; and the map to the user's."""
        if self.traits is None and not self._auxiliary:
            return None
        count = self.equations[0].n_entities
        named = np.column_stack([np.ones(count), *([] if self.traits is None else [self.traits])])
        columns = np.column_stack([named, *self._auxiliary])
        columns = columns[:, independent_columns(columns, np.linalg.norm(columns, axis=0) + 1e-6)]
        whitening = _whitening(columns)
        size = named.shape[1]
        return columns @ whitening, np.pad(
            whitening[:size, :size], ((0, 0), (0, columns.shape[1] - size))
        )

    def from_user(self, coefs: Array) -> Array:
        """Rows of coefficients in the solver's coordinates."""
        return np.linalg.solve(self.to_user, coefs.T).T

    def to_user_flat(self, n_groups: int) -> Array:
        """``to_user`` for each group's own coefficients in turn, and then the shared ones."""
        size = self.n_own
        matrix = self.to_user
        own = np.kron(np.eye(n_groups), matrix[:size, :size])
        from_shared = np.tile(matrix[:size, size:], (n_groups, 1))
        return np.block([[own, from_shared], [np.zeros(from_shared.T.shape), matrix[size:, size:]]])

    @property
    def logits_to_user(self) -> Array:
        return np.ones((1, 1)) if self._share_columns is None else self._share_columns[1]

    @cached_property
    def mixture(self) -> Mixture[Outcomes]:
        panels = [equation.panel for equation in self.equations]
        weights = self._by_entity(
            [
                None if p.weights is None else entity_means(p, p.weights[:, None])[:, 0]
                for p in panels
            ]
        )
        outcomes = Outcomes(tuple(equation.outcome for equation in self.equations), self.places)
        traits = None if self._share_columns is None else self._share_columns[0]
        return Mixture(
            outcomes, Shares(traits, None, None if weights is None else weights / weights.mean())
        )

    def start(self) -> Parameters:
        coefs = np.zeros(len(self.names))
        for equation, at in zip(self.equations, self.places):
            coefs[at] = equation.start()
        logits = np.zeros((1, self.logits_to_user.shape[1]))
        return Parameters(coefs[None, : self.n_own], logits, np.zeros((0, 0)), coefs[self.n_own :])
