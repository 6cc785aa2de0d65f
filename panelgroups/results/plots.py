"""The plots of a grouped fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from panelgroups import _checks
from panelgroups.report import drawing
from panelgroups.results.curves import find_curve
from panelgroups.results.partition import PartitionResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CRITERIA = {"icl": "ICL", "paper": "Paper's criterion"}


class GroupPlots(PartitionResults):
    """Each plot draws on ``ax``, or on a new figure, and returns the figure."""

    def _plotted_terms(self, terms: str | Sequence[str] | None, most: int) -> list[str]:
        known = list(self._sample.names.grouped)
        if not known:
            raise ValueError("The model has no group-specific slopes. See plot_time_effects.")
        chosen = known[:most] if terms is None else _checks.as_list("terms", terms)
        if len(chosen) > most:
            raise ValueError(f"This plot shows at most {most} term(s), not {len(chosen)}.")
        for term in chosen:
            _checks.one_of("term", term, known)
        return chosen

    def plot_criterion(self, ax: Any = None) -> "Figure":
        """Plot both criteria against the number of groups, and return the figure."""
        return drawing.criterion(self.ic_table, {self.criterion: "", **_CRITERIA}, ax)

    def plot_entities(self, terms: str | Sequence[str] | None = None, ax: Any = None) -> "Figure":
        """Plot each entity's own estimate, with those of the groups.

        Parameters
        ----------
        terms : str or sequence of str, optional
            One or two terms; by default the first two.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        chosen = self._plotted_terms(terms, 2)
        return drawing.entities(
            self.entity_params[chosen], self.nest_groups, self.group_params[chosen], ax
        )

    def plot_path(self, term: str | None = None, ax: Any = None) -> "Figure":
        """After ``pagfl``: plot the entities' coefficients on ``term`` against the penalty."""
        (term,) = self._plotted_terms(term, 1)
        path = self.path[term]
        coefs = pd.DataFrame(
            path.to_numpy().reshape(-1, len(self.nest_groups)), path.index.unique(0)
        )
        return drawing.path(coefs, self.nest_groups, self.penalty, term, ax)

    def plot_curve(
        self,
        term: str | None = None,
        alpha: float = 0.05,
        band: str | None = "pointwise",
        ax: Any = None,
    ) -> "Figure":
        """Plot each group's function for a ``vary`` term.

        Parameters
        ----------
        term, alpha
            As in :meth:`curve`.
        band : {"pointwise", "uniform", None}, default "pointwise"
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        _checks.one_of("band", band, ("pointwise", "uniform", None))
        curve = find_curve(self._sample.names.curves, term)
        up = f"f({curve.by})" if curve.x == "1" else f"Coefficient of {curve.x}"
        return drawing.curves(self.curve(term, alpha=alpha), band, curve.by, up, ax)

    def plot_time_effects(self, ax: Any = None) -> "Figure":
        """Plot ``time_effects`` over the periods, and return the figure."""
        effects = self.time_effects
        by_group = self._sample.panel.time_effects == "group"
        shown = effects if by_group else effects[1].to_frame("All groups")
        return drawing.series(shown, by_group, "Time effect", ax)

    def plot_factors(self, ax: Any = None) -> "Figure":
        """Plot ``factors`` over the periods, and return the figure."""
        return drawing.series(self.factors, False, "Factor", ax)
