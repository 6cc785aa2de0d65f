"""A panel of which only each entity's moments are at hand, and least squares on it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from panelgroups._dependence import noise_sums
from panelgroups._linalg import block_products
from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Sample
from panelgroups.losses.base import Loss
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.values import GroupFit

# Calls a function on each piece's sample with its entities' rows of some arrays; lists the results.
Visit = Callable[..., list[Any]]


def _none() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class MomentPanel(Panel):
    """The arrays by row are empty. The others have a row per entity."""

    grams: Array = field(default_factory=_none)
    ranks: Array = field(default_factory=_none)
    sums: Array = field(default_factory=_none)  # of the weighted columns, then of the weights

    def resample(self, units: Array) -> "MomentPanel":
        taken = {name: getattr(self, name)[units] for name in ("grams", "ranks", "sums")}
        taken["idle"] = None if self.idle is None else self.idle[units]
        starts = np.append(0, np.cumsum(self.lengths[units]))
        return replace(self, **taken, starts=starts, unit=np.arange(len(units)))

    def outcome_variation(self) -> Array:
        return self.grams[:, -1, -1]


class MomentSample(Sample):
    def _rows_of(self, entities: Array) -> Sample:
        return replace(self, panel=self.panel.resample(np.flatnonzero(entities)))


class MomentLeastSquares(LeastSquares):
    panel: MomentPanel

    def __init__(self, panel: Panel, scaled: bool = True, visit: Visit | None = None) -> None:
        Loss.__init__(self, panel)
        self.scaled = scaled
        self._lay_out(0)
        self.grams, self.shared, self._visit = self.panel.grams, None, visit

    def on(self, panel: Panel) -> LeastSquares:
        return (MomentLeastSquares if isinstance(panel, MomentPanel) else LeastSquares)(
            panel, self.scaled
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_visit": None}  # a bootstrap worker has no use for the frame

    def visit(self, function: Callable[..., Any], *by_entity: Array) -> list[Any]:
        assert self._visit is not None, "a bootstrap sample has no rows to visit"
        return self._visit(function, *by_entity)

    def by_rows(self, function: Callable[..., Any], *by_unit: Array) -> list[Any]:
        return self.visit(partial(_on_piece, function), *by_unit)

    @property
    def ranks(self) -> Array:
        return self.panel.ranks

    def column_sums(self) -> Array:
        return self.panel.sums[:, :-1].sum(axis=0)

    @property
    def total_weight(self) -> float:
        return float(self.panel.sums[:, -1].sum())

    def score_sums(self, pilot: GroupFit | None) -> Array:
        if pilot is None:
            contrasts = self.contrasts(
                self.coordinates.to_data(self.start.own), self.shared_start[0]
            )
        else:
            contrasts = self.fit_contrasts(pilot)
        return np.sum(self.visit(_noise_sums, contrasts), axis=0)

    def unit_squares(self, grouped: GroupFit) -> Array:
        contrasts = self.fit_contrasts(grouped)
        return np.einsum("ij,ijk,ik->i", contrasts, self.grams, contrasts)


def _on_piece(function: Callable[..., Any], sample: Sample, *by_unit: Array) -> Any:
    return function(LeastSquares(sample.panel), *by_unit)


def columns_and_residuals(sample: Sample, contrasts: Array) -> tuple[Array, Array]:
    data = LeastSquares(sample.panel).data
    return data, block_products(data, sample.panel.starts, contrasts)


def _noise_sums(sample: Sample, contrasts: Array) -> Array:
    data, residuals = columns_and_residuals(sample, contrasts)
    return noise_sums(data[:, : sample.panel.x.shape[1]], residuals, sample.panel)
