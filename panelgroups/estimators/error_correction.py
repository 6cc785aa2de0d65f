"""Error-correction models: their system of equations, and its predictions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.options import Settings
from panelgroups.core.views import Rule
from panelgroups.data.formula.terms import Terms
from panelgroups.data.future import Future
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.forecasting.systems import system_paths
from panelgroups.estimators.regression import prediction, screening
from panelgroups.estimators.regression.method import Method, Reader
from panelgroups.estimators.regression.views import RegressionViews
from panelgroups.exceptions import PanelDataError, Unsupported
from panelgroups.losses.base import Loss
from panelgroups.losses.cointegration.error_correction import ErrorCorrection, common_shocks
from panelgroups.losses.cointegration.reduced_rank import Adjustment
from panelgroups.losses.factors.components import Grid
from panelgroups.losses.factors.count import best_count, robust_count
from panelgroups.losses.linear import LinearLoss
from panelgroups.numerics.linalg import apply, block_grams, invert

_MAX_LAGS = 4  # a year of quarters; each costs every entity a whole matrix of coefficients


@dataclass(frozen=True)
class ReducedRank(Method):
    lags: int = 0
    rank: int = 1
    chooses_lags: bool = False

    has_stationary_data = False

    @property
    def formula_terms(self) -> Terms:
        terms = self.spec.terms
        variables = terms.outcome + terms.grouped
        left = variables[: self.rank]
        return replace(terms, outcome=left, grouped=variables[self.rank :], intercept=True)

    def arguments(self) -> dict[str, object]:
        return {"lags": "auto" if self.chooses_lags else self.lags}

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(map(":".join, (*self.spec.terms.outcome, *self.spec.terms.grouped)))

    def transform(self, sample: Sample) -> Sample:
        panel = sample.panel
        names = sample.names
        if names.grouped != tuple(":".join(term) for term in self.spec.terms.grouped):
            raise PanelDataError(
                "Each variable of an error-correction model must be one numeric column."
            )
        used = panel.surrounded(self.lags + 1)
        levels = np.column_stack([panel.y, panel.x])
        screening.require_periods(sample, used, 1, f"lags={self.lags}")
        rows = np.flatnonzero(used)
        right = names.grouped[self.rank - 1 :]
        changes = [levels[rows - lag] - levels[rows - lag - 1] for lag in range(self.lags + 1)]
        kept = panel.keep(used)
        kept = kept.with_own(np.hstack([kept.x[:, :0], *changes[1:]])).replace(
            x=np.tile(levels[rows - 1, self.rank :], self.rank),
            system=np.hstack([changes[0], levels[rows - 1]]),
        )
        left = self.variables[: self.rank]
        terms = right if self.rank == 1 else tuple(f"{y}~{x}" for y in left for x in right)
        own = names.own + tuple(
            f"L(D({v}), {lag + 1})" for lag in range(self.lags) for v in self.variables
        )
        return replace(
            sample,
            panel=kept,
            names=replace(names, outcome=" + ".join(left), grouped=terms, own=own),
            rows=sample.rows[rows],
            n_incomplete=sample.n_incomplete + panel.n_rows - len(rows),
        )

    def with_lags(self, reader: Reader) -> Method:
        """BIC summed over the entities' unrestricted autoregressions, on the same rows."""
        if not self.chooses_lags:
            return self
        whole = reader.source.read()
        size = len(self.variables)
        panel = whole.panel
        most = 0
        for lags in range(1, _MAX_LAGS + 1):
            rows = np.add.reduceat(panel.surrounded(lags + 1), panel.starts[:-1], dtype=int)
            terms = panel.entity_effects + panel.own.shape[1] + size * (lags + 1)
            most += bool(rows.min() > terms + size and np.median(rows) >= 2 * terms)
        panel = replace(self, lags=most).transform(whole).panel
        values = []
        changes, levels = np.hsplit(np.asarray(panel.system), 2)
        for lags in range(most + 1):
            own = np.hstack([panel.own[:, : whole.panel.own.shape[1] + size * lags], levels])
            grams = block_grams(Within(panel.replace(own=own)).remove(changes), panel.starts)
            volumes = np.linalg.slogdet(grams)[1]
            charge = size**2 * lags * np.log(panel.lengths)
            values.append(np.sum(panel.lengths * volumes + charge))
        return replace(self, lags=int(np.argmin(values)))

    def screen(self, reader: Reader) -> tuple[Sample, None]:
        return self.transform(reader.source.read()), None

    def count_factors(self, panel: Panel, most: int) -> int:
        if self.spec.n_factors == "paper":
            return best_count(common_shocks(panel, most), most)
        shocks = common_shocks(panel, 0)
        return robust_count(lambda _: shocks, Grid(panel), most)

    def loss(self, panel: Panel, settings: Settings, linear: LinearLoss | None = None) -> Loss:
        return ErrorCorrection(panel, self.rank, self.n_factors)

    def inspect(self, sample: Sample) -> Method:
        if self.spec.n_factors:
            screening.require_balance(sample, "The factors of an error-correction model")
        method = super().inspect(sample)
        panel = sample.panel
        assert panel.system is not None
        needed = (
            panel.entity_effects + panel.own.shape[1] + method.n_factors + panel.system.shape[1] + 1
        )
        screening.require_periods(sample, np.ones(panel.n_rows, bool), needed, f"lags={self.lags}")
        identified = invert(
            block_grams(Within(panel).remove(panel.system), panel.starts)
        ).identified
        if not identified.all():
            variable = self.variables[int(np.argmin(identified.all(axis=0))) % len(self.variables)]
            raise PanelDataError(
                f"{variable!r} is constant, or collinear with the other variables, in "
                f"{_checks.listing(sample.entities[~identified.all(axis=1)])}. Leave those out."
            )
        return method


