"""Results of a grouped fit."""

from typing import Any

from panelgroups.results.columns import Column
from panelgroups.results.outcomes import Outcomes
from panelgroups.results.plots import GroupPlots
from panelgroups.results.summary import (
    caveats,
    criterion_report,
    group_columns,
    membership_report,
    summarise,
)
from panelgroups.results.table import Report, Row
from panelgroups.results.uncertainty import Uncertainty


class GroupedResults(Outcomes, Uncertainty, GroupPlots):
    """Groups, coefficients and inference from a grouped panel model.

    Groups are numbered 1 to K by decreasing size; ties go to the group with the first entity
    in sorted order.

    Attributes
    ----------
    params : Series
        Labelled ``"g1:x"``; common terms keep their plain name.
    n_groups : int
    nobs : int
    ic : float
        The value of the criterion that chose, whose name is in ``criterion``.
    penalty : float
        The chosen penalty; NaN where none applies.
    converged : bool
    dropped : Series
        The reason for each entity that was left out, indexed by entity.
    unclassified : Index
        The entities whose group-specific regressors do not vary. They are in the estimation,
        where they inform whatever the groups share, but not in ``groups``.
    omitted_columns : list of str
        Columns of categorical or interacted terms that were absorbed and have no coefficient.
    cov_type : str
    """

    def _extra_facts(self) -> dict[str, Any]:
        return {}

    def _extra_rows(self) -> list[Row]:
        return []

    def _alerts(self) -> list[str]:
        """What the fit warns about once it is complete; the summary repeats it."""
        return []

    def _caveats(self) -> list[str]:
        return list(caveats(self))

    def summary(self, title: str | None = None, stars: bool = True, digits: int = 4) -> Report:
        """The groups side by side, their members, and how their number was chosen.

        Parameters
        ----------
        title : str, optional
        stars : bool, default True
            Mark significance at 10%, 5% and 1%.
        digits : int, default 4
            Decimal places.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
        """
        return summarise(self, title, stars, digits)

    def membership_table(self, title: str = "Group membership") -> Report:
        """Every entity's group, ready to export as :meth:`summary` is."""
        return membership_report({"Group": self.groups}, title, self._caveats()[1:])

    def criterion_table(self, title: str = "Choice of the number of groups") -> Report:
        """The best candidate for each number of groups, ready to export."""
        return criterion_report({"": self}, title)

    def _columns(self) -> list[Column]:
        return group_columns(self)
