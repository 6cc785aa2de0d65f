"""A Markov model as a problem: its maxima by count, and the estimates at one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import linalg
from scipy.optimize import linear_sum_assignment

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment, Entities
from panelgroups.core.coefficients import COMMON, Coefficient, Coefficients, Layout
from panelgroups.core.fit import Fit
from panelgroups.core.formula_problem import NO_WILD_BOOTSTRAP, FormulaProblem
from panelgroups.core.problem import Replica, Replicator, Solution
from panelgroups.core.search import Scored, Search, search_counts
from panelgroups.estimators.latent_classes.design import Design
from panelgroups.estimators.latent_classes.estimates import (
    covariance_from,
    mapped_covariance,
    reported,
)
from panelgroups.estimators.latent_classes.search import Maximum
from panelgroups.estimators.markov.search import StatePath
from panelgroups.estimators.markov.setup import MarkovSetup
from panelgroups.exceptions import Notes, SelectionWarning, Unsupported
from panelgroups.grouping.mixture.categories import CategoryFamily
from panelgroups.grouping.mixture.chain import ChainPosterior, ChainSlopes, HiddenChain
from panelgroups.grouping.mixture.em import Parameters
from panelgroups.grouping.mixture.shares import relative_entropy
from panelgroups.inference.covariance.kinds import Covariance
from panelgroups.inference.covariance.small_sample import small_sample_of_mixture
from panelgroups.numerics.sandwich import masked

MAX_STATES = 8  # of the open search; each further state has as many more moves
_EXACT = 1e-7  # the gain in log-likelihood that ends the last climb
BOUNDARY = 1e-5  # a smaller chance is taken for zero
_NUDGE = 1e-5  # of a logit of standardised columns
_PLACE = "chain"  # of the chain's parameters while they travel with the coefficients


@dataclass(frozen=True, kw_only=True)
class StateFit:
    """In the user's units."""

    coefs: Array  # (states, own + shared); scales and dispersions are in logs
    logits: Array  # those that ``Chain.free_logits`` lists
    # The initial shares and the transition matrix, averaged over the covariates; and ``logits``.
    chain_params: Array
    chain_cov: Array
    initial_terms: tuple[str, ...]
    transition_terms: tuple[str, ...]
    path: Array  # by labelled row, the state in the entity's likeliest whole series
    categories: tuple[str, ...]  # of the outcomes that have some, as "y=a"
    category_chances: Array  # (states, categories)
    llf: float
    n_parameters: int
    bic: float
    n_starts: int
    n_best_starts: int


