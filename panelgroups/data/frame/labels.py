"""Integer codes for entity labels and other categories."""

import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._checks import listing, plain
from panelgroups._typing import Array
from panelgroups.data.frame.columns import LARGEST_EXACT_FLOAT
from panelgroups.exceptions import PanelDataError, PanelGroupsWarning, warn
from panelgroups.numerics.linalg import cross_codes


@dataclass(frozen=True)
class Coded:
    """A code per row, -1 where missing, and the sorted labels that the codes index."""

    codes: Array
    labels: pd.Index


def encode(name: Hashable, values: pd.Series) -> Coded:
    codes, found = pd.factorize(values)
    codes = codes.astype(np.int64, copy=False)
    labels = pd.Index(np.asarray(found) if values.dtype in ("category", "Int64") else found)
    if labels.dtype.kind == "f" and (np.abs(labels) > LARGEST_EXACT_FLOAT).any():
        warn(
            f"Column {name!r} holds labels as floats too large to tell neighbours apart, so some "
            "may have merged. Read it as text, or with dtype='Int64'.",
            PanelGroupsWarning,
        )
    usable = np.ones(len(labels), bool)
    if labels.dtype.kind == "O" or pd.api.types.is_string_dtype(labels.dtype):
        labels = pd.Index(list(labels), tupleize_cols=False)
        refuse_near_duplicates(name, labels)
        usable = np.array([not isinstance(item, str) or bool(item.strip()) for item in labels])
    if usable.all() and labels.is_monotonic_increasing:
        return Coded(codes, labels.rename(name))
    kept = np.flatnonzero(usable)
    try:
        order = kept[labels[kept].argsort()]
    except TypeError:
        order = kept[labels[kept].map(str).argsort()]
    rank = np.full(len(labels) + 1, -1, np.int64)
    rank[order] = np.arange(len(order))
    return Coded(rank[codes], labels[order].rename(name))


def encode_jointly(columns: Mapping[Hashable, pd.Series]) -> Coded:
    """Codes for the combinations of several columns."""
    parts = [encode(name, values) for name, values in columns.items()]
    if len(parts) == 1:
        return parts[0]
    present = np.logical_and.reduce([part.codes >= 0 for part in parts])
    keys = np.zeros(present.sum(), np.int64)
    for part in parts:  # numbering anew after each column keeps the product within 64 bits
        keys = cross_codes(keys, part.codes[present])
    codes = np.full(len(present), -1, np.int64)
    example = np.empty(keys.max(initial=-1) + 1, np.intp)
    codes[present] = keys
    example[keys] = np.flatnonzero(present)
    levels = [part.labels[part.codes[example]] for part in parts]
    return Coded(codes, pd.MultiIndex.from_arrays(levels))


def refuse_near_duplicates(name: Hashable, labels: Sequence[Any]) -> None:
    seen: dict[str, Any] = {}
    for label in labels:
        key = _skeleton(str(label))
        if key and seen.setdefault(key, label) != label:
            raise PanelDataError(
                f"Column {name!r} has the labels {plain(seen[key])!r} and {plain(label)!r}, which "
                "differ only in case, spaces, a final dot, encoding or type and would be treated "
                "as two. Unify them, for example with .str.strip().str.upper(), or recode them if "
                "they differ."
            )


def _skeleton(text: str) -> str:
    """What is left of a label without the differences that typing and exporting bring."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", text)
        text = "".join(
            c for c in text if c.isspace() or unicodedata.category(c) not in ("Cc", "Cf")
        )
    return " ".join(text.casefold().split()).removesuffix(".")


def by_label(name: str, given: Any, labels: pd.Index) -> pd.Series:
    """A Series or mapping by entity, in the order of ``labels``; NaN where it is silent."""
    if not isinstance(given, (pd.Series, Mapping)):
        raise TypeError(f"{name} must be a Series or a mapping from entity to group.")
    series = given if isinstance(given, pd.Series) else pd.Series(dict(given), dtype=object)
    if series.index.has_duplicates:
        counts = series.groupby(level=list(range(series.index.nlevels))).nunique()
        if (counts > 1).any():
            raise PanelDataError(
                f"{name} gives several groups to {listing(counts.index[counts > 1])}. "
                "Give one per entity."
            )
        series = series.dropna()
        series = series[~series.index.duplicated()]
    if series.index.nlevels != labels.nlevels:
        return pd.Series(np.nan, index=labels)
    return series.astype(object).reindex(labels)  # as objects, integers survive a gap
