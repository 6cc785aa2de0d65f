"""Whether the outcome's own past is among the regressors."""

from dataclasses import dataclass

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.formula.terms import Terms, functions_in, variables_in
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Sample
from panelgroups.data.shifts import DEEPEST_SHIFT, Series, match

# Of a column's squared changes. It allows for a file's rounding, and for growth in per cent
# beside a level in logarithms.
_NEARLY_ALL = 0.02
_FAR_BETTER = 10.0  # than the outcome of the same period, which a good regressor also resembles
_SAME = 1e-5  # of the outcome's range: what a file's rounding leaves between a lag and its source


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


@dataclass(frozen=True)
class OutcomeLags:
    """How a panel's grouped and common columns move with the outcome's past."""

    loadings: dict[int, Array]  # by lag: each column's change per unit of the outcome

    @classmethod
    def of(cls, sample: Sample) -> "OutcomeLags | None":
        """None unless the past enters, and only as plain lags of the outcome."""
        panel = sample.user_panel
        columns = np.hstack([panel.x, panel.common])
        width = columns.shape[1]
        to_panel = np.eye(width) if sample.basis is None else sample.basis.matrix[:width, :width]
        is_unread = holds_past_outcome(panel)
        loadings = {}
        for lag in range(1, DEEPEST_SHIFT + 1):
            earlier = panel.earlier(lag)
            rows = np.flatnonzero(earlier >= 0)
            gaps = np.abs(columns[rows] - panel.y[earlier[rows], None])
            is_copy = (gaps <= _SAME * np.ptp(panel.y)).all(axis=0)
            if len(rows) and is_copy.any():
                loadings[lag] = to_panel[is_copy].sum(axis=0)
                is_unread[:width] &= ~is_copy
        return None if is_unread.any() or not loadings else cls(loadings)

    def moved(self, panel: Panel, slopes: Array, common: Array, shocks: Array) -> Panel:
        """The panel had its errors been larger by ``shocks``, with ``slopes`` by unit.

        The outcome moves by ``d_t = shock_t + sum_k rho_k d_(t-k)``, and the lags with it.
        """
        coefs = np.hstack([slopes, np.tile(common, (len(slopes), 1))])
        earlier = {lag: panel.earlier(lag) for lag in self.loadings}
        rhos = {lag: panel.per_row(coefs @ loading) for lag, loading in self.loadings.items()}
        moves = np.append(shocks, 0.0)  # the last is what a row that does not exist reads
        for place in range(1, panel.lengths.max()):
            rows = panel.starts[:-1][panel.lengths > place] + place
            for lag in self.loadings:
                moves[rows] += rhos[lag][rows] * moves[earlier[lag][rows]]
        columns = np.hstack([panel.x, panel.common])
        for lag, loading in self.loadings.items():
            columns += np.outer(moves[earlier[lag]], loading)
        x, shared = map(np.ascontiguousarray, np.hsplit(columns, [panel.x.shape[1]]))
        return panel.replace(y=panel.y + moves[:-1], x=x, common=shared)


def lacks_initial_condition(terms: Terms, panel: Panel) -> bool:
    """Whether a lagged outcome comes without a term for the entity's first outcome."""
    if not has_lagged_outcome(terms, panel) or "first" in terms.functions:
        return False
    columns = np.hstack([panel.x, panel.common])
    firsts = columns[panel.starts[:-1]]
    is_constant = (columns == np.repeat(firsts, panel.lengths, axis=0)).all(axis=0)
    centred = firsts - firsts.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    correlations = centred[:, is_constant].T @ centred[:, ~is_constant]
    return not (np.abs(correlations) > 1 - _SAME).any()


def initial_condition_advice(terms: Terms) -> str:
    first = f"first({terms.outcome[0][0]})"
    return (
        "The lagged outcome has no initial condition. Whatever lasts in an entity has moved its "
        "first outcome too, which biases the lag's coefficient and can pass for groups. Add "
        f"{first} to common= and, with groups, to membership= (Wooldridge, 2005)."
    )
