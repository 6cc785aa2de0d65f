"""Reading a Dask frame: the workers encode their pieces, and only moments come back."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.data.encoder import Encoder
from panelgroups.data.formula.design import Design
from panelgroups.data.frame.columns import Columns, as_frame
from panelgroups.data.frame.keys import name_levels
from panelgroups.data.frame.labels import encode_jointly
from panelgroups.data.frame.time import infer_axis
from panelgroups.data.panel.basis import Basis
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.estimators.distributed.moments import (
    MOMENTS,
    MomentPanel,
    MomentSample,
    moments_of,
)
from panelgroups.estimators.distributed.partitions import (
    NEEDS_TIME,
    only_columns,
    refuse_terms_across_entities,
    regroup,
    sorted_entities,
    with_shared_categories,
)
from panelgroups.estimators.distributed.pieces import OnWorkers, in_turns
from panelgroups.estimators.distributed.running import compute
from panelgroups.exceptions import (
    NoRowsLeft,
    PanelDataError,
    PanelGroupsWarning,
    StorageError,
    warn,
)
from panelgroups.losses.least_squares import LeastSquares

_SAME_ROWS = "The Dask frame gave other rows when it was read again. Write it to Parquet first."


@dataclass
class DaskSource(Source):
    """``frame`` has the columns but no rows."""

    mean_weight: float = 1.0
    periods: pd.Series | None = None  # labels by step
    basis: Basis | None = None  # in which the workers take their moments

    @property
    def data(self) -> object:
        return vars(self).get("_lazy")

    def connect(self, frame: Any) -> None:
        self._lazy = frame
        spec = self.spec
        columns = Columns(self.frame)
        if spec.time is None:
            raise ValueError(NEEDS_TIME)
        for role, names in (
            ("entity", spec.entity),
            ("time", [spec.time]),
            ("weights", [spec.weights]),
        ):
            for name in filter(lambda name: name is not None, names):
                columns.require(name, role)
        refuse_terms_across_entities(spec.terms, columns, self.scope)
        kept = only_columns(frame, [name for name in self.used if name in frame.columns])
        with_levels = {spec.time, *spec.terms.names}
        kept = with_shared_categories(kept, [name for name in kept.columns if name in with_levels])
        self.frame = name_levels(kept._meta)
        self._pieces, times, self._n_rows = regroup(kept, spec.entity, spec.time)
        if len(times) == 0:
            raise PanelDataError(f"Time column {spec.time!r} is empty. Name another.")
        self.learn(axis=(axis := infer_axis(spec.time, times)))
        self._steps = pd.Series(axis.locate(spec.time, times), list(times))
        if doubt := self.counts_periods and axis.doubt(spec.time):
            warn(doubt, PanelGroupsWarning)

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def _new_encoder(self) -> Encoder:
        return Encoder(self.spec, self.scope, self.encoder_state, declared_levels=True)

    def read_new(self, data: object, predicting: bool) -> Sample:
        """Nothing is learnt from rows, so new ones get the fitted frame's declared levels."""
        frame = name_levels(as_frame(data))
        for name in set(self.spec.terms.names) & set(self.frame) & set(frame):
            if isinstance(dtype := self.frame[name].dtype, pd.CategoricalDtype):
                unknown = frame[name][frame[name].notna() & ~frame[name].isin(dtype.categories)]
                if len(unknown):
                    raise PanelDataError(
                        f"Nothing was estimated for {listing(unknown.unique())} in {name!r}. "
                        "Leave those rows out."
                    )
                frame[name] = frame[name].astype(object).astype(dtype)
        encoder = self._new_encoder()
        if self.spec.time_effects:
            encoder.periods = self.periods
        return encoder.encode(frame, predicting)

    @property
    def designs(self) -> list[Design]:
        import dask

        piece = next(p for p, members in zip(self._pieces, self._members) if members is not None)
        recipe = dask.delayed(self._recipe, traverse=False)
        return compute([dask.delayed(_designs)(recipe, piece)])[0]

    @property
    def _recipe(self) -> "DaskSource":
        """What a worker needs to encode a piece."""
        if not hasattr(self, "_pieces"):
            raise StorageError(
                "This needs the Dask frame's rows, which were not stored. Fit again."
            )
        return replace(self)

    def _encode(self, piece: pd.DataFrame) -> Sample:
        if len(piece) == 0:
            raise NoRowsLeft("The data is empty.")
        sample = Source.read(replace(self, frame=piece))
        if sample.panel.weights is not None:  # the encoder scaled them by the piece's own mean
            weights = Columns(piece)[self.spec.weights].to_numpy(float)[sample.rows]
            sample = replace(sample, panel=sample.panel.replace(weights=weights / self.mean_weight))
        if self.spec.scale == "entity":
            sample = sample.in_own_units()
        return sample.in_basis(self.basis)

    def read(self) -> Sample:
        import dask

        self.mean_weight = 1.0
        recipe = dask.delayed(self._recipe, traverse=False)
        found = compute([dask.delayed(_reduce)(recipe, piece) for piece in self._pieces])
        parts = [part for part in found if isinstance(part, Sample)]
        if not parts:
            raise max(found, key=lambda part: len(part[1]))[0]
        if other := next((part for part in parts if part.names != parts[0].names), None):
            raise PanelDataError(
                f"The partitions give different columns: {listing(parts[0].names.grouped)} and "
                f"{listing(other.names.grouped)}. List each category's levels, as C(x, "
                "levels=[...])."
            )
        self._members = [part.entities if isinstance(part, Sample) else None for part in found]
        dropped = [part.dropped if isinstance(part, Sample) else part[1] for part in found]
        sample = _joined(parts, pd.concat(dropped), self._steps, self._n_rows)
        panel: Any = sample.panel
        self.periods = pd.Series(sample.periods, panel.periods)
        self.mean_weight = float(panel.sums[:, -1].sum() / panel.n_rows)
        scaled = {name: getattr(panel, name) / self.mean_weight for name in ("grams", "sums")}
        return replace(sample, panel=panel.replace(**scaled))

    def _samples(self, entities: pd.Index) -> tuple[list[Any], list[Array]]:
        """The delayed sample of each piece that has some of the entities, and their places."""
        import dask

        recipe = dask.delayed(self._recipe, traverse=False)
        samples = []
        positions = []
        for piece, members in zip(self._pieces, self._members):
            places = np.zeros(0, int) if members is None else entities.get_indexer(members)
            if (places >= 0).any():
                samples.append(dask.delayed(_sample_of)(recipe, piece, places < 0))
                positions.append(places[places >= 0])
        return samples, positions

    def lazily(
        self, entities: pd.Index, function: Callable[..., Any], *by_entity: Array
    ) -> list[Any]:
        """A task per piece: ``function`` of its ``entities`` and their rows of the arrays."""
        import dask

        return [
            dask.delayed(_apply)(function, sample, *(values[own] for values in by_entity))
            for sample, own in zip(*self._samples(entities))
        ]

    def map_partitions(
        self, entities: pd.Index, function: Callable[..., Any], *by_entity: Array
    ) -> list[Any]:
        return list(in_turns(*self._samples(entities), function, *by_entity))

    def keep(
        self, entities: pd.Index, function: Callable[..., Any], *by_entity: Array
    ) -> OnWorkers:
        """As ``map_partitions``, but the results stay with the workers."""
        positions = self._samples(entities)[1]
        return OnWorkers(self.lazily(entities, function, *by_entity), positions)


