"""What the results of the standalone models share: groups, files and refits."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.registry import model_class
from panelgroups.core.request import Request, not_default
from panelgroups.data.formula.scope import Untrusted, callers_names
from panelgroups.report.columns import Column, side_by_side
from panelgroups.report.table import Cell, Number, Report, Row, Table, star_notes
from panelgroups.results.base import Contents, Storable
from panelgroups.results.derived import Combinable, DerivedResults
from panelgroups.tools.summary import membership_report, name_list
from panelgroups.tools.traits import explained_groups, read_traits

AnyResults = TypeVar("AnyResults", bound="Recorded")


@dataclass(frozen=True, kw_only=True)
class Record:
    """Plain values, which a file stores under these names. A model with more has a subclass."""

    entities: pd.Index
    labels: Array  # from zero; -1 for an entity without a group
    dropped: pd.Series
    nobs: int
    notes: tuple[str, ...]


class Recorded(Storable):
    """Results that are a view of a ``Record``."""

    record_type: ClassVar[type[Record]]

    def __init__(self, model: Any, record: Any, asked: Mapping[str, Any]) -> None:
        """``asked`` has the arguments of ``fit``."""
        self.model = model
        self._record = record
        self._asked = dict(asked)
        self.nobs = record.nobs
        self.dropped = record.dropped.copy()
        has_group = record.labels >= 0
        self.groups = pd.Series(record.labels + 1, record.entities, name="group", dtype=np.int64)[
            has_group
        ]
        self.n_groups = self._count_groups()
        self._group_index = pd.RangeIndex(1, self.n_groups + 1, name="group")
        self.group_sizes = pd.Series(
            np.bincount(self.groups, minlength=self.n_groups + 1)[1:],
            self._group_index,
            name="size",
        )

    def _count_groups(self) -> int:
        return int(self._record.labels.max(initial=-1)) + 1

    def _notes(self) -> list[str]:
        dropped = self.dropped.value_counts(sort=False).items()
        return [
            *self._record.notes,
            *(f"{count} entities dropped and left out: {reason}." for reason, count in dropped),
        ]

    def _contents(self, data: bool) -> Contents:
        return {
            "kind": "standalone",
            "model": self.model,
            "record": self._record,
            "asked": self._asked,
        }

    def _members(self, word: str = "Group") -> Table:
        rows = [
            [f"{word} {k}:", name_list(members.index)]
            for k, members in self.groups.groupby(self.groups)
        ]
        return Table([], rows if self.n_groups > 1 else [], title="Members", prose=True)

    def _misclassification(self) -> Array | None:
        """(entities with a group, groups): each one's log density in each, if that is known."""
        return None

    def membership_table(self, title: str = "Group membership") -> Report:
        """Every entity's group, ready to export as :meth:`summary` is."""
        return membership_report({"Group": self.groups}, title, [])

    def explain(self, traits: str, data: Any = None) -> DerivedResults:
        """A multinomial logit of the groups on entities' traits; see
        :meth:`GroupedResults.explain`.
        """
        frame = self.model.frame if data is None else data
        values = read_traits(traits, frame, self.model.entity, callers_names(0))
        return DerivedResults(explained_groups(self.groups, self._misclassification(), values))

    def refit(self: AnyResults, data: Any = None, **changes: Any) -> AnyResults:
        """On other rows, or with other options; see :meth:`GroupedResults.refit`."""
        model = self.model
        kind = model_class(model.smf_name)
        request = Request(
            model.smf_name,
            not_default(kind.from_formula, model.arguments.as_dict()),
            not_default(model.fit, self._asked),
            (dict if model.scope.trusted else Untrusted)(model.scope.values),
            model.frame,
        )
        return cast(AnyResults, request.changed(data, changes, callers_names(0)).results())


