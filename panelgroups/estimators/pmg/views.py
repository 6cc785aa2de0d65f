"""What the tools need of the pooled mean group."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelgroups._typing import Array
from panelgroups.core.assignment import Entities
from panelgroups.core.fit import refitted
from panelgroups.core.views import Baselines, Forecaster, Rule
from panelgroups.data.future import Future
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.data.source import Source
from panelgroups.estimators.by_mixture.equations import Equation
from panelgroups.estimators.by_mixture.views import PlacementViews
from panelgroups.estimators.pmg.partition import log_densities
from panelgroups.estimators.pmg.setup import PooledSetup
from panelgroups.estimators.regression.determinacy import own_columns
from panelgroups.estimators.rivals.bench import IN_WORDS, Bench
from panelgroups.exceptions import PanelDataError, Unsupported, muted


class PooledViews(PlacementViews, Baselines):
    # A term that is common to all has no place beside speeds that are each entity's own.
    rivals = {name: IN_WORDS[name] for name in ("shocks", "trends")}  # noqa: RUF012

    @property
    def long_runs(self) -> Array:
        return self.coefficients.params.reshape(self.fit.assignment.n_groups, -1)

    def own_slopes(self) -> pd.DataFrame:
        setup = self.problem.setup
        found = setup.equation.profile.own.long_run
        return pd.DataFrame(found, self.fit.entities.labels, setup.long_run_terms)

    def equation(self, group: int | None = None) -> Equation:
        """With a row of slopes for each entity, at its own group's long run or at another's."""
        setup = self.problem.setup
        entities = np.arange(setup.sample.panel.n_entities)
        labels = self.fit.assignment.labels if group is None else np.full(len(entities), group)
        speeds = setup.equation.profile.at(self.long_runs).speeds[labels, entities]
        slopes = setup.equation.slopes(self.long_runs[labels], speeds)
        return Equation(setup.sample, entities, slopes, np.zeros(0))

    def predict(self, data: Any, which: str, group: int | None) -> pd.Series:
        setup = self.problem.setup
        new = setup.sample if data is None else setup.reader.read_new(data, predicting=True)
        return new.aligned(self.equation(group).at(new, None))

    def new_log_densities(self, data: Any) -> tuple[Entities, Array]:
        """With ``cce``, the period means are those of the fitted and the new entities together."""
        setup, _, new = self.problem.setup.joined(data)
        with muted():
            places = setup.sample.units.get_indexer(new)
        is_placed = places >= 0
        dropped = pd.Series("its rows say nothing of its group", new.index[~is_placed], object)
        found = Entities.unnested(new.index[is_placed], dropped, len(setup.frame))
        profile = setup.equation.profile.of_entities(places[is_placed])
        return found, log_densities(profile, np.nan_to_num(self.long_runs))

    def bench(self, setup: PooledSetup) -> Bench:
        sample = setup.sample
        return self._bench_of(setup, sample, sample.panel, setup.terms()[0], ("trend", "cce"))

    def forecast_source(self) -> Source:
        if self.problem.setup.cce:
            raise Unsupported(
                "pmg makes no forecasts with cce, whose means are unknown. Fit without."
            )
        return self.problem.setup.reader

    def forecasts(self, future: Future, alpha: float, rule: Rule) -> pd.DataFrame:
        """The variance is ``s^2 (1 + p / T) sum psi^2``, all of it the entity's own."""
        setup = self.problem.setup
        later = future.sample.panel.take(future.rows)
        position = setup.sample.entities.get_indexer(future.sample.entities)[later.entity]
        if (position < 0).any() and future.strict:
            raise PanelDataError(
                "pmg forecasts only the fitted entities, since each has a speed of its own. Leave "
                "the others out, or fit again with them."
            )
        equation = self.equation()
        panel = setup.sample.panel
        own = Within(panel).coefficients(
            panel.y - equation.grouped.predictor(panel, equation.labels)
        )

        def iterated(impulse: Array) -> Array:
            rows: Panel = later
            for rank in range(future.rank.max() + 1):
                mean = np.sum(rows.x * equation.slopes[position], axis=1) + impulse
                mean += np.sum(own_columns(rows) * own[position], axis=1)
                if rank < future.rank.max():
                    future.set_outcome(future.rank == rank, mean[future.rank == rank])
                    rows = future.encode().panel.take(future.rows)
            return mean

        profile = setup.equation.profile
        variances = self.fit.details.variances * (2 * profile.lengths - profile.dfs) / profile.dfs
        mean = iterated(np.zeros(len(position)))
        responses = iterated(np.where(future.rank == 0, np.sqrt(variances[position]), 0.0)) - mean
        errors = np.sqrt(pd.Series(responses**2).groupby(later.entity).cumsum().to_numpy())
        margin = special.stdtrit(profile.dfs[position], 1 - alpha / 2) * errors
        mean = np.where(position < 0, np.nan, mean)
        return future.table(mean, mean - margin, mean + margin)

    def baselines(self) -> dict[str, Forecaster | None]:
        return {"pooled": refitted(self.fit, None, groups=None, n_groups=1).view(Forecaster)}
