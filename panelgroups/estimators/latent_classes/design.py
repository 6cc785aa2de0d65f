"""From the samples of one or more outcomes to the likelihood of their latent classes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from panelgroups._typing import Array
from panelgroups.estimators.latent_classes.equation import (
    Equation,
    entity_means,
    independent_columns,
    whitening,
)
from panelgroups.estimators.latent_classes.events import Survival
from panelgroups.grouping.mixture.em import Parameters
from panelgroups.grouping.mixture.newton import Outcomes
from panelgroups.grouping.mixture.outcomes import (
    ConditionalLogit,
    ConditionalPoisson,
    Independent,
    Outcome,
)
from panelgroups.grouping.mixture.restrictions import Restrictions
from panelgroups.grouping.mixture.series import Series, stacked
from panelgroups.grouping.mixture.shares import Mixture, Shares
from panelgroups.grouping.mixture.spread import Integrated, RandomIntercept
from panelgroups.numerics.linalg import invert

_HIDDEN = re.compile(r"_\d+")  # the name of a coefficient that is not reported
_FIRST_DEVIATION = 0.5  # of the predictor along each axis of a spread, where a search starts


@dataclass(frozen=True)
class Variant:
    """Which likelihood of the same equations."""

    random: tuple[str, ...] | None = None  # the groups' terms that vary; None without a spread
    is_skewed: bool = False
    fineness: tuple[int, ...] = ()  # of the rule that integrates the spread; see ``Integrated``
    # A conditional logit needs that if the groups differ in level too, since the total then tells
    # which group an entity is in.
    shares_follow_totals: bool = False
    has_own_errors: bool = False  # whether each group has its own error variance
    has_own_scale: bool = False  # and its own multiple of any spread
    lacking: tuple[tuple[str, ...], ...] = ()  # by group, the coefficients that are zero


@dataclass(frozen=True)
class Design:
    """All the equations. Coefficients are each one's own, and then each one's shared ones."""

    equations: tuple[Equation, ...]
    variant: Variant = Variant()
    n_events: int = 0  # the last equations are of leaving or dying, and have no spread

    @property
    def outcomes(self) -> tuple[Equation, ...]:
        return self.equations[: len(self.equations) - self.n_events]

    def as_variant(self, **changes: Any) -> "Design":
        """For changes that leave the equations as they are."""
        return replace(self, variant=replace(self.variant, **changes))

    @property
    def scale_at(self) -> int | None:
        """The place of the log of a group's multiple of the spread: the last of its own."""
        if self.variant.random is None or not self.variant.has_own_scale:
            return None
        return sum(len(equation.own_names) for equation in self.equations)

    @cached_property
    def _random(self) -> tuple[Array, bool]:
        """(the equations' coefficients, axes), and whether the first axis is a level."""
        blocks = []
        levels = []
        size = self.n_own + sum(len(equation.shared_names) for equation in self.equations)
        for equation, at in zip(self.outcomes, self.places):
            random = self.variant.random or ()
            terms = [name for name in equation.slope_columns if equation.prefix + name in random]
            axes, has_level = equation.random_axes(terms)
            block = np.zeros((size, axes.shape[1]))
            block[at] = axes
            blocks.append(block)
            levels += [has_level] * axes.shape[1]
        return np.hstack(blocks), levels[0]

    @property
    def can_be_skewed(self) -> bool:
        return self._random[1]

    @property
    def n_spread(self) -> int:
        """Its parameters, which come last."""
        if self.variant.random is None:
            return 0
        n_axes = self._random[0].shape[1]
        return n_axes * (n_axes + 1) // 2 + int(self.variant.is_skewed)

    @cached_property
    def axes(self) -> Array:
        """(coefficients, axes) of the spread."""
        return np.pad(self._random[0], ((0, self.n_spread), (0, 0)))

    def for_means(self, by_equation: Sequence[Series] | None = None) -> Integrated:
        by_equation = by_equation or [item.outcome.series for item in self.outcomes]
        return with_rule_for_means(self.integrated(by_equation))

    def integrated(self, by_equation: Sequence[Series]) -> Integrated:
        """All the outcomes under the spread, from each one's series of the same entities."""
        size = len(self.names)
        parts = tuple(
            (
                Independent if item.kind is RandomIntercept else item.kind,
                item.family.among(at, size),
            )
            for item, at in zip(self.outcomes, self.places)
        )
        return Integrated(
            stacked([series.widened(at, size) for series, at in zip(by_equation, self.places)]),
            parts[0][1],
            self.axes,
            parts,
            self.variant.is_skewed,
            self.variant.fineness,
            scale_at=self.scale_at,
        )

    @cached_property
    def n_own(self) -> int:
        if self.scale_at is not None:
            return self.scale_at + 1
        return sum(len(equation.own_names) for equation in self.equations)

    @cached_property
    def slope_places(self) -> Array:
        """Of the own coefficients of the outcomes' terms, without their variances."""
        pairs = zip(self.outcomes, self.places)
        found = np.concatenate([at[: len(item.own_names)] for item, at in pairs])
        return np.setdiff1d(found, self.in_logs)

    @cached_property
    def in_logs(self) -> Array:
        return np.concatenate([at[item.in_logs] for item, at in zip(self.equations, self.places)])

    def is_reported(self, n_groups: int) -> Array:
        """(groups, coefficients)."""
        is_named = [not _HIDDEN.fullmatch(name) for name in self.names]
        lacking = self.variant.lacking or [()] * n_groups
        return np.array([~np.isin(self.names, names) & is_named for names in lacking])

    @cached_property
    def restrictions(self) -> Restrictions:
        zero = tuple(self.to_user[np.isin(self.names, names)] for names in self.variant.lacking)
        floors = {
            int(places[at]): floor
            for equation, places in zip(self.equations, self.places)
            for at, floor in equation.floors.items()
        }
        return Restrictions(zero, self.scale_at, floors)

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
        names = {} if self.scale_at is None else {self.scale_at: "_0"}
        for equation, places in zip(self.equations, self.places):
            for at, name in zip(places, [*equation.own_names, *equation.shared_names]):
                names[at] = name if _HIDDEN.fullmatch(name) else equation.prefix + name
        return [
            *(names[at] for at in range(len(names))),
            *(f"_{at}" for at in range(self.n_spread)),
        ]

    @cached_property
    def to_user(self) -> Array:
        matrix = np.eye(len(self.names))
        for equation, at in zip(self.equations, self.places):
            matrix[np.ix_(at, at)] = equation.to_user
        return matrix

    @cached_property
    def traits(self) -> Array | None:
        return self._traits_of(self.equations)

    def _traits_of(self, equations: Sequence[Equation]) -> Array | None:
        outcomes = equations[: len(self.outcomes)]
        return _by_entity(outcomes, [equation.panel.traits for equation in outcomes])

    @cached_property
    def weights(self) -> Array | None:
        """Of the entities in the likelihood, with a mean of one."""
        panels = [equation.panel for equation in self.outcomes]
        by_row = [
            None if p.weights is None else entity_means(p, p.weights[:, None])[:, 0] for p in panels
        ]
        weights = _by_entity(self.outcomes, by_row)
        return None if weights is None else weights / weights.mean()

    def _raw_share_columns(self, equations: Sequence[Equation]) -> Array:
        """A constant, the traits, and what a conditional likelihood leaves out."""
        columns = [np.ones(equations[0].n_entities)]
        if (traits := self._traits_of(equations)) is not None:
            columns.append(traits)
        for own, other in zip(self.equations, equations):
            if own.kind is ConditionalPoisson:
                columns += _surprises(own, other)
            if own.kind is ConditionalLogit and self.variant.shares_follow_totals:
                level, *means = own.conditioned_on_of(other).T
                columns += [level, level**2, *means, *(level * mean for mean in means)]
        return np.column_stack(columns)

    @cached_property
    def _to_share_columns(self) -> Array | None:
        """From the raw columns to independent ones, each net of those before; None for a constant
        alone.
        """
        columns = self._raw_share_columns(self.equations)
        if columns.shape[1] == 1:
            return None
        mask = independent_columns(columns, np.linalg.norm(columns, axis=0) + 1e-6)
        return np.eye(len(mask))[:, mask] @ whitening(columns[:, mask])

    def user_coefs(self, coefs: Array) -> Array:
        """(groups, coefficients) from the solver's, with exact zeros for those that are lacking."""
        found = coefs @ self.to_user.T
        for own, names in zip(found, self.variant.lacking):
            own[np.isin(self.names, names)] = 0.0
        return found

    def from_user(self, coefs: Array) -> Array:
        """Rows of coefficients in the solver's coordinates."""
        return np.linalg.solve(self.to_user, coefs.T).T

    def parameters(self, coefs: Array, shares: Array) -> Parameters:
        """From the user's coefficients by group, and (entities, groups) shares."""
        own, shared = np.hsplit(self.from_user(coefs), [self.n_own])
        traits = self.mixture.latent.columns(len(shares))
        logits = np.linalg.lstsq(traits, np.log(shares + 1e-300), rcond=None)[0].T
        return Parameters(own, logits, np.zeros((0, 0)), shared[0])

    def to_user_flat(self, n_groups: int) -> Array:
        """``to_user`` for each group's own coefficients in turn, and then the shared ones."""
        size = self.n_own
        matrix = self.to_user
        own = np.kron(np.eye(n_groups), matrix[:size, :size])
        from_shared = np.tile(matrix[:size, size:], (n_groups, 1))
        return np.block([[own, from_shared], [np.zeros(from_shared.T.shape), matrix[size:, size:]]])

    @property
    def logits_to_user(self) -> Array:
        """(the constant and traits, the solver's logits), which may be more."""
        if self._to_share_columns is None:
            return np.ones((1, 1))
        size = 1 + len(self.equations[0].names.traits)
        found = self._to_share_columns[:size].copy()
        found[:, size:] = 0.0
        return found

    def likelihood_of(self, parts: Sequence[Outcome], is_fine: bool = False) -> Outcomes:
        """From the outcomes of all equations or the first few; ``is_fine`` is as ``for_means``."""
        places = self.places[: len(parts)]
        if not self.n_spread:
            return Outcomes(tuple(parts), places, self.restrictions)
        count = len(self.outcomes)
        by_equation = [part.series for part in parts[:count]]
        whole = self.for_means(by_equation) if is_fine else self.integrated(by_equation)
        everywhere = np.arange(len(self.names))
        return Outcomes((whole, *parts[count:]), (everywhere, *places[count:]), self.restrictions)

    @cached_property
    def mixture(self) -> Mixture[Outcomes]:
        return self.mixture_on(self.equations, self.weights)

    def outcomes_on(self, equations: Sequence[Equation]) -> list[Outcome]:
        """In this design's columns, of the rows of other equations."""
        return [
            own.outcome
            if other is own
            else own.outcome_on(other.panel, other.position, other.n_entities)
            for own, other in zip(self.equations, equations)
        ]

    def mixture_on(self, equations: Sequence[Equation], weights: Array | None) -> Mixture[Outcomes]:
        """The likelihood of the entities of other equations."""
        columns = None
        if self._to_share_columns is not None:
            columns = self._raw_share_columns(equations) @ self._to_share_columns
        shares = Shares(columns, None, weights)
        entry = None
        if isinstance(last := equations[-1], Survival) and last.at_entry is not None:
            entry = Mixture(Outcomes((last.at_entry,), self.places[-1:]), shares)
        return Mixture(self.likelihood_of(self.outcomes_on(equations)), shares, entry)

    def start(self) -> Parameters:
        coefs = np.zeros(len(self.names))
        for equation, at in zip(self.equations, self.places):
            coefs[at] = equation.start()
        if self.n_spread:
            root = _FIRST_DEVIATION * np.eye(self.axes.shape[1])
            lower = root[np.tril_indices(len(root))]
            coefs[len(coefs) - self.n_spread :][: len(lower)] = lower
        logits = np.zeros((1, self.logits_to_user.shape[1]))
        return Parameters(coefs[None, : self.n_own], logits, np.zeros((0, 0)), coefs[self.n_own :])


