"""The mixture of regressions as a problem, and what the tools need of it."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.views import (
    HELD_LAGS,
    Draw,
    Forecaster,
    GroupPaths,
    Paths,
    Probabilities,
    Simulator,
)
from panelgroups.data.dynamics import OutcomeLags
from panelgroups.data.panel.effects import Within
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.forecasting.beliefs import Beliefs, Membership, covariance_root
from panelgroups.estimators.mixture.estimation import MixtureEstimate, MixtureRefit
from panelgroups.estimators.mixture.null_draws import Recursion, at_own_shared_terms, redrawn
from panelgroups.estimators.regression import prediction
from panelgroups.estimators.regression.dask_views import DaskViews
from panelgroups.estimators.regression.problem import Regression
from panelgroups.estimators.regression.views import RegressionViews
from panelgroups.exceptions import PanelGroupsWarning, Unsupported, warn
from panelgroups.grouping.mixture.inference import new_probabilities
from panelgroups.grouping.mixture.own_estimates import holding
from panelgroups.grouping.mixture.search import MixtureClassifier, gain_of_last_group
from panelgroups.inference.wald_sets import OwnEvidence
from panelgroups.losses.base import Loss
from panelgroups.losses.linear import LinearLoss


class MixtureViews(RegressionViews, Probabilities, Paths, Simulator):
    @property
    def mixture(self) -> MixtureEstimate:
        return cast(MixtureEstimate, self.estimate.details)

    def densities_under(self, loss: Loss) -> Array:
        coordinates = cast(MixtureClassifier, self.record.plan.classifier).coordinates(loss)
        posterior = coordinates.problem.e_step(coordinates.from_data(self.mixture.fit))
        return posterior.densities.log_prob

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

    def paths(self, outcome: str | None) -> GroupPaths:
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
        return GroupPaths(
            outcome=sample.names.outcome,
            family="gaussian",
            time=self.spec.time,
            frame=frame,
            rows=sample.rows,
            y=sample.as_outcome(panel.y),
            weights=weights,
            means=means,
            params=params,
            cov=self.estimate.cov,
        )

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
        return super().pooled(spread=False)


class DaskMixtureViews(DaskViews, MixtureViews):
    """Both at once."""


class RegressionMixture(Regression):
    estimation = MixtureRefit
    dask_views = DaskMixtureViews
