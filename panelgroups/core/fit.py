"""The frozen record of any model's fit. Tools, results and files all start from it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment, Entities, group_titles
from panelgroups.core.coefficients import Coefficients
from panelgroups.core.problem import Problem
from panelgroups.core.registry import ModelSpec, model_spec
from panelgroups.core.request import Request
from panelgroups.core.search import Candidate, Search
from panelgroups.core.views import View, Views
from panelgroups.exceptions import Unsupported

AnyView = TypeVar("AnyView")
Value = TypeVar("Value")


@dataclass(frozen=True, kw_only=True)
class Fit:
    """It holds what every grouped model has. All else is reached through its views."""

    name: str  # of the model, in the registry
    model: Any  # the object whose ``fit`` was called
    problem: Problem
    outcome: str
    entities: Entities
    assignment: Assignment
    coefficients: Coefficients | None
    search: Search[Any]
    position: int  # of the candidate that was estimated
    converged: bool
    notes: tuple[str, ...]
    details: Any  # the model's own record

    @property
    def spec(self) -> ModelSpec:
        return model_spec(self.name)

    @property
    def request(self) -> Request:
        return self.problem.request(self.spec)

    @property
    def classifies(self) -> bool:
        return self.problem.classifies

    def keyed_frame(self, data: Any) -> tuple[Any, tuple[Hashable, ...]]:
        return self.problem.keyed_frame(data)

    @property
    def chosen(self) -> Candidate:
        return self.search.candidates[self.position]

    @cached_property
    def views(self) -> Views:
        return self.problem.views(self)

    def require(self, tool: str, needs: Sequence[type[View]]) -> None:
        """Raise ``Unsupported``, with the model's reason, if it lacks the tool or a view."""
        if (refusal := self.spec.refusal(tool, needs)) is not None:
            raise Unsupported(refusal)

    def has(self, kind: type[View]) -> bool:
        return self.spec.refusal("", [kind]) is None

    def view(self, kind: Callable[..., AnyView]) -> AnyView:
        """One that the model is known to have."""
        return cast(AnyView, self.views)

    @property
    def group_index(self) -> pd.Index:
        return pd.RangeIndex(1, self.assignment.n_groups + 1, name="group")

    @cached_property
    def given_names(self) -> tuple[Hashable, ...] | None:
        """The user's label of each group; None unless they are other than its number."""
        given = self.problem.given_labels
        if given is None:
            return None
        names = self.entities.by_entity("groups", given).groupby(self.groups).first()
        if names.tolist() == names.index.tolist():
            return None
        return tuple(names)

    @property
    def titles(self) -> dict[int, str]:
        """What tables and plots call the groups."""
        return group_titles(self.assignment.n_groups, self.given_names)

    def group_number(self, group: Hashable) -> int:
        """From zero, of a group's number or else its given label."""
        numbers = {name: k for k, name in enumerate(self.given_names or ())}
        numbers |= {k + 1: k for k in range(self.assignment.n_groups)}
        _checks.one_of("group", group, list(numbers))
        return numbers[group]

    @property
    def unit_groups(self) -> pd.Series:
        """Numbered from one, for the units that have a group."""
        if self.assignment.rows is not None:
            raise Unsupported("This needs one group for each entity, and here it changes by row.")
        return self._numbered(self.assignment.labels, self.entities.units)

    @property
    def groups(self) -> pd.Series:
        """Numbered from one, by entity or by row, for those that have a group."""
        if self.assignment.rows is not None:
            return self._numbered(self.assignment.labels, self.assignment.rows)
        groups = self._numbered(self.assignment.labels[self.entities.unit_of], self.entities.labels)
        return groups.sort_index() if self.entities.are_nested else groups

    @staticmethod
    def _numbered(labels: Array, index: pd.Index) -> pd.Series:
        groups = pd.Series(np.add(labels, 1, dtype=np.int64), index, name="group", copy=False)
        return groups[labels >= 0] if (labels < 0).any() else groups


def refitted(fit: Fit, data: Any, **changes: Any) -> Fit:
    """The same request on other rows, or with other options."""
    return fit_of(fit.request.changed(data, changes, {}).results())


def fit_of(results: Any) -> Fit:
    """What the results of one grouped model show."""
    return vars(results)["_fit"]


def cached_statistic(compute: Callable[[Any], Value]) -> "cached_property[Value]":
    """A figure that needs the rows. A fit without them has it in their digest, by this name."""

    @wraps(compute)
    def figure(self: Any) -> Value:
        name = compute.__name__.lstrip("_")
        return compute(self) if self._cached is None else getattr(self._cached, name)

    return cached_property(figure)
