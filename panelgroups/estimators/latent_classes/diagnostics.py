"""The checks behind ``diagnose``, for latent classes and trajectories."""

from collections.abc import Sequence
from dataclasses import dataclass

from panelgroups.core.rivals import Answer, Question
from panelgroups.estimators.rivals.examination import MixtureExamination

_RIVAL_QUESTIONS = {
    "dynamics": "Does the outcome depend on its past?",
    "overdispersion": "Are the counts overdispersed?",
    "curvature": "Is a response curved?",
}


@dataclass
class ClassExamination(MixtureExamination):
    others: Sequence[Question] = ()  # of a Gaussian regression

    def questions(self) -> list[Question]:
        own: list[Question] = [
            *self._questions(_RIVAL_QUESTIONS),
            ("starts", "Did several starts reach the maximum?", self._starts),
        ]
        return [*own, *(each for each in self.others if each[0] not in ("structure", "challenge"))]

    def _starts(self) -> Answer:
        self._require_groups()
        count = self.results.n_best_starts
        figure = f"{count} of {self.results.n_starts} did."
        return (
            Answer("yes", figure, count)
            if count > 1
            else Answer("no", figure, count, "a larger n_init")
        )
