"""How much of each regressor is rounding, found by nudging the columns that it is made from."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.data.encoder import Encoder
from panelgroups.data.formula.expressions import Changes
from panelgroups.data.formula.terms import variables_in
from panelgroups.data.frame.columns import Columns
from panelgroups.data.panel.arrays import Panel

# Variation below this many times the rounding error is none: about three units in the last place,
# as a few operations in single precision leave.
ROUNDING_MARGIN = 10.0
# Text files often keep seven digits, so a double's variation is only trusted to this share.
_DOUBT_OF_DOUBLES = 3e-7
_JUMP = 1e-2  # of a column's size; a nudge that moves it more has crossed a step, as in floor(x)


def is_single(values: Array) -> bool:
    """Whether the values were rounded to float32, even if they have been widened since."""
    for part in (values[:64], values):
        with np.errstate(over="ignore"):
            if not np.array_equal(part, part.astype(np.float32), equal_nan=True):
                return False
    return not _is_whole(values) or bool(np.any(np.abs(values) > 2**24))


def _is_whole(values: Array) -> bool:
    return np.array_equal(values, np.rint(values), equal_nan=True)


def single_error(values: Array) -> Array | None:
    """The standard deviation of float32's rounding, by value; None if it has not been at work."""
    if not is_single(values):
        return None
    return np.spacing(np.abs(values).astype(np.float32)).astype(float) / np.sqrt(12)


def double_error(values: Array) -> Array | None:
    """What other numbers may have lost on their way here. Whole ones are taken to be exact."""
    return None if _is_whole(values) else np.asarray(_DOUBT_OF_DOUBLES * np.nanstd(values))


def _float_sources(encoder: Encoder, frame: pd.DataFrame) -> dict[str, Array]:
    columns = Columns(frame)
    codes = [code for design in encoder.designs for code in design.codes]
    names = sorted({n for code in codes for n in (code, *variables_in(code)) if n in columns})
    return {name: columns[name].to_numpy() for name in names if columns[name].dtype.kind == "f"}


def has_single_precision(encoder: Encoder, frame: pd.DataFrame) -> bool:
    return any(map(is_single, _float_sources(encoder, frame).values()))


def rounding_noise(
    encoder: Encoder, frame: pd.DataFrame, rows: Array, error: Callable[[Array], Array | None]
) -> Array | None:
    """Row by estimated column: how the columns move if their sources are off by ``error``.

    The nudges depend on the values alone, so the order of the rows cannot change a verdict.
    """
    nudges: dict[str, Callable[[Array], Array]] = {}
    for name, values in _float_sources(encoder, frame).items():
        if (size := error(values)) is not None:
            ranks = np.unique(values, return_inverse=True)[1]
            draws = np.random.default_rng(len(nudges)).standard_normal(ranks.max() + 1)
            nudges[name] = partial(np.add, size * draws[ranks])
    if not nudges:
        return None
    vary = encoder.varier(frame, rows)
    actual = vary(Changes(), False).estimated
    noise = vary(Changes(nudges, in_shifts=True), False).estimated - actual
    return np.where(np.abs(noise) <= _JUMP * np.abs(actual).max(axis=0), noise, 0.0)


def steadied(panel: Panel, noise: Array) -> Panel:
    """The panel with a regressor held constant in each entity where it only varies by rounding."""
    if not (panel.entity_effects or panel.differenced):
        return panel
    values = np.hstack([panel.x, panel.common])
    first = panel.starts[:-1]
    means = np.add.reduceat(values, first) / panel.lengths[:, None] * panel.entity_effects
    means = np.repeat(means, panel.lengths, axis=0)
    variation = np.add.reduceat((values - means) ** 2, first)
    still = variation < ROUNDING_MARGIN**2 * np.add.reduceat(
        noise[:, : values.shape[1]] ** 2, first
    )
    values = np.where(np.repeat(still, panel.lengths, axis=0), means, values)
    x, common = np.hsplit(values, [panel.x.shape[1]])
    return panel.replace(x=np.ascontiguousarray(x), common=np.ascontiguousarray(common))
