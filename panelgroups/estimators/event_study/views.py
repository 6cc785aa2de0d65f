"""What the tools need of an event study."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from panelgroups._typing import Array
from panelgroups.core.coefficients import Coefficient
from panelgroups.core.derived import Derived, Description
from panelgroups.core.rivals import Evidence
from panelgroups.core.views import Draw, Placebos
from panelgroups.data.panel.arrays import Panel, indicators
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.by_mixture.equations import Equation
from panelgroups.estimators.by_mixture.views import PlacementViews
from panelgroups.estimators.event_study.averages import Averages, main_clusters
from panelgroups.estimators.event_study.imputation import comparable_rows, pretrend_test
from panelgroups.estimators.event_study.paths import own_paths
from panelgroups.estimators.event_study.setup import EventSetup
from panelgroups.estimators.rivals.bench import IN_WORDS, Bench, Finding
from panelgroups.exceptions import Notes, PanelDataError
from panelgroups.grouping.mixture.grouping import Asked


@dataclass(frozen=True, kw_only=True)
class _EventBench(Bench):
    setup: EventSetup
    clusters: Array  # by row of the setup's whole sample

    def test(self, rival: str) -> Finding:
        """Anticipation is sought in the last untreated period."""
        if rival == "trends" and not self.is_linear:
            return Finding(note="A few counts cannot tell an entity's trend.")
        if rival != "anticipation":
            return super().test(rival)
        try:
            ratio, count, df = _pretrends(self.setup, 1, self.clusters)
        except PanelDataError:
            return Finding(note="There are too few periods before adoption.")
        evidence = Evidence(
            ratio, float(special.fdtrc(count, df, ratio)), ratio / self.panel.n_rows
        )
        return Finding(evidence, options={"anticipation": self.setup.anticipation + 1})


class EventViews(PlacementViews, Placebos):
    rivals = {
        "trends": IN_WORDS["trends"],
        "anticipation": "effects before adoption",
        "shocks": IN_WORDS["shocks"],
    }

    def own_slopes(self) -> pd.DataFrame:
        """Each unit's imputed effects, and their mean."""
        setup = self.problem.setup
        imputation = setup.imputation
        panel = imputation.panel
        cells = setup.cells()[1]
        if panel.weights is not None:
            cells = sparse.diags_array(panel.weights) @ cells
        adding = indicators(panel.unit[panel.entity], panel.n_units).T
        totals = (adding @ sparse.diags_array(imputation.errors) @ cells).toarray()
        sizes = (adding @ cells).toarray()
        effects = imputation.effects(totals / np.where(sizes > 1e-7, sizes, np.nan))
        labels = [item.label for item in self.coefficients.layout if item.group == 0]
        return pd.DataFrame(effects, self.fit.entities.units, labels)[
            self.fit.assignment.labels >= 0
        ]

    def equation(self) -> Equation:
        """Of the untreated outcome."""
        setup = self.problem.setup
        imputation = setup.imputation
        panel = setup.sample.panel.replace(y=imputation.index, offset=None)
        sample = _untreated(setup, panel)
        labels = np.zeros(len(sample.entities), np.int64)
        return Equation(sample, labels, imputation.control_coefs[None], np.zeros(0))

    def effects_by(self, by: str) -> Derived:
        """Each group's mean effect on the treated rows of each cohort, or of each period."""
        problem = self.problem
        sample, horizon = problem.setup.rows
        panel = sample.panel
        steps = panel.time - horizon if by == "cohort" else panel.time
        is_treated = horizon >= 0
        places, codes = np.unique(
            np.searchsorted(panel.periods, steps[is_treated]), return_inverse=True
        )
        cell = np.full(panel.n_rows, -1)
        cell[is_treated] = codes
        grouped = problem.grouped_at(
            problem.solvable(self.fit.search).candidates[self.fit.position]
        )
        averages = Averages(
            problem.setup.imputation, grouped, indicators(cell, len(places)), problem.classifies
        )
        notes = Notes()
        found = averages.covariance(problem.sandwich_kind, notes)
        kept = np.flatnonzero(~np.isnan(averages.params))
        every = [
            Coefficient(k, by, label)
            for k in range(self.fit.assignment.n_groups)
            for label in sample.periods[places]
        ]
        legend = f"Standard errors in brackets: {found.description}."
        about = Description(
            f"Effects on {self.fit.outcome} by {by}",
            self.fit.outcome,
            panel.n_rows,
            panel.n_rows - len(kept),
            (legend, *notes),
            self.fit.given_names,
        )
        return Derived(
            about,
            tuple(every[at].name for at in kept),
            len(kept),
            averages.params[kept],
            found.matrix[np.ix_(kept, kept)],
            np.asarray(found.df)[kept],
            None,
        )

    def predict(self, data: Any, which: str, group: int | None) -> pd.Series:
        """What the untreated rows predict, plus the group's response."""
        setup = self.problem.setup
        new, horizon = setup.rows
        if data is not None:
            new, horizon = setup.horizons_of(data, setup.reader.read_new(data, predicting=True))
        groups = self.fit.groups.reindex(new.entities, fill_value=0).to_numpy() - 1
        if group is not None:
            groups[:] = group
        effects = self._effects(np.repeat(groups, new.panel.lengths), horizon)
        index = self.equation().at(new, None) + effects
        return new.aligned(setup.imputation.mean(index) if which == "mean" else index)

    def bench(self, setup: EventSetup) -> Bench:
        """Of the untreated rows, which neither the effects nor the groups reach."""
        sample = _untreated(setup, setup.imputation.panel)
        panel = sample.panel
        return _EventBench(
            sample=sample,
            spec=setup.reader.spec,
            frame=setup.frame,
            panel=panel.replace(x=panel.common, common=panel.x),
            labels=np.zeros(panel.n_entities, np.int64),
            codes={},
            seed=self.problem.rng,
            is_dynamic=False,
            is_linear=setup.imputation.is_linear,
            setup=setup,
            clusters=self._clusters(setup),
        )

    def pretrends(self, n_leads: int) -> tuple[float, int, float]:
        setup = self.problem.setup
        return _pretrends(setup, n_leads, self._clusters(setup))

    def _clusters(self, setup: EventSetup) -> Array:
        """By row of that setup's sample."""
        return main_clusters(setup.sample.panel, replace(self.problem, setup=setup).row_clusters)

    def placebo(self) -> tuple[str, float, Draw]:
        """The responses are taken out of the outcome, and the dates are dealt at random."""
        problem = self.problem
        sample, horizon = problem.setup.rows
        panel = sample.panel
        strength = self.fit.details.strength
        if problem.n_groups is not None or np.isnan(strength):  # the draws' search is open
            strength = problem.grouped(Asked(None, None, problem.rng)).grouping.strength
        if np.isnan(strength):
            raise PanelDataError(
                "One treated entity cannot fall into groups, so nothing is tested."
            )
        effects = np.nan_to_num(self._effects(panel.per_row(self.fit.assignment.labels), horizon))
        y = panel.y - effects if problem.setup.imputation.is_linear else panel.y / np.exp(effects)
        dates = np.sort(np.fmin.reduceat(panel.time - horizon, panel.unit_starts[:-1]))
        by_data = np.argsort(np.argsort(panel.outcome_variation(), kind="stable"))

        def draw(generator: np.random.Generator) -> tuple[float, int]:
            fake = panel.time - panel.per_row(generator.permutation(dates)[by_data])
            is_affected = problem.setup.is_affected(fake)
            n_untreated = np.add.reduceat(~is_affected, panel.starts[:-1], dtype=np.int64)
            rows = (
                comparable_rows(panel, is_affected)
                & (n_untreated > panel.own.shape[1])[panel.entity]
            )
            imputation = problem.setup.imputed(panel.replace(y=y).keep(rows), is_affected[rows])
            found = own_paths(imputation, fake[rows]).grouping(Asked(None, None, 0))
            return found.strength, int(found.labels.max()) + 1

        return "BIC's preference for groups", strength, draw

    def _effects(self, groups: Array, horizon: Array) -> Array:
        """By row: its group's response if it is affected, and NaN where there is none."""
        setup = self.problem.setup
        responses = self.coefficients.params.reshape(self.fit.assignment.n_groups, -1)
        places = pd.Index(setup.cells()[0], float).get_indexer(horizon)
        found = np.where((groups >= 0) & (places >= 0), responses[groups, places], np.nan)
        return np.where(setup.is_affected(horizon), found, 0.0)


def _untreated(setup: EventSetup, panel: Panel) -> Sample:
    """Those rows of a panel that has the setup's, with each entity as a unit."""
    sample = setup.sample
    sample = replace(
        sample, panel=panel.replace(unit=np.arange(panel.n_entities)), units=sample.entities
    )
    return sample.keep(setup.imputation.is_untreated, "it has no untreated row")


def _pretrends(setup: EventSetup, n_leads: int, clusters: Array) -> tuple[float, int, int]:
    horizon = setup.rows[1] + setup.anticipation
    return pretrend_test(setup.imputation.panel, horizon, n_leads, clusters)
