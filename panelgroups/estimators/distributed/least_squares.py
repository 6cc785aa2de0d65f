"""Least squares on moments. Whatever else it needs takes a pass over the workers' rows."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import PER_ROW, Panel, ranges
from panelgroups.data.panel.effects import DummySystem
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.distributed.moments import MOMENTS, MomentPanel, moments_of
from panelgroups.estimators.distributed.running import current_client
from panelgroups.inference.covariance.from_moments import MomentScores, row_directions
from panelgroups.losses.base import Loss
from panelgroups.losses.fits import Recent
from panelgroups.losses.inflation import score_sums
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise.model import OwnRegressions, enough_units, holding
from panelgroups.losses.pieces import Pieces, Whole
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import apply
from panelgroups.numerics.memory import require_memory

_MAX_LOCAL_PRODUCTS = 2_000_000  # with the time effects; so few are quicker to use on the client


class Rows(NamedTuple):
    """Both call a function on each piece's sample, with its entities' rows of some arrays."""

    map_partitions: Callable[..., list[Any]]  # lists the results
    keep: Callable[..., Pieces]  # leaves them with the workers


class _Periods(NamedTuple):
    """What time effects need, of the whole panel."""

    products: Pieces
    system: DummySystem
    totals: Array


class _PeriodMoments(NamedTuple):
    """The same of one piece."""

    products: sparse.csr_array
    gram: Array
    squares: Array
    totals: Array
    by_unit: Array  # a record of ``moments_of`` for each


class MomentLeastSquares(LeastSquares):
    panel: MomentPanel

    def __init__(self, panel: Panel, scaled: bool = True, rows: Rows | None = None) -> None:
        Loss.__init__(self, panel)
        self.scaled = scaled
        self._lay_out(0)
        self.grams = self.panel.grams
        self._rows = rows
        self._latest_squares = Recent[Array](1)  # a fit's report asks for them more than once

    @property
    def shared(self) -> DummySystem | None:  # type: ignore[override]
        return self._periods.system if self.panel.time_effects else None

    def on(self, panel: Panel) -> LeastSquares:
        kind = MomentLeastSquares if isinstance(panel, MomentPanel) else LeastSquares
        return kind(panel, self.scaled)

    def under(self, noise: Panel) -> LeastSquares:
        """One pass gives the moments and, where the workers keep those, the time effects' too."""
        before = MomentLeastSquares(noise, rows=self._rows)
        if not before._keeps_products:
            parts, order = before._in_pieces(moments_of)
            found = {name: np.concatenate([own[name] for own in parts])[order] for name in parts[0]}
            return MomentLeastSquares(noise.replace(**found), self.scaled, self._rows)
        kept = before._kept_moments
        records = kept.by_unit(attrgetter("by_unit"))
        found = {name: records[name].copy() for name in MOMENTS}
        loss = MomentLeastSquares(noise.replace(**found), self.scaled, self._rows)
        loss._kept_moments = kept
        return loss

    def mean_weights(self) -> Array:
        return self.panel.sums[:, -1] / self.panel.lengths

    def reweighted(self, factors: Array) -> LeastSquares:
        """With each entity's weights multiplied; the workers divide by ``variances``."""
        panel = self.panel
        moments = {
            "grams": panel.grams * factors[:, None, None],
            "sums": panel.sums * factors[:, None],
        }
        return MomentLeastSquares(
            panel.replace(**moments, variances=1 / factors), self.scaled, self._rows
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_rows": None}  # a bootstrap worker has no use for the frame

    # Passes

    def task_under_noise(self, function: Callable[..., Any]) -> tuple[Any, ...]:
        """A function and its first arrays, so that ``function`` sees pieces under this noise."""
        panel = self.panel
        noise = [part for part in (panel.variances, panel.variance_dfs) if part is not None]
        return partial(
            _on_rows_under_noise, function, panel.periods, panel.persistence, len(noise)
        ), *noise

    def map_partitions(self, function: Callable[..., Any], *by_entity: Array) -> list[Any]:
        assert self._rows is not None, "a bootstrap sample has no rows to visit"
        return self._rows.map_partitions(*self.task_under_noise(function), *by_entity)

    def by_rows(self, function: Callable[..., Any], *by_unit: Array) -> list[Any]:
        return self.map_partitions(partial(_on_piece, function), *by_unit)

    def _in_pieces(self, function: Callable[..., Any], *by_unit: Array) -> tuple[list[Any], Array]:
        """The results, and the order that sorts their units."""
        positions = np.arange(self.panel.n_units)
        found = self.map_partitions(partial(_with_positions, function), positions, *by_unit)
        return [part for _, part in found], np.argsort(np.concatenate([at for at, _ in found]))

    def by_units(self, function: Callable[..., Array], *by_unit: Array) -> Array:
        parts, order = self._in_pieces(function, *by_unit)
        return np.concatenate(parts)[order]

    # Time effects

    @property
    def _keeps_products(self) -> bool:
        n_products = self.grams.shape[1] * self.panel.n_rows
        return bool(self.panel.time_effects) and n_products > _MAX_LOCAL_PRODUCTS

    @cached_property
    def _kept_moments(self) -> Pieces:
        assert self._rows is not None
        if current_client() is None:  # a local scheduler keeps them in this process
            require_memory(
                12.0 * self.grams.shape[1] * self.panel.n_rows,
                f"Holding the time effects' products with {self.panel.n_rows:,} rows",
                "Start a dask.distributed Client, whose workers keep them or spill to disk.",
            )
        return self._rows.keep(*self.task_under_noise(partial(_on_piece, _period_moments)))

    @cached_property
    def _periods(self) -> _Periods:
        if self._keeps_products:
            kept = self._kept_moments
            gram, squares, totals = kept.total(attrgetter("gram", "squares", "totals"))
            return _Periods(
                kept.derived(attrgetter("products")), DummySystem(gram, squares), totals
            )
        parts, order = self._in_pieces(_period_moments)
        products, *sums, _ = zip(*parts)
        gram, squares, totals = (np.sum(part, axis=0) for part in sums)
        width = self.grams.shape[1]
        stacked = sparse.vstack(products, format="csr")[ranges(order * width, (order + 1) * width)]
        return _Periods(Whole(stacked), DummySystem(gram, squares), totals)

    @cached_property
    def dummy_moments(self) -> Pieces:
        return self._periods.products

    @cached_property
    def dummy_totals(self) -> Array:
        return self._periods.totals

    # What rows in memory would give

    @property
    def ranks(self) -> Array:
        return self.panel.ranks

    @cached_property
    def hessians(self) -> Array:
        """A view, since the client's memory bounds the number of entities."""
        return self.grams[:, : len(self.x), : len(self.x)]

    def column_sums(self) -> Array:
        return self.panel.sums[:, :-1].sum(axis=0)

    @property
    def total_weight(self) -> float:
        return float(self.panel.sums[:, -1].sum())

    def score_sums(self, pilot: GroupFit | None) -> Array:
        if pilot is None:
            shared = self.shared_start
            coefs = self.coordinates.to_data(self.start.own)
        else:
            shared = (pilot.common, pilot.effects)
            coefs = pilot.centers[pilot.labels]
        return np.sum(self.by_rows(partial(_score_sums, *shared), coefs), axis=0)

    def unit_squares(self, grouped: GroupFit) -> Array:
        if self.shared is not None:
            squares = partial(_squares, grouped.common, grouped.effects)
            coefs = grouped.centers[grouped.labels]
            every = np.concatenate([coefs.ravel(), grouped.common, grouped.effects])
            key = hashlib.sha256(every.data).digest()
            return self._latest_squares.get(key, partial(self.by_units, squares, coefs))
        contrasts = self.fit_contrasts(grouped)
        return np.einsum("ij,ijk,ik->i", contrasts, self.grams, contrasts)

    def unit_scores(self, grouped: GroupFit) -> Array:
        loadings = MomentScores.of(self, grouped).loadings
        if self.shared is not None:
            return self.by_units(
                partial(_unit_scores, loadings, unlabelled(grouped)), grouped.labels
            )
        sums = apply(self.grams, self.fit_contrasts(grouped))
        return np.einsum("ij,ijp->ip", sums, loadings[grouped.labels])

    def regressions(self, held: GroupFit | None, slopes: bool) -> "_Regressions":
        return _Regressions(self, held, slopes)


class _Regressions:
    """The entities' own regressions. Only the few rows that fix the persistence are fetched."""

    def __init__(self, loss: MomentLeastSquares, held: GroupFit | None, slopes: bool) -> None:
        self._loss = loss
        self._hold = partial(_net_of_fit, held and unlabelled(held), slopes)
        self._labels = np.zeros(loss.panel.n_units, np.int64) if held is None else held.labels
        self.residual_df, self._plain = self._fits(None)

    def _fits(self, partials: Array | None) -> Array:
        return self._loss.by_units(partial(_own_fits, self._hold, partials), self._labels).T

    def squares(self, partials: Array | None) -> Array:
        return self._plain if partials is None else self._fits(partials)[1]

    def persistence(self, min_lags: int) -> Array | None:
        panel = self._loss.panel
        units = enough_units(panel.lengths, lambda: self._plain)
        mask = np.bincount(
            np.arange(panel.n_units) if units is None else units, None, panel.n_units
        )
        parts = self._loss.map_partitions(partial(_some_rows, self._hold), self._labels, mask > 0)
        parts = [part for part in parts if part is not None]
        rows = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in PER_ROW
            if getattr(parts[0], name) is not None
        }
        starts = np.append(0, np.cumsum(np.concatenate([part.lengths for part in parts])))
        few = (
            parts[0].without_noise().replace(**rows, starts=starts, unit=np.arange(len(starts) - 1))
        )
        return OwnRegressions(few).persistence(min_lags)


