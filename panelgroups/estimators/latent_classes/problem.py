"""A latent class model as a problem: its maxima by count, and the estimates at one."""

import re
from dataclasses import dataclass, replace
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
from panelgroups.core.formula_problem import NO_WILD_BOOTSTRAP, FormulaProblem
from panelgroups.core.problem import Replica, Replicator, Solution
from panelgroups.core.search import Scored, Search, search_counts
from panelgroups.data.dynamics import initial_condition_advice, lacks_initial_condition
from panelgroups.estimators.latent_classes.design import Design, Variant
from panelgroups.estimators.latent_classes.estimates import (
    ClassFit,
    bic_of,
    class_fit,
    fit_warnings,
)
from panelgroups.estimators.latent_classes.maxima import Fitted, from_probabilities
from panelgroups.estimators.latent_classes.search import Path
from panelgroups.estimators.latent_classes.setup import ClassSetup
from panelgroups.exceptions import BiasWarning, Notes, SelectionWarning, Unsupported
from panelgroups.grouping.mixture.newton import maximise
from panelgroups.grouping.mixture.shares import Mixture
from panelgroups.inference.covariance.kinds import Covariance
from panelgroups.inference.covariance.small_sample import ENOUGH_CLUSTERS, small_sample_of_mixture

_MAX_GROUPS = 10  # of the open search; real counts seldom stop asking for one more
_DECIDED = 0.03  # of BIC per entity; the roughest rule errs by less


@dataclass(frozen=True, kw_only=True)
class ClassProblem(FormulaProblem):
    setup_type = ClassSetup
    cov_types = ("cluster", "unadjusted", "bootstrap")
    if_not_converged = "The fit did not converge, so its estimates may be off. Raise max_iter."

    setup: ClassSetup
    n_init: int = 6
    max_iter: int = 1000
    spread: bool | str = "auto"
    random: str | None = None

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
        if self.cov_type != "bootstrap":
            return self.setup.clusters({"cov_type": self.cov_type, "cov_kwds": self.cov_kwds})
        keywords = {
            name: value for name, value in (self.cov_kwds or {}).items() if name == "clusters"
        }
        return self.setup.clusters({"cov_type": "cluster", "cov_kwds": keywords})

    def replicator(self, solution: Solution, reclassify: bool) -> Replicator:
        design = self.setup.design_for(solution.details.variant)
        has_clusters = "clusters" in (self.cov_kwds or {})
        return _Redrawn(
            design,
            solution,
            reclassify,
            self.path(Variant()).order,
            self.clusters if has_clusters else None,
        )

    def check(self) -> None:
        _checks.one_of("ic", self.ic, ("bic", "icl"))
        _checks.one_of("spread", self.spread, ("auto", True, False))
        if self.spread is False and self.random is not None:
            raise ValueError("random= names the terms of a spread, so it needs spread=True.")
        _ = self.clusters, self.variant, self.bootstrap

    @property
    def _random(self) -> str | None:
        return self.setup.random if self.random is None else self.random

    @cached_property
    def variant(self) -> Variant:
        """Naming the terms that vary asks for a spread."""
        if self.spread is True or (self.spread == "auto" and self._random is not None):
            return Variant(self.setup.random_terms(self._random))
        return Variant()

    def path(self, variant: Variant) -> Path:
        design = self.setup.design_for(variant)
        return Path(
            design.mixture, design.start(), self.n_random_starts(variant), self.max_iter, self.rng
        )

    def n_random_starts(self, variant: Variant) -> int:
        """A spread smooths the likelihood, and makes each start dear."""
        return self.n_init if variant.random is None else self.n_init // 3

    def search(self) -> Search[Scored]:
        """The maxima are rough, but for the one that is chosen."""
        variant = self.variant
        design = self.setup.design_for(variant)
        is_searched = self.classifies and len(self.counts or ()) != 1
        if is_searched and variant.random is not None and design.can_be_skewed:
            design = self.setup.design_for(replace(variant, is_skewed=True))
        path = self.path(design.variant)

        def fit_count(count: int) -> list[Scored]:
            found = [Fitted(design, path.maximum(count)).comparable()]
            if design.variant.is_skewed:
                found.insert(0, found[0].as_variant(is_skewed=False))
            return [_scored(each.with_level_shares()) for each in found]

        if self.classifies:
            most = min(_MAX_GROUPS, self.n_classified)
            candidates = search_counts(fit_count, self.counts, self.ic, most, self.progress)
        else:
            pooled = Fitted(design, path.maximum(1), self.known)
            start = pooled.posterior.params.of_groups(np.zeros(self.groups.max(), int))
            candidates = [
                _scored(
                    pooled.climbed(design, start, 1e-6 if design.n_spread else 1e-9, self.max_iter)
                )
            ]
        best = Search(tuple(candidates), self.ic, self.counts).best()
        candidates[best] = _scored(candidates[best].solution.polished(self.max_iter))
        return Search(tuple(candidates), self.ic, self.counts)

    def continuum(self, rival_bic: float) -> Fitted:
        """One group with a spread, normal or skewed. It stays rough if it is far from a rival."""
        design = self.setup.design_for(Variant(self.setup.random_terms(None)))
        found = from_probabilities(design, np.ones((1, self.n_classified)))
        if design.can_be_skewed:
            found = min(found, found.as_variant(is_skewed=True), key=lambda each: each.bic)
        is_close = abs(found.bic - rival_bic) < _DECIDED * self.n_classified
        return found.comparable() if is_close else found

    def solve(self, candidate: Scored, notes: Notes) -> Solution:
        fitted: Fitted = candidate.solution.polished(self.max_iter)
        design = fitted.design
        maximum = fitted.maximum
        found = class_fit(design, fitted.mixture, maximum, self.clusters)
        if (
            self.spread == "auto"
            and found.spread is None
            and self.n_groups is None
            and self.classifies
        ):
            found = replace(found, continuum_bic=self._continuum_bic(found.bic))
        self._note_doubts(design, found, notes)
        layout, params, cov = _reported(design, found.coefs, found.cov)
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
        assignment = solution.assignment
        groups = cast(Layout, solution.layout).groups
        by_group = small_sample_of_mixture(assignment.labels, self.clusters, assignment.n_groups)
        factors, df = (part[groups] for part in by_group)
        cov = solution.workings * np.outer(factors, factors)
        return Covariance(cov, f"clustered by {by}", df=df if np.isfinite(df).any() else None)

    def _continuum_bic(self, rival_bic: float) -> float | None:
        has_terms = any(sample.names.grouped for sample in self.setup.samples)
        return self.continuum(rival_bic).bic if has_terms else None

    def _note_doubts(self, design: Design, found: ClassFit, notes: Notes) -> None:
        for message in fit_warnings(design, found):
            notes.warn(message)
        if found.continuum_bic is not None and found.continuum_bic < found.bic:
            what = (
                "these groups only summarise the paths"
                if len(found.coefs) > 1
                else "the entities differ by degrees"
            )
            notes.warn(
                f"One group with a spread fits better (BIC {found.continuum_bic:.1f} against "
                f"{found.bic:.1f}), so {what}. Call fit(spread=True) or challenge().",
                SelectionWarning,
            )
        for source, sample in zip(self.setup.sources, self.setup.samples):
            terms = source.spec.terms
            if not self.setup.entity_effects and lacks_initial_condition(terms, sample.panel):
                notes.warn(initial_condition_advice(terms), BiasWarning)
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
        conditions = [(found.spread is None) == (found.variant.random is None)]
        if (spread := found.spread) is not None:
            conditions += [
                spread.shrunken.shape == spread.errors.shape == (len(fit.assignment.labels), n_own),
                spread.root.shape == spread.axes.shape == (len(spread.terms),) * 2,
            ]
        return [
            *conditions,
            fit.assignment.labels >= 0,
            fit.assignment.n_groups == n_groups,
            found.cov.shape == ((n_groups - 1) * n_own + width,) * 2,
            found.logits.shape == (n_groups - 1, 1 + len(found.traits)),
            found.logit_cov.shape == (found.logits.size,) * 2,
            found.probabilities.shape
            == found.shares.shape
            == (len(fit.assignment.labels), n_groups),
        ]


