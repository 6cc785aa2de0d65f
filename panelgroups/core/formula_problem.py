"""The problem of a model that reads a formula in its own way, with the usual arguments of ``fit``.

Nothing here reads the data until it is asked to, so loading a file runs no formula.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment, Entities, names_of
from panelgroups.core.fit import Fit
from panelgroups.core.formula_setup import FormulaSetup
from panelgroups.core.options import read_cov_type, read_covariance, read_seed
from panelgroups.core.problem import Problem, Replica, Replicator, Solution
from panelgroups.core.registry import ModelSpec, model_class
from panelgroups.core.request import Request, not_default
from panelgroups.core.search import TIE, Scored, Search, search_counts
from panelgroups.data.frame.columns import Columns
from panelgroups.data.frame.labels import by_label
from panelgroups.exceptions import Notes, PanelDataError, Unsupported, muted
from panelgroups.inference.bootstrap import Bootstrap
from panelgroups.inference.covariance.kinds import (
    Clustered,
    Covariance,
    Sandwich,
    check_period_bandwidth,
)
from panelgroups.inference.resampling import Schedule
from panelgroups.numerics.sandwich import sandwich

AnyProblem = TypeVar("AnyProblem", bound="FormulaProblem")
NO_WILD_BOOTSTRAP = "The wild bootstrap needs a plain regression. Use the method 'pairs'."
NEEDS_ROWS = (
    "This is not supported with a Dask frame, since it needs the rows in memory. Call .compute() "
    "on a part of the data, and pass that to refit()."
)


@dataclass(frozen=True, kw_only=True)
class FormulaProblem(Problem):
    """Its fields, but for ``setup``, are the arguments of ``fit``.

    A subclass gives ``candidate`` or ``search``, ``solve``, and ``influence`` or ``covariance``.
    """

    setup_type: ClassVar[type[FormulaSetup]] = FormulaSetup
    warns_at_edge = False
    tie: ClassVar[float] = TIE
    cov_types: ClassVar[Collection[str]] = ("cluster", "bootstrap")
    cov_keywords: ClassVar[Mapping[str, Collection[str]]] = {
        "cluster": ["clusters"],
        "driscoll-kraay": ["kernel", "bandwidth"],
    }

    setup: Any
    n_groups: Any = None
    groups: Any = None  # once checked, numbers from one
    group_names: tuple[Hashable, ...] | None = None  # the labels that those stand for
    ic: str = "bic"
    cov_type: str = "cluster"
    cov_kwds: Mapping[str, Any] | None = None
    rng: Any = 0
    n_jobs: int = 1
    progress: bool | None = None

    def candidate(self, n_groups: int) -> Scored:
        """The best grouping with that many groups."""
        raise NotImplementedError

    def influence(self, solution: Solution) -> Array:
        """(entities, parameters): what each entity adds to the estimates' error."""
        raise Unsupported("This model has no formula for its errors. Use cov_type='bootstrap'.")

    @property
    def grouped_entities(self) -> tuple[pd.Index, Array]:
        """Those that are to be grouped, and a mark on the ones whose data cannot place them."""
        labels = self.entities.labels
        return labels, np.zeros(len(labels), bool)

    def checked(self: AnyProblem) -> AnyProblem:
        """With the arguments in the one form that is stored."""
        entities, is_silent = self.grouped_entities
        counts = _read_counts(
            self.n_groups, self.n_classified if self.classifies else len(entities)
        )
        groups = names = None
        if not self.classifies:
            groups, names = _read_groups(self._given_by_unit(), entities, counts, is_silent)
        problem = replace(
            self,
            n_groups=counts,
            groups=groups,
            group_names=names,
            cov_type=read_cov_type(self.cov_type, self.cov_types),
            cov_kwds=dict(self.cov_kwds) if self.cov_kwds else None,
            rng=read_seed(self.rng),
        )
        problem.check()
        return problem

    def _given_by_unit(self) -> pd.Series | Mapping[Any, Hashable]:
        """Nests may get their labels through their entities."""
        entities = self.entities
        if not entities.are_nested:
            return self.groups
        given = entities.by_entity("groups", self.groups).groupby(entities.unit_of)
        if (is_split := given.nunique() > 1).any():
            raise PanelDataError(
                f"groups splits {_checks.listing(entities.units[is_split])}, but classify_by "
                "allows one label per nest. Give its entities the same label."
            )
        return given.first().set_axis(entities.units)

    def check(self) -> None:
        """Raise for whatever else is wrong with the arguments."""
        if self.bootstrap is None:
            takes = self.cov_keywords[self.cov_type]
            _checks.known_keys(f"cov_type={self.cov_type!r}", self.cov_kwds or {}, takes)
        _ = self.row_clusters
        if (bandwidth := (self.cov_kwds or {}).get("bandwidth")) is not None:
            n_periods = len(self.setup.sample.periods)
            check_period_bandwidth(_checks.non_negative("bandwidth", bandwidth), n_periods)

    @property
    def sandwich_kind(self) -> Sandwich:
        """What ``cov_type`` asks for; in place of the bootstrap, its clusters."""
        if self.cov_type in ("cluster", "bootstrap"):
            return Clustered(tuple(self.row_clusters), self.clustered_by)
        return cast(Sandwich, read_covariance(self.cov_type, dict(self.cov_kwds or {})))

    @property
    def cluster_names(self) -> list[Hashable]:
        """The columns in ``cov_kwds``; none where the clusters are the entities."""
        clusters = (self.cov_kwds or {}).get("clusters")
        if isinstance(clusters, (list, tuple)):
            return list(clusters)
        return [] if clusters is None else [clusters]

    @property
    def clustered_by(self) -> str:
        return " and ".join(map(str, self.cluster_names)) or "entity"

    @cached_property
    def row_clusters(self) -> list[Array]:
        """Codes on the sample's rows, for each of those columns."""
        names = self.cluster_names
        if not names:
            return []
        for name in names:
            Columns(self.setup.frame).require(name, "clusters")
        found = self.setup.source().cluster_codes(names, self.setup.sample.rows)
        found = [np.unique(codes, return_inverse=True)[1] for codes in found]
        if not all(codes.any() for codes in found):
            raise PanelDataError("There must be several clusters. Use another column.")
        return found

    @property
    def entity_clusters(self) -> Array | None:
        """A code for each entity or nest, for whatever needs clusters of whole ones."""
        if not self.row_clusters:
            return None
        panel = self.setup.sample.panel
        codes, *others = self.row_clusters
        first = codes[panel.unit_starts[:-1]]
        if others or (panel.per_row(first) != codes).any():
            raise PanelDataError(
                f"cov_type={self.cov_type!r} needs one kind of cluster, each of whole "
                "entities. Use a column that is constant within them."
            )
        return first

    @property
    def entities(self) -> Entities:
        return Entities.of(self.setup.sample)

    @property
    def n_classified(self) -> int:
        return int(np.sum(~self.grouped_entities[1]))

    @property
    def outcome(self) -> str:
        return self.setup.sample.names.outcome

    @property
    def classifies(self) -> bool:
        return self.groups is None

    @property
    def counts(self) -> tuple[int, ...] | None:
        return None if self.n_groups is None else tuple(_checks.as_list("n_groups", self.n_groups))

    @property
    def known(self) -> Array | None:
        """The given labels from zero, for ``grouped_entities``; -1 for one that has none."""
        if self.classifies:
            return None
        return self.groups.reindex(self.grouped_entities[0], fill_value=0).to_numpy() - 1

    @property
    def given_labels(self) -> pd.Series | None:
        if self.group_names is None:
            return None
        return pd.Series(np.array(self.group_names, object)[self.groups - 1], self.groups.index)

    @property
    def covariance_name(self) -> str:
        return self.cov_type

    @property
    def bootstrap(self) -> tuple[Bootstrap, Schedule] | None:
        if self.cov_type != "bootstrap":
            return None
        keywords = dict(self.cov_kwds or {})
        keywords.pop("clusters", None)
        kind = cast(Bootstrap, read_covariance(self.cov_type, keywords))
        if kind.method == "wild":
            raise Unsupported(NO_WILD_BOOTSTRAP)
        if kind.reclassify and not self.classifies:
            raise ValueError("reclassify=True is not supported with groups=: the groups are known.")
        return kind, Schedule(self.rng, self.n_jobs, self.progress)

    def keyed_frame(self, data: Any) -> tuple[Any, tuple[Hashable, ...]]:
        if data is None and self.setup.is_distributed:
            raise Unsupported(NEEDS_ROWS)
        return self.setup.frame if data is None else data, self.setup.keys

    def request(self, spec: ModelSpec) -> Request:
        name = spec.entry or spec.name
        asked = self.__getstate__()
        if self.group_names is not None:
            asked["groups"] = self.given_labels
        return Request(
            name,
            not_default(model_class(name).from_formula, self.setup.__getstate__()),
            not_default(model_class(spec.name).fit, asked),
            self.setup.scope.namespace,
            self.setup.data,
        )

    def search(self) -> Search[Scored]:
        found = search_counts(
            lambda count: [self.candidate(count)],
            self.counts if self.classifies else [self.groups.max()],
            self.ic,
            self.n_classified,
            self.progress,
        )
        return Search(tuple(found), self.ic, self.counts, tie=self.tie)

    def solvable(self, search: Search[Any]) -> Search[Any]:
        is_stored = all(item.solution is None for item in search.candidates)
        return self.search() if is_stored else search

    def covariance(self, solution: Solution, notes: Notes) -> Covariance:
        clusters = [] if self.entity_clusters is None else [self.entity_clusters]
        return Covariance(
            sandwich(self.influence(solution), clusters), f"clustered by {self.clustered_by}"
        )

    def replicator(self, solution: Solution, reclassify: bool) -> Replicator:
        return _Resampled(self, solution, reclassify, self.entity_clusters)

    def resolve(self, start: Solution) -> Solution:
        """With as many groups as ``start``, a similar sample's solution with this one's labels."""
        problem = replace(self, n_groups=start.assignment.n_groups)
        search = problem.search()
        return problem.solve(search.candidates[search.best()], Notes())

    def check_stored(self, fit: Fit) -> list[Any]:
        """What must be true for the details in a file to fit the rest of it."""
        return []

    def finish(self, fit: Fit, solution: Solution, notes: Notes) -> Fit:
        if left_out := self.setup.n_rows - fit.entities.nobs:
            notes.append(f"{left_out} of {self.setup.n_rows} rows were dropped.")
        return super().finish(fit, solution, notes)

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}


