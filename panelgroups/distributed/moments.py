"""A panel of which only each entity's moments are at hand, and least squares on it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from panelgroups._dependence import noise_sums
from panelgroups._linalg import block_products
from panelgroups._typing import Array
from panelgroups.losses.base import Evidence, Influence, Loss, Pooled
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.panel.arrays import Panel
from panelgroups.panel.sample import Sample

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

    @property
    def n_rows(self) -> int:
        return int(self.starts[-1])

    def resample(self, units: Array) -> "MomentPanel":
        taken = {name: getattr(self, name)[units] for name in ("grams", "ranks", "sums")}
        taken["idle"] = None if self.idle is None else self.idle[units]
        starts = np.append(0, np.cumsum(self.lengths[units]))
        return replace(self, **taken, starts=starts, unit=np.arange(len(units)))

    def outcome_variation(self) -> Array:
        return self.grams[:, -1, -1]

    def is_consistent(self) -> bool:
        count, width = len(self.lengths), self.x.shape[1] + self.common.shape[1] + 1
        shapes = (self.grams.shape, self.ranks.shape, self.sums.shape)
        in_order = np.array_equal(self.unit, np.arange(count))
        return in_order and shapes == ((count, width, width), (count,), (count, width + 1))


class MomentSample(Sample):
    def _rows_of(self, entities: Array) -> Sample:
        return replace(self, panel=self.panel.resample(np.flatnonzero(entities)))


def unsupported(what: str) -> NotImplementedError:
    return NotImplementedError(
        f"{what} is not supported for a Dask frame. Call .compute() on the data, or on a part of "
        "it, and fit again."
    )


class MomentLeastSquares(LeastSquares):
    panel: MomentPanel

    def __init__(self, panel: Panel, scaled: bool = True, visit: Visit | None = None) -> None:
        Loss.__init__(self, panel, scaled)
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

    @property
    def ranks(self) -> Array:
        return self.panel.ranks

    def column_sums(self) -> Array:
        return self.panel.sums[:, :-1].sum(axis=0)

    @property
    def total_weight(self) -> float:
        return float(self.panel.sums[:, -1].sum())

    def noise_sums(self, pilot: Pooled | None) -> Array:
        if pilot is None:
            contrasts = self.contrasts(
                self.coordinates.to_data(self.start.own), self.shared_start[0]
            )
        else:
            contrasts = self.pooled_contrasts(pilot)
        return np.sum(self.visit(_noise_sums, contrasts), axis=0)

    def unit_squares(self, pooled: Pooled) -> Array:
        contrasts = self.pooled_contrasts(pooled)
        return np.einsum("ij,ijk,ik->i", contrasts, self.grams, contrasts)

    def n_fitted(self, pooled: Pooled) -> int:
        inverse = self.loadings(self.system(pooled.labels), pooled.labels)[1]
        return int(inverse.rank.sum() + self.ranks.sum())

    def influence(self, pooled: Pooled) -> Iterator[Influence]:
        raise unsupported("This covariance")

    def evidence(self, pooled: Pooled) -> Evidence:
        raise unsupported("The membership set")

    def wild(self, pooled: Pooled) -> Callable[[Array], Panel]:
        raise unsupported("The wild bootstrap")


def columns_and_residuals(sample: Sample, contrasts: Array) -> tuple[Array, Array]:
    data = LeastSquares(sample.panel).data
    return data, block_products(data, sample.panel.starts, contrasts)


def _noise_sums(sample: Sample, contrasts: Array) -> Array:
    data, residuals = columns_and_residuals(sample, contrasts)
    return noise_sums(data[:, : sample.panel.x.shape[1]], residuals, sample.panel)
