"""What the tools need of a latent class model."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.assignment import Entities
from panelgroups.core.fit import Fit, refitted
from panelgroups.core.request import Request
from panelgroups.core.rivals import Examination, Trial
from panelgroups.core.views import (
    HELD_LAGS,
    Baselines,
    Checks,
    Densities,
    Draw,
    Forecaster,
    GroupPaths,
    Homogeneity,
    Means,
    MembershipEvidence,
    NewDensities,
    OwnSlopes,
    Paths,
    Probabilities,
    Rivals,
    Rule,
    Simulator,
    Views,
)
from panelgroups.data.formula.expressions import Changes
from panelgroups.data.frame.columns import Columns, as_frame, holds_numbers
from panelgroups.data.future import Future
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.estimators.forecasting.beliefs import Membership
from panelgroups.estimators.forecasting.families import FamilyForecast
from panelgroups.estimators.forecasting.fits import refuse_built_lags
from panelgroups.estimators.latent_classes.design import Design, Variant
from panelgroups.estimators.latent_classes.diagnostics import ClassExamination
from panelgroups.estimators.latent_classes.equation import CONDITIONAL, entity_means
from panelgroups.estimators.latent_classes.estimates import ClassFit, solver_covariance
from panelgroups.estimators.latent_classes.means import ClassMeans, SpreadMeans
from panelgroups.estimators.latent_classes.own_steps import own_steps, spread_scores
from panelgroups.estimators.latent_classes.problem import ClassProblem
from panelgroups.estimators.latent_classes.rivals import CLASS_RIVALS, try_class_rivals
from panelgroups.estimators.latent_classes.search import likelihood_ratio
from panelgroups.exceptions import PanelGroupsWarning, Unsupported, warn
from panelgroups.grouping.mixture.em import Posterior
from panelgroups.grouping.mixture.newton import Outcomes
from panelgroups.grouping.mixture.outcomes import Series
from panelgroups.grouping.mixture.shares import Mixture
from panelgroups.inference.combinations import delta_method
from panelgroups.inference.membership import MembershipRule, MembershipTests, likeliest_sets

_ILL_CONDITIONED = 1e4  # of the map to the user's coefficients; a covariance has lost eight digits


class ClassViews(
    Views,
    Probabilities,
    Densities,
    Means,
    Paths,
    Simulator,
    Baselines,
    Rivals,
    Checks,
    NewDensities,
    MembershipEvidence,
    OwnSlopes,
    Homogeneity,
):
    problem: ClassProblem
    rivals = CLASS_RIVALS

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self.setup = self.problem.setup
        self.found: ClassFit = fit.details
        self._probabilities = pd.DataFrame(self.found.probabilities, fit.entities.labels)

    @cached_property
    def design(self) -> Design:
        return self.setup.design_for(self.found.variant)

    def conditioned_on(self) -> Array | None:
        if not (self.setup.entity_effects and set(self.setup.families) & set(CONDITIONAL)):
            return None
        equations = self.design.equations
        return np.hstack(
            [item.conditioned_on for item in equations if item.kind in CONDITIONAL.values()]
        )

    def membership_tests(
        self, rule: MembershipRule, method: str | None, units: Array
    ) -> tuple[MembershipTests, str, list[str]]:
        if not self.fit.classifies:
            raise Unsupported("The groups were given, so the likelihood has placed no entity.")
        note = (
            "The sets hold the likeliest groups, by the fitted probabilities. They cover on "
            "average over the entities, less often in a small group, and take the estimates "
            "as known."
        )
        return likeliest_sets(self.found.probabilities[units], rule), "likelihood", [note]

    def new_log_densities(self, data: Any) -> tuple[Entities, Array]:
        """With the log shares, so that a small group needs more evidence."""
        frame = as_frame(data)
        samples = [source.read_new(frame, predicting=False) for source in self.setup.sources]
        entities = reduce(pd.Index.union, (sample.entities for sample in samples))
        outcomes = [
            equation.outcome_on(sample.panel, entities.get_indexer(sample.entities), len(entities))
            for equation, sample in zip(self.design.equations, samples)
        ]
        coefs = self._solver_coefs
        if self.design.n_spread:
            found = self.design.for_means([each.series for each in outcomes]).log_prob(coefs)
        else:
            found = np.sum(
                [each.log_prob(coefs[:, at]) for each, at in zip(outcomes, self.design.places)],
                axis=0,
            )
        is_silent = np.ptp(found, axis=0) < 1e-9
        traits = self.setup.sources[0].encoder.traits_of(frame, entities)
        shares = self._membership.given(traits).shares.reshape(len(coefs), -1)
        found = np.where(is_silent, 0.0, found + np.log(shares + 1e-300))
        dropped = pd.concat([sample.dropped for sample in samples])
        dropped = dropped[~dropped.index.isin(entities) & ~dropped.index.duplicated()]
        return Entities.unnested(entities, dropped, len(frame)), found.T

    def _maximum(self) -> tuple[Mixture[Outcomes], Posterior]:
        found = self.found
        mixture = self.design.mixture
        if not self.fit.classifies:
            mixture = mixture.given(self.fit.assignment.labels, len(found.coefs))
        return mixture, mixture.e_step(self.design.parameters(found.coefs, found.shares))

    def own_slopes(self) -> pd.DataFrame:
        design = self.design
        size = design.n_own
        mixture, posterior = self._maximum()
        moves = own_steps(mixture.components, posterior) @ design.to_user[:size, :size].T
        centers = self.found.coefs[self.fit.assignment.labels, :size]
        return pd.DataFrame(centers + moves, self.fit.entities.labels, list(design.names[:size]))

    def homogeneity(self) -> list[tuple[float, int]]:
        if self.found.spread is not None:
            raise Unsupported(
                "With a spread, the model itself says that a group's members differ. Read "
                "spread, or test refit(spread=False)."
            )
        sizes = self.fit.assignment.sizes
        statistics = np.where(sizes > 1, spread_scores(*self._maximum()), np.nan)
        return list(zip(statistics.tolist(), sizes.tolist()))

    def try_rivals(self, request: Request, names: list[str]) -> Trial:
        return try_class_rivals(self.fit, request, names)

    def examination(self, results: Any, challenge: Callable[[], Any]) -> Examination:
        return ClassExamination(results, challenge)

    def log_densities(self) -> Array | None:
        if not self.fit.classifies:
            return None
        return np.log(self.found.probabilities + 1e-300) - np.log(self.found.shares + 1e-300)

    def _outcome(self, outcome: str | None) -> int:
        names = [equation.names.outcome for equation in self.design.equations]
        if outcome is not None:
            _checks.one_of("outcome", outcome, names)
        return 0 if outcome is None else names.index(outcome)

    @cached_property
    def _solver_coefs(self) -> Array:
        """Group by coefficient of standardised columns, in which rounding costs no digit."""
        return self.design.from_user(self.found.coefs)

    @cached_property
    def _solver_cov(self) -> Array:
        """Of each group's own ``_solver_coefs`` in turn, and then the shared ones.

        Powers of calendar years are so nearly collinear that the reported covariance has lost the
        variance of their sum. It is then worked out again.
        """
        design = self.design
        found = self.found
        to_user = design.to_user_flat(len(found.coefs))
        conditioning = np.linalg.cond(to_user / np.linalg.norm(to_user, axis=1, keepdims=True))
        if conditioning < _ILL_CONDITIONED and not np.isnan(found.cov).any():
            return np.linalg.solve(to_user, np.linalg.solve(to_user, found.cov).T)
        cov = solver_covariance(*self._maximum(), self.problem.clusters)[0]
        return cov[: len(to_user), : len(to_user)]

    @property
    def _flat(self) -> Array:
        size = self.design.n_own
        return np.append(self._solver_coefs[:, :size], self._solver_coefs[0, size:])

    def _coefs(self, flat: Array, at: int) -> Array:
        """Group by coefficient of one outcome's equation, and then the spread's parameters."""
        design = self.design
        own, shared = np.split(flat, [len(self.found.coefs) * design.n_own])
        every = np.hstack(
            [own.reshape(-1, design.n_own), np.tile(shared, (len(self.found.coefs), 1))]
        )
        return np.hstack(
            [every[:, design.places[at]], every[:, every.shape[1] - design.n_spread :]]
        )

    @property
    def _membership(self) -> Membership:
        logits = None
        if self.found.traits:
            logits = np.vstack([np.zeros(1 + len(self.found.traits)), self.found.logits])
        return Membership(
            shares=self.found.shares.mean(axis=0), known=self._probabilities, logits=logits
        )

    def _class_means(self, at: int) -> ClassMeans:
        whole = self.setup.whole_samples[at]
        traits = whole.panel.traits
        membership = self._membership.given(
            None if traits is None else traits[whole.panel.starts[:-1]]
        )
        known = self._probabilities.reindex(whole.entities).to_numpy().T
        design = self.design
        equation = design.equations[at]
        coefs, spread = np.hsplit(self._coefs(self._flat, at), [len(design.places[at])])
        shares = np.broadcast_to(membership.shares.reshape(len(coefs), -1), known.shape)
        parts = (equation, whole.panel, coefs, known, shares)
        if not design.n_spread:
            return ClassMeans(*parts)
        axes = design.axes[design.places[at]]
        fitted = self.setup.entities.get_indexer(whole.entities)
        if equation.kind in CONDITIONAL.values():
            effects, masses = self._posterior
            moves = np.einsum("kgi,kgia->gia", masses, effects) @ axes.T
            return ClassMeans(*parts, moves[:, fitted] * (fitted >= 0)[:, None])

        def posterior() -> tuple[Array, Array]:
            effects, masses = self._posterior
            return effects[:, :, fitted], masses[:, :, fitted]

        return SpreadMeans(*parts, axes=axes, spread=spread[0], posterior=posterior)

    @property
    def _posterior(self) -> tuple[Array, Array]:
        return self.design.for_means().nodes(self._solver_coefs)

    def _entity_of_rows(self, at: int, sample: Sample) -> Array:
        """Among those of the outcome's whole sample; -1 for others."""
        entities = self.setup.whole_samples[at].entities
        return entities.get_indexer(sample.entities)[sample.panel.entity]

    def forecast_source(self) -> Source:
        source, *others = self.setup.sources
        if others or source.spec.time_effects or source.spec.absorb:
            raise Unsupported(
                "With a family, the mixture forecasts one outcome, without time effects. Write "
                "the periods as a trend."
            )
        return source

    def forecasts(self, future: Future, alpha: float, rule: Rule) -> pd.DataFrame:
        equation = self.design.equations[0]
        panel = future.sample.panel
        refuse_built_lags(self.setup.samples[0], future)
        means = self._class_means(0)
        series = means.series_on(panel, self._entity_of_rows(0, future.sample))
        index, second = np.broadcast_arrays(*series.indices(means.coefs))
        if equation.kind in CONDITIONAL.values():  # their effects include the entities' means
            index = index + means.levels(panel, self._entity_of_rows(0, future.sample))
        forecast = FamilyForecast(
            future,
            "tobit" if equation.family_name == "gaussian" else equation.family_name,
            equation.family,
            index,
            second,
            np.ones((panel.n_rows, int(panel.entity_effects))),
            self._membership.of(future),
            abs(means.coefs[0, -1]) if equation.has_sigma_u else None,
        )
        if isinstance(means, SpreadMeans):
            return self._spread_forecasts(forecast, series, alpha)
        doubt: Array | float = 0.0
        if (spread := self.found.spread) is not None:  # of the entities' own slopes
            errors = pd.DataFrame(spread.errors, self.fit.entities.labels).reindex(
                future.sample.entities
            )
            errors = errors.fillna(pd.Series(spread.errors.max(axis=0))).to_numpy()
            within = panel.x - entity_means(panel, panel.x)
            doubt = np.sum((within * errors[panel.entity]) ** 2, axis=1)[future.rows]
        return forecast.table(forecast.effects(), alpha, shared=doubt)

    def _spread_forecasts(
        self, forecast: FamilyForecast, series: Series, alpha: float
    ) -> pd.DataFrame:
        """From the posterior of each entity's coefficients, given its history."""
        forecast.require_one_step()
        future = forecast.future
        panel = future.sample.panel
        past = np.flatnonzero(np.isfinite(panel.y))
        if panel.weights is not None:
            series = replace(series, weights=panel.weights)
        history = self.design.for_means([series.rows(past, np.searchsorted(past, panel.starts))])
        evidence = history.log_prob(self._solver_coefs)
        effects, masses = history.nodes(self._solver_coefs)
        entity = panel.entity[future.rows]
        columns = series.first[future.rows] @ self.design.axes[self.design.places[0]]
        points = np.einsum("kgra,ra->kgr", effects[:, :, entity], columns)
        weights = forecast.membership.weights(future.sample.entities, evidence)
        return forecast.table_at(points, masses[:, :, entity], *weights, alpha)

    def baselines(self) -> dict[str, Forecaster | None]:
        one = partial(refitted, self.fit, None, groups=None, n_groups=1)
        if self.setup.families == ["gaussian"]:  # in a list, it stays with this model
            one = partial(one, formula=self.setup.formulas)
        return {
            "pooled": one(spread=False, random=None).view(Forecaster),
            "continuum": one(spread=True).view(Forecaster),
        }

    def predict(
        self, data: Any, which: str, group: int | None, outcome: str | None = None
    ) -> pd.Series:
        at = self._outcome(outcome)
        source = self.setup.sources[at]
        sample = self.setup.whole_samples[at]
        if data is not None:
            sample = source.read_new(data, predicting=True)
        frame = source.frame if data is None else as_frame(data)
        traits = source.encoder.traits_of(frame, sample.entities)
        no_evidence = np.zeros((len(self.found.coefs), len(sample.entities)))
        chances = self._membership.given(traits).weights(sample.entities, no_evidence)[0]
        if group is not None:
            chances = np.eye(len(chances))[:, [group] * len(sample.entities)]
        entity = self._entity_of_rows(at, sample)
        means = self._class_means(at).predicted(sample.panel, entity, which)
        return sample.aligned(np.sum(chances[:, sample.panel.entity] * means, axis=0))

    def partial_effects(self, outcome: str | None) -> tuple[str, list[str], Array, Array]:
        """The outcome, the variables, and each group's average effects with their covariance."""
        at = self._outcome(outcome)
        sample = self.setup.whole_samples[at]
        means = self._class_means(at)
        weights = means.row_weights
        moved = nudged_samples(self.setup.sources[at], sample)
        pairs = [
            (means.in_population(up.panel), means.in_population(down.panel), step)
            for up, down, step in moved.values()
        ]

        def effects(flat: Array) -> Array:
            coefs = self._coefs(flat, at)
            changes = [(up(coefs) - down(coefs)) / (2 * step) for up, down, step in pairs]
            averages = [
                np.sum(weights * change, axis=1) / weights.sum(axis=1) for change in changes
            ]
            return np.transpose(averages).ravel()

        return (
            sample.names.outcome,
            list(moved),
            *delta_method(effects, self._flat, self._solver_cov),
        )

    def paths(self, outcome: str | None) -> GroupPaths:
        at = self._outcome(outcome)
        sample = self.setup.whole_samples[at]
        means = self._class_means(at)
        by_row = means.in_population(sample.panel)
        return GroupPaths(
            outcome=sample.names.outcome,
            family=self.design.equations[at].family_name,
            time=self.setup.time,
            frame=self.setup.frame,
            rows=sample.rows,
            y=sample.panel.y,
            weights=means.row_weights,
            means=lambda flat: by_row(self._coefs(flat, at)),
            params=self._flat,
            cov=self._solver_cov,
        )

    def likelihood_ratio(self, n_groups: int) -> tuple[float, Draw]:
        variant = Variant(self.found.variant.random, self.found.variant.is_skewed)
        start = self.setup.design_for(variant).start()
        if self.setup.has_lags_beside_effects:
            warn(HELD_LAGS, PanelGroupsWarning)
        path = self.problem.path(variant)
        null = path.maximum(n_groups - 1).posterior
        statistic = 2 * (path.maximum(n_groups).posterior.log_likelihood - null.log_likelihood)

        def draw(generator: np.random.Generator) -> float:
            drawn = path.drawn(null.params, generator)
            return likelihood_ratio(
                drawn, start, n_groups, self.problem.n_random_starts(variant), 0
            )

        return statistic, draw


def nudged_samples(source: Source, sample: Sample) -> dict[str, tuple[Sample, Sample, float]]:
    """For each numeric variable on the right: the sample with it a step up, a step down, and the
    step.
    """
    terms = source.spec.terms
    columns = Columns(source.frame)
    right = replace(terms, outcome=(), membership=())
    vary = source.encoder.varier(source.frame, sample.rows)
    found = {}
    for name in filter(lambda name: holds_numbers(columns[name]), right.names_among(columns)):
        step = 1e-4 * float(columns[name].std() or 1.0)
        sides = []
        for change in (step, -step):
            moved = vary(Changes({name: partial(np.add, change)}), False)
            sides.append(
                replace(
                    sample,
                    panel=sample.panel.replace(x=moved.x, common=moved.common, own=moved.own),
                )
            )
        if any(
            (getattr(sides[0].panel, part) != getattr(sides[1].panel, part)).any()
            for part in ("x", "common", "own")
        ):
            found[name] = sides[0], sides[1], step
    if not found:
        raise ValueError("There is no numeric variable to take a partial effect of.")
    return found
