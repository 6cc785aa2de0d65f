"""The data of a latent class model: a sample for each outcome."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.formula_setup import FormulaSetup
from panelgroups.data.dynamics import has_lagged_outcome
from panelgroups.data.formula.terms import Terms, absorbed_names, absorbed_parts, parse, side
from panelgroups.data.frame.columns import Columns
from panelgroups.data.panel.sample import Sample, check_traits
from panelgroups.data.source import Source
from panelgroups.estimators.latent_classes.design import Design, Variant
from panelgroups.estimators.latent_classes.equation import CONDITIONAL, Equation
from panelgroups.exceptions import PanelDataError, Unsupported
from panelgroups.grouping.mixture.rows import FAMILIES, row_family
from panelgroups.grouping.mixture.spread import RandomIntercept
from panelgroups.losses.smooth import uninformative

_COUNTS = ["poisson", "negbin", "zip"]


@dataclass(frozen=True, kw_only=True)
class ClassSetup(FormulaSetup):
    family: Any = "gaussian"
    zeros: str | None = None
    membership: str | None = None
    random: str | None = None
    common: str | None = None
    entity_effects: bool = True
    time_effects: bool | str = False
    absorb: Any = None
    weights: Hashable = None
    offset: Hashable = None
    exposure: Hashable = None
    lower: float | None = None
    upper: float | None = None
    missing: str = "drop"

    @property
    def formulas(self) -> list[str]:
        return _checks.as_list("formula", self.formula)

    @property
    def families(self) -> list[str]:
        given = _checks.as_list("family", self.family)
        if len(given) not in (1, len(self.formulas)):
            raise ValueError(
                f"There are {len(self.formulas)} formulas and {len(given)} families. Give one, or "
                "one for each."
            )
        if "huber" in given:
            raise Unsupported(
                "mixture is not supported with family='huber', which is no likelihood. Use classo "
                "or kmeans."
            )
        for name in given:
            _checks.one_of("family", name, FAMILIES)
        return given if len(given) > 1 else given * len(self.formulas)

    def terms(self) -> list[Terms]:
        """The terms for sure zeros travel as individual ones."""
        return [
            replace(
                parse(formula, self.common, None, self.membership),
                individual=side(self.zeros if family == "zip" else None),
            )
            for formula, family in zip(self.formulas, self.families)
        ]

    def columns(self) -> list[Hashable]:
        absorbed = absorbed_parts(self.absorb, Columns(self.frame))
        return [self.weights, self.offset, self.exposure, *absorbed]

    def check(self) -> None:
        for name, needs in (
            ("zeros", ["zip"]),
            ("lower", ["tobit"]),
            ("upper", ["tobit"]),
            ("exposure", _COUNTS),
        ):
            if getattr(self, name) is not None and not set(needs) & set(self.families):
                raise Unsupported(f"{name} is supported only with family {_checks.listing(needs)}.")
        if any(terms.instruments for terms in self.terms()):
            raise Unsupported("mixture is not supported with instruments. Use classo or kmeans.")
        if self.time_effects == "group":
            raise Unsupported(
                "time_effects='group' is not supported with a family. Put C(time) in the formula."
            )
        if len({terms.outcome for terms in self.terms()}) < len(self.formulas):
            raise PanelDataError("Two formulas have the same outcome. Leave one out.")
        if not self.design.n_own:
            raise PanelDataError(
                "Nothing differs between groups. Put a regressor in the formula, or pass "
                "entity_effects=False."
            )
        self.design.start()
        if self.random is not None:
            self.random_terms(self.random)

    @cached_property
    def sources(self) -> list[Source]:
        return [
            self.source(
                terms,
                family=family,
                entity_effects=self.entity_effects,
                time_effects=self.time_effects,
                absorb=absorbed_names(self.absorb),
                weights=self.weights,
                offset=self.offset,
                exposure=self.exposure if family in _COUNTS else None,
                lower=self.lower,
                upper=self.upper,
                missing=self.missing,
            )
            for terms, family in zip(self.terms(), self.families)
        ]

    @cached_property
    def whole_samples(self) -> list[Sample]:
        """By outcome, with the entities that a conditional likelihood drops."""
        samples = []
        for source in self.sources:
            sample = source.read()
            spec = source.spec
            check_traits(sample)
            panel = sample.panel
            family = row_family(spec.family, spec.lower, spec.upper).base
            if not (is_valid := family.admits(panel.y)).all():
                entity = _checks.plain(sample.entities[panel.entity[np.argmin(is_valid)]])
                raise PanelDataError(
                    f"With family={spec.family!r}, {sample.names.outcome!r} must be "
                    f"{family.domain}, but is {panel.y[~is_valid][0]:g} for entity {entity!r}. "
                    "Recode it."
                )
            samples.append(sample)
        return samples

    @cached_property
    def samples(self) -> list[Sample]:
        samples = []
        for source, sample in zip(self.sources, self.whole_samples):
            spec = source.spec
            panel = sample.panel
            if spec.entity_effects and spec.family in CONDITIONAL:
                family = row_family(spec.family, None, None).base
                says_nothing = uninformative(panel, family) | (panel.lengths < 2)
                sample = sample.drop(
                    says_nothing, "given its total, its outcome could not have been otherwise"
                )
            samples.append(sample)
        return samples

    @cached_property
    def entities(self) -> pd.Index:
        return reduce(pd.Index.union, (sample.entities for sample in self.samples))

    @cached_property
    def design(self) -> Design:
        equations = []
        for sample, source in zip(self.samples, self.sources):
            spec = source.spec
            position = self.entities.get_indexer(sample.entities)
            if (np.diff(position) < 0).any():
                raise PanelDataError("The entities' labels cannot be sorted. Use numbers or text.")
            family = row_family(spec.family, spec.lower, spec.upper)
            equations.append(
                Equation(
                    sample.panel, sample.names, spec.family, family, position, len(self.entities)
                )
            )
        return Design(tuple(equations))

    @cached_property
    def _spread_equations(self) -> tuple[Equation, ...]:
        return tuple(
            replace(item, has_spread=True) if item.kind is RandomIntercept else item
            for item in self.design.equations
        )

    def design_for(self, variant: Variant) -> Design:
        if variant == Variant():
            return self.design
        return Design(
            self.design.equations if variant.random is None else self._spread_equations, variant
        )

    def random_terms(self, random: str | None) -> tuple[str, ...]:
        """The groups' coefficients that a formula such as ``"1 + t"`` names; by default all.

        As in any formula, the intercept is there unless it says ``0 +``.
        """
        wanted = None if random is None else parse(f"_ ~ {random}")
        found = []
        unknown = set() if wanted is None else set(map(frozenset, wanted.grouped))
        for source, sample in zip(self.sources, self.samples):
            design = source.encoder.grouped
            terms = {name: frozenset(term) for name, term in zip(design.names, design.sources)}
            prefix = f"{sample.names.outcome}:" if len(self.samples) > 1 else ""
            for name in sample.names.grouped:
                term = terms.get(name, frozenset())
                unknown.discard(term)
                if (
                    wanted is None
                    or term in map(frozenset, wanted.grouped)
                    or (name == "Intercept" and wanted.intercept)
                ):
                    found.append(prefix + name)
        if unknown:
            raise ValueError(
                f"random= has {_checks.listing(sorted(map(':'.join, map(sorted, unknown))))}, "
                "but only the groups' own terms can vary. Put it in the formula."
            )
        if not found and all(item.kind is not RandomIntercept for item in self.design.equations):
            raise ValueError(
                f"random={random!r} leaves nothing to vary: the level is conditioned out "
                "already. Name a term of the formula."
            )
        return tuple(found)

    def clusters(self, asked: Mapping[str, Any]) -> Array | None:
        """A code for each entity, or None for unadjusted errors. ``asked`` is of ``fit``."""
        cov_type = asked["cov_type"]
        keywords = asked["cov_kwds"] or {}
        _checks.known_keys(
            f"cov_type={cov_type!r}", keywords, ["clusters"] if cov_type == "cluster" else []
        )
        if "clusters" not in keywords:
            return np.arange(len(self.entities)) if cov_type == "cluster" else None
        labels = Columns(self.frame).require(keywords["clusters"], "clusters")
        rows = np.concatenate([sample.rows for sample in self.samples])
        entity = np.concatenate(
            [item.position[item.panel.entity] for item in self.design.equations]
        )
        codes = pd.factorize(labels.iloc[rows])[0]
        found = np.zeros(len(self.entities), np.int64)
        found[entity] = codes
        if (found[entity] != codes).any() or codes.min() < 0 or codes.max() < 1:
            raise PanelDataError(
                "There must be several clusters, each of whole entities. Use another column."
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
