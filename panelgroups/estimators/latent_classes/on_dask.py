"""Latent classes of a Dask frame: the sketch's maxima go on to all the entities."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.fit import Fit
from panelgroups.core.search import Scored
from panelgroups.core.views import Views
from panelgroups.estimators.distributed.pieces import OnWorkers
from panelgroups.estimators.latent_classes.design import Design, Variant
from panelgroups.estimators.latent_classes.estimates import (
    ClassFit,
    ClassRows,
    Shrinkage,
    exact_slopes,
)
from panelgroups.estimators.latent_classes.maxima import Fitted
from panelgroups.estimators.latent_classes.problem import ClassProblem
from panelgroups.estimators.latent_classes.register_problem import (
    OnRegister,
    ViewsWithoutRows,
    summed_covariance,
)
from panelgroups.estimators.latent_classes.setup import ClassSetup
from panelgroups.estimators.latent_classes.views import ClassViews
from panelgroups.grouping.mixture.em import Parameters, Posterior
from panelgroups.grouping.mixture.newton import Outcomes, Slopes, kinds_of
from panelgroups.grouping.mixture.shares import Mixture
from panelgroups.grouping.mixture.summed import NO_DENSITIES, Summed
from panelgroups.losses.fits import Recent

_VARIANTS_KEPT = 2  # a count's candidates take turns between as many likelihoods


@dataclass(frozen=True)
class _SummedRows(ClassRows):
    """``mixture`` is the sketch's."""

    pieces: OnWorkers

    @property
    def summed(self) -> Summed:
        return Summed(self.mixture, self.pieces.derived(_condensed), Slopes)

    def posterior(self, params: Parameters, log_likelihood: float) -> Posterior:
        """Of all the entities, without their densities."""
        chances = self.pieces.by_unit(partial(_chances, params)).T
        if self.mixture.latent.traits is None:
            shares = self.mixture.latent.log_shares(params.logits)
        else:
            shares = self.pieces.by_unit(partial(_log_shares, params)).T
        return Posterior(params, log_likelihood, np.exp(shares), chances, NO_DENSITIES)

    def ordered(self, posterior: Posterior, order: Array) -> tuple[ClassRows, Posterior]:
        return self, replace(
            posterior,
            params=posterior.params.of_groups(order),
            shares=posterior.shares[order],
            responsibilities=posterior.responsibilities[order],
        )

    def log_likelihood(self, params: Parameters) -> float:
        return self.summed.log_likelihood(params)

    def covariance(self, posterior: Posterior, clusters: Array | None) -> tuple[Array, Array]:
        slopes = self.summed.at_maximum(posterior.params, self.pieces, exact_slopes)
        return summed_covariance(slopes, clusters, len(posterior.params.centers))

    def logits_to_user(self, design: Design) -> Array:
        """Any further columns are net of the traits in the sketch, but not among all entities."""
        to_user = design.logits_to_user
        size = len(to_user)
        if to_user.shape[1] == size:
            return to_user
        (gram,) = self.pieces.total(_share_gram)
        return to_user[:, :size] @ np.linalg.solve(gram[:size, :size], gram[:size])

    def shrunken(self, shrinkage: Shrinkage, chances: Array) -> Array:
        return self.pieces.by_unit(shrinkage.of, chances.T)


