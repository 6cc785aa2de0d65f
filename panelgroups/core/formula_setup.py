"""A model's arguments and its data, for a model that reads a formula in its own way."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from panelgroups.data.formula.scope import Scope
from panelgroups.data.formula.terms import Spec, Terms, parse
from panelgroups.data.frame.columns import Columns, as_frame
from panelgroups.data.frame.keys import default_keys, name_levels
from panelgroups.data.frame.labels import encode_jointly
from panelgroups.data.panel.arrays import ranges
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.exceptions import DataRemoved
from panelgroups.report.table import label_text

AnySetup = TypeVar("AnySetup", bound="FormulaSetup")
_DRAWN = "_drawn"  # the column that names the units of a drawn or a joined frame


@dataclass(frozen=True, kw_only=True)
class FormulaSetup:
    """The arguments of ``from_formula`` and the data. A model with more has a subclass."""

    formula: Any
    entity: Any = None
    time: Hashable = None
    stored_frame: pd.DataFrame | None = None
    scope: Scope = field(default_factory=Scope)

    def terms(self) -> list[Terms]:
        """Of everything that the model evaluates."""
        return [parse(self.formula)]

    def columns(self) -> list[Hashable]:
        """Those that it reads by name, besides the keys."""
        return []

    def check_size(self, columns: Columns) -> None:
        """Refuse a request that is beyond the data, before any work in proportion to it."""

    def read(self) -> Sample:
        return self.source().read()

    def check(self) -> None:
        """Raise for whatever is wrong with the arguments or the data."""
        _ = self.sample

    def on(self: AnySetup, data: Any, names: Mapping[str, Any]) -> AnySetup:
        """With a frame, which is checked. ``names`` is the caller's namespace."""
        setup = self.unchecked_on(name_levels(as_frame(data)), names)
        setup.check()
        return setup

    def unchecked_on(self: AnySetup, frame: pd.DataFrame, names: Mapping[str, Any]) -> AnySetup:
        entity, time = default_keys(frame, self.entity, self.time)
        keyed = replace(self, entity=entity[0] if len(entity) == 1 else list(entity), time=time)
        keyed.check_size(Columns(frame))
        scopes = [Scope.of(names, terms, Columns(frame)) for terms in keyed.terms()]
        values = {name: value for scope in scopes for name, value in scope.values.items()}
        return replace(keyed, stored_frame=frame, scope=Scope(values, scopes[0].trusted))

    @cached_property
    def sample(self) -> Sample:
        return self.read()

    @property
    def frame(self) -> pd.DataFrame:
        if self.stored_frame is None:
            raise DataRemoved()
        return self.stored_frame

    @property
    def data(self) -> object:
        """The frame to fit again."""
        return self.frame

    @property
    def n_rows(self) -> int:
        """Of that frame."""
        return len(self.frame)

    @property
    def is_distributed(self) -> bool:
        """Whether the rows are with Dask's workers, and ``frame`` is only a sketch of them."""
        return False

    @property
    def keys(self) -> tuple[Hashable, ...]:
        """The columns that name the entities."""
        return tuple(self.entity) if isinstance(self.entity, list) else (self.entity,)

    @property
    def unit_keys(self) -> tuple[Hashable, ...]:
        """The columns that name whatever has a label: the entities, or their nests."""
        return self.keys

    def with_units(self: AnySetup, frame: pd.DataFrame, column: Hashable) -> AnySetup:
        """On a frame in which that column names the units."""
        return replace(self, entity=column, stored_frame=frame)

    def source(self, terms: Terms | None = None, **options: Any) -> Source:
        """By default of the first terms. ``options`` are those of ``Spec``."""
        spec = Spec(terms or self.terms()[0], self.keys, self.time, **options)
        return Source(spec, self.frame, self.scope)

    def used_columns(self) -> list[Hashable]:
        """All that the model reads."""
        columns = Columns(self.frame)
        read = [name for terms in self.terms() for name in terms.names_among(columns)]
        return [
            name for name in (*self.keys, self.time, *self.columns(), *read) if name is not None
        ]

    def require_time(self) -> None:
        if self.time is None:
            raise ValueError("This model needs to know the periods. Pass time=.")

    def take(self: AnySetup, entities: pd.Index) -> AnySetup:
        """With the rows of the listed units, which are numbered from zero."""
        coded = encode_jointly({name: Columns(self.frame)[name] for name in self.unit_keys})
        by_entity = np.argsort(coded.codes, kind="stable")
        codes = coded.labels.get_indexer(entities)
        first = np.searchsorted(coded.codes[by_entity], codes)
        stop = np.searchsorted(coded.codes[by_entity], codes, "right")
        frame = self.frame.iloc[by_entity[ranges(first, stop)]]
        numbers = np.repeat(np.arange(len(entities)), stop - first)
        return self.with_units(frame.assign(**{_DRAWN: numbers}), _DRAWN)

    def joined(self: AnySetup, data: Any) -> tuple[AnySetup, pd.Series, pd.Series]:
        """With the entities of another frame beside its own, whatever their labels.

        The two series give the labels that its own entities, and the others, have there.
        """
        parts = []
        renamings = []
        for frame, prefix in ((self.frame, "fitted "), (name_levels(as_frame(data)), "")):
            columns = Columns(frame)
            part = pd.DataFrame(
                {name: columns.require(name, "data") for name in self.used_columns()}
            )
            coded = encode_jointly({name: columns[name] for name in self.unit_keys})
            names = np.array([prefix + label_text(label) for label in coded.labels], object)
            part[_DRAWN] = np.append(names, np.nan)[coded.codes]
            parts.append(part)
            renamings.append(pd.Series(names, coded.labels))
        setup = self.with_units(pd.concat(parts, ignore_index=True), _DRAWN)
        return setup, renamings[0], renamings[1]

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}
