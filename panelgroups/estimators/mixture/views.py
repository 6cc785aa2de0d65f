"""The mixture of regressions as a problem, and what the tools need of it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from panelgroups._typing import Array
from panelgroups.core.request import Request
from panelgroups.core.rivals import Examination, Trial
from panelgroups.core.views import (
    HELD_LAGS,
    Draw,
    Forecaster,
    GroupPaths,
    Paths,
    Probabilities,
    ShareErrors,
    Simulator,
)
from panelgroups.data.dynamics import OutcomeLags, initial_condition_advice, lacks_initial_condition
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.forecasting.beliefs import Beliefs, Membership, covariance_root
from panelgroups.estimators.latent_classes.diagnostics import ClassExamination
from panelgroups.estimators.latent_classes.rivals import (
    CLASS_ARGUMENTS,
    CLASS_RIVALS,
    as_latent_classes,
    try_class_rivals,
)
from panelgroups.estimators.mixture.estimation import MixtureEstimate, MixtureRefit
from panelgroups.estimators.mixture.null_draws import Recursion, at_own_shared_terms, redrawn
from panelgroups.estimators.regression import prediction
from panelgroups.estimators.regression.dask_views import DaskViews
from panelgroups.estimators.regression.problem import Regression
from panelgroups.estimators.regression.views import RegressionViews
from panelgroups.estimators.rivals.bench import IN_WORDS
from panelgroups.exceptions import (
    BiasWarning,
    DataRemoved,
    Notes,
    PanelGroupsWarning,
    Unsupported,
    warn,
)
from panelgroups.grouping.mixture.em import Posterior
from panelgroups.grouping.mixture.inference import new_probabilities, shrunken_covariance
from panelgroups.grouping.mixture.own_estimates import OwnMixture, holding
from panelgroups.grouping.mixture.search import MixtureClassifier, gain_of_last_group
from panelgroups.grouping.mixture.shares import share_variances
from panelgroups.inference.wald_sets import OwnEvidence
from panelgroups.losses.base import Loss
from panelgroups.losses.linear import LinearLoss


class MixtureViews(RegressionViews, Probabilities, Paths, Simulator, ShareErrors):
    @property
    def mixture(self) -> MixtureEstimate:
        return cast(MixtureEstimate, self.estimate.details)

    def mixture_under(self, loss: Loss) -> tuple[OwnMixture, Posterior]:
        coordinates = cast(MixtureClassifier, self.record.plan.classifier).coordinates(loss)
        problem = coordinates.problem
        return problem, problem.e_step(coordinates.from_data(self.mixture.fit))

    def shares(self) -> tuple[Array, Array]:
        found = self.mixture
        panel = self.sample.panel
        columns = np.ones((1, 1))
        if self.sample.names.traits:
            if not len(panel.y):
                raise DataRemoved()
            traits = np.asarray(panel.traits)[panel.unit_starts[:-1]][panel.active]
            columns = np.column_stack([np.ones(len(traits)), traits])
        shares = special.softmax(columns @ found.fit.logits.T, axis=1)
        return found.shares, share_variances(shares, columns, found.logit_cov, None)

    def own_evidence(self, loss: Loss) -> OwnEvidence:
        assert isinstance(loss, LinearLoss)
        found = self.mixture.fit
        parameters = self.record.parameters
        slopes = parameters.split(np.arange(parameters.size))[0]
        grouped = replace(
            self.estimate.grouped, centers=found.centers, common=found.common, effects=found.effects
        )
        covs = self.estimate.cov[slopes[:, :, None], slopes[:, None]]
        return OwnEvidence.around(loss, grouped, found.spread, covs)

    def paths(self, outcome: str | None) -> list[GroupPaths]:
        sample = self.sample
        grouped = self.estimate.grouped
        frame = self.source.frame
        panel = self.loss.panel
        size = sample.panel.x.shape[1]
        if not len(panel.y):
            raise Unsupported("Trajectories need the rows in memory. Call .compute() on the data.")
        within = Within(panel.without_noise())

        def means(params: Array) -> Array:
            slopes, common = self.record.parameters.split(params)
            fit = replace(
                grouped, centers=np.hstack([slopes, grouped.centers[:, size:]]), common=common
            )
            errors = [
                panel.y - fit.predictor(panel, np.full(panel.n_units, k))
                for k in range(self.fit.assignment.n_groups)
            ]
            return np.array(
                [
                    sample.as_outcome(panel.y - within.unweigh(within.remove(e)[:, 0]))
                    for e in errors
                ]
            )

        weights = panel.per_row(np.asarray(self.estimate.probabilities)).T
        if panel.weights is not None:
            weights = weights * panel.weights
        params = np.append(grouped.centers[:, :size], grouped.common)
        paths = GroupPaths(
            outcome=sample.names.outcome,
            family="gaussian",
            time=self.spec.time,
            frame=frame,
            rows=sample.rows,
            y=sample.as_outcome(panel.y),
            entities=sample.entities,
            entity=panel.entity,
            weights=weights,
            means=means,
            params=params,
            cov=self.estimate.cov,
        )
        return [paths]

    def likelihood_ratio(self, n_groups: int) -> tuple[float, Draw]:
        classifier = cast(MixtureClassifier, self.record.plan.classifier)
        coordinates = classifier.coordinates(self.loss)
        fit = self.mixture.fit
        has_spread = fit.spread is not None
        lags = self.outcome_lags()
        if lags is None:
            problem = holding(coordinates.problem, coordinates.from_data(fit).shared)
        else:
            problem = at_own_shared_terms(coordinates)
        statistic, null = gain_of_last_group(
            problem, classifier, self.record.plan.options.rng, n_groups, has_spread
        )

        def draw(generator: np.random.Generator) -> float:
            if lags is None:
                drawn = redrawn(problem, null, generator)
            else:
                drawn = Recursion(classifier, coordinates, lags, null).draw(generator)
            return gain_of_last_group(drawn, classifier, 0, n_groups, has_spread)[0]

        return statistic, draw

    def outcome_lags(self) -> OutcomeLags | None:
        """Those through which draws must be built. It warns if some are needed and cannot be."""
        if not self.record.plan.setup.is_dynamic:
            return None
        panel = self.loss.panel
        if len(panel.y) and panel.persistence is None and not panel.differenced:
            lags = OutcomeLags.of(self.sample)
            if lags is not None:
                return lags
        warn(HELD_LAGS, PanelGroupsWarning)
        return None

    @property
    def slopes_to_user(self) -> Array:
        """For differences between slopes."""
        size = len(self.sample.names.grouped)
        return np.eye(size) if self.to_user is None else self.to_user[0][:size, :size]

    def new_losses(self, new: Sample) -> Array:
        classifier = self.record.plan.classifier
        grouped = self.estimate.grouped
        assert isinstance(classifier, MixtureClassifier)
        loss = self.loss.on(
            prediction.alone(grouped, new.panel.with_factors(grouped.factors), classifier.noise)
        )
        fit = replace(
            self.mixture.fit, centers=grouped.centers, common=np.zeros(0), effects=np.zeros(0)
        )
        return -new_probabilities(classifier.coordinates(self.loss), loss, fit).T

    def beliefs(self) -> Beliefs:
        known = np.asarray(self.estimate.probabilities)[self.sample.panel.unit]
        membership = Membership(
            shares=self.mixture.shares,
            known=pd.DataFrame(known, self.sample.entities)[self.sample.classified],
            logits=self.mixture.fit.logits if self.sample.names.traits else None,
        )
        spread = self.mixture.fit.spread
        root = None if spread is None else self.slopes_to_user @ covariance_root(spread)
        return replace(super().beliefs(), membership=membership, spread_root=root)

    def pooled(self, **changes: Any) -> Forecaster:
        return super().pooled(**{"spread": False} | changes)

    def baselines(self) -> dict[str, Forecaster | None]:
        found = {name: each for name, each in super().baselines().items() if each is not None}
        return {**found, "continuum": self.pooled(spread=True)}

    def shrunken_errors(self) -> Array:
        """(units, slopes): the deviations of their coefficients, given their data."""
        coordinates = cast(MixtureClassifier, self.record.plan.classifier).coordinates(self.loss)
        posterior = coordinates.problem.e_step(coordinates.from_data(self.mixture.fit))
        size = len(self.sample.names.grouped)
        cov = shrunken_covariance(coordinates, posterior)[:, :size, :size]
        return np.sqrt(np.einsum("ta,iab,tb->it", self.slopes_to_user, cov, self.slopes_to_user))

    @cached_property
    def _is_trajectory(self) -> bool:
        """Whether the latent class model, whose rivals are those of paths, can fit it."""
        arguments = {} if self.spec.entity_effects else self.fit.request.model_arguments
        return (
            not self.spec.entity_effects
            and self.spec.time_effects != "group"
            and set(arguments) <= CLASS_ARGUMENTS
        )

    @property
    def rivals(self) -> Mapping[str, str]:  # type: ignore[override]
        return CLASS_RIVALS if self._is_trajectory else IN_WORDS

    def try_rivals(self, request: Request, names: list[str]) -> Trial:
        if not self._is_trajectory or set(names) <= set(IN_WORDS):
            return super().try_rivals(request, names)
        self.record.plan.setup.refuse("challenge")
        return try_class_rivals(self.fit, as_latent_classes(request), names)

    def examination(self, results: Any, challenge: Callable[[], Any]) -> Examination:
        usual = super().examination(results, challenge)
        return (
            ClassExamination(results, challenge, usual.questions())
            if self._is_trajectory
            else usual
        )


class DaskMixtureViews(DaskViews, MixtureViews):
    """Both at once."""


class RegressionMixture(Regression):
    estimation = MixtureRefit
    dask_views = DaskMixtureViews

    def note_preliminaries(self, notes: Notes) -> None:
        super().note_preliminaries(notes)
        spec = self.plan.setup.method.spec
        panel = self.plan.sample.user_panel
        if not spec.entity_effects and len(panel.y) and lacks_initial_condition(spec.terms, panel):
            notes.warn(initial_condition_advice(spec.terms), BiasWarning)
        if panel.weights is not None and _is_constant_within(panel, panel.weights):
            notes.warn(
                f"{spec.weights!r} is constant within entities, but weights= is each row's "
                "precision here: it says how noisy an entity is, and not how many it stands for. "
                "For a survey's weights, pass sampling_weights=."
            )


def _is_constant_within(panel: Panel, weights: Array) -> bool:
    """And not between them."""
    first = np.repeat(weights[panel.starts[:-1]], panel.lengths)
    return bool(np.allclose(weights, first) and not np.allclose(weights, weights[:1]))
