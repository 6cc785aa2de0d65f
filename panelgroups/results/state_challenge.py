"""Whether hidden states survive their rivals."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups.core.fit import fit_of
from panelgroups.core.rivals import Trial
from panelgroups.estimators.markov.rivals import STATE_RIVALS, StateFinding
from panelgroups.report.table import Number, Report, Row, Table
from panelgroups.tools.challenge import Challenge

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StateChallenge(Challenge):
    """States survive only if the best model still has them. Models are compared by BIC."""

    @property
    def trial(self) -> Trial:
        return self._trial

    @property
    def _has_moves(self) -> bool:
        return fit_of(self.results).assignment.rows is not None and self.results.n_groups > 1

    def _verdict(self) -> str:
        self.appeared = self._original.n_groups == 1 and self._has_moves
        if self._has_moves:
            return "survives" if self.table["bic_of_states"].notna().any() else "undecided"
        return "explained" if self.rivals and self._original.n_groups > 1 else "no groups"

    @cached_property
    def table(self) -> pd.DataFrame:
        rows = {}
        for name, finding in cast(Mapping[str, StateFinding], self._trial.findings).items():
            rows[name] = {
                "found": name in self.rivals,
                "statistic": finding.bic_of_states - finding.bic,
                "bic": finding.bic,
                "bic_of_states": finding.bic_of_states,
                "remedy": "; ".join(self._trial.remedies.get(name, [])),
                "note": finding.note,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("rival")

    @property
    def sentence(self) -> str:
        named = " and ".join(STATE_RIVALS[name] for name in self.rivals)
        if self.verdict == "survives":
            allowed = f", allowing for {named}" if named else ""
            return f"Entities move between {self.results.n_groups} states{allowed}."
        if self.verdict == "explained":
            return (
                f"The {self._original.n_groups} states are explained by {named}: no one need move."
            )
        if self.verdict == "no groups":
            return (
                f"There are no states, but there is evidence of {named}."
                if named
                else "There are no states."
            )
        return "No rival could be tested, so the states are undecided."

    def summary(self, title: str | None = None, digits: int = 1) -> Report:
        digits = _checks.integer("digits", digits)
        rows: list[Row] = []
        notes = [f"Verdict: {self.verdict}. {self.sentence}"]
        for name, row in self.table.iterrows():
            figures = row[["bic", "bic_of_states"]].astype(float)
            status = "yes" if row["found"] else "no" if figures.notna().any() else "not tested"
            rows.append(
                [str(name), status, *(Number(v, digits) if np.isfinite(v) else "" for v in figures)]
            )
            if row["note"]:
                notes.append(f"{str(name).capitalize()}: {row['note']}")
        notes.append(
            "The states' BIC is that of their best number. Dynamics are compared on the rows that "
            "have a lag."
        )
        notes.append(f"The model to fit: {self.call}")
        table = Table(["Rival", "Found", "Its BIC", "The states' BIC"], rows)
        return Report(title or f"Rivals of the states in {self._fit.outcome}", [table], notes)

    def plot(self, term: str | None = None, ax: Any = None, **options: Any) -> "Figure":  # type: ignore[override]
        """The best model's paths or, for a continuum, its spread."""
        if self._has_moves:
            return self.results.plot_paths(ax=ax, **options)
        if fit_of(self.results).chosen.has_spread:
            return self.results.plot_spread(term, ax, **options)
        return self.results.plot_trajectories(ax=ax, **options)
