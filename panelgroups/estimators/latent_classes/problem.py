"""A latent class model as a problem: its maxima by count, and the estimates at one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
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
    ClassRows,
    class_fit,
    fit_warnings,
    reported,
)
from panelgroups.estimators.latent_classes.maxima import Fitted, from_probabilities
from panelgroups.estimators.latent_classes.search import Maximum, Path
from panelgroups.estimators.latent_classes.setup import ClassSetup
from panelgroups.exceptions import BiasWarning, Notes, SelectionWarning, Unsupported
from panelgroups.grouping.mixture.newton import maximise, of_units
from panelgroups.grouping.mixture.shares import relative_entropy
from panelgroups.grouping.mixture.spread import RandomIntercept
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
    group_terms: Any = None
    variance: str = "common"

    @cached_property
    def entities(self) -> Entities:
        return replace(self.setup.counted(self.setup.samples), weights=self.setup.design.weights)

    @property
    def outcome(self) -> str:
        return self.setup.outcome_names

    @cached_property
    def clusters(self) -> Array | None:
        return self.setup.clusters(self.cov_type, self.cov_kwds or {})

    def checked(self) -> "ClassProblem":
        if self.group_terms is None:
            return super().checked()
        if isinstance(self.group_terms, str) or not len(self.group_terms):
            raise ValueError("group_terms is a list with each group's terms, as in ['1', 't'].")
        count = len(self.group_terms)
        if self.counts not in (None, (count,)):
            raise ValueError(f"group_terms has {count} groups, which n_groups contradicts.")
        return FormulaProblem.checked(
            replace(self, n_groups=count, group_terms=list(self.group_terms))
        )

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
        _checks.one_of("variance", self.variance, ("common", "group", "error", "spread"))
        variant = self.variant
        if self.variance != "common" and not (variant.has_own_errors or variant.has_own_scale):
            raise Unsupported(
                f"variance={self.variance!r} has nothing to set apart here. Only the Gaussian and "
                "tobit families have an error variance, and a spread needs spread=True or random=."
            )
        _ = self.clusters, self.bootstrap

    @property
    def _random(self) -> str | None:
        return self.setup.random if self.random is None else self.random

    @cached_property
    def variant(self) -> Variant:
        """Naming the terms that vary asks for a spread. By default, those that all groups have."""
        setup = self.setup
        lacking = () if self.group_terms is None else setup.lacking(self.group_terms)
        random = None
        if self.spread is True or (self.spread == "auto" and self._random is not None):
            random = setup.random_terms(self._random)
            if self._random is None:
                random = tuple(name for name in random if not any(name in own for own in lacking))
                if not random and all(item.kind is not RandomIntercept for item in setup.equations):
                    raise ValueError("No term is in every group. Name those that vary in random=.")
        has_errors = bool({"gaussian", "tobit"} & set(setup.families))
        return Variant(
            random,
            has_own_errors=has_errors and self.variance in ("group", "error"),
            has_own_scale=random is not None and self.variance in ("group", "spread"),
            lacking=lacking,
        )

    def path(self, variant: Variant) -> Path:
        design = self.setup.design_for(variant)
        return Path(
            design.mixture,
            design.start(),
            self.n_random_starts(variant),
            self.max_iter,
            self.rng,
            self.n_jobs,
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
        path = self.path(replace(design.variant, lacking=()))

        def maximum(count: int) -> Maximum:
            if not variant.lacking:
                return path.maximum(count)
            return path.restricted(
                design.mixture, list(map(variant.lacking.index, variant.lacking))
            )

        def fit_count(count: int) -> list[Scored]:
            found = [Fitted(design, maximum(count)).comparable()]
            if design.variant.is_skewed:
                found.insert(0, found[0].as_variant(is_skewed=False))
            return [self._scored(self._on_all(each)) for each in found]

        if self.classifies:
            most = min(_MAX_GROUPS, self.n_classified)
            candidates = search_counts(fit_count, self.counts, self.ic, most, self.progress)
        else:
            pooled = Fitted(design, path.maximum(1), self.known)
            start = pooled.posterior.params.of_groups(np.zeros(self.groups.max(), int))
            candidates = [
                self._scored(
                    pooled.climbed(design, start, 1e-6 if design.n_spread else 1e-9, self.max_iter)
                )
            ]
        best = Search(tuple(candidates), self.ic, self.counts).best()
        candidates[best] = self._scored(self._polished(candidates[best].solution))
        return Search(tuple(candidates), self.ic, self.counts)

    def _on_all(self, found: Fitted) -> Fitted:
        """A candidate, from a maximum of the setup's own frame."""
        return found.with_level_shares()

    def _polished(self, found: Fitted) -> Fitted:
        return found.polished(self.max_iter)

    def _rows(self, found: Fitted) -> ClassRows:
        return ClassRows(found.mixture)

    def _own_chances(self, found: ClassFit) -> Array:
        """The probabilities of the entities of the setup's own frame."""
        return found.probabilities

    def _scored(self, found: Fitted) -> Scored:
        return _scored(found, self.entities.weights)

    def continuum(self, rival_bic: float) -> Fitted:
        """One group with a spread, normal or skewed. It stays rough if far behind a rival."""
        design = self.setup.design_for(Variant(self.setup.random_terms(None)))
        found = from_probabilities(design, np.ones((1, len(self.setup.entities))))
        if design.can_be_skewed:
            found = min(found, found.as_variant(is_skewed=True), key=lambda each: each.bic)
        return self._against(found, rival_bic)

    def _against(self, continuum: Fitted, rival_bic: float) -> Fitted:
        """One that may win is refined, since a warning would then quote its BIC."""
        may_win = continuum.bic < rival_bic + self._rough_error
        return continuum.comparable() if may_win else continuum

    @property
    def _rough_error(self) -> float:
        return _DECIDED * self.n_classified

    def solve(self, candidate: Scored, notes: Notes) -> Solution:
        fitted = self._polished(candidate.solution)
        design = fitted.design
        maximum = fitted.maximum
        found = class_fit(design, self._rows(fitted), maximum, self.clusters)
        if (
            self.spread == "auto"
            and found.spread is None
            and self.n_groups is None
            and self.classifies
        ):
            found = replace(found, continuum_bic=self._continuum_bic(found.bic))
        if design.restrictions.collapsed(fitted.posterior).any():
            notes.warn(
                "From every start, a group's error variance collapsed onto a few entities or a "
                "constant outcome, where the likelihood has no maximum. Use fewer groups, "
                "variance='common', or family='tobit' for a floor."
            )
        self._note_doubts(design, found, notes)
        layout, params, cov = reported(design, found.coefs, found.cov)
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
        text = f"clustered by {by}"
        if self.setup.design.weights is not None:
            text += ", for the sampling weights"
        return Covariance(cov, text, df=df if np.isfinite(df).any() else None)

    def _continuum_bic(self, rival_bic: float) -> float | None:
        has_terms = any(sample.names.grouped for sample in self.setup.samples)
        return self.continuum(rival_bic).bic if has_terms else None

    def _note_doubts(self, design: Design, found: ClassFit, notes: Notes) -> None:
        for message in fit_warnings(design, found, self._own_chances(found)):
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
        if found.terms is not None:
            n_own = len(found.terms)
        conditions = [(found.spread is None) == (found.variant.random is None)]
        if (spread := found.spread) is not None:
            conditions += [
                spread.shrunken.shape == spread.errors.shape == (len(fit.assignment.labels), n_own),
                spread.root.shape == spread.axes.shape == (len(spread.terms),) * 2,
                spread.scales is None or len(spread.scales) == n_groups,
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


def _scored(found: Fitted, weights: Array | None) -> Scored:
    """A candidate whose variance has collapsed has no criterion."""
    posterior = found.posterior
    design = found.design
    chances = posterior.responsibilities.T
    bic = np.inf if design.restrictions.collapsed(posterior).any() else found.bic
    shares = np.broadcast_to(posterior.shares.T, chances.shape)
    figures: dict[str, Any] = {
        "llf": posterior.log_likelihood,
        "aic": 2 * (found.n_parameters - posterior.log_likelihood),
        "bic": bic,
        "icl": bic + 2 * float(special.entr(chances).sum()),
        "entropy": relative_entropy(chances, weights),
        "smallest_share": float(np.average(shares, 0, weights).min()),
        "n_best_starts": found.maximum.n_best,
        "n_starts": found.maximum.n_starts,
    }
    if design.variant.random is not None:
        figures = {"spread": True, "skewed": design.variant.is_skewed, **figures}
    return Scored(len(posterior.params.centers), figures, found)


def _few_clusters(clusters: Array, labels: Array) -> list[str]:
    present = np.flatnonzero(np.bincount(labels))
    counts = {k + 1: np.count_nonzero(np.bincount(clusters[labels == k])) for k in present}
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
        mixture = of_units(design.mixture, units)
        if not self.reclassify:
            mixture = mixture.given(self.solution.assignment.labels[units], len(found.coefs))
        posterior, converged = maximise(
            mixture, design.parameters(found.coefs, found.shares), 1e-5, 200
        )
        if not converged:
            return None
        coefs = design.user_coefs(mixture.components.all_coefs(posterior.params))
        layout, values, _ = reported(design, coefs, found.cov)
        return posterior.responsibilities.argmax(axis=0), layout, values

    def with_signs(self, signs: Array, seed: int) -> Replica | None:
        raise Unsupported(NO_WILD_BOOTSTRAP)
