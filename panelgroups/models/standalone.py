"""The base of models that have groups but no single loss: their estimates are plain records."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields, replace
from types import SimpleNamespace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Model
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.options import read_seed
from panelgroups.core.registry import STANDALONE
from panelgroups.core.search import lone_entities
from panelgroups.data.formula.scope import Scope
from panelgroups.data.formula.terms import Spec, Terms
from panelgroups.data.frame.columns import Columns, as_frame
from panelgroups.data.frame.keys import default_keys, name_levels
from panelgroups.data.frame.labels import by_label
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.exceptions import DataRemoved, PanelDataError, SelectionWarning, warn
from panelgroups.grouping.mixture.grouping import Asked, Grouping
from panelgroups.tools.summary import name_list

AnyModel = TypeVar("AnyModel", bound="StandaloneModel")

NORMAL_FROM = 30  # entities behind an estimate, from which its test is normal


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """Those of ``from_formula``, but for the data. A model with more has a subclass."""

    formula: Any
    entity: Any = None
    time: Hashable = None

    def terms(self) -> list[Terms]:
        """Of everything that the model evaluates."""
        raise NotImplementedError

    def columns(self) -> list[Hashable]:
        """Those that it reads by name, besides the keys."""
        return []

    def check_size(self, columns: Columns) -> None:
        """Refuse a request that is beyond the data, before any work in proportion to it."""

    def as_dict(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}


class StandaloneModel(Model):
    """Create it with ``from_formula``. It reads its data when first asked, so loading runs
    nothing.
    """

    stored_name: ClassVar[str]
    smf_name: ClassVar[str]
    arguments_type: ClassVar[type[Arguments]]
    results_type: ClassVar[type[Any]]

    def __init_subclass__(cls) -> None:
        STANDALONE[cls.stored_name] = cls

    def __init__(self, arguments: Any, frame: pd.DataFrame | None, scope: Scope) -> None:
        self.arguments = arguments
        self.formula = arguments.formula
        self.scope = scope
        self.stored_frame = frame
        self.data = SimpleNamespace(ynames=str(arguments.formula).split("~")[0].strip(" ['"))

    @classmethod
    def create(
        cls: type[AnyModel], arguments: Arguments, data: Any, names: Mapping[str, Any]
    ) -> AnyModel:
        """``names`` is the caller's namespace."""
        frame = name_levels(as_frame(data))
        entity, time = default_keys(frame, arguments.entity, arguments.time)
        arguments = replace(
            arguments, entity=entity[0] if len(entity) == 1 else list(entity), time=time
        )
        arguments.check_size(Columns(frame))
        scopes = [Scope.of(names, terms, Columns(frame)) for terms in arguments.terms()]
        values = {name: value for scope in scopes for name, value in scope.values.items()}
        model = cls(arguments, frame, Scope(values, scopes[0].trusted))
        model.check()
        return model

    def check(self) -> None:
        """Read the data, and raise for whatever is wrong with it."""

    @property
    def frame(self) -> pd.DataFrame:
        if self.stored_frame is None:
            raise DataRemoved()
        return self.stored_frame

    @property
    def entity(self) -> tuple[Hashable, ...]:
        given = self.arguments.entity
        return tuple(given) if isinstance(given, list) else (given,)

    def source(self, terms: Terms, **options: Any) -> Source:
        """``options`` are those of ``Spec``."""
        return Source(
            Spec(terms, self.entity, self.arguments.time, **options), self.frame, self.scope
        )

    def used_columns(self, asked: Mapping[str, Any]) -> list[Hashable]:
        """Those that the model reads, and that the arguments of ``fit`` name."""
        clusters = (asked.get("cov_kwds") or {}).get("clusters")
        read = [
            name
            for terms in self.arguments.terms()
            for name in terms.names_among(Columns(self.frame))
        ]
        names = [*self.entity, self.arguments.time, *self.arguments.columns(), *read, clusters]
        return [name for name in dict.fromkeys(names) if name is not None]

    def predict(self, params: Any, exog: Any = None, *args: Any, **kwargs: Any) -> pd.Series:
        """Not available on the model, because predictions need the estimated groups."""
        raise NotImplementedError("Predictions need the groups. Call predict on the results.")

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: vars(self)[name]
            for name in ("arguments", "formula", "scope", "stored_frame", "data")
        }