def unlabelled(grouped: GroupFit) -> GroupFit:
    """Small enough to send to every piece, which has its own labels."""
    return replace(grouped, labels=grouped.labels[:0])


# What the workers run


def _on_rows_under_noise(
    function: Callable[..., Any],
    periods: Array,
    persistence: Array | None,
    n_noise: int,
    sample: Sample,
    *arrays: Array,
) -> Any:
    noise = dict(zip(("variances", "variance_dfs"), arrays[:n_noise]))
    panel = sample.panel.replace(periods=periods, persistence=persistence, **noise)
    return function(replace(sample, panel=panel), *arrays[n_noise:])


def _on_piece(function: Callable[..., Any], sample: Sample, *by_unit: Array) -> Any:
    return function(LeastSquares(sample.panel), *by_unit)


def _with_positions(
    function: Callable[..., Any], sample: Sample, at: Array, *by_unit: Array
) -> Any:
    return at, _on_piece(function, sample, *by_unit)


def _period_moments(loss: LeastSquares) -> _PeriodMoments:
    assert loss.shared is not None
    found = loss.shared.moments(loss.data, loss.panel.unit_starts)
    compact = (found.data, found.indices.astype(np.int32), found.indptr.astype(np.int32))
    products = sparse.csr_array(compact, found.shape)
    sums = loss.shared.gram, loss.shared.squares, loss.dummy_totals
    moments = moments_of(loss)
    fields = [(name, values.dtype, values.shape[1:]) for name, values in moments.items()]
    return _PeriodMoments(products, *sums, np.rec.fromarrays(list(moments.values()), fields))