class SystemViews(RegressionViews):
    @property
    def system(self) -> ErrorCorrection:
        assert isinstance(self.loss, ErrorCorrection)
        return self.loss

    @cached_property
    def adjustment(self) -> Adjustment:
        return self.system.at(self.estimate.grouped)

    @cached_property
    def short_run(self) -> Array:
        """Entity by variable by own term, from the intercept to the factors."""
        changes = self.unexplained(self.sample, np.arange(self.sample.panel.n_entities))
        return np.stack([self.system.within.coefficients(column) for column in changes.T], axis=1)

    def unexplained(self, rows: Sample, position: Array) -> Array:
        """The changes less the correction of the error."""
        impact = self.adjustment.alpha @ np.swapaxes(self.adjustment.vectors, 1, 2)
        changes, levels = np.hsplit(np.asarray(rows.panel.system), 2)
        return changes - apply(rows.panel.per_row(impact[position]), levels)

    def frame(self, rows: Sample, values: Array) -> pd.DataFrame:
        columns = {
            name: rows.aligned(column).array
            for name, column in zip(self.fit.model.variables, values.T)
        }
        return pd.DataFrame(columns, rows.index)

    def forecasts(self, future: Future, alpha: float, rule: Rule) -> pd.DataFrame:
        """By entity, period and variable. The intervals take the coefficients as known."""
        spec = self.spec
        sample = self.sample
        panel = self.sample.panel
        if spec.n_factors or spec.terms.individual:
            raise Unsupported("Forecasts of ecm are not supported with n_factors or individual.")
        rows = future.keys.order[future.is_future[future.keys.order]]
        entities = future.keys.entity.labels[future.keys.entity.codes[rows]]
        position = sample.entities.get_indexer(entities)
        if (position < 0).any():
            raise PanelDataError(
                "The fit has no speeds of adjustment for "
                f"{_checks.listing(entities[position < 0].unique())}. "
                "Leave those out."
            )
        last = panel.starts[1:] - 1
        ahead = future.keys.time[rows] - panel.time[last][position]
        changes, levels = np.hsplit(np.asarray(panel.system)[last], 2)
        size = changes.shape[1]
        n_fixed = int(panel.entity_effects) + int(spec.trend)
        recent = np.hstack([changes, panel.own[last, int(spec.trend) :]])[:, :-size]
        time = panel.time[last, None] + np.arange(1, ahead.max() + 1)
        fixed = np.stack([np.ones(time.shape), time], axis=2)[
            :, :, [panel.entity_effects, spec.trend]
        ]
        errors = np.ascontiguousarray(self.system.residuals(self.adjustment))
        residual_df = panel.lengths - self.short_run.shape[2] - self.fit.model.rank
        means, variances = system_paths(
            self.adjustment.alpha @ np.swapaxes(self.adjustment.vectors, 1, 2),
            self.short_run[:, :, n_fixed:],
            np.hstack([levels + changes, recent]),
            fixed @ np.swapaxes(self.short_run[:, :, :n_fixed], 1, 2),
            block_grams(errors, panel.starts) / residual_df[:, None, None],
        )
        mean = means[position, ahead - 1]
        critical = special.stdtrit(residual_df, 1 - alpha / 2)[position, None]
        margin = critical * np.sqrt(variances[position, ahead - 1])
        frames = {
            name: pd.DataFrame({"mean": m, "lower": m - d, "upper": m + d}, future.index(rows))
            for name, m, d in zip(self.fit.model.variables, mean.T, margin.T)
        }
        table = pd.concat(frames, names=["variable"])
        return table.reorder_levels([*range(1, table.index.nlevels), 0])

    @cached_property
    def errors(self) -> pd.DataFrame:
        return self.frame(self.sample, self.system.residuals(self.adjustment))

    @cached_property
    def fittedvalues(self) -> pd.DataFrame:
        return self.frame(self.sample, _levels(self.sample)) - self.errors.to_numpy()

    def predict(self, data: Any, which: str, group: int | None) -> pd.DataFrame:
        if group is not None:
            raise Unsupported(
                "group= is not supported for ecm: each entity's speeds of adjustment belong to its "
                "own group's relations. Use refit(groups=)."
            )
        if data is None:
            return self.fittedvalues.copy()
        new = self.record.plan.setup.method.transform(self.source.read_new(data, predicting=False))
        position = prediction.positions(self.sample, new)
        grouped = self.estimate.grouped
        prediction.refuse_new_periods(grouped, new)
        panel = new.panel.with_factors(grouped.factors)
        own = np.hstack([np.ones((panel.n_rows, int(panel.entity_effects))), panel.own])
        errors = self.unexplained(new, position) - apply(
            panel.per_row(self.short_run[position]), own
        )
        return self.frame(
            new, np.where(panel.per_row(position < 0)[:, None], np.nan, _levels(new) - errors)
        )


def _levels(sample: Sample) -> Array:
    return np.add(*np.hsplit(np.asarray(sample.panel.system), 2))