def read_counts(n_groups: Any, n_entities: int) -> int | list[int] | None:
    if n_groups is None:
        return None
    counts = sorted(
        {_checks.integer("n_groups", k, 1) for k in _checks.as_list("n_groups", n_groups)}
    )
    if counts[-1] > n_entities:
        raise PanelDataError(
            f"n_groups={counts[-1]} exceeds the {n_entities} usable entities. Ask for fewer groups."
        )
    return counts[0] if len(counts) == 1 else counts


def given_groups(
    groups: Any, entities: pd.Index, n_groups: Any, is_optional: Array | None = None
) -> pd.Series:
    """The user's labels as numbers from one, by entity. Marked entities may go without."""
    given = by_label("groups", groups, entities)
    is_lacking = given.isna().to_numpy()
    if is_optional is not None and not is_lacking.all():
        is_lacking = is_lacking & ~is_optional
    if is_lacking.any():
        raise PanelDataError(
            f"groups has no label for {_checks.listing(entities[is_lacking])}. Label every "
            "entity, or leave those out of the data."
        )
    given = given.dropna()
    codes = pd.factorize(given, sort=True)[0] + 1
    if n_groups not in (None, codes.max()):
        raise ValueError(f"groups has {codes.max()} groups, which n_groups contradicts.")
    return pd.Series(codes, given.index)


def asked_groups(
    n_groups: Any, groups: Any, rng: Any, entities: pd.Index, is_silent: Array | None = None
) -> tuple[dict[str, Any], Asked]:
    """The checked arguments of ``fit`` by name, and as the mixture takes them.

    ``is_silent`` marks the entities whose data say nothing of their group.
    """
    n_silent = 0 if is_silent is None else int(is_silent.sum())
    counts = read_counts(n_groups, len(entities) - n_silent if groups is None else len(entities))
    seed = read_seed(rng)
    labels = known = None
    if groups is not None:
        labels = given_groups(groups, entities, n_groups, is_silent)
        known = labels.reindex(entities, fill_value=0).to_numpy() - 1
    return {"n_groups": counts, "groups": labels, "rng": seed}, Asked(counts, known, seed)


def noted(notes: list[str], message: str, category: type[Warning]) -> None:
    """Warn, and keep the message for the summary."""
    notes.append(message)
    warn(message, category)


def grouping_fields(
    grouping: Grouping, has_group: Array, asked: Asked, sample: Sample, notes: list[str]
) -> dict[str, Any]:
    """Of a ``GroupedRecord``. ``grouping`` is of the marked entities, and the first of the notes
    names the kind of errors.
    """
    notes = list(notes)
    labels = np.full(len(has_group), -1)
    labels[has_group] = grouping.labels
    if grouping.is_outlier.any():
        outliers = sample.entities[has_group][grouping.is_outlier]
        notes.append(
            f"{len(outliers)} outlying entities are too few to be a group. They took no part in "
            f"the search, but count in the estimates ({name_list(outliers, 12)})."
        )
    if grouping.has_spread:
        notes.append("The entities also differ by degrees, around the path of their group.")
    n_found = int(grouping.labels.max()) + 1
    if asked.counts is not None and n_found < np.min(asked.counts):
        noted(
            notes,
            f"{np.min(asked.counts) - n_found} of the {np.min(asked.counts)} groups came out empty "
            f"and were removed, which leaves {n_found}. Ask for fewer groups.",
            SelectionWarning,
        )
    if (
        asked.known is None
        and asked.counts is None
        and (message := lone_entities(np.bincount(grouping.labels)))
    ):
        noted(notes, message, SelectionWarning)
    if not grouping.converged:
        noted(
            notes,
            "The search for the groups did not converge, so they may be off. Try another rng, or "
            "fewer groups.",
            ConvergenceWarning,
        )
    if left_out := len(sample.index) - sample.panel.n_rows:
        notes.append(f"{left_out} of {len(sample.index)} rows were dropped.")
    return {
        "entities": sample.entities,
        "labels": labels,
        "dropped": sample.dropped,
        "nobs": sample.panel.n_rows,
        "notes": tuple(notes),
        "outcome": sample.names.outcome,
        "candidates": pd.DataFrame(grouping.candidates),
        "converged": grouping.converged,
        "log_densities": grouping.log_densities,
        "t_ratios": grouping.t_ratios,
        "ratio_dfs": grouping.dfs,
    }


def masked(cov: Array, unknown: Array) -> Array:
    """The same matrix, which may be large, with NaN in the marked rows and columns."""
    cov[unknown] = np.nan
    cov[:, unknown] = np.nan
    return cov


def require_time(time: Hashable) -> None:
    if time is None:
        raise ValueError("This model needs to know the periods. Pass time=.")