def _score_sums(common: Array, effects: Array, loss: LeastSquares, coefs: Array) -> Array:
    return score_sums(loss.panel, loss.data[:, loss.x], loss.residuals(coefs, common, effects))


def _squares(common: Array, effects: Array, loss: LeastSquares, coefs: Array) -> Array:
    return np.add.reduceat(loss.residuals(coefs, common, effects) ** 2, loss.panel.starts[:-1])


def row_scores(loadings: Array, grouped: GroupFit, loss: LeastSquares, labels: Array) -> Array:
    """Row by parameter, for one piece."""
    residuals = loss.fit_residuals(replace(grouped, labels=labels))
    return row_directions(loadings, loss, labels) * residuals[:, None]


def _unit_scores(loadings: Array, grouped: GroupFit, loss: LeastSquares, labels: Array) -> Array:
    return np.add.reduceat(row_scores(loadings, grouped, loss, labels), loss.panel.starts[:-1])


def _net_of_fit(held: GroupFit | None, slopes: bool, panel: Panel, labels: Array) -> Panel:
    return holding(panel, held and replace(held, labels=labels), slopes)


def _own_fits(
    hold: Callable[..., Panel], partials: Array | None, loss: LeastSquares, labels: Array
) -> Array:
    own = OwnRegressions(hold(loss.panel, labels))
    return np.column_stack([own.residual_df, own.squares(partials)])


def _some_rows(
    hold: Callable[..., Panel], sample: Sample, labels: Array, mask: Array
) -> Panel | None:
    return hold(sample.panel, labels).resample(np.flatnonzero(mask)) if mask.any() else None
