"""The checks behind ``diagnose`` that serve every model whose groups come from a mixture."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

from panelgroups.core.rivals import Answer, Check, Question, Trial, pvalue_text
from panelgroups.exceptions import PanelGroupsWarning, Unsupported, muted

_SHARP = 0.8  # an entropy; the custom of the field (Clark and Muthen, 2009)
_READINGS = {
    "one slope": "Nothing speaks against one path for all.",
    "continuum": "The entities differ, but by degrees: groups would only summarise their paths.",
    "groups": "The entities fall into groups, also once the rivals are allowed for.",
}


@dataclass
class MixtureExamination:
    results: Any
    challenge: Callable[[], tuple[Trial, Any]]  # with its ``Challenge``
    says_explained: ClassVar[bool] = False  # otherwise the verdict is the structure that is left

    def _questions(self, of_rivals: Mapping[str, str]) -> list[Question]:
        return [
            ("structure", "Groups or a continuum?", self._structure),
            ("challenge", "Do groups survive their rivals?", self._survival),
            *((name, words, partial(self._rival, name)) for name, words in of_rivals.items()),
            ("sharp", "Are the groups sharp?", self._sharp),
        ]

    @cached_property
    def _challenged(self) -> tuple[Trial, Any]:
        with muted(PanelGroupsWarning):
            return self.challenge()

    @property
    def _best(self) -> Any:
        return self._challenged[1].results

    def verdict(self, checks: dict[str, Check]) -> tuple[str, str]:
        if self._challenged[1].verdict == "undecided":
            return "undecided", self._challenged[1].sentence
        if self._challenged[1].verdict == "explained" and self.says_explained:
            return "explained", self._challenged[1].sentence
        verdict = "groups" if self._best.n_groups > 1 else self._best.structure
        return verdict, _READINGS[verdict]

    def model_to_fit(self) -> str:
        return self._challenged[0].request.call

    def _structure(self) -> Answer:
        best = self._best
        figure = f"With the rivals allowed for, BIC takes {best.n_groups} group(s)."
        return Answer(best.structure, figure, best.n_groups)

    def _survival(self) -> Answer:
        trial, challenge = self._challenged
        advice = "; ".join(remedy for steps in trial.remedies.values() for remedy in steps)
        return Answer(challenge.verdict, challenge.sentence, len(challenge.rivals), advice)

    def _rival(self, name: str) -> Answer:
        trial = self._challenged[0]
        finding = trial.findings[name]
        if finding.evidence is None:
            raise Unsupported(finding.note)
        pvalue = finding.evidence.pvalue
        figure = f"The statistic is {finding.evidence.statistic:.1f}, {pvalue_text(pvalue)}."
        if name in trial.remedies:
            return Answer("yes", figure, pvalue, "; ".join(trial.remedies[name]))
        return Answer("no evidence", figure, pvalue)

    def _require_groups(self) -> None:
        if self.results.n_groups == 1:
            raise Unsupported("There is one group.")

    def _sharp(self) -> Answer:
        self._require_groups()
        entropy = self.results.entropy
        if entropy >= _SHARP:
            return Answer("yes", f"The entropy is {entropy:.2f}.", entropy)
        return Answer(
            "no", f"The entropy is {entropy:.2f}.", entropy, "group_probabilities, and not groups"
        )