@dataclass(frozen=True, kw_only=True)
class DaskClassProblem(OnRegister, ClassProblem):
    @cached_property
    def _kept(self) -> Recent[OnWorkers]:
        return Recent(_VARIANTS_KEPT)

    def _rows_of(self, design: Design) -> _SummedRows:
        make = partial(self.setup.keep, partial(_mixture_of_piece, design.variant))
        return _SummedRows(design.mixture, self._kept.get(repr(design.variant).encode(), make))

    def _rows(self, found: Fitted) -> ClassRows:
        return self._rows_of(found.design)

    def _climbed(self, found: Fitted, is_final: bool, beats: float = np.inf) -> Fitted:
        """On all the entities. It is given up once a BIC of ``beats`` is out of reach."""
        rows = self._rows_of(found.design)
        needed = (found.n_parameters * np.log(self.n_classified) - beats) / 2
        posterior, converged = rows.summed.climbed(
            found.posterior.params, *self.limits_of_climb(is_final), needed
        )
        whole = rows.posterior(posterior.params, posterior.log_likelihood)
        return replace(found, maximum=replace(found.maximum, posterior=whole, converged=converged))

    def _on_all(self, found: Fitted) -> Fitted:
        climbed = [
            self._climbed(each, False, self.to_beat) for each in found.with_rivals_in_shares()
        ]
        return min(climbed, key=lambda each: each.bic)

    def _polished(self, found: Fitted) -> Fitted:
        """The sketch settles how fine a rule any spread needs."""
        params = found.posterior.params
        if found.is_polished:
            whole = self._rows_of(found.design).posterior(params, found.posterior.log_likelihood)
            return replace(found, maximum=replace(found.maximum, posterior=whole))
        design = found.design
        if design.n_spread:
            design = found.climbed(design, params, np.inf, 0).polished(self.max_iter).design
        return self._climbed(replace(found, design=design, is_polished=True), True)

    def _scored(self, found: Fitted) -> Scored:
        """A candidate keeps no array by entity."""
        scored = self.noted(super()._scored(found))
        nothing = np.zeros((scored.n_groups, 0))
        bare = replace(found.posterior, shares=nothing, responsibilities=nothing)
        return replace(
            scored, solution=replace(found, maximum=replace(found.maximum, posterior=bare))
        )

    def _against(self, continuum: Fitted, rival_bic: float) -> Fitted:
        """One pass at the sketch's maximum decides most cases."""
        params = continuum.posterior.params
        height = self._rows_of(continuum.design).log_likelihood(params)
        everyone = np.ones((1, self.n_classified))
        whole = Posterior(params, height, everyone[:, :1], everyone, NO_DENSITIES)
        found = replace(continuum, maximum=replace(continuum.maximum, posterior=whole))
        if abs(found.bic - rival_bic) < self._rough_error:
            return self._climbed(continuum.comparable(), False, rival_bic)
        return found

    @cached_property
    def _sketched(self) -> Array:
        """The positions of the sketch's entities among all."""
        return self.entities.labels.get_indexer(self.setup.entities)

    def _own_chances(self, found: ClassFit) -> Array:
        return found.probabilities[self._sketched]

    def views(self, fit: Fit) -> Views:
        """Those that need no rows, and those that may describe the sketch's."""
        found: ClassFit = fit.details
        whole = ClassViews(fit)
        at = self._sketched
        weights = fit.entities.weights
        entities = self.setup.counted(self.setup.samples)
        sketch = _SketchViews(
            replace(
                fit,
                entities=replace(entities, weights=None if weights is None else weights[at]),
                details=replace(
                    found, probabilities=found.probabilities[at], shares=found.shares[at]
                ),
            )
        )
        answers: dict[str, Callable[..., Any]] = {
            "probabilities": whole.probabilities,
            "membership_tests": whole.membership_tests,
            "new_log_densities": sketch.new_log_densities,
            "paths": sketch.paths,
            "survival_curves": sketch.survival_curves,
        }
        if not found.traits:
            answers["shares"] = whole.shares
        return ViewsWithoutRows(fit, answers)

    def covariance_on_all(self, design: Design, posterior: Posterior) -> Array:
        return self._rows_of(design).covariance(posterior, self.clusters)[0]


class _SketchViews(ClassViews):
    def _fresh_covariance(self) -> Array:
        problem = cast(DaskClassProblem, self.problem)
        return problem.covariance_on_all(self.design, self._maximum()[1])


# What the workers run


def _mixture_of_piece(
    variant: Variant, setup: ClassSetup, frame: pd.DataFrame, mean_weight: float
) -> Mixture[Outcomes]:
    samples = setup.piece_samples(frame)
    entities = setup.counted(samples).labels
    weights = setup.given_weights(frame, entities)
    return setup.design_for(variant).mixture_on(
        setup.new_equations(frame, samples, entities),
        None if weights is None else weights / mean_weight,
    )


def _condensed(mixture: Mixture[Outcomes]) -> Mixture[Outcomes]:
    kinds = kinds_of(mixture)
    return mixture if kinds is None else kinds.mixture


def _chances(params: Parameters, mixture: Mixture[Outcomes]) -> Array:
    chances = _condensed(mixture).e_step(params).responsibilities.T
    kinds = kinds_of(mixture)
    return chances if kinds is None else chances[kinds.which]


def _log_shares(params: Parameters, mixture: Mixture[Outcomes]) -> Array:
    return mixture.latent.log_shares(params.logits).T


def _share_gram(mixture: Mixture[Outcomes]) -> tuple[Array]:
    columns = np.asarray(mixture.latent.traits)
    return (columns.T @ columns,)
