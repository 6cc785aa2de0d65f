"""The checks behind ``diagnose``, for hidden states."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from panelgroups.core.rivals import Answer, Check, Question, Trial
from panelgroups.estimators.latent_classes.diagnostics import ClassExamination
from panelgroups.exceptions import Unsupported

_RIVAL_QUESTIONS = {
    "fixed groups": "Do fixed groups fit better?",
    "continuum": "Does a continuum fit better?",
    "dynamics": "Does the outcome depend on its past?",
}
_VERDICTS = {"survives": "groups", "explained": "explained", "no groups": "one slope"}


@dataclass
class StateExamination(ClassExamination):
    def questions(self) -> list[Question]:
        return [
            ("challenge", "Does anyone really move?", self._survival),
            *(
                (name, words, partial(self._rival, name))
                for name, words in _RIVAL_QUESTIONS.items()
            ),
            ("sharp", "Are the states sharp?", self._sharp),
            ("starts", "Did several starts reach the maximum?", self._starts),
        ]

    @cached_property
    def _challenged(self) -> tuple[Trial, Any]:
        """The shared ``Challenge`` would take fixed groups for states that survive."""
        found = self.results.challenge()
        return found.trial, found

    def verdict(self, checks: dict[str, Check]) -> tuple[str, str]:
        found = self._challenged[1]
        return _VERDICTS.get(found.verdict, "undecided"), found.sentence

    def _rival(self, name: str) -> Answer:
        row = self._challenged[1].table.loc[name]
        if np.isnan(row["bic_of_states"]):
            raise Unsupported(row["note"])
        figure = f"Its BIC is {row['bic']:.1f}, against {row['bic_of_states']:.1f}. {row['note']}"
        return Answer(
            "yes" if row["found"] else "no", figure.strip(), row["statistic"], row["remedy"]
        )
