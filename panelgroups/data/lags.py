"""Which row lies some periods before another."""

import numpy as np

from panelgroups._typing import Array

_FARTHEST = 2**60  # steps; more would overflow


def earlier_rows(starts: Array, time: Array, steps: int, rows: Array | None = None) -> Array:
    """For some or all rows, the same entity's row ``steps`` periods before; -1 where it has none.

    Rows are sorted by entity and then by ``time``, and ``starts`` has each entity's first and then
    their number. Negative ``steps`` look ahead.
    """
    if rows is None:
        rows = np.arange(len(time))
        entity = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    else:
        entity = np.searchsorted(starts, rows, "right") - 1
    if abs(steps) > _FARTHEST:
        return np.full(len(rows), -1)
    wanted = time[rows] - steps
    found = np.clip(rows - steps, starts[entity], starts[entity + 1] - 1)
    # After a gap that guess is too far away. The row is then sought by halving the distance.
    gaps = np.flatnonzero(np.abs(time[found] - time[rows]) > abs(steps))
    low = np.minimum(found[gaps], rows[gaps])
    high = np.maximum(found[gaps], rows[gaps])
    while (low < high).any():
        middle = (low + high) // 2
        is_early = time[middle] < wanted[gaps]
        low = np.where(is_early, middle + 1, low)
        high = np.where(is_early, high, middle)
    found[gaps] = low
    return np.where(time[found] == wanted, found, -1)


def runs(codes: Array) -> Array:
    """Where each run of equal codes starts, then the total length."""
    return np.flatnonzero(np.r_[True, codes[1:] != codes[:-1], True])
