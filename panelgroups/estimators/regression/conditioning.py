"""A closer look at regressors that are nearly collinear, far from zero or coarsely stored."""

from collections.abc import Callable

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.basis import FAR, Basis
from panelgroups.data.panel.effects import SharedEffects, Within
from panelgroups.data.panel.rank import WELL_CONDITIONED, Span, absorbed_columns, arithmetic_floors
from panelgroups.data.panel.sample import Sample
from panelgroups.data.panel.validate import dependence
from panelgroups.data.precision import (
    double_error,
    has_single_precision,
    rounding_noise,
    single_error,
)
from panelgroups.data.source import Source
from panelgroups.losses.linear import LinearLoss
from panelgroups.numerics.linalg import qr_triangle


class CollinearityCheck:
    """The pooled columns: grouped, common, then excluded instruments."""

    def __init__(self, source: Source, sample: Sample, loss: LinearLoss) -> None:
        self.source = source
        self.sample = sample
        self.panel = sample.panel
        names = sample.names
        self.names = [*names.grouped, *names.common, *names.instruments]
        self.n_regressors = len(self.names) - len(names.instruments)
        self.sets = {"regressor": list(range(self.n_regressors))}
        self.exogenous = np.ones(len(self.names), bool)
        if self.panel.endogenous is not None:
            self.exogenous[: len(names.grouped)] = ~self.panel.endogenous
            self.sets["instrument"] = np.flatnonzero(self.exogenous).tolist()
        self.means = np.zeros(len(self.names) + 1)
        self.level = np.zeros(len(names.grouped))
        self.span = Span.of_gram(*loss.pooled_gram())
        self.has_rows = len(self.panel.y) > 0
        shares = [share for order in self.sets.values() for _, share, _ in self.span.sweep(order)]
        self.is_plain = min(shares, default=1.0) > WELL_CONDITIONED
        if not self.has_rows:
            return
        columns = [*self.panel.x.T, *self.panel.common.T]
        columns += [] if self.panel.instruments is None else [*self.panel.instruments.T]
        self._find_origins([*columns, self.panel.y])
        if self.names and (not self.is_plain or has_single_precision(source.encoder, source.frame)):
            self.is_plain = False
            self.span = self._exact_span(np.column_stack(columns))

    def _find_origins(self, columns: list[Array]) -> None:
        """Centre what lies far from zero, where a constant in the model can take the mean back."""
        panel = self.panel
        n_slopes = len(self.level)
        if panel.entity_effects or panel.differenced:
            return
        far = np.array([0 < FAR * column.std() < abs(column.mean()) for column in columns])
        far[-1] &= self.source.spec.family in ("gaussian", "tobit")
        if not far.any():
            return
        if panel.intercept:
            self.level[0] = 1.0
        elif not panel.time_effects:  # a category without a base level holds the constant
            dummies = np.isin(panel.x, (0, 1)).all(axis=0) & self.exogenous[:n_slopes]
            weights = np.linalg.lstsq(panel.x[:, dummies], np.ones(panel.n_rows), None)[0].round(6)
            if not np.all(panel.x[:, dummies] @ weights == 1):
                return
            self.level[dummies] = weights
        elif panel.time_effects is True:  # a shared constant cannot take a group's mean back
            far[:n_slopes] = False
        self.means = far * [column.mean() for column in columns]

    def _exact_span(self, columns: Array) -> Span:
        panel = self.panel.replace(time_effects=bool(self.panel.time_effects))
        within = Within(panel)
        net = within.remove(columns - self.means[:-1])
        lengths = np.linalg.norm(net, axis=0)
        if panel.dummies is not None:
            shared = SharedEffects(panel.dummies, within)
            net = shared.remove(shared.remove(net))  # the second pass repairs the first's rounding
        floors = arithmetic_floors(lengths, columns)
        noises = [self._noise(panel, within, error) for error in (single_error, double_error)]
        return Span(qr_triangle(net), lengths, floors, *noises)

    def _noise(
        self, panel: Panel, within: Within, error: Callable[[Array], Array | None]
    ) -> Array | None:
        noise = rounding_noise(self.source.encoder, self.source.frame, self.sample.rows, error)
        if noise is None:
            return None
        if self.sample.spreads is not None:
            noise[:, : self.n_regressors] /= np.repeat(self.sample.spreads[:, 1:], panel.lengths, 0)
        return qr_triangle(within.remove(noise))

    def absorbed(self) -> list[str]:
        """The columns that are to be left out of their terms."""
        if self.is_plain:
            return []
        return absorbed_columns(self.span, self.names, self.source.designs)

    def basis(self, blocks_apart: bool = False) -> Basis | None:
        """Refuse dependent columns, and condition the others if they need it.

        With ``blocks_apart`` only common columns change, and only among themselves.
        """
        matrix = np.eye(len(self.names))
        n_slopes = len(self.level)
        for role, order in {} if self.is_plain else self.sets.items():
            for at, (column, share, weights) in enumerate(self.span.sweep(order)):
                if share == 0:
                    involved = self.span.involved(column, weights)
                    raise dependence([self.names[other] for other in involved], role)
                if share < WELL_CONDITIONED and (
                    role == "regressor" or column >= self.n_regressors
                ):
                    allowed = [
                        other
                        for other in order[:at]
                        if (self.exogenous[other] or not self.exogenous[column])
                        and not (blocks_apart and other < n_slopes)
                        and not n_slopes <= other < self.n_regressors <= column
                    ]
                    matrix[:, column] = self.span.replacement(column, allowed)
        if not self.has_rows or (
            np.array_equal(matrix, np.eye(len(matrix))) and not self.means.any()
        ):
            return None
        is_censored = self.source.spec.family == "tobit"
        return Basis(
            matrix, self.means[:-1] @ matrix, float(self.means[-1]), self.level, is_censored
        )
