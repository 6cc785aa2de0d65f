"""From the samples of one or more outcomes to the likelihood of their latent classes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.estimators.latent_classes.equation import (
    Equation,
    entity_means,
    independent_columns,
    offset_of,
    whitening,
)
from panelgroups.grouping.mixture.em import Parameters
from panelgroups.grouping.mixture.newton import Outcomes
from panelgroups.grouping.mixture.outcomes import (
    ConditionalLogit,
    ConditionalPoisson,
    Independent,
    Series,
)
from panelgroups.grouping.mixture.shares import Mixture, Shares
from panelgroups.grouping.mixture.spread import Integrated, RandomIntercept
from panelgroups.inference.instruments import residuals_on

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


@dataclass(frozen=True)
class Design:
    """All the equations. Coefficients are each one's own, and then each one's shared ones."""

    equations: tuple[Equation, ...]
    variant: Variant = Variant()

    @cached_property
    def _random(self) -> tuple[Array, bool]:
        """(the equations' coefficients, axes), and whether the first axis is a level."""
        blocks = []
        levels = []
        for equation, at in zip(self.equations, self.places):
            prefix = f"{equation.names.outcome}:" if len(self.equations) > 1 else ""
            terms = [
                name
                for name in equation.names.grouped
                if prefix + name in (self.variant.random or ())
            ]
            axes, has_level = equation.random_axes(terms)
            block = np.zeros((sum(map(len, self.places)), axes.shape[1]))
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
        """With a rule that is fine enough for the entities' means, and not too large to keep."""
        outcome = self.integrated(by_equation or [item.outcome.series for item in self.equations])
        return replace(outcome, fineness={1: (3,), 2: (2, 1), 3: (1, 0, 0)}.get(outcome.n_axes, ()))

    def integrated(self, by_equation: Sequence[Series]) -> Integrated:
        """All the outcomes under the spread, from each one's series of the same entities."""

        def widened(columns: Array | None, at: Array, count: int) -> Array:
            wide = np.zeros((count, len(self.names)))
            if columns is not None:
                wide[:, at] = columns
            return wide

        pairs = list(zip(by_equation, self.places))
        has_second = any(each.second is not None for each in by_equation)
        stacked = Series(
            np.concatenate([each.y for each in by_equation]),
            np.vstack([widened(each.first, at, len(each.y)) for each, at in pairs]),
            np.vstack([widened(each.second, at, len(each.y)) for each, at in pairs])
            if has_second
            else None,
            np.concatenate([each.offset for each in by_equation]),
            np.concatenate([each.weights for each in by_equation]),
            np.sum([each.starts for each in by_equation], axis=0),
            np.repeat(np.arange(len(pairs)), [len(each.y) for each in by_equation]),
        )
        order = np.argsort(np.concatenate([each.entity for each in by_equation]), kind="stable")
        parts = tuple(
            (Independent if item.kind is RandomIntercept else item.kind, item.family)
            for item in self.equations
        )
        return Integrated(
            stacked.rows(order, stacked.starts),
            parts[0][1],
            self.axes,
            parts,
            self.variant.is_skewed,
            self.variant.fineness,
        )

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
                exposures = np.log(
                    series.totals(np.exp(offset_of(equation.panel))[None])[0] + 1e-300
                )
                surprise = np.zeros(len(means))
                surprise[equation.position] = residuals_on(
                    (np.log(outcome.totals + 0.5) - exposures)[equation.position],
                    expected[equation.position],
                )
                columns += [surprise, *(surprise * means.T)]
            if equation.kind is ConditionalLogit and self.variant.shares_follow_totals:
                level, *others = equation.conditioned_on.T
                columns += [level, level**2, *others, *(level * mean for mean in others)]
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
        to_named = whitening(columns)
        size = named.shape[1]
        return columns @ to_named, np.pad(
            to_named[:size, :size], ((0, 0), (0, columns.shape[1] - size))
        )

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
        if self.n_spread:
            whole = self.integrated([part.series for part in outcomes.parts])
            outcomes = Outcomes((whole,), (np.arange(len(self.names)),))
        traits = None if self._share_columns is None else self._share_columns[0]
        return Mixture(
            outcomes, Shares(traits, None, None if weights is None else weights / weights.mean())
        )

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