@dataclass(frozen=True)
class _Resampled:
    """Draws of the frame's entities, which are read and solved as the frame was."""

    problem: FormulaProblem
    solution: Solution
    reclassify: bool
    clusters: Array | None

    @cached_property
    def order(self) -> Array:
        panel = self.problem.setup.sample.panel
        totals = np.add.reduceat(np.column_stack([panel.y, panel.x]), panel.unit_starts[:-1])
        return np.lexsort([*totals.T, panel.outcome_variation()])

    def on_units(self, units: Array, seed: int) -> Replica | None:
        before = self.solution.assignment.labels[units]
        if len(np.unique(before[before >= 0])) < self.solution.assignment.n_groups:
            return None
        labels = pd.Series(before + 1)
        problem = replace(
            self.problem,
            setup=self.problem.setup.take(self.problem.entities.units[units]),
            groups=None if self.reclassify else labels[labels > 0],
            group_names=None,
            rng=seed,
            progress=False,
        )
        try:
            with muted():
                start = Assignment(before[problem.entities.units])
                found = problem.resolve(replace(self.solution, assignment=start))
        except PanelDataError:
            return None
        if not found.converged or found.layout is None:
            return None
        drawn = np.full(len(units), -1)
        drawn[problem.entities.units] = found.assignment.labels
        return drawn, found.layout, found.params

    def with_signs(self, signs: Array, seed: int) -> Replica | None:
        raise Unsupported(NO_WILD_BOOTSTRAP)


def _read_counts(n_groups: Any, n_entities: int) -> int | list[int] | None:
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


def _read_groups(
    groups: Any, entities: pd.Index, n_groups: Any, is_optional: Array
) -> tuple[pd.Series, tuple[Hashable, ...]]:
    """By entity a number from one, and the label of each. Marked entities may go without."""
    given = by_label("groups", groups, entities)
    is_lacking = given.isna().to_numpy()
    if not is_lacking.all():
        is_lacking = is_lacking & ~is_optional
    if is_lacking.any():
        raise PanelDataError(
            f"groups has no label for {_checks.listing(entities[is_lacking])}. Label every "
            "entity, or leave those out of the data."
        )
    given = given.dropna()
    codes, labels = pd.factorize(given, sort=True)
    codes += 1
    if n_groups not in (None, codes.max()):
        raise ValueError(f"groups has {codes.max()} groups, which n_groups contradicts.")
    return pd.Series(codes, given.index), names_of(labels)
