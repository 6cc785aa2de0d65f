"""Whether a model has the outcome's own past among its regressors."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.formula.terms import Terms, functions_in, variables_in
from panelgroups.data.panel.arrays import Panel

_DEEPEST_LAG = 4  # looked for among columns that the user made
_ROWS = 2000  # enough to tell a copy from a close relative


def has_lagged_outcome(terms: Terms, panel: Panel) -> bool:
    """Written with ``L``, or found as a column that repeats the outcome of an earlier period."""
    outcome = variables_in(terms.outcome[0][0])
    for term in (*terms.grouped, *terms.common, *terms.individual):
        for code in term:
            if "L" in functions_in(code) and outcome <= variables_in(code):
                return True
    step = max(len(panel.y) // _ROWS, 1)
    for lag in range(1, _DEEPEST_LAG + 1):
        rows = np.arange(lag, len(panel.y), step)
        first = panel.starts[np.searchsorted(panel.starts, rows, "right") - 1]
        rows = rows[(rows - lag >= first) & (panel.time[rows] - panel.time[rows - lag] == lag)]
        columns = np.hstack([panel.x[rows], panel.common[rows], panel.own[rows]])
        if len(rows) > 3 and _repeats(columns, panel.y[rows - lag]):
            return True
    return False


def _repeats(columns: Array, earlier: Array) -> bool:
    """Up to its origin, its unit and the rounding of a file."""
    columns, earlier = columns - columns.mean(axis=0), earlier - earlier.mean()
    lengths = (columns**2).sum(axis=0) * (earlier @ earlier)
    return bool(((earlier @ columns) ** 2 > (1 - 1e-7) * lengths)[lengths > 0].any())
