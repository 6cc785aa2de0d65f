"""A Markov model as a problem: its maxima by count, and the estimates at one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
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
    order_of_size,
    reported,
)
from panelgroups.estimators.latent_classes.search import Maximum
from panelgroups.estimators.markov.search import StatePath
from panelgroups.estimators.markov.setup import MarkovSetup
from panelgroups.estimators.markov.sums import (
    category_totals,
    chances_and_path,
    sharpness,
    state_sizes,
    total_chances,
)
from panelgroups.exceptions import Notes, SelectionWarning, Unsupported
from panelgroups.grouping.mixture.chain import ChainPosterior, ChainSlopes, HiddenChain
from panelgroups.grouping.mixture.em import Parameters, Posterior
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
        return StatePath(
            self.model, self.design.start(), self.n_init, self.max_iter, self.rng, self.n_jobs
        )

    def search(self) -> Search[Scored]:
        """The maxima are rough, but for the one that is chosen."""
        most = min(MAX_STATES, self.n_classified)
        found = search_counts(
            lambda count: [self._scored(self._on_all(self.path.maximum(count)))],
            self.counts,
            self.ic,
            most,
            self.progress,
        )
        best = Search(tuple(found), self.ic, self.counts).best()
        found[best] = self._scored(self._polished(self._scoured(found[best].solution)))
        return Search(tuple(found), self.ic, self.counts)

    def _on_all(self, maximum: Maximum) -> Maximum:
        """A candidate, from a maximum of the setup's own frame."""
        return maximum

    def _scoured(self, maximum: Maximum) -> Maximum:
        return self.path.scoured(maximum)

    def _total(self, function: Callable[..., tuple[Any, ...]]) -> tuple[Any, ...]:
        """Weighted sums over the entities, which ``function`` takes from their distinct series."""
        return function(self.path.condensed)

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
        params = maximum.posterior.params
        count = len(params.centers)
        n_parameters = self._n_parameters(params)
        deviance = -2 * maximum.posterior.log_likelihood
        entropy, sizes = self._total(partial(sharpness, params))
        if self._has_collapsed(maximum.posterior, sizes):
            deviance = np.inf
        figures = {
            "llf": maximum.posterior.log_likelihood,
            "aic": deviance + 2 * n_parameters,
            "bic": deviance + self.price * n_parameters,
            "entropy": float(1 - entropy / sizes.sum() / np.log(count)) if count > 1 else np.nan,
            "smallest_share": float(sizes.min() / sizes.sum()),
            "n_best_starts": maximum.n_best,
            "n_starts": maximum.n_starts,
        }
        return Scored(count, figures, maximum)

    def _has_collapsed(self, posterior: Posterior, sizes: Array) -> bool:
        in_sum = replace(posterior, responsibilities=sizes[:, None])
        return bool(self.design.restrictions.collapsed(in_sum).any())

    def _placed(self, params: Parameters) -> tuple[Parameters, Assignment, Array]:
        """With the states in order of size: the parameters, the rows' states, and their paths."""
        cells, index = self.setup.observed
        params = self.model.latent.reordered(
            params, order_of_size(*state_sizes(params, self.model, cells))
        )
        chances, path = chances_and_path(params, self.model, cells)
        return params, Assignment(chances.argmax(axis=1), chances, index), path

    @property
    def _gaps(self) -> tuple[int, int]:
        """How many moves lack their covariates, and how many periods lack every outcome."""
        n_gaps = self.setup.timeline.n_cells - self.entities.nobs
        return self.setup.own_chain_data.n_filled, n_gaps

    def solve(self, candidate: Scored, notes: Notes) -> Solution:
        maximum = self._polished(candidate.solution)
        height = maximum.posterior.log_likelihood
        params, assignment, path = self._placed(maximum.posterior.params)
        count = len(params.centers)
        layout, values = self.estimates(params)
        chain_params = values[[item.place == _PLACE for item in layout]]
        n_parameters = self._n_parameters(params)
        coefs = self.model.components.all_coefs(params)
        categories, category_chances = self._category_chances(params)
        found = StateFit(
            coefs=self.design.user_coefs(coefs),
            logits=chain_params[count * (count + 1) :],
            chain_params=chain_params,
            chain_cov=np.zeros((0, 0)),
            initial_terms=self.setup.covariates[0].names,
            transition_terms=self.setup.covariates[1].names,
            path=path,
            categories=categories,
            category_chances=category_chances,
            llf=height,
            n_parameters=n_parameters,
            bic=self.price * n_parameters - 2 * height,
            n_starts=maximum.n_starts,
            n_best_starts=maximum.n_best,
        )
        self._note_doubts(found, self._scored(maximum).figures["bic"] == np.inf, notes)
        return Solution(
            assignment=assignment,
            converged=maximum.converged,
            layout=layout,
            params=values,
            details=found,
            workings=params,
        )

    def _category_chances(self, params: Parameters) -> tuple[tuple[str, ...], Array]:
        """Each state's, averaged over its rows."""
        equations = self.design.equations
        names = [f"{item.names.outcome}={name}" for item in equations for name in item.categories]
        if not names:
            return (), np.zeros((len(params.centers), 0))
        totals = self._total(partial(category_totals, params))
        return tuple(names), np.hstack([own / own.sum(axis=1, keepdims=True) for own in totals])

    def logits_to_user(self, count: int) -> Array:
        opening, move = (each.to_user for each in self.setup.covariates)
        return linalg.block_diag(
            np.kron(np.eye(count - 1), opening), np.kron(np.eye(count * (count - 1)), move)
        )

    def _mean_chances(self, free_logits: Array, count: int) -> Array:
        """By row of logits, the initial shares and then the transition matrix."""
        (totals,) = self._total(partial(total_chances, free_logits, count))
        return (totals / totals.sum(axis=2, keepdims=True)).reshape(len(totals), -1)

    def estimates(self, params: Parameters) -> tuple[Layout, Array]:
        """The coefficients, and then the chain's parameters, which ``finish`` takes off again."""
        design = self.design
        count = len(params.centers)
        coefs = design.user_coefs(self.model.components.all_coefs(params))
        size = params.centers.size + len(params.shared)
        layout, values, _ = reported(design, coefs, np.zeros((size, size)))
        free = self.model.latent.free_logits(params.logits)
        of_chain = np.append(
            self._mean_chances(free[None], count), self.logits_to_user(count) @ free
        )
        places = [Coefficient(COMMON, str(at), _PLACE) for at in range(len(of_chain))]
        return Layout([*layout, *places]), np.append(values, of_chain)

    def solver_covariance(self, params: Parameters) -> tuple[Array, Array]:
        slopes = ChainSlopes(self.model, self.model.e_step(params))
        return covariance_from(slopes, self.clusters, len(params.centers))

    def covariance(self, solution: Solution, notes: Notes) -> Covariance:
        design = self.design
        found: StateFit = solution.details
        params: Parameters = solution.workings
        count = len(params.centers)
        cov, flat_axes = self.solver_covariance(params)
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
        if not len(free):
            return np.zeros((2, 2))
        steps = _NUDGE * np.eye(len(free))
        above, below = np.split(
            self._mean_chances(np.vstack([free + steps, free - steps]), count), 2
        )
        jacobian = (above - below).T / (2 * _NUDGE)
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

    def _note_doubts(self, found: StateFit, has_collapsed: bool, notes: Notes) -> None:
        count = len(found.coefs)
        if zeros := _on_the_boundary(found):
            notes.append(
                f"These chances are zero, which is their boundary, and have no error: "
                f"{'; '.join(zeros)}. The other errors hold them there."
            )
        if has_collapsed:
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
        n_filled, n_gaps = self._gaps
        if n_filled:
            notes.warn(
                f"The terms of transitions= are missing for {n_filled} move(s). They take those of "
                "the entity's next move that has them, or else of its last."
            )
        if n_gaps:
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

    @cached_property
    def _estimate(self) -> ChainPosterior:
        return self.problem.model.e_step(self.solution.workings)

    def on_units(self, units: Array, seed: int) -> Replica | None:
        model = self.problem.model
        chain = model.latent
        weights = chain.weights * np.bincount(units, minlength=len(chain.weights))
        drawn = replace(model, latent=replace(chain, weights=weights)).of_entities(np.unique(units))
        estimate = self._estimate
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
