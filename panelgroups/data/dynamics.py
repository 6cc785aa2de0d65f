"""Whether the outcome's own past is among the regressors."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.formula.terms import Terms, functions_in, variables_in
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.shifts import DEEPEST_SHIFT, Series, match

# Of a column's squared changes. It allows for a file's rounding, and for growth in per cent
# beside a level in logarithms.
_NEARLY_ALL = 0.02
_FAR_BETTER = 10.0  # than the outcome of the same period, which a good regressor also resembles


def has_lagged_outcome(terms: Terms, panel: Panel) -> bool:
    """Written with ``L``, or found among the columns by their values."""
    outcome = variables_in(terms.outcome[0][0])
    for term in (*terms.grouped, *terms.common, *terms.individual):
        for code in term:
            if "L" in functions_in(code) and outcome <= variables_in(code):
                return True
    return bool(holds_past_outcome(panel).any())


def holds_past_outcome(panel: Panel) -> Array:
    """Marks the grouped, common and individual columns that come from earlier outcomes.

    Such a column is a lag of the outcome, a lag of its change or, where the outcome is itself a
    change, the level from which it starts (``growth ~ initial``).
    """
    values = panel.x  # a copy would be the peak of a large fit's memory
    if panel.common.size or panel.own.size:
        values = np.hstack([panel.x, panel.common, panel.own])
    if not values.size:
        return np.zeros(values.shape[1], bool)
    columns = Series(panel, values)
    outcome = Series(panel, panel.y[:, None])

    changes = columns.change()
    outcome_changes = outcome.change()

    def unexplained(lag: int) -> Array:
        """(3, columns), for the three kinds."""
        pairs = [
            (changes, outcome.change(lag)),
            (changes, outcome.second_change(lag)),
            (columns.second_change(-lag), outcome_changes),
        ]
        return np.array([match(*pair).unexplained[:, 0] for pair in pairs])

    best = np.min([unexplained(lag) for lag in range(1, DEEPEST_SHIFT + 1)], axis=0)
    is_close = best < _NEARLY_ALL
    if is_close.any():
        is_close &= best < unexplained(0) / _FAR_BETTER
    return is_close.any(axis=0) | _copies(columns.shifted(0), outcome.shifted(1))


def _copies(columns: Array, earlier: Array) -> Array:
    """For panels too short to have changes to compare."""
    rows = ~np.isnan(earlier[:, 0])
    if len(np.unique(earlier[rows])) < 4:
        return np.zeros(columns.shape[1], bool)
    return (columns[rows] == earlier[rows]).all(axis=0)
