"""Whether a fit's groups survive their rivals."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups.core.fit import Fit, fit_of
from panelgroups.core.rivals import Trial
from panelgroups.core.views import Rivals, ThresholdRival
from panelgroups.report import drawing
from panelgroups.report.canvas import BySeries, Canvas
from panelgroups.report.table import Number, Report, Row, Table
from panelgroups.tools.needs import needs

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Challenge:
    """What :meth:`GroupedResults.challenge` found.

    Attributes
    ----------
    verdict : {"survives", "explained", "undecided", "no groups"}
        "explained" says that the groups are gone once the rivals are allowed for, although they
        would have been visible. "undecided" says that too little precision is left to tell, or
        that a rival could not be tested or removed.
    rivals : list of str
        Those that were found, strongest first.
    table : DataFrame
        By rival: whether it was ``found``, its ``statistic`` and ``pvalue``, the ``share`` of the
        residuals that it explains, the widest gap between the original groups (``gap_before``)
        and that gap with this rival allowed for (``gap_after``), the ``remedy``, and a ``note``.
        A p-value has Bonferroni's correction for the terms and dates that were tried. A rival is
        found if it is below 0.01, unless the note says why not.
    results : GroupedResults
        The same estimator, allowing for the rivals that were found.
    call : str
        The code that gives ``results``, for a frame called ``data``.
    appeared : bool
        Whether there are groups only once the rivals are allowed for.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> data = simulate.rival("curvature").data
    >>> found = smf.mixture("y ~ x1", data, "entity", "time").fit().challenge()
    >>> found.verdict, found.rivals
    ('explained', ['curvature'])
    """

    def __init__(self, original: Any, trial: Trial) -> None:
        self._original = original
        self._fit = fit_of(original)
        self._trial = trial
        was_searched = len(self._fit.search.counts or ()) != 1
        results = trial.results
        if results is None:
            results = original if was_searched and not trial.is_changed else trial.request.results()
        self.results = results
        self.rivals = list(trial.remedies)
        self.call = trial.request.call
        self.appeared = original.n_groups == 1 < results.n_groups
        self._gap = trial.gap
        self._before = (np.nan, np.nan) if trial.gap is None else trial.gap.before
        self._after = (np.nan, np.nan) if trial.gap is None else trial.gap.after
        self.verdict = self._verdict()

    @property
    def _is_untested(self) -> bool:
        return all(finding.evidence is None for finding in self._trial.findings.values())

    def _verdict(self) -> str:
        has_given_groups = "groups" in self._trial.request.fit_arguments
        gap, error = self._after
        is_gone = self.results.n_groups == 1 or (has_given_groups and abs(gap) < 2 * error)
        if not is_gone:
            return "undecided" if self._is_untested or self._trial.unresolved else "survives"
        if self._original.n_groups == 1 or not self._trial.is_changed:
            return "no groups"
        if self._gap is None:
            return "explained"
        # The original groups were chosen to differ, so some of their gap stays even if it is noise.
        left = gap / self._before[0]
        if left + 2 * error / abs(self._before[0]) < 0.5:
            return "explained"
        return "explained" if self._gap.would_be_seen() else "undecided"

    @cached_property
    def table(self) -> pd.DataFrame:
        trial = self._trial
        rows = {}
        for name, finding in trial.findings.items():
            evidence = finding.evidence
            rows[name] = {
                "found": name in self.rivals,
                "statistic": np.nan if evidence is None else evidence.statistic,
                "pvalue": np.nan if evidence is None else evidence.pvalue,
                "share": np.nan if evidence is None else max(evidence.share, 0.0),
                "gap_before": self._before[0],
                "gap_after": np.nan if self._gap is None else self._gap.beside(name),
                "remedy": "; ".join(trial.remedies.get(name, [])),
                "note": f"{finding.overruled} {finding.note}".strip(),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("rival")

    @property
    def sentence(self) -> str:
        """The verdict in words."""
        words = {**self._fit.view(Rivals).rivals, ThresholdRival.name: "a common threshold"}
        named = " and ".join(words[name] for name, how in self._trial.remedies.items() if how)
        left = " and ".join(words[name] for name in self._trial.unresolved)
        before = self._original.n_groups
        after = self.results.n_groups
        if self.verdict == "no groups":
            text = (
                f"There are no groups, with or without {named}."
                if named
                else "There are no groups."
            )
            if left:
                return f"{text} The model cannot be rid of {left}, which could hide some."
            if self._is_untested:
                return f"{text} No rival that could hide them could be tested."
            return (
                text
                if named
                else "There are no groups, and no rival was found that could hide them."
            )
        if self.verdict == "explained":
            return f"The {before} groups are explained by {named}: allowing for that, none is left."
        if self.verdict == "survives" and self.appeared:
            return f"{after} groups appear once the model allows for {named}."
        if self.verdict == "survives" and not named:
            return f"The {after} groups survive: no rival was found."
        if self.verdict == "survives":
            return f"Groups survive: {after} allowing for {named}, where there were {before}."
        if self._is_untested:
            return "No rival could be tested, so the groups are undecided."
        if self._trial.unresolved and after > 1:
            return f"There are {after} groups, but the model cannot be rid of {left}."
        return (
            f"Allowing for {named}, the groups are gone, but so is the precision that could show "
            "them."
        )

    def summary(self, title: str | None = None, digits: int = 3) -> Report:
        """The verdict, each rival's evidence and the model to fit, ready to export."""
        digits = _checks.integer("digits", digits)
        rows: list[Row] = []
        notes = [f"Verdict: {self.verdict}. {self.sentence}"]
        for name, row in self.table.iterrows():
            figures = [
                Number(round(row[key], digits), digits) for key in ("pvalue", "share", "gap_after")
            ]
            status = "not tested" if np.isnan(row["pvalue"]) else "yes" if row["found"] else "no"
            rows.append([str(name), status, *figures[: 2 if self._gap is None else 3]])
            if row["note"]:
                notes.append(f"{str(name).capitalize()}: {row['note']}")
        header = ["Rival", "Found", "p-value", "Share explained"]
        if self._gap is not None:
            header.append("Gap with it")
            first, second = (group + 1 for group in self._gap.groups)
            notes.append(
                f"The gap is group {first}'s coefficient on {self._gap.term} less group "
                f"{second}'s, at the original groups: {self._before[0]:.{digits}f} before, and "
                f"{self._after[0]:.{digits}f} ({self._after[1]:.{digits}f}) in the end."
            )
        notes.append(f"The model to fit: {self.call}")
        outcome = self._fit.outcome
        return Report(title or f"Rivals of the groups in {outcome}", [Table(header, rows)], notes)

    def plot(
        self,
        term: str | None = None,
        ax: Any = None,
        *,
        labels: BySeries = None,
        colors: BySeries = None,
        annotate: Any = False,
    ) -> "Figure":
        """Plot each entity's own slope before and after the rivals are allowed for.

        Parameters
        ----------
        term : str, optional
            By default that of the widest gap.
        ax : matplotlib.axes.Axes, optional
        labels, colors : sequence or dict, optional
            For each series in order, or for some by number or name.
        annotate : bool or list, default False
            Write the names of all entities, or of some.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if self._trial.is_of_spread:
            return self.results.plot_spread(
                term, ax, labels=labels, colors=colors, annotate=annotate
            )
        before = self._original.entity_params
        if before.shape[1] == 0:
            raise ValueError("The model has no group-specific slopes to plot.")
        if term is None:
            term = before.columns[0] if self._gap is None else self._gap.term
        _checks.one_of("term", term, list(before.columns))
        after = self.results.entity_params.reindex(columns=before.columns)
        slopes = pd.DataFrame({"Before": before[term], "After": after[term]})
        coloured = self.results if self.appeared else self._original
        canvas = Canvas(ax, labels, colors, fit_of(coloured).titles, annotate)
        return drawing.before_and_after(slopes, fit_of(coloured).unit_groups, term, canvas)

    def __str__(self) -> str:
        return str(self.summary())

    def __repr__(self) -> str:
        return f"<Challenge: {self.verdict}; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@needs(Rivals)
def challenge(
    fit: Fit, results: Any, rivals: str | Sequence[str] | None, thresholds: str | None = None
) -> Challenge:
    """``results`` show the fit."""
    return Challenge(results, trial_of(fit, rivals, thresholds))


def trial_of(fit: Fit, rivals: str | Sequence[str] | None, thresholds: str | None = None) -> Trial:
    """A number of groups that was given is opened to the search, or it could never fall."""
    fit.require("challenge", [Rivals])
    view = fit.view(Rivals)
    names = list(
        view.rivals if rivals is None else dict.fromkeys(_checks.as_list("rivals", rivals))
    )
    if thresholds is not None:
        fit.require("challenge(thresholds=)", [ThresholdRival])
        names = [name for name in names if name != ThresholdRival.name]
    elif ThresholdRival.name in names:
        raise ValueError("The rival 'threshold' needs its variable. Pass thresholds=.")
    for name in names:
        _checks.one_of("rivals", name, view.rivals)
    request = fit.request
    asked = request.fit_arguments
    if not isinstance(asked.get("n_groups"), list):
        request = replace(
            request, fit_arguments={k: v for k, v in asked.items() if k != "n_groups"}
        )
    if thresholds is None:
        return view.try_rivals(request, names)
    return fit.view(ThresholdRival).try_with_threshold(
        request, [*names, ThresholdRival.name], thresholds
    )
