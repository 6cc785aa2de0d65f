"""What the tools need of an event study."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from panelgroups._typing import Array
from panelgroups.core.rivals import Evidence
from panelgroups.core.views import Draw, Placebos
from panelgroups.data.panel.arrays import indicators
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.by_mixture.equations import Equation
from panelgroups.estimators.by_mixture.views import PlacementViews
from panelgroups.estimators.event_study.imputation import Imputation, comparable_rows, pretrend_test
from panelgroups.estimators.event_study.paths import own_paths
from panelgroups.estimators.event_study.setup import EventSetup
from panelgroups.estimators.rivals.bench import IN_WORDS, Bench, Finding
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.mixture.grouping import Asked


@dataclass(frozen=True, kw_only=True)
class _EventBench(Bench):
    setup: EventSetup

    def test(self, rival: str) -> Finding:
        """Anticipation is sought in the last untreated period."""
        if rival != "anticipation":
            return super().test(rival)
        try:
            ratio, count, df = _pretrends(self.setup, 1)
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
        """Each entity's imputed effects, and their mean."""
        setup = self.problem.setup
        panel = setup.sample.panel
        cells = setup.cells()[1]
        if panel.weights is not None:
            cells = sparse.diags_array(panel.weights) @ cells
        adding = indicators(panel.entity, panel.n_entities).T
        totals = (adding @ sparse.diags_array(setup.imputation.errors) @ cells).toarray()
        sizes = (adding @ cells).toarray()
        labels = [item.label for item in self.coefficients.layout if item.group == 0]
        frame = pd.DataFrame(
            totals / np.where(sizes > 0, sizes, np.nan), self.fit.entities.labels, labels
        )
        return frame[self.fit.assignment.labels >= 0]

    def predict(self, data: Any, which: str, group: int | None) -> pd.Series:
        """What the untreated rows predict, plus the group's response."""
        setup = self.problem.setup
        new, horizon = setup.rows
        if data is not None:
            new, horizon = setup.horizons_of(data, setup.reader.read_new(data, predicting=True))
        untreated = _untreated(setup)
        labels = np.zeros(len(untreated.entities), np.int64)
        equation = Equation(untreated, labels, setup.imputation.control_coefs[None], np.zeros(0))
        groups = self.fit.groups.reindex(new.entities, fill_value=0).to_numpy() - 1
        if group is not None:
            groups[:] = group
        return new.aligned(
            equation.at(new, None) + self._effects(new.panel.per_row(groups), horizon)
        )

    def bench(self, setup: EventSetup) -> Bench:
        """Of the untreated rows, which neither the effects nor the groups reach."""
        sample = _untreated(setup)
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
            setup=setup,
        )

    def pretrends(self, n_leads: int) -> tuple[float, int, float]:
        return _pretrends(self.problem.setup, n_leads)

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
        y = panel.y - self._effects(panel.per_row(self.fit.assignment.labels), horizon)
        dates = np.sort((panel.time - horizon)[panel.starts[:-1]])
        by_data = np.argsort(np.argsort(panel.outcome_variation(), kind="stable"))

        def draw(generator: np.random.Generator) -> tuple[float, int]:
            fake = panel.time - generator.permutation(dates)[by_data][panel.entity]
            is_affected = problem.setup.is_affected(fake)
            n_untreated = np.add.reduceat(~is_affected, panel.starts[:-1], dtype=np.int64)
            rows = (
                comparable_rows(panel, is_affected)
                & (n_untreated > panel.own.shape[1])[panel.entity]
            )
            imputation = Imputation(panel.replace(y=y).keep(rows), is_affected[rows])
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


def _untreated(setup: EventSetup) -> Sample:
    return setup.sample.keep(setup.imputation.is_untreated, "it has no untreated row")


def _pretrends(setup: EventSetup, n_leads: int) -> tuple[float, int, int]:
    sample, horizon = setup.rows
    return pretrend_test(sample.panel, horizon + setup.anticipation, n_leads)