def with_rule_for_means(outcome: Integrated) -> Integrated:
    """One that is fine enough for the entities' means, and not too large to keep."""
    return replace(outcome, fineness={1: (3,), 2: (2, 1), 3: (1, 0, 0)}.get(outcome.n_axes, ()))


def _by_entity(equations: Sequence[Equation], values: list[Array | None]) -> Array | None:
    """From the first row of whichever equation has the entity."""
    if values[0] is None:
        return None
    found = np.zeros((equations[0].n_entities, *values[0].shape[1:]))
    for equation, by_row in zip(equations, values):
        found[equation.position] = np.asarray(by_row)[equation.panel.starts[:-1]]
    return found


def _surprises(own: Equation, other: Equation) -> list[Array]:
    """Columns that move the shares because a conditional Poisson likelihood leaves them out.

    A group with a larger slope has larger totals, above all where the regressors are high. With
    the same shares for all totals, the slopes would be biased. To first order the log odds move
    with the total's surprise, and with that times the regressors' means. What is expected is
    learnt from ``own``, and the columns are those of ``other``.
    """

    def expected(conditions: Array) -> Array:
        return np.column_stack(
            [np.ones(len(conditions)), conditions[:, 1:], conditions[:, 1:] ** 2]
        )

    known = own.conditioned_on[own.position]
    columns = expected(known)
    coefs = invert(columns.T @ columns).matrix @ (known[:, 0] @ columns)
    conditions = own.conditioned_on_of(other)
    surprise = np.zeros(other.n_entities)
    surprise[other.position] = (conditions[:, 0] - expected(conditions) @ coefs)[other.position]
    return [surprise, *(surprise * conditions[:, 1:].T)]
