"""What a model reports of its rivals, and of its other checks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

if TYPE_CHECKING:
    from panelgroups.core.request import Request

LEVEL = 0.01  # for each rival, so that all five raise a false alarm in about one fit of twenty


@dataclass(frozen=True)
class Evidence:
    statistic: float
    pvalue: float
    share: float  # of the residuals' sum of squares, that the rival explains beyond chance


@dataclass(frozen=True)
class RivalTest:
    """What the test of one rival showed."""

    evidence: Evidence | None = None
    note: str = ""  # why there is no evidence, or no remedy
    # Why the rival counts as found, or does not, although its p-value says otherwise.
    overruled: str = ""

    @property
    def is_significant(self) -> bool:
        if self.evidence is None:
            return False
        is_below_level = self.evidence.pvalue < LEVEL
        return not is_below_level if self.overruled else is_below_level


class WidestGap(Protocol):
    """Between two of the original groups in one term. Pairs are a gap and its standard error."""

    groups: tuple[int, int]

    @property
    def term(self) -> str: ...

    @property
    def before(self) -> tuple[float, float]: ...

    @property
    def after(self) -> tuple[float, float]: ...

    def beside(self, rival: str) -> float:
        """The gap once that rival alone is allowed for; NaN if it cannot be."""

    def would_be_seen(self) -> bool:
        """Whether the model with the rivals is precise enough to find the original gap."""


@dataclass(frozen=True, kw_only=True)
class Trial:
    """The outcome of the tests of some rivals."""

    request: "Request"  # with the rivals allowed for
    results: Any = None  # of that request, if they are at hand
    is_changed: bool  # whether that is another model
    findings: Mapping[str, RivalTest]  # for a rival that was found, as of then; else at the end
    remedies: dict[str, list[str]]  # of those that were found, in order
    unresolved: list[str]  # found, and still there
    gap: WidestGap | None = None
    is_of_spread: bool = False  # whether the results show the entities as a spread


class Answer(NamedTuple):
    verdict: str
    figure: str
    value: float
    advice: str = ""


@dataclass(frozen=True)
class Check:
    name: str
    question: str
    verdict: str
    figure: str = ""
    value: float = np.nan
    advice: str = ""


Question = tuple[str, str, Callable[[], Answer]]  # a name, the words, and how to answer


class Examination(Protocol):
    def questions(self) -> list[Question]: ...

    def verdict(self, checks: dict[str, Check]) -> tuple[str, str]:
        """With its reading."""

    def model_to_fit(self) -> str: ...


def pvalue_text(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
