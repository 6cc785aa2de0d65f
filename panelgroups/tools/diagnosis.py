"""The table of diagnostics."""

import textwrap
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import pandas as pd

from panelgroups.core.fit import Fit
from panelgroups.core.rivals import Check, Trial
from panelgroups.core.views import Checks
from panelgroups.exceptions import PanelDataError, Unsupported
from panelgroups.report.table import WIDTH, Report, Table
from panelgroups.tools.challenge import Challenge, trial_of
from panelgroups.tools.needs import needs


class _Answers(Table):
    """Sentences are too long for columns of text, so there each question gets a paragraph."""

    def as_text(self) -> str:
        lines = []
        for question, verdict, figure, advice in self.body:
            lines.append(f"{question!s:<50}  {verdict}")
            for text in (str(figure), (f"Try: {advice}" if advice else "")):
                lines += textwrap.wrap(
                    text, WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 4
                )
        return "\n".join(lines)


class Diagnosis(Report):
    """What :meth:`GroupedResults.diagnose` found. It prints and exports as a summary does.

    Attributes
    ----------
    verdict : str
        "one slope", "continuum", "groups", "omitted factor", "explained" (by another rival) or,
        where the questions that decide do not apply or disagree, "undecided".
    call : str
        The model to fit, as code for a frame called ``data``.
    table : DataFrame
        A row per check, with its ``question``, ``verdict``, ``figure``, the ``value`` that decided
        (a p-value, a count or an adjusted Rand index) and ``advice``. The index has ``slopes``,
        ``structure``, ``challenge``, ``homogeneous``, ``held_out``, each other classifier and
        criterion, ``persistent``, ``unequal`` and ``correlated``.
    """

    def __init__(
        self, outcome: str, checks: Sequence[Check], verdict: str, reading: str, call: str
    ) -> None:
        rows = [[c.question, c.verdict, c.figure, c.advice] for c in checks]
        table = _Answers(["Question", "Verdict", "Figure", "Try"], rows, prose=True)
        super().__init__(
            f"Diagnostics for {outcome}",
            [table],
            [f"Verdict: {verdict}. {reading}", f"The model to fit: {call}"],
        )
        self.call = call
        self.verdict = verdict
        self.table = pd.DataFrame(map(asdict, checks)).set_index("name").rename_axis("check")

    def tidy(self) -> pd.DataFrame:
        """``table``, with its index as the column ``check``."""
        return self.table.reset_index()


@needs(Checks)
def diagnose(fit: Fit, results: Any) -> Diagnosis:
    """``results`` show the fit."""

    def challenged() -> tuple[Trial, Challenge]:
        trial = trial_of(fit, None)
        return trial, Challenge(results, trial)

    examination = fit.view(Checks).examination(results, challenged)
    checks = {}
    for name, question, answer in examination.questions():
        try:
            checks[name] = Check(name, question, *answer())
        except (Unsupported, PanelDataError) as refusal:
            checks[name] = Check(name, question, "does not apply", str(refusal))
    verdict, reading = examination.verdict(checks)
    return Diagnosis(fit.outcome, [*checks.values()], verdict, reading, examination.model_to_fit())
