"""What the tools need of a latent class model."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.fit import Fit, refitted
from panelgroups.core.views import (
    HELD_LAGS,
    Baselines,
    Densities,
    Draw,
    Forecaster,
    GroupPaths,
    Means,
    Paths,
    Probabilities,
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
from panelgroups.estimators.latent_classes.design import CONDITIONAL
from panelgroups.estimators.latent_classes.estimates import ClassFit, solver_covariance
from panelgroups.estimators.latent_classes.means import ClassMeans
from panelgroups.estimators.latent_classes.problem import ClassProblem
from panelgroups.estimators.latent_classes.search import likelihood_ratio
from panelgroups.exceptions import PanelGroupsWarning, Unsupported, warn
from panelgroups.grouping.mixture.em import Parameters
from panelgroups.grouping.mixture.outcomes import RandomIntercept
from panelgroups.inference.combinations import delta_method

_ILL_CONDITIONED = 1e4  # of the map to the user's coefficients; a covariance has lost eight digits


class ClassViews(Views, Probabilities, Densities, Means, Paths, Simulator, Baselines):
    problem: ClassProblem

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self.setup = self.problem.setup
        self.found: ClassFit = fit.details
        self._probabilities = pd.DataFrame(self.found.probabilities, fit.entities.labels)

    def log_densities(self) -> Array | None:
        if not self.fit.classifies:
            return None
        return np.log(self.found.probabilities + 1e-300) - np.log(self.found.shares + 1e-300)

    def _outcome(self, outcome: str | None) -> int:
        names = [equation.names.outcome for equation in self.setup.design.equations]
        if outcome is not None:
            _checks.one_of("outcome", outcome, names)
        return 0 if outcome is None else names.index(outcome)

    @cached_property
    def _solver_coefs(self) -> Array:
        """Group by coefficient of standardised columns, in which rounding costs no digit."""
        return self.setup.design.from_user(self.found.coefs)

    @cached_property
    def _solver_cov(self) -> Array:
        """Of each group's own ``_solver_coefs`` in turn, and then the shared ones.

        Powers of calendar years are so nearly collinear that the reported covariance has lost the
        variance of their sum. It is then worked out again.
        """
        design = self.setup.design
        found = self.found
        to_user = design.to_user_flat(len(found.coefs))
        conditioning = np.linalg.cond(to_user / np.linalg.norm(to_user, axis=1, keepdims=True))
        if conditioning < _ILL_CONDITIONED and not np.isnan(found.cov).any():
            return np.linalg.solve(to_user, np.linalg.solve(to_user, found.cov).T)
        mixture = design.mixture
        if not self.fit.classifies:
            mixture = mixture.given(self.fit.assignment.labels, len(found.coefs))
        traits = mixture.latent.columns(len(found.shares))
        own, shared = np.hsplit(self._solver_coefs, [design.n_own])
        logits = np.linalg.lstsq(traits, np.log(found.shares + 1e-300), rcond=None)[0].T
        posterior = mixture.e_step(Parameters(own, logits, np.zeros((0, 0)), shared[0]))
        cov = solver_covariance(mixture, posterior, self.problem.clusters)[0]
        return cov[: len(to_user), : len(to_user)]

    @property
    def _flat(self) -> Array:
        size = self.setup.design.n_own
        return np.append(self._solver_coefs[:, :size], self._solver_coefs[0, size:])

    def _coefs(self, flat: Array, at: int) -> Array:
        """Group by coefficient of one outcome's equation."""
        design = self.setup.design
        own, shared = np.split(flat, [len(self.found.coefs) * design.n_own])
        every = np.hstack(
            [own.reshape(-1, design.n_own), np.tile(shared, (len(self.found.coefs), 1))]
        )
        return every[:, design.places[at]]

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
        return ClassMeans(
            self.setup.design.equations[at],
            whole.panel,
            self._coefs(self._flat, at),
            known,
            np.broadcast_to(membership.shares.reshape(len(self.found.coefs), -1), known.shape),
        )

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
        equation = self.setup.design.equations[0]
        panel = future.sample.panel
        refuse_built_lags(self.setup.samples[0], future)
        means = self._class_means(0)
        series = means.series_on(panel, self._entity_of_rows(0, future.sample))
        index, second = np.broadcast_arrays(*series.indices(means.coefs))
        if equation.kind in CONDITIONAL.values():  # their effects include the entities' means
            index = index + means.levels(panel, self._entity_of_rows(0, future.sample))
        forecast = FamilyForecast(
            future,
            equation.family_name,
            equation.family,
            index,
            second,
            np.ones((panel.n_rows, int(panel.entity_effects))),
            self._membership.of(future),
            abs(means.coefs[0, -1]) if equation.kind is RandomIntercept else None,
        )
        return forecast.table(forecast.effects(), alpha)

    def baselines(self) -> tuple[Forecaster, Forecaster | None]:
        return refitted(self.fit, None, groups=None, n_groups=1).view(Forecaster), None

    def predict(self, data: Any, which: str, outcome: str | None = None) -> pd.Series:
        at = self._outcome(outcome)
        source = self.setup.sources[at]
        sample = self.setup.whole_samples[at]
        if data is not None:
            sample = source.read_new(data, predicting=True)
        frame = source.frame if data is None else as_frame(data)
        traits = source.encoder.traits_of(frame, sample.entities)
        no_evidence = np.zeros((len(self.found.coefs), len(sample.entities)))
        chances = self._membership.given(traits).weights(sample.entities, no_evidence)[0]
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
            family=self.setup.design.equations[at].family_name,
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
        start = self.setup.design.start()
        if self.setup.has_lags_beside_effects:
            warn(HELD_LAGS, PanelGroupsWarning)
        path = self.problem.path()
        null = path.maximum(n_groups - 1).posterior
        statistic = 2 * (path.maximum(n_groups).posterior.log_likelihood - null.log_likelihood)

        def draw(generator: np.random.Generator) -> float:
            drawn = path.drawn(null.params, generator)
            return likelihood_ratio(drawn, start, n_groups, self.problem.n_init, 0)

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