def _scored(found: Fitted) -> Scored:
    posterior = found.posterior
    bic = bic_of(posterior)
    figures: dict[str, Any] = {
        "llf": posterior.log_likelihood,
        "bic": bic,
        "icl": bic + 2 * float(special.entr(posterior.responsibilities).sum()),
        "n_best_starts": found.maximum.n_best,
    }
    variant = found.design.variant
    if variant.random is not None:
        figures = {"spread": True, "skewed": variant.is_skewed, **figures}
    return Scored(len(posterior.params.centers), figures, found)


def _reported(design: Design, coefs: Array, cov: Array) -> tuple[Layout, Array, Array]:
    """The named coefficients and their covariance, with scales as such and not in logs."""
    size = design.n_own
    shared = np.array(design.names[size:], object)
    is_named = np.array([not re.fullmatch(r"_\d+", name) for name in shared], bool)
    values = coefs[0, size:].copy()
    slopes = np.ones(len(shared))
    for equation, places in zip(design.equations, design.places):
        for name, at in zip(equation.shared_names, places[len(equation.own_names) :] - size):
            if name == equation.family.second_name:
                values[at] = slopes[at] = np.exp(values[at])
            elif name == "sigma_u":
                slopes[at] = np.copysign(1.0, values[at])
                values[at] = abs(values[at])
    n_grouped = len(coefs) * size
    shown = np.append(np.ones(n_grouped, bool), is_named)
    slopes = np.append(np.ones(n_grouped), slopes)
    return (
        Layout.rectangular(len(coefs), design.names[:size], list(shared[is_named])),
        np.append(coefs[:, :size], values)[shown],
        (cov * np.outer(slopes, slopes))[np.ix_(shown, shown)],
    )


def _few_clusters(clusters: Array, labels: Array) -> list[str]:
    counts = {k + 1: len(np.unique(clusters[labels == k])) for k in np.unique(labels)}
    return [
        f"Group {group} has only {count} cluster(s), so its errors are unreliable."
        for group, count in counts.items()
        if count < ENOUGH_CLUSTERS
    ]


@dataclass(frozen=True)
class _Redrawn:
    """The likelihood of drawn entities, climbed from the estimate."""

    design: Design
    solution: Solution
    reclassify: bool
    order: Array
    clusters: Array | None

    def on_units(self, units: Array, seed: int) -> Replica | None:
        design = self.design
        found: ClassFit = self.solution.details
        mixture = Mixture(design.mixture.components.take(units), design.mixture.latent.take(units))
        if not self.reclassify:
            mixture = mixture.given(self.solution.assignment.labels[units], len(found.coefs))
        posterior, converged = maximise(
            mixture, design.parameters(found.coefs, found.shares), 1e-5, 200
        )
        if not converged:
            return None
        params = posterior.params
        coefs = np.hstack([params.centers, np.tile(params.shared, (len(params.centers), 1))])
        layout, values, _ = _reported(design, coefs @ design.to_user.T, found.cov)
        return posterior.responsibilities.argmax(axis=0), layout, values

    def with_signs(self, signs: Array, seed: int) -> Replica | None:
        raise Unsupported(NO_WILD_BOOTSTRAP)
