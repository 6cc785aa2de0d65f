"""Cutting a Dask frame anew, so that each entity lies in one piece."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.data.formula.allow_list import ROW_WISE, first_unlisted
from panelgroups.data.formula.scope import Scope
from panelgroups.data.formula.terms import Terms
from panelgroups.data.frame.columns import Columns
from panelgroups.data.frame.keys import blank_as_missing
from panelgroups.data.frame.labels import encode_jointly
from panelgroups.estimators.distributed.running import compute
from panelgroups.exceptions import PanelDataError

if TYPE_CHECKING:
    import dask.dataframe

NEEDS_TIME = "The rows of a Dask frame have no dependable order. Pass time=."


@dataclass(frozen=True)
class _Survey:
    n_rows: int
    times: pd.Series
    span: tuple[Any, Any] | None  # least and greatest entity, if they can be compared


def refuse_terms_across_entities(terms: Terms, columns: Columns, scope: Scope) -> None:
    for code in (code for code in terms.codes if code not in columns):
        piece = first_unlisted(code, columns, scope.values, ROW_WISE)
        if piece is None:
            continue
        if piece.isidentifier():
            columns.require(piece, "formula")
        raise PanelDataError(
            f"{piece!r} in the formula is not supported for a Dask frame: it is not a "
            "column, and may depend on rows in other partitions. Make it a column first."
        )


def sorted_entities(
    by_piece: list[pd.Index], dropped: pd.Series
) -> tuple[pd.Index, Array, pd.Series]:
    """All the pieces' entities, the order that sorts them, and the dropped ones in order."""
    every = by_piece[0].append(by_piece[1:])
    keys = every.append(dropped.index).to_frame(index=False)
    coded = encode_jointly({name: keys[name] for name in keys})  # it also finds near-duplicates
    if len(coded.labels) < len(keys):
        raise PanelDataError(
            f"The entity {listing(every[every.duplicated()])} differs in type between partitions. "
            "Unify it."
        )
    kept, left_out = np.split(coded.codes, [len(every)])
    return coded.labels[np.sort(kept)], np.argsort(kept), dropped.iloc[np.argsort(left_out)]


def only_columns(frame: Any, names: list[Hashable]) -> "dask.dataframe.DataFrame":
    """Dask passes a selection on to the reader, but fails to pass it through ``categorize``."""
    if (frame.dtypes == "category").any():
        return frame.map_partitions(itemgetter(names), meta=frame._meta[names])
    return frame[names]


def with_shared_categories(frame: Any, names: list[Hashable]) -> "dask.dataframe.DataFrame":
    """The frame with one list of categories for each named column, in all its partitions.

    Dask lets them differ, as after ``astype("category")``, and does not know those of a file.
    """
    import dask

    names = [name for name in names if isinstance(frame.dtypes[name], pd.CategoricalDtype)]
    if not names:
        return frame
    found = compute([dask.delayed(_dtypes)(piece, names) for piece in frame.to_delayed()])
    dtypes = {name: _united(name, [piece[name] for piece in found]) for name in names}
    recode = partial(_recoded, dtypes)
    return frame.map_partitions(recode, meta=recode(frame._meta))


def _dtypes(piece: pd.DataFrame, names: list[Hashable]) -> dict[Hashable, pd.CategoricalDtype]:
    return {name: piece[name].astype("category").dtype for name in names}


def _united(name: Hashable, dtypes: list[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """The partitions' own categories if they agree, and otherwise all of them, sorted."""
    first, *others = [dtype for dtype in dtypes if len(dtype.categories)] or dtypes
    if all(dtype.categories.equals(first.categories) for dtype in others):
        return first
    if first.ordered:
        raise PanelDataError(
            f"The ordered categories of {name!r} differ between partitions, so their order is "
            "unknown. Give the column one CategoricalDtype with astype()."
        )
    every = first.categories.append([dtype.categories for dtype in others])
    return pd.CategoricalDtype(every.unique().sort_values())


def _recoded(dtypes: dict[Hashable, pd.CategoricalDtype], piece: pd.DataFrame) -> pd.DataFrame:
    piece = piece.copy(deep=False)
    for name, dtype in dtypes.items():
        values = piece[name].astype("category")
        piece[name] = values.cat.set_categories(dtype.categories, ordered=dtype.ordered)
    return piece


def regroup(
    frame: Any, entity: tuple[Hashable, ...], time: Hashable
) -> tuple[list[Any], pd.Index, int]:
    """Lazy pieces with whole entities, the distinct time values, and the number of rows."""
    import dask

    pieces = list(frame.to_delayed())
    surveys = compute([dask.delayed(_survey)(piece, entity, time) for piece in pieces])
    filled = [(piece, found) for piece, found in zip(pieces, surveys) if found.n_rows]
    if not filled:
        raise PanelDataError("The data is empty: it has no rows. Check how it was filtered.")
    times = pd.factorize(pd.concat([found.times for _, found in filled]))[1]
    spans = [found.span for _, found in filled if found.span is not None]
    if len(spans) == len(filled) and _in_order(spans):
        pieces = _join_at_the_seams([piece for piece, _ in filled], spans, entity[0])
    else:
        pieces = list(_shuffled(frame, entity).to_delayed())
    return pieces, times, sum(found.n_rows for found in surveys)


def _survey(piece: pd.DataFrame, entity: tuple[Hashable, ...], time: Hashable) -> _Survey:
    columns = Columns(piece)
    labels = pd.Index(list(columns[entity[0]].dropna().unique()))
    try:
        span = (labels.min(), labels.max()) if len(labels) else None
    except TypeError:
        span = None
    return _Survey(len(piece), blank_as_missing(columns[time].drop_duplicates()).dropna(), span)


def _in_order(spans: list[tuple[Any, Any]]) -> bool:
    try:
        return all(before[1] <= after[0] for before, after in zip(spans, spans[1:]))
    except TypeError:
        return False


def _join_at_the_seams(
    pieces: list[Any], spans: list[tuple[Any, Any]], name: Hashable
) -> list[Any]:
    """An entity that runs on from one piece into the next goes to the first that has it."""
    import dask

    parts: list[list[Any]] = []
    owner = 0  # of the previous piece's last entity
    for at, (piece, (first, last)) in enumerate(zip(pieces, spans)):
        runs_on = at > 0 and first == spans[at - 1][1]
        parts.append([dask.delayed(_select)(piece, name, first, False) if runs_on else piece])
        if runs_on:
            parts[owner].append(dask.delayed(_select)(piece, name, first, True))
        if not (runs_on and first == last):
            owner = at
    return [dask.delayed(pd.concat)(part) for part in parts]


def _select(piece: pd.DataFrame, name: Hashable, label: Any, matching: bool) -> pd.DataFrame:
    return piece[Columns(piece)[name].isin([label]).to_numpy() == matching]


def _shuffled(frame: Any, entity: tuple[Hashable, ...]) -> Any:
    if entity[0] in frame.columns:
        return frame.shuffle(on=entity[0])
    return frame.shuffle(on_index=True)
