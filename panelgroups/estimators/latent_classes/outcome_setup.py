"""The outcomes of a model with hidden groups: a sample and an equation for each."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.assignment import Entities
from panelgroups.core.capabilities import refuse_unsupported
from panelgroups.core.formula_setup import FormulaSetup
from panelgroups.data.formula.terms import (
    Terms,
    absorbed_names,
    absorbed_parts,
    functions_in,
    parse,
    side,
)
from panelgroups.data.frame.by_entity import entity_values
from panelgroups.data.frame.columns import Columns, is_dask
from panelgroups.data.frame.keys import name_levels
from panelgroups.data.panel.sample import Sample, check_constant_traits, check_traits
from panelgroups.data.source import Source
from panelgroups.estimators.distributed.partitions import NEEDS_TIME, refuse_terms_across_entities
from panelgroups.estimators.distributed.pieces import OnWorkers
from panelgroups.estimators.distributed.register import Census, Register
from panelgroups.estimators.latent_classes.equation import Equation
from panelgroups.exceptions import PanelDataError, Unsupported
from panelgroups.grouping.mixture.families import FAMILIES, row_family

AnySetup = TypeVar("AnySetup", bound="OutcomeSetup")
COUNTS = ["poisson", "negbin", "zip"]


@dataclass(frozen=True, kw_only=True)
class OutcomeSetup(FormulaSetup):
    family: Any = "gaussian"
    zeros: str | None = None
    trials: Any = None
    common: str | None = None
    time_effects: bool | str = False
    absorb: Any = None
    sampling_weights: Hashable = None
    offset: Hashable = None
    exposure: Hashable = None
    lower: float | None = None
    upper: float | None = None
    missing: str = "drop"
    register: Register | None = None  # of a Dask frame

    def on(self: AnySetup, data: Any, names: Mapping[str, Any]) -> AnySetup:
        if not is_dask(data):
            return super().on(data, names)
        outline = self.unchecked_on(name_levels(data._meta), names)
        outline.check_for_dask()
        used = list(dict.fromkeys(outline.used_columns()))
        register = Register.of(data, used, outline.keys, outline.time)
        sketch = name_levels(register.sketch(outline.keys, outline._columns_with_levels()))
        setup = replace(outline, stored_frame=sketch, register=register)
        setup.check()
        _ = setup.census
        return setup

    def check_for_dask(self) -> None:
        """Raise for what needs more than one entity's rows at a time."""
        if self.time is None:
            raise ValueError(NEEDS_TIME)
        refuse_unsupported({"dask": True, "absorb": self.absorb is not None})
        columns = Columns(self.frame)
        for role, names in (("entity", self.keys), ("time", [self.time])):
            for name in names:
                columns.require(name, role)
        for terms in self.terms():
            refuse_terms_across_entities(terms, columns, self.scope)

    def _columns_with_levels(self) -> list[Hashable]:
        """Those whose numbers may stand for categories."""
        codes = [
            code for terms in self.terms() for code in terms.codes if "C" in functions_in(code)
        ]
        for terms, family in zip(self.outcome_terms(), self.families):
            if family in ("ordinal", "categorical"):
                codes += terms.outcome[0]
        named = Terms((tuple(codes),), ()).names_among(Columns(self.frame))
        return [self.time, *named]

    @property
    def data(self) -> object:
        return self.frame if self.register is None else self.register.lazy

    @property
    def n_rows(self) -> int:
        return len(self.frame) if self.register is None else self.register.n_rows

    @property
    def is_distributed(self) -> bool:
        return self.register is not None

    @cached_property
    def census(self) -> Census:
        assert self.register is not None
        return self.register.census(self, _entities_of_piece)

    def keep(self, make: Callable[..., Any]) -> OnWorkers:
        """``make(setup, frame, mean weight)`` of each piece of the Dask frame."""
        assert self.register is not None
        return self.register.keep(self, self.census, make)

    def piece_samples(self, frame: pd.DataFrame) -> list[Sample]:
        """As ``samples``, of one piece of the Dask frame."""
        samples = []
        for source, sample in zip(self.sources, self.new_samples(frame)):
            if self.missing == "raise":
                replace(source, frame=frame).refuse_missing(source.encoder, sample)
            sample = self._weighted(sample, frame)
            check_constant_traits(sample)
            samples.append(self._informative(sample, source))
        return samples

    def given_weights(self, frame: pd.DataFrame, entities: pd.Index) -> Array | None:
        """Of some of a frame's entities."""
        if self.sampling_weights is None:
            return None
        given = entity_values(frame, self.keys, self.sampling_weights, "sampling_weights")
        return given.reindex(entities).to_numpy()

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
                "Hidden groups are not supported with family='huber', which is no likelihood. Use "
                "classo or kmeans."
            )
        for name in given:
            _checks.one_of("family", name, FAMILIES)
        return given if len(given) > 1 else given * len(self.formulas)

    def outcome_terms(self) -> list[Terms]:
        """The terms for sure zeros, and a column of trials, travel as individual ones."""
        individual = {"zip": side(self.zeros)}
        if isinstance(self.trials, str):
            individual["binomial"] = ((self.trials,),)
        return [
            replace(self._parsed(formula), individual=individual.get(family, ()))
            for formula, family in zip(self.formulas, self.families)
        ]

    def _parsed(self, formula: str) -> Terms:
        return parse(formula, self.common)

    def terms(self) -> list[Terms]:
        return self.outcome_terms()

    def columns(self) -> list[Hashable]:
        absorbed = absorbed_parts(self.absorb, Columns(self.frame))
        return [self.sampling_weights, self.offset, self.exposure, *absorbed]

    def check(self) -> None:
        families = self.families
        for name, needs in (
            ("zeros", ["zip"]),
            ("trials", ["binomial"]),
            ("lower", ["tobit"]),
            ("upper", ["tobit"]),
            ("exposure", COUNTS),
        ):
            if getattr(self, name) is not None and not set(needs) & set(families):
                raise Unsupported(f"{name} is supported only with family {_checks.listing(needs)}.")
        if "binomial" in families and not isinstance(self.trials, str):
            if self.trials is None:
                raise ValueError("family='binomial' needs trials=, a column or a whole number.")
            _checks.integer("trials, unless it names a column,", self.trials, 1)
        if "categorical" in families and self.offset is not None:
            raise Unsupported("An offset is not supported with family='categorical'. Use common=.")
        if any(terms.instruments for terms in self.outcome_terms()):
            raise Unsupported(
                "A likelihood is not supported with instruments. Use classo or kmeans."
            )
        if self.time_effects == "group":
            raise Unsupported(
                "time_effects='group' is not supported with a family. Put C(time) in the formula."
            )
        if len({terms.outcome for terms in self.outcome_terms()}) < len(self.formulas):
            raise PanelDataError("Two formulas have the same outcome. Leave one out.")

    def _spec_options(self) -> dict[str, Any]:
        """Those of ``Spec`` that only some models have."""
        return {"entity_effects": False}

    @cached_property
    def sources(self) -> list[Source]:
        return [
            self.source(
                terms,
                family=family,
                time_effects=self.time_effects,
                absorb=absorbed_names(self.absorb),
                offset=self.offset,
                exposure=self.exposure if family in COUNTS else None,
                lower=self.lower,
                upper=self.upper,
                missing=self.missing,
                **self._spec_options(),
            )
            for terms, family in zip(self.outcome_terms(), self.families)
        ]

    @cached_property
    def whole_samples(self) -> list[Sample]:
        """By outcome, with the entities that a conditional likelihood drops."""
        samples = []
        for source in self.sources:
            sample = self._weighted(with_trials(source.read(), source), self.frame)
            check_traits(sample)
            self.equation_of(sample, source, sample.entities).check_outcome(
                sample.panel, sample.entities
            )
            samples.append(sample)
        return samples

    @cached_property
    def samples(self) -> list[Sample]:
        return list(map(self._informative, self.whole_samples, self.sources))

    def _informative(self, sample: Sample, source: Source) -> Sample:
        """Without the entities of which the likelihood says nothing."""
        return sample

    def new_samples(self, frame: pd.DataFrame) -> list[Sample]:
        """Of other entities, with their outcomes."""
        samples = []
        for source, fitted in zip(self.sources, self.whole_samples):
            sample = with_trials(source.read_new(frame, predicting=False), source)
            self.equation_of(fitted, source, fitted.entities).check_outcome(
                sample.panel, sample.entities
            )
            samples.append(sample)
        return samples

    def _weighted(self, sample: Sample, frame: pd.DataFrame) -> Sample:
        name = self.sampling_weights
        if name is None:
            return sample
        given = entity_values(frame, self.keys, name, "sampling_weights")
        if (given < 0).any():
            raise PanelDataError(
                f"Sampling weights cannot be negative, but {name!r} is for "
                f"{_checks.listing(given.index[given < 0])}. Correct them."
            )
        has_weight = given.reindex(sample.entities).to_numpy() > 0
        sample = sample.drop(~has_weight, "its sampling weight is zero or missing")
        by_row = given.reindex(sample.entities).to_numpy()[sample.panel.entity]
        return replace(sample, panel=sample.panel.replace(weights=by_row / given[given > 0].mean()))

    @cached_property
    def entities(self) -> pd.Index:
        return reduce(pd.Index.union, (sample.entities for sample in self.samples))

    def counted(self, samples: Sequence[Sample]) -> Entities:
        """The entities that are in any of the samples, and those that are in none."""
        entities = reduce(pd.Index.union, (sample.entities for sample in samples))
        dropped = pd.concat([sample.dropped for sample in samples])
        dropped = dropped[~dropped.index.isin(entities) & ~dropped.index.duplicated()]
        counts = np.bincount(np.concatenate([sample.rows for sample in samples]))
        return Entities.unnested(entities, dropped, int(np.count_nonzero(counts)))

    def equation_of(self, sample: Sample, source: Source, entities: pd.Index) -> Equation:
        spec = source.spec
        position = entities.get_indexer(sample.entities)
        if (np.diff(position) < 0).any():
            raise PanelDataError("The entities' labels cannot be sorted. Use numbers or text.")
        return Equation(
            sample.panel,
            sample.names,
            spec.family,
            row_family(spec.family, spec.lower, spec.upper),
            position,
            len(entities),
            prefix=f"{sample.names.outcome}:" if len(self.formulas) > 1 else "",
            trials=1 if self.trials is None or isinstance(self.trials, str) else self.trials,
        )

    @cached_property
    def equations(self) -> tuple[Equation, ...]:
        pairs = zip(self.samples, self.sources)
        return tuple(self.equation_of(sample, source, self.entities) for sample, source in pairs)

    @property
    def outcome_names(self) -> str:
        return ", ".join(f"{item.names.outcome} ({item.family_name})" for item in self.equations)

    @property
    def weights_in_words(self) -> str | None:
        name = self.sampling_weights
        return None if name is None else f"{name}, as sampling weights"

    def clusters(self, cov_type: str, keywords: Mapping[str, Any]) -> Array | None:
        """A code for each entity, or None for unadjusted errors."""
        if cov_type != "bootstrap":
            takes = ["clusters"] if cov_type == "cluster" else []
            _checks.known_keys(f"cov_type={cov_type!r}", keywords, takes)
        if cov_type == "unadjusted":
            if self.sampling_weights is not None:
                raise Unsupported(
                    "cov_type='unadjusted' is not supported with sampling_weights: the information "
                    "ignores the design. Use 'cluster' or 'bootstrap'."
                )
            return None
        if "clusters" not in keywords:
            return np.arange(len(self.entities))
        labels = Columns(self.frame).require(keywords["clusters"], "clusters")
        rows = np.concatenate([sample.rows for sample in self.samples])
        entity = np.concatenate([item.position[item.panel.entity] for item in self.equations])
        codes = pd.factorize(labels.iloc[rows])[0]
        found = np.zeros(len(self.entities), np.int64)
        found[entity] = codes
        if (found[entity] != codes).any() or codes.min() < 0 or codes.max() < 1:
            raise PanelDataError(
                "There must be several clusters, each of whole entities. Use another column."
            )
        return found


def _entities_of_piece(setup: OutcomeSetup, frame: pd.DataFrame) -> Entities:
    entities = setup.counted(setup.piece_samples(frame))
    return replace(entities, weights=setup.given_weights(frame, entities.labels))


def with_trials(sample: Sample, source: Source) -> Sample:
    """Without a binomial's rows that have no trial, and so say nothing."""
    panel = sample.panel
    if source.spec.family != "binomial" or not panel.own.size:
        return sample
    return sample.keep((panel.own[:, 0] != 0) | (panel.y != 0), "it has no trial")


def single_source(setup: OutcomeSetup) -> Source:
    """That of a model which can be forecast."""
    source, *others = setup.sources
    if others or source.spec.time_effects or source.spec.absorb:
        raise Unsupported(
            "With a family, forecasts are of one outcome, without time effects. Write the periods "
            "as a trend."
        )
    return source
