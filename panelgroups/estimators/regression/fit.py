"""A regression's own record of its fit."""

from dataclasses import dataclass, replace

import numpy as np

from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment
from panelgroups.core.coefficients import Layout
from panelgroups.data.formula.terms import Spec
from panelgroups.data.panel.parameters import Parameters
from panelgroups.data.panel.sample import Names, Sample
from panelgroups.estimators.regression.plan import Plan
from panelgroups.grouping.criteria import Classification, ClassifierSearch
from panelgroups.inference.bootstrap import Draws
from panelgroups.inference.instruments import InstrumentTests
from panelgroups.losses.values import GroupFit
from panelgroups.report.table import as_written


@dataclass(frozen=True)
class Estimate:
    grouped: GroupFit  # after any bias correction, with the groups in their final order
    params: Array
    cov: Array
    cov_description: str
    penalized: Array
    converged: bool
    draws: Draws | None
    notes: tuple[str, ...]
    probabilities: Array | None = None  # unit by group, from a classifier that has them
    details: object = None  # what only one kind of estimation has
    df: Array | None = None  # by parameter, where tests are not all normal


@dataclass(frozen=True)
class CachedStatistics:
    """What the tables and plots take from the rows, kept where those are removed."""

    ssr: float
    df_resid: int
    log_weights: float | None
    n_better_elsewhere: int
    own_coefs: Array
    time_paths: Array | None
    instrument_tests: tuple[InstrumentTests, ...] | None
    n_censored: int | None
    n_rows_used: int | None
    explained: Array


@dataclass(frozen=True)
class RegressionFit:
    """``estimate`` belongs to the candidate at ``position`` in the search."""

    plan: Plan
    search: ClassifierSearch
    position: int
    estimate: Estimate
    digest: CachedStatistics | None = None

    @property
    def sample(self) -> Sample:
        return self.plan.sample

    @property
    def spec(self) -> Spec:
        return self.plan.setup.method.spec

    @property
    def chosen(self) -> Classification:
        return self.search.candidates[self.position]

    @property
    def parameters(self) -> Parameters:
        return Parameters.of(self.sample.panel, self.estimate.grouped.n_groups)


def in_user_columns(sample: Sample, grouped: GroupFit) -> GroupFit:
    """The same fit, with coefficients for ``sample.user_panel``."""
    if sample.basis is None:
        return grouped
    panel = sample.panel
    n_slopes = sample.panel.x.shape[1]
    slopes, common, left = sample.basis.to_user(grouped.centers[:, :n_slopes], grouped.common)
    effects = grouped.effects.copy()
    if panel.time_effects is True:
        effects[: len(panel.periods)] += left[0]
    centers = np.hstack([slopes, grouped.centers[:, n_slopes:] + left[:, None]])
    return replace(grouped, centers=centers, common=common, effects=effects)


def layout_of(sample: Sample, n_groups: int) -> Layout:
    return Layout.rectangular(n_groups, sample.names.grouped, sample.names.common)


def assignment_of(sample: Sample, grouped: GroupFit, probabilities: Array | None) -> Assignment:
    active = sample.panel.active
    labels = grouped.labels if active.all() else np.where(active, grouped.labels, -1)
    return Assignment(labels, probabilities)


def effects_text(spec: Spec, names: Names) -> str:
    effects = (
        ["entity (differenced)" if spec.differenced else "entity"] if spec.entity_effects else []
    )
    effects += {False: [], True: ["time"], "group": ["time by group"]}[spec.time_effects]
    own = [n for n in names.own if not (spec.cce and n.startswith("mean("))]
    if spec.cce:
        lags = f" and {spec.cce_lags} lag(s)" if spec.cce_lags else ""
        own.append(f"period means{lags} (CCE)")
    effects += [*map(str, spec.absorb), *(f"{name} by entity" for name in own)]
    return as_written(", ".join(effects) or "none")