@dataclass(frozen=True, kw_only=True)
class MarkovProblem(FormulaProblem):
    setup_type = MarkovSetup
    cov_types = ("cluster", "unadjusted", "bootstrap")
    if_not_converged = "The fit did not converge, so its estimates may be off. Raise max_iter."

    setup: MarkovSetup
    variance: str = "group"
    n_init: int = 6
    max_iter: int = 1000

    @cached_property
    def entities(self) -> Entities:
        return replace(self.setup.counted(self.setup.samples), weights=self.design.weights)

    @property
    def n_classified(self) -> int:
        return self.entities.nobs

    @property
    def outcome(self) -> str:
        return self.setup.outcome_names

    @property
    def design(self) -> Design:
        return self.setup.design(self.variance == "group")

    @cached_property
    def model(self) -> HiddenChain:
        return self.setup.own_chain(self.design)

    @cached_property
    def clusters(self) -> Array | None:
        return self.setup.clusters(self.cov_type, self.cov_kwds or {})

    @property
    def price(self) -> float:
        """BIC's charge for a parameter: the log of the entities, or of their periods if more."""
        n_entities = len(self.entities.labels)
        return float(np.log(max(n_entities, self.entities.nobs / n_entities)))

    def check(self) -> None:
        _checks.one_of("ic", self.ic, ("bic", "aic"))
        _checks.one_of("variance", self.variance, ("group", "common"))
        _ = self.clusters
        if self.bootstrap is not None and self.bootstrap[0].reclassify is False:
            raise Unsupported("reclassify=False is not supported: the states are never known.")

    @cached_property
    def path(self) -> StatePath:
        return StatePath(self.model, self.design.start(), self.n_init, self.max_iter, self.rng)

    def search(self) -> Search[Scored]:
        """The maxima are rough, but for the one that is chosen."""
        most = min(MAX_STATES, self.n_classified)
        found = search_counts(
            lambda count: [self._scored(self.path.maximum(count))],
            self.counts,
            self.ic,
            most,
            self.progress,
        )
        best = Search(tuple(found), self.ic, self.counts).best()
        found[best] = self._scored(self._polished(self.path.scoured(found[best].solution)))
        return Search(tuple(found), self.ic, self.counts)

    def _polished(self, maximum: Maximum) -> Maximum:
        posterior, converged = self.path.condensed.climbed(
            maximum.posterior.params, _EXACT, self.max_iter
        )
        return replace(maximum, posterior=posterior, converged=converged)

    def _n_parameters(self, params: Parameters) -> int:
        return (
            params.centers.size
            + len(params.shared)
            + len(self.model.latent.free_logits(params.logits))
        )

    def _scored(self, maximum: Maximum) -> Scored:
        """A candidate whose variance has collapsed has no criterion."""
        posterior = cast(ChainPosterior, maximum.posterior)
        n_parameters = self._n_parameters(posterior.params)
        deviance = -2 * posterior.log_likelihood
        if self.design.restrictions.collapsed(posterior).any():
            deviance = np.inf
        weights = self.path.condensed.latent.cell_weights
        figures = {
            "llf": posterior.log_likelihood,
            "aic": deviance + 2 * n_parameters,
            "bic": deviance + self.price * n_parameters,
            "entropy": relative_entropy(posterior.smoothed, weights),
            "smallest_share": float(np.average(posterior.smoothed, 0, weights).min()),
            "n_best_starts": maximum.n_best,
            "n_starts": maximum.n_starts,
        }
        return Scored(len(posterior.params.centers), figures, maximum)

    def solve(self, candidate: Scored, notes: Notes) -> Solution:
        maximum = self._polished(candidate.solution)
        model = self.model
        chain = model.latent
        cells, index = self.setup.observed
        chances = model.e_step(maximum.posterior.params).smoothed[cells]
        sizes = np.bincount(chances.argmax(axis=1), minlength=chances.shape[1])
        order = np.lexsort((-chances.sum(axis=0).round(6), -sizes))
        posterior = model.e_step(chain.reordered(maximum.posterior.params, order))
        chances = posterior.smoothed[cells]
        layout, values = self.estimates(posterior.params)
        chain_params = values[[item.place == _PLACE for item in layout]]
        n_parameters = self._n_parameters(posterior.params)
        coefs = model.components.all_coefs(posterior.params)
        categories, category_chances = self._category_chances(coefs, posterior)
        found = StateFit(
            coefs=self.design.user_coefs(coefs),
            logits=chain_params[len(order) * (len(order) + 1) :],
            chain_params=chain_params,
            chain_cov=np.zeros((0, 0)),
            initial_terms=self.setup.covariates[0].names,
            transition_terms=self.setup.covariates[1].names,
            path=chain.likeliest_path(posterior)[cells],
            categories=categories,
            category_chances=category_chances,
            llf=posterior.log_likelihood,
            n_parameters=n_parameters,
            bic=self.price * n_parameters - 2 * posterior.log_likelihood,
            n_starts=maximum.n_starts,
            n_best_starts=maximum.n_best,
        )
        self._note_doubts(found, posterior, notes)
        return Solution(
            assignment=Assignment(chances.argmax(axis=1), chances, index),
            converged=maximum.converged,
            layout=layout,
            params=values,
            details=found,
            workings=posterior,
        )

    def _category_chances(
        self, coefs: Array, posterior: ChainPosterior
    ) -> tuple[tuple[str, ...], Array]:
        """Each state's, averaged over its rows."""
        names: list[str] = []
        blocks = [np.zeros((len(coefs), 0))]
        outcomes = self.model.components
        for equation, part, at in zip(self.design.equations, outcomes.parts, outcomes.places):
            if isinstance(family := equation.family, CategoryFamily):
                weights = posterior.responsibilities[:, part.series.entity] + 1e-300
                chances = family.chances(part.series, coefs[:, None, at])
                blocks.append(
                    np.einsum("kr,krj->kj", weights, chances) / weights.sum(axis=1)[:, None]
                )
                names += [f"{equation.names.outcome}={name}" for name in equation.categories]
        return tuple(names), np.hstack(blocks)

    def logits_to_user(self, count: int) -> Array:
        opening, move = (each.to_user for each in self.setup.covariates)
        return linalg.block_diag(
            np.kron(np.eye(count - 1), opening), np.kron(np.eye(count * (count - 1)), move)
        )

    def _mean_chances(self, free_logits: Array, count: int) -> Array:
        chain = self.model.latent
        return np.append(*chain.mean_chances(chain.from_free(free_logits, count)))

    def estimates(self, params: Parameters) -> tuple[Layout, Array]:
        """The coefficients, and then the chain's parameters, which ``finish`` takes off again."""
        design = self.design
        count = len(params.centers)
        coefs = design.user_coefs(self.model.components.all_coefs(params))
        size = params.centers.size + len(params.shared)
        layout, values, _ = reported(design, coefs, np.zeros((size, size)))
        free = self.model.latent.free_logits(params.logits)
        of_chain = np.append(self._mean_chances(free, count), self.logits_to_user(count) @ free)
        places = [Coefficient(COMMON, str(at), _PLACE) for at in range(len(of_chain))]
        return Layout([*layout, *places]), np.append(values, of_chain)

    def solver_covariance(self, posterior: ChainPosterior) -> tuple[Array, Array]:
        count = len(posterior.params.centers)
        return covariance_from(ChainSlopes(self.model, posterior), self.clusters, count)

    def covariance(self, solution: Solution, notes: Notes) -> Covariance:
        design = self.design
        found: StateFit = solution.details
        params = solution.workings.params
        count = len(params.centers)
        cov, flat_axes = self.solver_covariance(solution.workings)
        to_user = linalg.block_diag(design.to_user_flat(count), self.logits_to_user(count))
        in_user = mapped_covariance(to_user, cov, flat_axes)
        size = params.centers.size + len(params.shared)
        of_chances, of_logits = (
            self._chance_covariance(params, cov[size:, size:]),
            in_user[size:, size:],
        )
        matrix = linalg.block_diag(
            reported(design, found.coefs, in_user[:size, :size])[2], of_chances, of_logits
        )
        if self.clusters is None:
            return Covariance(matrix, "from the observed information")
        factor, df = small_sample_of_mixture(0 * self.clusters, self.clusters, 1)
        text = f"clustered by {(self.cov_kwds or {}).get('clusters', 'entity')}"
        if design.weights is not None:
            text += ", for the sampling weights"
        dfs = np.full(len(matrix), df[0]) if np.isfinite(df[0]) else None
        return Covariance(matrix * factor[0] ** 2, text, df=dfs)

    def _chance_covariance(self, params: Parameters, logit_cov: Array) -> Array:
        """The delta method's, of the initial shares and the transition matrix."""
        count = len(params.centers)
        free = self.model.latent.free_logits(params.logits)
        slopes = [
            self._mean_chances(free + step, count) - self._mean_chances(free - step, count)
            for step in _NUDGE * np.eye(len(free))
        ]
        jacobian = np.reshape(slopes, (len(free), count * (count + 1))).T / (2 * _NUDGE)
        return jacobian @ logit_cov @ jacobian.T

    def replicator(self, solution: Solution, reclassify: bool) -> Replicator:
        has_clusters = "clusters" in (self.cov_kwds or {})
        return _Reweighted(self, solution, self.path.order, self.clusters if has_clusters else None)

    def finish(self, fit: Fit, solution: Solution, notes: Notes) -> Fit:
        whole = cast(Coefficients, fit.coefficients)
        found: StateFit = solution.details
        size = len(whole.params) - len(found.chain_params)
        chances = found.chain_params[: len(found.chain_params) - len(found.logits)]
        on_boundary = np.flatnonzero((chances < BOUNDARY) | (chances > 1 - BOUNDARY))
        draws = whole.draws and replace(whole.draws, params=whole.draws.params[:, :size])
        coefficients = replace(
            whole,
            layout=Layout(whole.layout[:size]),
            params=whole.params[:size],
            cov=whole.cov[:size, :size],
            df=None if whole.df is None else whole.df[:size],
            draws=draws,
        )
        lost = np.array(coefficients.layout.names)[np.isnan(coefficients.cov.diagonal())].tolist()
        if lost:
            message = f"The likelihood is flat in {_checks.listing(lost)}, which have no errors."
            if (found.category_chances < BOUNDARY).any():
                notes.append(message)
            else:
                notes.warn(f"{message} A state is separated, or there are too many. Use fewer.")
        has_covariates = len(found.initial_terms) + len(found.transition_terms) > 2
        if has_covariates and np.isnan(whole.cov.diagonal()[size:]).any():
            notes.append(
                "Some values of the covariates rule a start or a move out, so the log odds that "
                "show no error run to infinity."
            )
        details = replace(found, chain_cov=masked(whole.cov[size:, size:].copy(), on_boundary))
        return super().finish(
            replace(fit, coefficients=coefficients, details=details), solution, notes
        )

    def _note_doubts(self, found: StateFit, posterior: ChainPosterior, notes: Notes) -> None:
        count = len(found.coefs)
        if zeros := _on_the_boundary(found):
            notes.append(
                f"These chances are zero, which is their boundary, and have no error: "
                f"{'; '.join(zeros)}. The other errors hold them there."
            )
        if self.design.restrictions.collapsed(posterior).any():
            notes.warn(
                "From every start, a state's variance collapsed onto a few rows or a repeated "
                "value, where the likelihood has no maximum. Use fewer states, variance='common', "
                "or family='tobit' for a floor."
            )
        if self.n_groups is None and count == MAX_STATES:
            notes.warn(
                f"The criterion still falls at {MAX_STATES} states, which probably stand in for a "
                "continuum. Give n_groups, and call challenge().",
                SelectionWarning,
            )
        if n_filled := self.setup.own_chain_data.n_filled:
            notes.warn(
                f"The terms of transitions= are missing for {n_filled} move(s). They take those of "
                "the entity's next move that has them, or else of its last."
            )
        if n_gaps := self.setup.timeline.n_cells - self.entities.nobs:
            notes.append(f"The chain steps through {n_gaps} period(s) in which no outcome is seen.")
        if found.n_best_starts == 1 < found.n_starts:
            notes.append(
                "Only one start reached this maximum, so there may be a higher one. Raise n_init."
            )

    def check_stored(self, fit: Fit) -> list[Any]:
        found: StateFit = fit.details
        count = len(found.coefs)
        n_logits = (count - 1) * (len(found.initial_terms) + count * len(found.transition_terms))
        size = count * (count + 1) + n_logits
        return [
            fit.assignment.rows is not None,
            fit.assignment.labels >= 0,
            fit.assignment.n_groups == count,
            (len(found.logits), len(found.chain_params)) == (n_logits, size),
            found.chain_cov.shape == (size, size),
            found.path.shape == fit.assignment.labels.shape,
            (found.path >= 0) & (found.path < count),
            found.category_chances.shape == (count, len(found.categories)),
        ]


