"""What the tools need of a model whose groups come from a mixture of own estimates."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
from scipy import stats

from panelgroups._typing import Array
from panelgroups.core.assignment import Entities
from panelgroups.core.coefficients import Coefficient, Coefficients, Layout
from panelgroups.core.request import Request
from panelgroups.core.rivals import Examination, Trial
from panelgroups.core.views import (
    Checks,
    Densities,
    Draw,
    EntityEffects,
    Homogeneity,
    Means,
    MembershipEvidence,
    NewDensities,
    OwnSlopes,
    Probabilities,
    Rivals,
    Simulator,
    Views,
)
from panelgroups.data.dynamics import has_lagged_outcome
from panelgroups.data.formula.terms import Terms
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.by_mixture.diagnostics import ResponseExamination
from panelgroups.estimators.by_mixture.equations import Equation
from panelgroups.estimators.by_mixture.gaps import GapBetweenFits
from panelgroups.estimators.by_mixture.problem import Placement
from panelgroups.estimators.mixture.null_draws import redrawn
from panelgroups.estimators.rivals.bench import Bench, numeric_codes
from panelgroups.estimators.rivals.trial import allowed_in_turn
from panelgroups.exceptions import muted
from panelgroups.grouping.mixture.grouping import Asked
from panelgroups.grouping.mixture.search import gain_of_last_group
from panelgroups.grouping.mixture.shares import posterior_at_best_shares
from panelgroups.inference.membership import MembershipRule, MembershipTests
from panelgroups.losses.fits import compact


class PlacementViews(
    Views,
    Densities,
    Probabilities,
    NewDensities,
    MembershipEvidence,
    OwnSlopes,
    Homogeneity,
    Simulator,
    Means,
    EntityEffects,
    Rivals,
    Checks,
):
    """A subclass gives the entities' own slopes, predictions, and a bench for its rivals."""

    takes_terms_as: ClassVar[str] = "formula"  # the argument to which a rival's terms are added

    @abstractmethod
    def bench(self, setup: Any) -> Bench:
        """For the model's setup, with or without some rivals allowed for."""

    def _bench_of(
        self, setup: Any, sample: Sample, panel: Panel, terms: Terms, options: tuple[str, ...]
    ) -> Bench:
        """``panel`` has the columns that are fitted, and ``terms`` are the user's own."""
        spec = setup.reader.spec
        return Bench(
            sample=sample,
            spec=spec,
            frame=setup.frame,
            panel=panel,
            labels=self.labels_of(sample),
            codes=numeric_codes(terms, sample.names, setup.frame),
            seed=self.problem.rng,
            is_dynamic=has_lagged_outcome(spec.terms, sample.panel),
            options=options,
        )

    def in_force(self, item: Coefficient) -> int:
        """The position of the coefficient that holds for a group, term and place; -1 for none."""
        return int(Layout([item]).positions_in(self.coefficients.layout)[0])

    @property
    def coefficients(self) -> Coefficients:
        return cast(Coefficients, self.fit.coefficients)

    @abstractmethod
    def equation(self) -> Equation:
        """The one whose entity effects are reported."""

    def entity_effects(self) -> pd.Series:
        return self.equation().entity_effects()

    def labels_of(self, sample: Sample) -> Array:
        """For its entities, with those that have no group in the first and none left empty."""
        return compact(self.fit.groups.reindex(sample.entities, fill_value=1).to_numpy() - 1)

    def probabilities(self) -> Array:
        """From the stored densities, at the shares that fit them best."""
        assignment = self.fit.assignment
        found = np.eye(assignment.n_groups)[assignment.labels]
        if (log_densities := self.log_densities()) is not None:
            found[assignment.labels >= 0] = posterior_at_best_shares(log_densities)
        return found

    def new_log_densities(self, data: Any) -> tuple[Entities, Array]:
        """New entities are read beside the fitted ones, which alone say where the groups are."""
        setup, fitted, new = self.problem.setup.joined(data)
        with muted():
            own, has_own = replace(self.problem, setup=setup).own_data(self.fit.details)
        entities = setup.sample.units[has_own]
        groups = self.fit.unit_groups
        labels = groups.set_axis(fitted[groups.index]).reindex(entities, fill_value=0) - 1
        probabilities = own.around(labels.to_numpy(), self.fit.classifies).probabilities
        places = entities.get_indexer(new)
        is_placed = places >= 0
        dropped = pd.Series("its rows say nothing of its group", new.index[~is_placed], object)
        found = Entities.unnested(new.index[is_placed], dropped, len(setup.frame))
        return found, np.log(probabilities[places[is_placed]] + 1e-300)

    def homogeneity(self) -> list[tuple[float, int]]:
        own, has_own = self.problem.own_data(self.fit.details)
        labels = self.fit.assignment.labels[has_own]
        tests = own.of_units(labels >= 0).homogeneity(labels[labels >= 0])
        return [(statistic, count) for statistic, _, count in tests]

    def likelihood_ratio(self, n_groups: int) -> tuple[float, Draw]:
        """Without the outliers that an open search leaves out, each of which would be a group."""
        seed = self.problem.rng
        own = self.problem.own_data()[0].searched(Asked(None, None, seed))[0]
        classifier = own.classifier
        mixture = classifier.coordinates(own.loss).problem
        has_spread = bool(self.fit.chosen.figures["spread"])
        statistic, null = gain_of_last_group(mixture, classifier, seed, n_groups, has_spread)

        def draw(generator: np.random.Generator) -> float:
            drawn = redrawn(mixture, null, generator, own.df_share)
            return gain_of_last_group(drawn, classifier, 0, n_groups, has_spread)[0]

        return statistic, draw

    def try_rivals(self, request: Request, names: list[str]) -> Trial:
        def bench_for(request: Request) -> Bench:
            with muted():
                return self.bench(request.model().arguments)

        first = self.bench(self.problem.setup)
        trial = allowed_in_turn(first, request, names, bench_for, self.takes_terms_as)
        gap = GapBetweenFits.widest(self.fit, request, trial, self.takes_terms_as)
        return replace(trial, gap=gap)

    def examination(self, results: Any, challenge: Callable[[], Any]) -> Examination:
        return ResponseExamination(results, challenge, self.rivals)

    def log_densities(self) -> Array | None:
        return self.fit.details.log_densities if self.fit.classifies else None

    def membership_tests(
        self, rule: MembershipRule, method: str | None, units: Array
    ) -> tuple[MembershipTests, str, list[str]]:
        """One-sided t tests towards each other group, with Bonferroni's correction."""
        placement: Placement = self.fit.details
        labels = self.fit.assignment.labels
        members = np.cumsum(labels >= 0)[units] - 1
        ratios = placement.t_ratios[members]
        dfs = placement.ratio_dfs[members, None]
        n_tests = max(self.fit.assignment.n_groups - 1, 1)
        if rule.simultaneous:
            n_tests *= len(units)
        pvalues = np.minimum(n_tests * stats.t.sf(ratios, dfs), 1.0)
        pvalues[np.arange(len(units)), labels[units]] = 1.0
        tests = MembershipTests(
            table=pvalues > rule.alpha,
            pvalues=pvalues,
            statistics=ratios,
            critical_values=np.broadcast_to(stats.t.isf(rule.alpha / n_tests, dfs), ratios.shape),
            bandwidth=0.0,
            n_simultaneous=n_tests,
        )
        return tests, "wald", []