@dataclass(frozen=True, kw_only=True)
class CoefficientRecord(Record):
    terms: tuple[str, ...]  # each group has these, and they come first
    common: tuple[str, ...]
    params: Array
    cov: Array
    cov_type: str
    candidates: pd.DataFrame  # the ``ic_table``
    converged: bool


class RecordedCoefficients(Recorded, Combinable):
    """With coefficients labelled ``"g1:x"``, and statsmodels' tests."""

    def __init__(self, model: Any, record: Any, asked: Mapping[str, Any]) -> None:
        Recorded.__init__(self, model, record, asked)
        grouped = self._grouped_names()
        Combinable.__init__(
            self,
            model,
            [*grouped, *record.common],
            record.params,
            record.cov,
            df=self._degrees_of_freedom(),
        )
        self._n_grouped = len(grouped)
        self.df_resid = self.nobs - len(self.params)
        self.cov_type = record.cov_type
        self.converged = record.converged
        self.ic_table = record.candidates.copy()

    def _grouped_names(self) -> list[str]:
        return [f"g{k}:{term}" for k in self._group_index for term in self._record.terms]

    def _degrees_of_freedom(self) -> Array | None:
        return None

    def _by_group(self, values: pd.Series) -> pd.DataFrame:
        grid = values.to_numpy()[: self._n_grouped].reshape(self.n_groups, -1)
        return pd.DataFrame(grid, self._group_index, list(self._record.terms))

    @property
    def group_params(self) -> pd.DataFrame:
        """Group-specific coefficients: a row per group, a column per term."""
        return self._by_group(self.params)

    @property
    def group_bse(self) -> pd.DataFrame:
        """Standard errors of ``group_params``."""
        return self._by_group(self.bse)

    def _group_facts(self, group: int) -> dict[str, Cell]:
        return {"Entities": Number(self.group_sizes[group], 0)}

    def _columns(self) -> list[Column]:
        common = {name: self._cell(name) for name in self._record.common}
        columns = []
        for k in self._group_index:
            prefix = f"g{k}:"
            names = [
                name for name in self.params.index[: self._n_grouped] if name.startswith(prefix)
            ]
            entries = {name.removeprefix(prefix): self._cell(name) for name in names}
            columns.append(Column(f"Group {k}", entries | common, self._group_facts(k)))
        return columns

    def _facts(self) -> dict[str, str]:
        return {}

    def _title(self) -> str:
        raise NotImplementedError

    def _criteria(self) -> Table:
        table = self.ic_table.drop(columns="selected")
        rows: list[Row] = [
            [
                *(Number(v, 2) if isinstance(v, float) else str(v) for v in row),
                "chosen" if is_chosen else "",
            ]
            for row, is_chosen in zip(table.itertuples(index=False), self.ic_table["selected"])
        ]
        return Table([*table.columns, ""], rows if len(rows) > 1 else [], title="Candidates")

    def criterion_table(self, title: str = "Choice of the number of groups") -> Report:
        """The candidates, ready to export."""
        return Report(title, [replace(self._criteria(), title="")])

    def summary(self, title: str | None = None, stars: bool = True, digits: int = 4) -> Report:
        """The groups side by side, their members, and how their number was chosen."""
        coefficients = side_by_side(self._columns(), _checks.integer("digits", digits), stars)
        is_chosen = self.ic_table["n_groups"].nunique() > 1
        how = f"chosen by {self._asked.get('ic', 'bic').upper()}" if is_chosen else "given"
        facts = {
            "Sample:": f"{self.nobs} observations, {len(self._record.entities)} entities",
            "Groups:": f"{self.n_groups}, {how}",
            **self._facts(),
            "Converged:": "yes" if self.converged else "NO",
        }
        first, *others = self._notes()
        notes = [first, *star_notes(stars), *others]
        sections = [
            Table([], list(facts.items()), prose=True),
            coefficients,
            self._members(),
            self._criteria(),
        ]
        return Report(title or self._title(), sections, notes, ([coefficients], notes))
