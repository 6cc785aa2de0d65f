"""What a model has to provide: a search over the count of groups, and a solution for each."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment, Entities
from panelgroups.core.coefficients import COMMON, Layout
from panelgroups.core.registry import ModelSpec
from panelgroups.core.request import Request
from panelgroups.core.search import Search
from panelgroups.core.views import Views
from panelgroups.exceptions import Notes
from panelgroups.inference.bootstrap import Bootstrap
from panelgroups.inference.covariance.kinds import Covariance
from panelgroups.inference.resampling import Schedule

if TYPE_CHECKING:
    from panelgroups.core.fit import Fit

Replica = tuple[Array, Layout, Array]  # a bootstrap draw's labels by drawn unit, and coefficients


@dataclass(frozen=True, kw_only=True)
class Solution:
    """One candidate's estimates, before they have a covariance."""

    assignment: Assignment
    converged: bool
    layout: Layout | None = None  # None for a model without coefficients
    params: Array = field(default_factory=lambda: np.zeros(0))
    details: Any = None  # the model's own record, which the fit keeps
    workings: Any = None  # what else its covariance needs

    def in_order_of_size(self) -> "Solution":
        """A solution with parts of its own, which cannot be renumbered, comes in its order."""
        if self.details is not None or self.workings is not None:
            return self
        order = np.argsort(-self.assignment.sizes, kind="stable")
        ordered = replace(self, assignment=self.assignment.ordered(order))
        if self.layout is None:
            return ordered
        renumbered = self.layout.renumbered(order)
        layout = Layout(sorted(renumbered, key=lambda item: (item.group == COMMON, item.group)))
        return replace(ordered, layout=layout, params=self.params[layout.positions_in(renumbered)])


class Replicator(Protocol):
    """The estimation again, with the same number of groups. A draw that fails gives None."""

    @property
    def order(self) -> Array:
        """Of the units by their data, so that labels do not steer the draws."""

    @property
    def clusters(self) -> Array | None:
        """A code for each unit, where whole clusters are drawn."""

    def on_units(self, units: Array, seed: int) -> Replica | None:
        """A unit that is listed twice becomes two."""

    def with_signs(self, signs: Array, seed: int) -> Replica | None:
        """With each unit's residuals times its sign."""


class Problem(ABC):
    """A model's data together with what ``fit`` was asked. ``run`` turns it into a ``Fit``."""

    warns_at_edge: ClassVar[bool] = True  # of a range of counts that the user gave
    if_groups_are_empty: ClassVar[str] = "Ask for fewer groups."
    if_not_converged: ClassVar[str] = (
        "The search for the groups did not converge, so they may be off. Try another rng, or "
        "fewer groups."
    )

    @property
    @abstractmethod
    def entities(self) -> Entities: ...

    @property
    @abstractmethod
    def n_classified(self) -> int:
        """How many units can have a group."""

    @property
    @abstractmethod
    def outcome(self) -> str: ...

    @property
    @abstractmethod
    def classifies(self) -> bool:
        """False where the groups were given."""

    @property
    @abstractmethod
    def covariance_name(self) -> str:
        """The value of ``cov_type``."""

    @property
    @abstractmethod
    def bootstrap(self) -> tuple[Bootstrap, Schedule] | None:
        """Where that was asked for."""

    @abstractmethod
    def keyed_frame(self, data: Any) -> tuple[Any, tuple[Hashable, ...]]:
        """``data`` or, for None, the fitted frame; and the columns that name its entities."""

    @abstractmethod
    def request(self, spec: ModelSpec) -> Request:
        """The call that asks for this problem."""

    @abstractmethod
    def search(self) -> Search[Any]:
        """Every candidate that the request calls for."""

    @abstractmethod
    def solve(self, candidate: Any, notes: Notes) -> Solution:
        """Estimate one of them, with any correction for bias."""

    @abstractmethod
    def covariance(self, solution: Solution, notes: Notes) -> Covariance:
        """With the data taken as they are, where the bootstrap would draw others."""

    @abstractmethod
    def replicator(self, solution: Solution, reclassify: bool) -> Replicator:
        """Without ``reclassify``, units keep their labels."""

    @property
    def given_labels(self) -> pd.Series | None:
        """By entity, where the user named the groups."""
        return None

    def note_preliminaries(self, notes: Notes) -> None:
        """What holds for every candidate."""
        return None

    def solvable(self, search: Search[Any]) -> Search[Any]:
        """A fit's search, with whatever a file has left out of it."""
        return search

    def finish(self, fit: "Fit", solution: Solution, notes: Notes) -> "Fit":
        """The last word on a fit, once it has its covariance."""
        return replace(fit, notes=tuple(notes))

    def views(self, fit: "Fit") -> "Views":
        return fit.spec.views(fit)
