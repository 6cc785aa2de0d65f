"""A Dask frame for a model whose likelihood is a sum over its entities.

The client holds a *sketch*: the rows of some of the entities. The model learns its columns and
finds its starts there. The workers read their pieces as it would read new entities.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.assignment import Entities
from panelgroups.data.frame.columns import Columns
from panelgroups.data.frame.labels import encode_jointly
from panelgroups.estimators.distributed.partitions import (
    only_columns,
    regroup,
    sorted_entities,
    with_shared_categories,
)
from panelgroups.estimators.distributed.pieces import OnWorkers
from panelgroups.estimators.distributed.running import compute
from panelgroups.exceptions import (
    IdentificationWarning,
    NoRowsLeft,
    PanelDataError,
    muted,
    raised,
)

SKETCH_ROWS = 100_000  # several times those on which the starts are run in memory


@dataclass(frozen=True)
class Register:
    lazy: Any  # the user's frame
    pieces: list[Any]  # delayed frames, each of whole entities
    n_rows: int

    @classmethod
    def of(
        cls, lazy: Any, columns: list[Hashable], keys: tuple[Hashable, ...], time: Hashable
    ) -> "Register":
        kept = only_columns(lazy, [name for name in columns if name in lazy.columns])
        kept = with_shared_categories(kept, [name for name in kept.columns if name not in keys])
        pieces, _, n_rows = regroup(kept, keys, time)
        return cls(lazy, pieces, n_rows)

    def sketch(self, keys: Sequence[Hashable], with_levels: Sequence[Hashable]) -> pd.DataFrame:
        """Evenly drawn entities, and any that it takes to have every level of some columns."""
        import dask

        share = min(SKETCH_ROWS / self.n_rows, 1.0)
        task = dask.delayed(_sketch_of)
        drawn, examples = zip(*compute([task(p, keys, with_levels, share) for p in self.pieces]))
        frame = pd.concat(drawn)
        rest = pd.concat(examples)
        if not len(rest):
            return frame
        both = pd.concat([frame, rest])
        entity = _entity_codes(both, keys)
        is_drawn = np.arange(len(both)) < len(frame)
        return both[is_drawn | np.isin(entity, entity[_examples(both, with_levels, keys)])]

    def census(self, setup: Any, count: Callable[[Any, pd.DataFrame], Entities]) -> "Census":
        """``count`` gives those of one piece, with their weights as the user has them."""
        found = compute(self._tasks(setup, partial(_counted, count), self.pieces))
        filled = [(piece, own) for piece, own in zip(self.pieces, found) if len(own.labels)]
        labels, order, dropped = sorted_entities(
            [own.labels for _, own in filled], pd.concat([own.dropped for own in found])
        )
        entities = Entities.unnested(labels, dropped, sum(own.nobs for own in found))
        mean_weight = 1.0
        if filled[0][1].weights is not None:
            weights = np.concatenate([own.weights for _, own in filled])[order]
            mean_weight = weights.mean()
            entities = replace(entities, weights=weights / mean_weight)
        ends = np.cumsum([len(own.labels) for _, own in filled])
        positions = np.split(np.argsort(order), ends[:-1])
        return Census(entities, mean_weight, [piece for piece, _ in filled], positions)

    def keep(self, setup: Any, census: "Census", make: Callable[..., Any]) -> OnWorkers:
        """``make(setup, piece, mean weight)``, which stays with the workers."""
        tasks = self._tasks(setup, partial(_made, make, census.mean_weight), census.pieces)
        return OnWorkers(tasks, census.positions)

    @staticmethod
    def _tasks(setup: Any, function: Callable[..., Any], pieces: list[Any]) -> list[Any]:
        import dask

        sent = dask.delayed(replace(setup, register=None), traverse=False)
        return [dask.delayed(_strictly)(function, sent, piece) for piece in pieces]


@dataclass(frozen=True)
class Census:
    """The entities of all the pieces."""

    entities: Entities
    mean_weight: float  # by which their weights were divided
    pieces: list[Any]  # those that have any
    positions: list[Array]  # of each one's entities


# What the workers run


def _strictly(function: Callable[..., Any], setup: Any, piece: pd.DataFrame) -> Any:
    """No row may be lost for a level that the sketch lacks."""
    try:
        with muted(), raised(IdentificationWarning):
            return function(setup, piece)
    except IdentificationWarning as warning:
        raise PanelDataError(
            f"A level is too rare for a Dask frame. {str(warning).partition(', so ')[0]}. Merge it "
            "with another, or call .compute()."
        ) from None


def _made(make: Callable[..., Any], mean_weight: float, setup: Any, piece: pd.DataFrame) -> Any:
    return make(setup, piece, mean_weight)


def _counted(count: Callable[..., Entities], setup: Any, piece: pd.DataFrame) -> Entities:
    labels = encode_jointly({name: Columns(piece)[name] for name in setup.keys}).labels
    if len(labels):
        try:
            return count(setup, piece)
        except NoRowsLeft as error:
            if len(setup.formulas) > 1:
                raise PanelDataError(
                    f"In one partition an outcome has no usable row. {error} Use fewer partitions."
                ) from None
    dropped = pd.Series("no usable row", labels, name="reason", dtype=object)
    return Entities.unnested(labels[:0], dropped, 0)


def _entity_codes(frame: pd.DataFrame, keys: Sequence[Hashable]) -> Array:
    return encode_jointly({name: Columns(frame)[name] for name in keys}).codes


def _sketch_of(
    piece: pd.DataFrame, keys: Sequence[Hashable], with_levels: Sequence[Hashable], share: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The drawn entities' rows, and those of other entities that are examples of a level."""
    if share == 1 or not len(piece):
        return piece, piece[:0]
    entity = _entity_codes(piece, keys)
    values = piece.drop(columns=[name for name in keys if name in piece])
    # An order that depends on the data alone, so that labels cannot change a start.
    hashes = pd.util.hash_pandas_object(values, index=False).groupby(entity).sum()
    order = hashes.sort_values(kind="stable").index.to_numpy()
    size = int(np.ceil(share * len(order)))
    is_drawn = np.isin(entity, order[((np.arange(size) + 0.5) * len(order) / size).astype(int)])
    is_example = np.isin(entity, entity[_examples(piece, with_levels, keys)])
    return piece[is_drawn], piece[is_example & ~is_drawn]


def _examples(
    frame: pd.DataFrame, with_levels: Sequence[Hashable], keys: Sequence[Hashable]
) -> Array:
    """The first and fullest row with each value of those columns, of text, and of dummies."""
    columns = Columns(frame)
    order = np.argsort(frame.isna().sum(axis=1).to_numpy(), kind="stable")
    rows = [order[:0]]
    for name in {*frame.columns, *with_levels} - set(keys):
        values = columns[name].iloc[order]
        is_first = (~values.duplicated() & values.notna()).to_numpy()
        is_number = pd.api.types.is_numeric_dtype(values)
        if name in with_levels or not is_number or is_first.sum() <= 2:
            rows.append(order[is_first])
    return np.concatenate(rows)
