"""The checks behind ``diagnose``, for event studies, local projections and breaks."""

from collections.abc import Mapping
from dataclasses import dataclass

from panelgroups.core.rivals import LEVEL, Answer, Question, pvalue_text
from panelgroups.estimators.rivals.examination import MixtureExamination
from panelgroups.exceptions import PanelGroupsWarning, Unsupported, muted


@dataclass
class ResponseExamination(MixtureExamination):
    rivals: Mapping[str, str]  # in words
    says_explained = True

    def questions(self) -> list[Question]:
        of_rivals = {name: f"Any sign of {words}?" for name, words in self.rivals.items()}
        return [
            *self._questions(of_rivals),
            ("homogeneous", "Is each group homogeneous?", self._homogeneous),
        ]

    def _homogeneous(self) -> Answer:
        with muted(PanelGroupsWarning):
            pvalues = self.results.test_homogeneity()["pvalue"].dropna()
        if not len(pvalues):
            raise Unsupported("No group has two members with estimates of their own.")
        least = min(float(pvalues.min()) * len(pvalues), 1.0)
        figure = f"The least alike is group {pvalues.idxmin()}, {pvalue_text(least)}."
        if least < LEVEL:
            return Answer("no", figure, least, "entity_params, beside the groups' means")
        return Answer("yes", figure, least)
