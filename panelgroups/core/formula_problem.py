"""The problem of a model that reads a formula in its own way, with the usual arguments of ``fit``.

Nothing here reads the data until it is asked to, so loading a file runs no formula.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment, Entities, names_of
from panelgroups.core.fit import Fit
from panelgroups.core.options import read_cov_type, read_covariance, read_seed
from panelgroups.core.problem import Problem, Replica, Replicator, Solution
from panelgroups.core.registry import ModelSpec, model_class
from panelgroups.core.request import Request, not_default
from panelgroups.core.search import TIE, Scored, Search, search_counts
from panelgroups.data.formula.scope import Scope
from panelgroups.data.formula.terms import Spec, Terms, parse
from panelgroups.data.frame.columns import Columns, as_frame
from panelgroups.data.frame.keys import default_keys, name_levels
from panelgroups.data.frame.labels import by_label, encode_jointly
from panelgroups.data.panel.arrays import ranges
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.exceptions import DataRemoved, Notes, PanelDataError, Unsupported, muted
from panelgroups.inference.bootstrap import Bootstrap
from panelgroups.inference.covariance.kinds import Covariance
from panelgroups.inference.resampling import Schedule
from panelgroups.numerics.sandwich import sandwich
from panelgroups.report.table import label_text

AnySetup = TypeVar("AnySetup", bound="FormulaSetup")
AnyProblem = TypeVar("AnyProblem", bound="FormulaProblem")
NO_WILD_BOOTSTRAP = "The wild bootstrap needs a plain regression. Use the method 'pairs'."
_DRAWN = "_drawn"  # the column that names the entities of a drawn or a joined frame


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
        frame = name_levels(as_frame(data))
        entity, time = default_keys(frame, self.entity, self.time)
        keyed = replace(self, entity=entity[0] if len(entity) == 1 else list(entity), time=time)
        keyed.check_size(Columns(frame))
        scopes = [Scope.of(names, terms, Columns(frame)) for terms in keyed.terms()]
        values = {name: value for scope in scopes for name, value in scope.values.items()}
        setup = replace(keyed, stored_frame=frame, scope=Scope(values, scopes[0].trusted))
        setup.check()
        return setup

    @cached_property
    def sample(self) -> Sample:
        return self.read()

    @property
    def frame(self) -> pd.DataFrame:
        if self.stored_frame is None:
            raise DataRemoved()
        return self.stored_frame

    @property
    def keys(self) -> tuple[Hashable, ...]:
        """The columns that name the entities."""
        return tuple(self.entity) if isinstance(self.entity, list) else (self.entity,)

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
        """With the rows of the listed entities, which are numbered from zero."""
        coded = encode_jointly({name: Columns(self.frame)[name] for name in self.keys})
        by_entity = np.argsort(coded.codes, kind="stable")
        codes = coded.labels.get_indexer(entities)
        first = np.searchsorted(coded.codes[by_entity], codes)
        stop = np.searchsorted(coded.codes[by_entity], codes, "right")
        frame = self.frame.iloc[by_entity[ranges(first, stop)]]
        numbers = np.repeat(np.arange(len(entities)), stop - first)
        return replace(self, entity=_DRAWN, stored_frame=frame.assign(**{_DRAWN: numbers}))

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
            coded = encode_jointly({name: columns[name] for name in self.keys})
            names = np.array([prefix + label_text(label) for label in coded.labels], object)
            part[_DRAWN] = np.append(names, np.nan)[coded.codes]
            parts.append(part)
            renamings.append(pd.Series(names, coded.labels))
        setup = replace(self, entity=_DRAWN, stored_frame=pd.concat(parts, ignore_index=True))
        return setup, renamings[0], renamings[1]

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}


@dataclass(frozen=True, kw_only=True)
class FormulaProblem(Problem):
    """Its fields, but for ``setup``, are the arguments of ``fit``.

    A subclass gives ``candidate`` or ``search``, ``solve``, and ``influence`` or ``covariance``.
    """

    setup_type: ClassVar[type[FormulaSetup]] = FormulaSetup
    warns_at_edge = False
    tie: ClassVar[float] = TIE
    cov_types: ClassVar[Collection[str]] = ("cluster", "bootstrap")
    cov_keywords: ClassVar[Mapping[str, Collection[str]]] = {"cluster": ["clusters"]}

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
            groups, names = _read_groups(self.groups, entities, counts, is_silent)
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

    def check(self) -> None:
        """Raise for whatever else is wrong with the arguments."""
        if self.bootstrap is None:
            takes = self.cov_keywords[self.cov_type]
            _checks.known_keys(f"cov_type={self.cov_type!r}", self.cov_kwds or {}, takes)
        _ = self.row_clusters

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
        """A code for each entity, for whatever needs clusters of whole ones."""
        if not self.row_clusters:
            return None
        panel = self.setup.sample.panel
        codes, *others = self.row_clusters
        first = codes[panel.starts[:-1]]
        if others or (first[panel.entity] != codes).any():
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
            self.setup.frame,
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
        if left_out := len(self.setup.frame) - fit.entities.nobs:
            notes.append(f"{left_out} of {len(self.setup.frame)} rows were dropped.")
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
        totals = np.add.reduceat(np.column_stack([panel.y, panel.x]), panel.starts[:-1])
        return np.lexsort([*totals.T, panel.outcome_variation()])

    def on_units(self, units: Array, seed: int) -> Replica | None:
        before = self.solution.assignment.labels[units]
        if len(np.unique(before[before >= 0])) < self.solution.assignment.n_groups:
            return None
        labels = pd.Series(before + 1)
        problem = replace(
            self.problem,
            setup=self.problem.setup.take(self.problem.entities.labels[units]),
            groups=None if self.reclassify else labels[labels > 0],
            group_names=None,
            rng=seed,
            progress=False,
        )
        try:
            with muted():
                start = Assignment(before[problem.entities.labels])
                found = problem.resolve(replace(self.solution, assignment=start))
        except PanelDataError:
            return None
        if not found.converged or found.layout is None:
            return None
        drawn = np.full(len(units), -1)
        drawn[problem.entities.labels] = found.assignment.labels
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
