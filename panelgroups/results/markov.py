"""Results of the Markov model."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import permutations, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.assignment import group_titles
from panelgroups.core.fit import Fit
from panelgroups.estimators.markov.problem import BOUNDARY, StateFit
from panelgroups.report import state_drawing
from panelgroups.report.canvas import BySeries, Canvas
from panelgroups.report.columns import Column, side_by_side
from panelgroups.report.table import Cell, Number, Table
from panelgroups.results.base import inference_frame
from panelgroups.results.outcomes import OutcomeResults
from panelgroups.results.state_challenge import StateChallenge
from panelgroups.tools.challenge import trial_of
from panelgroups.tools.classes import member_weights
from panelgroups.tools.summary import how_chosen

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MarkovResults(OutcomeResults):
    """Results of ``smf.markov``. Its groups are the states, numbered by their rows.

    Attributes
    ----------
    params : Series
        Labelled ``"g1:x"``, as in :class:`LatentClassResults`.
    groups : Series
        By entity and period, the likeliest state given the entity's whole series.
    group_probabilities : DataFrame
        Entity and period by state.
    transition_matrix, transition_bse : DataFrame
        The chance of moving from the row's state to the column's in one period, averaged over any
        covariates; and its standard error, which is NaN on the boundary.
    initial_shares, initial_bse : Series
        The same for each entity's first period.
    bic : float
    n_starts, n_best_starts : int
        How many starts were tried, and how many of them reached this maximum.

    Examples
    --------
    >>> from linearmodels.datasets import wage_panel
    >>> import panelgroups.formula.api as smf
    >>> results = smf.markov("union ~ 1", wage_panel.load(), "nr", "year", family="logit").fit(2)
    >>> results.transition_matrix.round(2).to_numpy().tolist()
    [[0.97, 0.03], [0.09, 0.91]]
    """

    def __init__(self, fit: Fit, warns: bool = True) -> None:
        super().__init__(fit)
        self._found: StateFit = fit.details
        self.bic = self._found.bic
        self.df_model = self._found.n_parameters
        self.n_starts = self._found.n_starts
        self.n_best_starts = self._found.n_best_starts
        self._chain_errors = np.sqrt(self._found.chain_cov.diagonal())
        self.initial_shares, self.transition_matrix = self._chances(self._found.chain_params)
        self.initial_bse, self.transition_bse = self._chances(self._chain_errors)

    def _chances(self, values: Array) -> tuple[pd.Series, pd.DataFrame]:
        states = self._group_index
        grid = values[: len(states) * (len(states) + 1)].reshape(-1, len(states)).copy()
        return pd.Series(grid[0], states), pd.DataFrame(
            grid[1:], states.rename("from"), states.rename("to")
        )

    @property
    def _titles(self) -> dict[int, str]:
        return group_titles(self.n_groups, None, "State")

    @property
    def group_shares(self) -> pd.Series:
        """The expected share of the rows in each state."""
        shares = np.average(self.group_probabilities, 0, member_weights(self._fit))
        return pd.Series(shares, self._group_index, name="share")

    @property
    def long_run_shares(self) -> pd.Series:
        """The shares at which ``transition_matrix`` settles, from ``initial_shares``."""
        matrix = self.transition_matrix.where(self.transition_matrix > BOUNDARY, 0.0).to_numpy()
        limit = (matrix + np.eye(self.n_groups)) / 2  # the same limit, which a cycle reaches too
        for _ in range(40):
            limit = limit / limit.sum(axis=1, keepdims=True)
            limit = limit @ limit
        return pd.Series(self.initial_shares.to_numpy() @ limit, self._group_index, name="share")

    @property
    def durations(self) -> pd.Series:
        r"""The expected periods of a stay in each state, :math:`1 / (1 - P_{kk})`."""
        leaving = pd.Series(1 - np.diag(self.transition_matrix), self._group_index, name="duration")
        return 1 / leaving.where(leaving > BOUNDARY, 0.0)

    @property
    def likeliest_path(self) -> pd.Series:
        """By entity and period, the states of the likeliest whole series (Viterbi, 1967).

        ``groups`` takes each period apart, and so can hold a move that the chain rules out.
        """
        return pd.Series(self._found.path + 1, self.groups.index, name="group", dtype=np.int64)

    def _logit_table(self, first: int, keys: list[tuple], names: list[str]) -> pd.DataFrame:
        at = self.n_groups * (self.n_groups + 1) + first + np.arange(len(keys))
        index = pd.MultiIndex.from_tuples(keys, names=names)
        return inference_frame(
            pd.Series(self._found.chain_params[at], index), self._chain_errors[at], 0.05
        )

    @cached_property
    def initial_params(self) -> pd.DataFrame:
        """The log odds of starting in each state against the first; see :meth:`tidy`."""
        keys = list(product(self._group_index[1:], self._found.initial_terms))
        return self._logit_table(0, keys, ["group", "term"])

    @cached_property
    def transition_params(self) -> pd.DataFrame:
        """The log odds of each move against staying, by ``from``, ``to`` and ``term``."""
        moves = permutations(self._group_index, 2)
        keys = [(*move, term) for move in moves for term in self._found.transition_terms]
        return self._logit_table(len(self.initial_params), keys, ["from", "to", "term"])

    def transition_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for ``transition_matrix``, made in log odds so that they stay in range.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, by ``from`` and ``to``.
        """
        chances = self.transition_matrix.stack()
        errors = self.transition_bse.to_numpy().ravel() / (chances * (1 - chances))
        margin = stats.t.isf(_checks.probability("alpha", alpha) / 2, self._df.min()) * errors
        log_odds = special.logit(chances)
        return special.expit(pd.DataFrame({"lower": log_odds - margin, "upper": log_odds + margin}))

    def transitions_by(self, by: Hashable = None) -> pd.DataFrame:
        """``transition_matrix`` for the moves that end in rows with each value of a column.

        Parameters
        ----------
        by : str, optional
            By default the period.

        Returns
        -------
        DataFrame
            Value and ``from`` by ``to``.
        """
        return self._views.transitions_by(self._views.setup.time if by is None else by)

    @property
    def category_probabilities(self) -> pd.DataFrame:
        """For outcomes with categories, the chance of each in each state, over the state's rows."""
        if not self._found.categories:
            raise AttributeError("No outcome is ordinal or categorical. See trajectories().")
        return pd.DataFrame(
            self._found.category_chances, self._group_index, list(self._found.categories), copy=True
        )

    def challenge(
        self, rivals: str | Sequence[str] | None = None, *, thresholds: str | None = None
    ) -> "StateChallenge":
        """Ask whether anyone really moves.

        The states are counted again, and compared by BIC with models in which no one moves.

        Parameters
        ----------
        rivals : str or sequence of str, optional
            Some of "fixed groups", "continuum" and "dynamics"; by default all.
        thresholds : None
            That rival is for linear models with fixed groups, so this one refuses it.

        Returns
        -------
        Challenge
            Its ``table`` has each rival's ``bic`` and ``bic_of_states`` on the same rows.
        """
        return StateChallenge(self, trial_of(self._fit, rivals, thresholds))

    def _wide_path(self) -> pd.DataFrame:
        """Entity by period; NaN where there is no row."""
        return self.likeliest_path.unstack(-1).sort_index(axis=1)

    def plot_paths(
        self,
        entities: Any = None,
        ax: Any = None,
        *,
        labels: BySeries = None,
        colors: BySeries = None,
    ) -> "Figure":
        """Plot ``likeliest_path``: a row for each entity, with those of like paths together.

        Parameters
        ----------
        entities : list, optional
            By default all.
        ax : matplotlib.axes.Axes, optional
        labels, colors : sequence or dict, optional
            For each state in order, or for some by number or name.

        Returns
        -------
        matplotlib.figure.Figure
        """
        paths = self._wide_path()
        if entities is not None:
            wanted = _checks.as_list("entities", entities)
            if absent := [label for label in wanted if label not in paths.index]:
                raise ValueError(f"entities: the fit has no entity {_checks.listing(absent)}.")
            paths = paths.loc[wanted]
        return state_drawing.state_paths(paths, Canvas(ax, labels, colors, self._titles))

    def plot_flows(
        self, ax: Any = None, *, labels: BySeries = None, colors: BySeries = None
    ) -> "Figure":
        """Plot each period's shares of the states, and the flows between them, on
        ``likeliest_path``.
        """
        paths = self._wide_path()
        entities = self._fit.entities
        weights = pd.Series(1.0 if entities.weights is None else entities.weights, entities.labels)
        canvas = Canvas(ax, labels, colors, self._titles)
        return state_drawing.flows(paths, weights.reindex(paths.index).to_numpy(), canvas)

    # Tables

    def _facts(self) -> dict[str, Any]:
        facts = {
            "Groups:": None,
            "States:": f"{self.n_groups}, {how_chosen(self._fit)}",
            "Weights:": self._views.setup.weights_in_words,
            "BIC:": f"{self.bic:.2f}, with log-likelihood {self.llf:.2f}",
        }
        if self.n_groups > 1:
            facts["Entropy:"] = f"{self.entropy:.3f}"
            facts["Starts:"] = f"{self.n_best_starts} of {self.n_starts} reached this maximum"
        return facts

    def _group_facts(self, group: int) -> dict[str, Cell]:
        facts = super()._group_facts(group)
        if self.n_groups == 1:
            return facts
        if self._found.categories:
            chances = self.category_probabilities.loc[group]
            facts |= {
                f"Chance of {name}": Number(round(chance, 3), 3) for name, chance in chances.items()
            }
        duration = self.durations[group]
        return facts | {
            "Long-run share": Number(self.long_run_shares[group], 3),
            "Expected stay": Number(duration, 1) if np.isfinite(duration) else "for ever",
        }

    def _columns(self) -> list[Column]:
        """Each state's chances follow its coefficients, without stars."""
        columns = super()._columns()
        if self.n_groups == 1:
            return columns
        initial = self.initial_shares.round(6)  # so that a boundary shows as zero
        matrix = self.transition_matrix.round(6)
        found = []
        for k, column in enumerate(columns, 1):
            entries = {"Initial share": (initial[k], self.initial_bse[k], 1.0)}
            for to in self._group_index:
                entries[f"Moves to state {to}"] = (
                    matrix.at[k, to],
                    self.transition_bse.at[k, to],
                    1.0,
                )
            found.append(replace(column, entries=column.entries | entries))
        return found

    def _extra_tables(self, stars: bool, digits: int) -> list[Table]:
        tables = []
        for title, frame, heading in (
            ("Log odds of starting in a state against state 1", self.initial_params, "State {}"),
            ("Log odds of a move against staying", self.transition_params, "{} to {}"),
        ):
            if frame.index.get_level_values("term").nunique() > 1:
                by_column: dict[str, dict] = {}
                for (*key, term), *entry in frame[["estimate", "std_err", "pvalue"]].itertuples():
                    by_column.setdefault(heading.format(*key), {})[term] = tuple(entry)
                columns = [Column(label, entries) for label, entries in by_column.items()]
                tables.append(replace(side_by_side(columns, digits, stars), title=title))
        return tables

    def _members(self) -> Table:
        path = self._found.path
        keys = self.groups.index.codes[:-1]
        is_same_entity = np.logical_and.reduce([codes[1:] == codes[:-1] for codes in keys])
        firsts = np.flatnonzero(np.append(True, ~is_same_entity))
        n_moving = np.sum(np.minimum.reduceat(path, firsts) < np.maximum.reduceat(path, firsts))
        text = f"{n_moving} of {len(firsts)} entities, on their likeliest paths"
        return Table([], [["Movers:", text]] if self.n_groups > 1 else [], prose=True)