def _on_the_boundary(found: StateFit) -> list[str]:
    count = len(found.coefs)
    initial, *matrix = found.chain_params[: count * (count + 1)].reshape(-1, count) < BOUNDARY
    return [
        *(f"starting in state {k + 1}" for k in np.flatnonzero(initial)),
        *(f"moving from state {j + 1} to {k + 1}" for j, k in np.argwhere(matrix)),
        *(
            f"{found.categories[j]} in state {k + 1}"
            for k, j in np.argwhere(found.category_chances < BOUNDARY)
        ),
    ]


@dataclass(frozen=True)
class _Reweighted:
    """Each entity counts as often as it is drawn, and the climb starts from the estimate."""

    problem: MarkovProblem
    solution: Solution
    order: Array
    clusters: Array | None

    def on_units(self, units: Array, seed: int) -> Replica | None:
        model = self.problem.model
        chain = model.latent
        weights = chain.weights * np.bincount(units, minlength=len(chain.weights))
        drawn = replace(model, latent=replace(chain, weights=weights)).of_entities(np.unique(units))
        estimate: ChainPosterior = self.solution.workings
        found, converged = drawn.condensed().climbed(estimate.params, 1e-5, 200)
        if not converged:
            return None
        chances = model.e_step(found.params).smoothed
        match = linear_sum_assignment(estimate.smoothed.T @ chances, maximize=True)[1]
        labels = np.full(len(chances), -1)
        cells = self.problem.setup.observed[0]
        labels[cells] = chances[cells][:, match].argmax(axis=1)
        labels = labels[chain.cells_of(units)]
        return labels[labels >= 0], *self.problem.estimates(chain.reordered(found.params, match))

    def with_signs(self, signs: Array, seed: int) -> Replica | None:
        raise Unsupported(NO_WILD_BOOTSTRAP)
