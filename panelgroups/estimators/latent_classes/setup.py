"""The data of a latent class model: its outcomes, and any events."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from panelgroups import _checks
from panelgroups.data.dynamics import has_lagged_outcome
from panelgroups.data.formula.terms import Terms, parse
from panelgroups.data.frame.columns import Columns
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.estimators.latent_classes.design import Design, Variant
from panelgroups.estimators.latent_classes.equation import CONDITIONAL, Equation
from panelgroups.estimators.latent_classes.events import (
    dropout_equation,
    dropout_terms,
    survival_equation,
    with_departures,
)
from panelgroups.estimators.latent_classes.outcome_setup import OutcomeSetup
from panelgroups.exceptions import PanelDataError, Unsupported
from panelgroups.grouping.mixture.families import row_family
from panelgroups.grouping.mixture.rows import Normal
from panelgroups.grouping.mixture.spread import RandomIntercept
from panelgroups.losses.smooth import uninformative


@dataclass(frozen=True, kw_only=True)
class ClassSetup(OutcomeSetup):
    membership: str | None = None
    random: str | None = None
    entity_effects: bool = True
    weights: Hashable = None
    dropout: str | None = None
    survival: Any = None

    def _parsed(self, formula: str) -> Terms:
        return parse(formula, self.common, None, self.membership)

    def terms(self) -> list[Terms]:
        if self.dropout is None:
            return self.outcome_terms()
        return [*self.outcome_terms(), replace(dropout_terms(self.dropout), outcome=())]

    def columns(self) -> list[Hashable]:
        return [self.weights, *super().columns(), *(self.survival or ())]

    def _spec_options(self) -> dict[str, Any]:
        return {"entity_effects": self.entity_effects, "weights": self.weights}

    def check(self) -> None:
        super().check()
        if self.weights is not None and self.sampling_weights is not None:
            raise Unsupported(
                "weights is not supported with sampling_weights. Keep sampling_weights for a "
                "survey's design."
            )
        if "categorical" in self.families and self.entity_effects:
            raise Unsupported(
                "family='categorical' is not supported with entity effects. Pass "
                "entity_effects=False and, for intercepts that vary between entities, random='1'."
            )
        is_pair = isinstance(self.survival, (list, tuple)) and len(self.survival) in (2, 3)
        if self.survival is not None and not is_pair:
            raise ValueError(
                "survival names the columns of the time and of the event, and any of late entry, "
                "as in ('followed', 'died')."
            )
        if not self.design.n_own:
            raise PanelDataError(
                "Nothing differs between groups. Put a regressor in the formula, or pass "
                "entity_effects=False."
            )
        self.design.start()
        if self.random is not None:
            self.random_terms(self.random)

    def check_for_dask(self) -> None:
        super().check_for_dask()
        if self.weights is not None:
            raise Unsupported(
                "With a family, weights is not supported on a Dask frame. Pass sampling_weights=."
            )

    def _informative(self, sample: Sample, source: Source) -> Sample:
        spec = source.spec
        if not (spec.entity_effects and spec.family in CONDITIONAL):
            return sample
        family = row_family(spec.family, None, None).base
        says_nothing = uninformative(sample.panel, family) | (sample.panel.lengths < 2)
        return sample.drop(
            says_nothing, "given its total, its outcome could not have been otherwise"
        )

    @cached_property
    def _last_step(self) -> int:
        return max(int(sample.panel.time.max()) for sample in self.samples)

    @cached_property
    def _dropout_source(self) -> Source:
        self.require_time()
        source = self.source(dropout_terms(str(self.dropout)), family="logit", entity_effects=False)
        return replace(source, frame=with_departures(self.frame, self.samples, self._last_step))

    @cached_property
    def events(self) -> tuple[Equation, ...]:
        found = []
        if self.dropout is not None:
            found.append(dropout_equation(self._dropout_source.read(), self.entities))
        if self.survival is not None:
            found.append(survival_equation(self.frame, self.keys, self.survival, self.entities))
            if not found[-1].panel.y.any():
                raise PanelDataError(f"{self.survival[1]!r} marks no event. Leave survival= out.")
        return tuple(found)

    def new_equations(
        self, frame: pd.DataFrame, samples: Sequence[Sample], entities: pd.Index
    ) -> list[Equation]:
        """The rows of other entities. Their survival counts only if the frame has its columns."""
        pairs = list(zip(self.equations, samples))
        if self.dropout is not None:
            marked = with_departures(frame, samples, self._last_step)
            pairs.append((self.events[0], self._dropout_source.read_new(marked, predicting=False)))
        found = [
            replace(
                own,
                panel=sample.panel,
                position=entities.get_indexer(sample.entities),
                n_entities=len(entities),
            )
            for own, sample in pairs
        ]
        if self.survival is not None and all(name in Columns(frame) for name in self.survival):
            found.append(survival_equation(frame, self.keys, self.survival, entities))
        return found

    @cached_property
    def design(self) -> Design:
        return Design((*self.equations, *self.events), n_events=len(self.events))

    @cached_property
    def _varied_equations(self) -> dict[tuple[bool, bool], tuple[Equation, ...]]:
        """By whether they have a spread and their own errors; each keeps what it has worked out."""
        return {}

    def design_for(self, variant: Variant) -> Design:
        if variant == Variant():
            return self.design
        key = variant.random is not None, variant.has_own_errors
        if key not in self._varied_equations:
            self._varied_equations[key] = tuple(_varied(item, *key) for item in self.equations)
        return Design((*self._varied_equations[key], *self.events), variant, len(self.events))

    @cached_property
    def _slope_terms(self) -> dict[str, frozenset[str]]:
        """By the name of each of a group's slopes, the factors of its term; none for a level."""
        found = {}
        for source, equation in zip(self.sources, self.equations):
            design = source.encoder.grouped
            terms = dict(zip(design.names, design.sources))
            for name, column in equation.slope_columns.items():
                found[equation.prefix + name] = frozenset(terms.get(column, ()))
        return found

    def slopes_in(self, text: Any, argument: str) -> tuple[str, ...]:
        """The groups' coefficients that a formula such as ``"1 + t"`` names.

        As in any formula, the intercept is there unless it says ``0 +``.
        """
        if not isinstance(text, str):
            raise TypeError(f"{argument} takes terms as text, such as '1 + t', not {text!r}.")
        parsed = parse(f"_ ~ {text}")
        wanted = set(map(frozenset, parsed.grouped))
        if unknown := wanted - set(self._slope_terms.values()):
            raise ValueError(
                f"{argument}= has {_checks.listing(sorted(map(':'.join, map(sorted, unknown))))}, "
                "but takes only the groups' own terms. Put it in the formula."
            )
        if parsed.intercept:
            wanted.add(frozenset())
        return tuple(name for name, term in self._slope_terms.items() if term in wanted)

    def lacking(self, group_terms: Sequence[str]) -> tuple[tuple[str, ...], ...]:
        """By group, the slopes that its terms leave out."""
        named = [self.slopes_in(text, "group_terms") for text in group_terms]
        return tuple(tuple(name for name in self._slope_terms if name not in own) for own in named)

    def random_terms(self, random: str | None) -> tuple[str, ...]:
        """By default all the groups' slopes."""
        found = tuple(self._slope_terms) if random is None else self.slopes_in(random, "random")
        if not found and all(item.kind is not RandomIntercept for item in self.equations):
            raise ValueError(
                f"random={random!r} leaves nothing to vary: the level is conditioned out "
                "already. Name a term of the formula."
            )
        return found

    @property
    def has_lags_beside_effects(self) -> bool:
        return self.entity_effects and any(
            has_lagged_outcome(source.spec.terms, sample.panel)
            for source, sample in zip(self.sources, self.samples)
        )

    @property
    def effects(self) -> str:
        """In words."""
        kinds = ["an intercept for each group"]
        if self.entity_effects:
            kinds = [
                "entity, by the conditional likelihood"
                if family in CONDITIONAL
                else "entity, as normal intercepts that move with the regressors' means"
                for family in self.families
            ]
        return "; ".join([*dict.fromkeys(kinds), *(["time"] if self.time_effects else [])])

    @property
    def weights_in_words(self) -> str | None:
        if self.weights is not None:
            return f"{self.weights}, as sampling weights, and not precisions"
        return super().weights_in_words


def _varied(equation: Equation, has_spread: bool, has_own_errors: bool) -> Equation:
    changes: dict[str, Any] = {}
    if has_spread and equation.kind is RandomIntercept:
        changes["has_spread"] = True
    if has_own_errors and isinstance(equation.plain_family, Normal):
        changes["has_own_second"] = True
    return replace(equation, **changes) if changes else equation
