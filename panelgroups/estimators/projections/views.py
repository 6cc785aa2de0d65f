"""What the tools need of local projections."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups.data.formula.terms import parse
from panelgroups.estimators.by_mixture.equations import Equation
from panelgroups.estimators.by_mixture.views import PlacementViews
from panelgroups.estimators.projections.regressions import linear_loss
from panelgroups.estimators.projections.setup import ProjectionSetup
from panelgroups.estimators.rivals.bench import IN_WORDS, Bench


class ProjectionViews(PlacementViews):
    rivals = IN_WORDS

    def own_slopes(self) -> pd.DataFrame:
        labels = [item.label for item in self.coefficients.layout if item.group == 0]
        responses = self.problem.setup.projections.own_fits.responses
        responses = responses.reshape(len(responses), -1)
        return pd.DataFrame(responses, self.fit.entities.labels, labels)[
            self.fit.assignment.labels >= 0
        ]

    def predict(self, data: Any, which: str, group: int | None, horizon: int = 0) -> pd.Series:
        setup: ProjectionSetup = self.problem.setup
        new = setup.sample
        if data is not None:
            new = setup.by_state(setup.reader.read_new(data, predicting=True))
        return new.aligned(self.equation(horizon).at(new, group))

    def equation(self, horizon: int = 0) -> Equation:
        """With the reported responses, and the controls' coefficients at the groups."""
        setup: ProjectionSetup = self.problem.setup
        projections = setup.projections
        horizons = projections.horizons.tolist()
        _checks.one_of("horizon", horizon, horizons)
        ahead = projections.outcomes[:, horizons.index(horizon)]
        sample = setup.sample
        sample = replace(sample, panel=sample.panel.replace(y=ahead)).keep(
            ~np.isnan(ahead), "it has no outcome so far ahead"
        )
        n_groups = self.fit.assignment.n_groups
        # Beside several groups, the entities without one share coefficients of their own.
        labels = self.fit.groups.reindex(
            sample.entities, fill_value=1 if n_groups == 1 else n_groups + 1
        )
        present, codes = np.unique(labels.to_numpy() - 1, return_inverse=True)
        slopes = np.full((max(n_groups, present.max() + 1), sample.panel.x.shape[1]), np.nan)
        slopes[present] = linear_loss(sample.panel).fit_groups(codes).centers
        responses = self.coefficients.params.reshape(n_groups, -1, len(horizons))
        slopes[:n_groups, projections.shocks] = responses[:, :, horizons.index(horizon)]
        return Equation(sample, present[codes], slopes, np.zeros(0))

    def bench(self, setup: ProjectionSetup) -> Bench:
        """Of the regression at horizon zero."""
        terms = parse(self.problem.setup.formula)
        options = ("time_effects", "trend")
        return self._bench_of(setup, setup.stateless, setup.sample.panel, terms, options)