def _designs(recipe: DaskSource, piece: pd.DataFrame) -> list[Design]:
    """The names, terms and levels of the columns, without patsy's state, which cannot travel."""
    encoder = recipe._new_encoder()
    encoder.encode(piece)
    return [encoder.grouped.outline(), encoder.common.outline()]


def _sample_of(recipe: DaskSource, piece: pd.DataFrame, left_out: Array) -> Sample:
    sample = recipe._encode(piece)
    if sample.panel.n_entities != len(left_out):
        raise PanelDataError(_SAME_ROWS)
    return sample.drop(left_out, "")


def _apply(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _reduce(recipe: DaskSource, piece: pd.DataFrame) -> Sample | tuple[NoRowsLeft, pd.Series]:
    """The piece's moments; or why it has none, and the entities that are lost with it."""
    try:
        sample = recipe._encode(piece)
    except NoRowsLeft as error:
        labels = encode_jointly({name: Columns(piece)[name] for name in recipe.spec.entity}).labels
        return error, pd.Series("no complete row", labels, name="reason", dtype=object)
    panel = sample.panel
    empty = {name: getattr(panel, name)[:0].copy() for name in ("y", "x", "common", "own", "time")}
    flags = {
        name: getattr(panel, name)
        for name in ("entity_effects", "time_effects", "intercept", "differenced")
    }
    layout: dict[str, Any] = {"starts": panel.starts, "unit": panel.unit, "periods": panel.periods}
    layout |= moments_of(LeastSquares(panel))
    moments = MomentPanel(**empty, **flags, **layout)
    return replace(
        sample, panel=moments, index=pd.RangeIndex(len(piece)), rows=np.zeros(0, int), level=None
    )


def _joined(parts: list[Sample], dropped: pd.Series, steps: pd.Series, n_rows: int) -> Sample:
    first = parts[0]
    entities, order, dropped = sorted_entities([part.entities for part in parts], dropped)

    def joined(name: str) -> Array:
        return np.concatenate([getattr(part.panel, name) for part in parts])

    periods = np.unique(joined("periods"))
    panel = first.panel.replace(
        **{name: joined(name) for name in MOMENTS},
        starts=np.append(0, np.cumsum(joined("lengths"))),
        periods=periods,
    ).resample(order)
    labels = pd.Series(steps.index, steps.to_numpy()).groupby(level=0).first()
    spreads = (
        None if first.spreads is None else np.vstack([np.asarray(p.spreads) for p in parts])[order]
    )
    return MomentSample(
        panel=panel,
        names=first.names,
        entities=entities,
        units=entities,
        periods=pd.Index(labels[periods], name=first.periods.name),
        index=pd.RangeIndex(n_rows),
        rows=first.rows,
        dropped=dropped,
        n_incomplete=n_rows - sum(len(part.index) - part.n_incomplete for part in parts),
        spreads=spreads,
        basis=first.basis,
    )
