"""The baseline without groups, in which every entity has slopes of its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.derived import Derived, Description
from panelgroups.core.fit import AnyView
from panelgroups.core.views import Forecaster, Rule, View
from panelgroups.data.dynamics import has_lagged_outcome
from panelgroups.data.future import Future
from panelgroups.data.panel.effects import Within
from panelgroups.data.source import Source
from panelgroups.estimators.forecasting.beliefs import Membership, covariance_root
from panelgroups.estimators.forecasting.fits import beliefs_of, forecast_table, refuse_built_lags
from panelgroups.estimators.regression.fit import effects_text, in_user_columns
from panelgroups.estimators.regression.plan import Setup
from panelgroups.estimators.regression.prediction import NewRows
from panelgroups.exceptions import BiasWarning, Unsupported, warn
from panelgroups.inference.mean_group import mean_group
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import qr_triangle
from panelgroups.report.table import name_list


@dataclass(frozen=True)
class MeanGroup(Forecaster):
    found: Derived
    entities: pd.Index
    slopes: Array  # (entities, slopes)
    dropped: pd.Series
    setup: Setup
    grouped: GroupFit

    @classmethod
    def of(cls, setup: Setup) -> "MeanGroup":
        setup.refuse("mean_group")
        setup.require_rows()
        sample = setup.sample
        spec = setup.method.spec
        names = setup.sample.names
        slopes, grouped, cov = mean_group(sample.panel)
        params = np.append(grouped.centers, grouped.common)
        if sample.basis is not None:
            matrix, shift = sample.basis.parameter_map(1, len(names.common))
            slopes = sample.basis.to_user(slopes, params[len(names.grouped) :])[0]
            params = matrix @ params + shift
            cov = matrix @ cov @ matrix.T
        usable = np.asarray(~np.isnan(slopes).any(axis=1))
        kept = sample.drop(~usable, "its own rows do not determine all its slopes")
        notes = [
            "Standard errors in brackets: from the spread of the entities' own slopes.",
            f"Effects: {effects_text(spec, names)}.",
        ]
        used = sample if sample.panel.has_shared_terms else kept
        if left_out := len(sample.index) - used.panel.n_rows:
            notes.append(f"{left_out} of {len(sample.index)} rows were dropped.")
        for reason, lost in used.dropped.groupby(used.dropped):
            notes.append(f"{len(lost)} entities left out: {reason} ({name_list(lost.index)}).")
        if used is sample and not usable.all():
            controls = sample.entities[~usable]
            notes.append(
                f"{len(controls)} entities are not in the mean, because their own rows do not "
                "determine all their slopes. They stay in the estimation and inform the shared "
                f"terms ({name_list(controls)})."
            )
        if spec.scale == "entity":
            notes.append("Coefficients are in units of each entity's own standard deviations.")
        if spec.entity_effects and has_lagged_outcome(spec.terms, sample.user_panel):
            notes.append(
                "A lagged outcome biases each entity's slopes, and their mean, in short panels."
            )
            warn(notes[-1], BiasWarning)
        title = f"{'CCE mean-group' if spec.cce else 'Mean-group'} results for {names.outcome}"
        about = Description(
            title, names.outcome, used.panel.n_rows, int(usable.sum()) - 1, tuple(notes)
        )
        df = np.full(len(params), np.inf)
        found = Derived(about, (*names.grouped, *names.common), 0, params, cov, df, None)
        return cls(found, kept.entities, slopes[usable], kept.dropped, setup, grouped)

    def predict(self, data: Any) -> pd.Series:
        setup = self.setup
        setup.refuse("forecast")
        fit = self.grouped
        sample = setup.sample
        errors = sample.panel.y - fit.predictor(sample.panel, fit.labels)
        own = Within(sample.panel.without_noise().with_own(sample.panel.x)).coefficients(errors)
        source = setup.reader.source
        new = source.read_new(source.frame if data is None else data, predicting=True)
        rows = NewRows.of(sample, fit, new)
        rows = replace(rows, panel=rows.panel.with_own(rows.panel.x))
        return rows.predictions(rows.index(fit, own), np.zeros(rows.panel.n_rows, bool))

    def require(self, tool: str, needs: Sequence[type[View]]) -> None:
        """As a fit would."""
        if tool == "cross_validate":
            raise Unsupported(
                "The mean group is the row 'entity by entity' of any fit's cross_validate(). "
                "Call that on the model's fit."
            )
        if (refusal := self.setup.method.model.refusal(tool, needs)) is not None:
            raise Unsupported(refusal)

    def view(self, kind: Callable[..., AnyView]) -> AnyView:
        return cast(AnyView, self)

    def forecast_source(self) -> Source:
        self.setup.refuse("forecast")
        return self.setup.reader.source

    def forecasts(self, future: Future, alpha: float, rule: Rule) -> pd.DataFrame:
        setup = self.setup
        fit = in_user_columns(setup.sample, self.grouped)
        sample = replace(setup.sample, panel=setup.sample.user_panel, basis=None)
        refuse_built_lags(sample, future)
        membership = Membership(shares=np.ones(1), known=pd.DataFrame(1.0, sample.entities, [0]))
        root = covariance_root(self.found.cov)
        beliefs = beliefs_of(sample, future.spec, fit, root, membership)
        deviations = self.slopes - self.slopes.mean(axis=0)
        beliefs = replace(
            beliefs,
            spread_root=qr_triangle(deviations).T / np.sqrt(len(deviations) - 1),
            with_own_slopes=self.entities,
        )
        return forecast_table(beliefs, future, 1.0, alpha, rule)
