"""A latent class model as a problem: its maxima by count, and the estimates at one."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment, Entities
from panelgroups.core.coefficients import Coefficients, Layout
from panelgroups.core.fit import Fit
from panelgroups.core.formula_problem import FormulaProblem
from panelgroups.core.problem import Solution
from panelgroups.core.search import Scored, Search, search_counts
from panelgroups.estimators.latent_classes.design import Design
from panelgroups.estimators.latent_classes.estimates import (
    ClassFit,
    bic_of,
    class_fit,
    fit_warnings,
)
from panelgroups.estimators.latent_classes.search import Maximum, Path, polished
from panelgroups.estimators.latent_classes.setup import ClassSetup
from panelgroups.exceptions import BiasWarning, Notes, SelectionWarning
from panelgroups.grouping.mixture.newton import Outcomes, maximise
from panelgroups.grouping.mixture.shares import Mixture
from panelgroups.inference.covariance.kinds import ENOUGH_CLUSTERS, Covariance

_MAX_GROUPS = 10  # of the open search; real counts seldom stop asking for one more


@dataclass(frozen=True, kw_only=True)
class ClassProblem(FormulaProblem):
    setup_type = ClassSetup
    cov_types = ("cluster", "unadjusted")
    if_not_converged = "The fit did not converge, so its estimates may be off. Raise max_iter."

    setup: ClassSetup
    n_init: int = 6
    max_iter: int = 1000

    @cached_property
    def entities(self) -> Entities:
        setup = self.setup
        dropped = pd.concat([sample.dropped for sample in setup.samples])
        dropped = dropped[~dropped.index.isin(setup.entities) & ~dropped.index.duplicated()]
        rows = np.unique(np.concatenate([sample.rows for sample in setup.samples]))
        return Entities.unnested(setup.entities, dropped, len(rows))

    @property
    def outcome(self) -> str:
        equations = self.setup.design.equations
        return ", ".join(f"{item.names.outcome} ({item.family_name})" for item in equations)

    @cached_property
    def clusters(self) -> Array | None:
        return self.setup.clusters({"cov_type": self.cov_type, "cov_kwds": self.cov_kwds})

    def check(self) -> None:
        _checks.one_of("ic", self.ic, ("bic", "icl"))
        _ = self.clusters

    @property
    def mixture(self) -> Mixture[Outcomes]:
        """With any given groups held."""
        mixture = self.setup.design.mixture
        known = self.known
        return mixture if known is None else mixture.given(known, known.max() + 1)

    def path(self) -> Path:
        design = self.setup.design
        return Path(design.mixture, design.start(), self.n_init, self.max_iter, self.rng)

    def search(self) -> Search[Scored]:
        """The maxima are rough, but for the one that is chosen."""
        path = self.path()
        if self.classifies:
            candidates = search_counts(
                lambda count: [_scored(path.maximum(count))],
                self.counts,
                self.ic,
                min(_MAX_GROUPS, self.n_classified),
                self.progress,
            )
        else:
            start = path.maximum(1).posterior.params.of_groups(np.zeros(self.groups.max(), int))
            candidates = [
                _scored(Maximum(*maximise(self.mixture, start, 1e-9, self.max_iter), 1, 1))
            ]
        best = Search(tuple(candidates), self.ic, self.counts).best()
        candidates[best] = _scored(polished(self.mixture, candidates[best].solution, self.max_iter))
        return Search(tuple(candidates), self.ic, self.counts)

    def solve(self, candidate: Scored, notes: Notes) -> Solution:
        design = self.setup.design
        maximum = polished(self.mixture, candidate.solution, self.max_iter)
        found = class_fit(design, self.mixture, maximum, self.clusters)
        self._note_doubts(found, notes)
        layout, params, cov = _reported(design, found)
        return Solution(
            assignment=Assignment(found.probabilities.argmax(axis=1), found.probabilities),
            converged=maximum.converged,
            layout=layout,
            params=params,
            details=found,
            workings=cov,
        )

    def covariance(self, solution: Solution, notes: Notes) -> Covariance:
        if self.clusters is None:
            return Covariance(solution.workings, "from the observed information")
        notes += _few_clusters(self.clusters, solution.assignment.labels)
        by = (self.cov_kwds or {}).get("clusters", "entity")
        return Covariance(solution.workings, f"clustered by {by}")

    def _note_doubts(self, found: ClassFit, notes: Notes) -> None:
        for message in fit_warnings(self.setup.design, found):
            notes.warn(message)
        if self.n_groups is None and self.classifies and len(found.coefs) == _MAX_GROUPS:
            notes.warn(
                f"The criterion still falls at {_MAX_GROUPS} groups, which probably stand in for a "
                "continuum. Give n_groups.",
                SelectionWarning,
            )
        if self.setup.has_lags_beside_effects:
            notes.warn(
                "These entity effects need strictly exogenous regressors, so a lagged outcome "
                "biases the estimates.",
                BiasWarning,
            )
        if found.n_best_starts == 1 < found.n_starts:
            notes.append(
                "Only one start reached this maximum, so there may be a higher one. Raise n_init."
            )

    def check_stored(self, fit: Fit) -> list[Any]:
        found: ClassFit = fit.details
        n_groups, width = found.coefs.shape
        n_own = np.sum(cast(Coefficients, fit.coefficients).layout.groups == 0)
        return [
            fit.assignment.labels >= 0,
            fit.assignment.n_groups == n_groups,
            found.cov.shape == ((n_groups - 1) * n_own + width,) * 2,
            found.logits.shape == (n_groups - 1, 1 + len(found.traits)),
            found.logit_cov.shape == (found.logits.size,) * 2,
            found.probabilities.shape
            == found.shares.shape
            == (len(fit.assignment.labels), n_groups),
        ]


def _scored(found: Maximum) -> Scored:
    posterior = found.posterior
    bic = bic_of(posterior)
    figures = {
        "llf": posterior.log_likelihood,
        "bic": bic,
        "icl": bic + 2 * float(special.entr(posterior.responsibilities).sum()),
        "n_best_starts": found.n_best,
    }
    return Scored(len(posterior.params.centers), figures, found)


def _reported(design: Design, found: ClassFit) -> tuple[Layout, Array, Array]:
    """The named coefficients and their covariance, with scales as such and not in logs."""
    size = design.n_own
    shared = np.array(design.names[size:], object)
    is_named = np.array([not re.fullmatch(r"_\d+", name) for name in shared], bool)
    values = found.coefs[0, size:].copy()
    slopes = np.ones(len(shared))
    for equation, places in zip(design.equations, design.places):
        for name, at in zip(equation.shared_names, places[len(equation.own_names) :] - size):
            if name == equation.family.second_name:
                values[at] = slopes[at] = np.exp(values[at])
            elif name == "sigma_u":
                slopes[at] = np.copysign(1.0, values[at])
                values[at] = abs(values[at])
    n_grouped = len(found.coefs) * size
    shown = np.append(np.ones(n_grouped, bool), is_named)
    slopes = np.append(np.ones(n_grouped), slopes)
    return (
        Layout.rectangular(len(found.coefs), design.names[:size], list(shared[is_named])),
        np.append(found.coefs[:, :size], values)[shown],
        (found.cov * np.outer(slopes, slopes))[np.ix_(shown, shown)],
    )


def _few_clusters(clusters: Array, labels: Array) -> list[str]:
    counts = {k + 1: len(np.unique(clusters[labels == k])) for k in np.unique(labels)}
    return [
        f"Group {group} has only {count} cluster(s), so its errors are unreliable."
        for group, count in counts.items()
        if count < ENOUGH_CLUSTERS
    ]
