"""The small optional interfaces through which tools reach a model.

A model's ``Views`` class inherits those that it has. A tool names those that it needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from panelgroups._typing import Array
from panelgroups.core.assignment import Entities
from panelgroups.core.rivals import Examination, Trial
from panelgroups.data.future import Future
from panelgroups.data.long_run import LongRunEquation
from panelgroups.data.source import Source
from panelgroups.inference.membership import MembershipRule, MembershipTests
from panelgroups.inference.outcomes import ResidualTest

if TYPE_CHECKING:
    from panelgroups.core.fit import Fit
    from panelgroups.core.request import Request

Rule: TypeAlias = str | pd.Series  # how common shocks go on beyond the data
Draw: TypeAlias = Callable[[np.random.Generator], Any]


class View(ABC):  # noqa: B024  (some views only mark what a fit holds)
    lacking: ClassVar[str]  # the reason of a model that lacks it and gives none of its own
    request: ClassVar[str | None] = None  # its name in the table of refused combinations


class Labels(View):
    """The fit has groups."""

    lacking = "It has no groups of entities."


class Estimates(View):
    """The fit has coefficients."""

    lacking = "It has no coefficients."


class Candidates(View):
    """The fit has a criterion for each number of groups."""

    lacking = "No criterion counts its groups."


class Views(Labels, Estimates, Candidates):
    """A model's way from its fit to whatever is not in there."""

    def __init__(self, fit: "Fit") -> None:
        self.fit = fit
        self.problem: Any = fit.problem


class Probabilities(View):
    lacking = "Its labels come without probabilities."
    fit: "Fit"

    def probabilities(self) -> Array:
        """(labels, groups); by default those of the fit's assignment."""
        return np.asarray(self.fit.assignment.probabilities)


class Densities(View):
    lacking = "It gives no density of an entity's data."

    @abstractmethod
    def log_densities(self) -> Array | None:
        """(units with a group, groups), or None where the labels count as certain."""

    def conditioned_on(self) -> Array | None:
        """(units with a group, columns): whatever of their outcomes the densities are given."""
        return None

    def group_scores(self) -> Array | None:
        """(groups, units with a group, parameters): the derivatives of the log densities and log
        shares in what was estimated. None where only the shares' error is known.
        """
        return None


class ShareErrors(View):
    lacking = "It has no standard errors for the groups' shares."

    @abstractmethod
    def shares(self) -> tuple[Array, Array]:
        """Each group's share of the population, and its variance."""


class NewDensities(View):
    lacking = "It cannot tell how well a group fits a new entity."

    @abstractmethod
    def new_log_densities(self, data: Any) -> tuple[Entities, Array]:
        """Those of a frame, and (units, groups): the higher, the better that group fits."""


class OwnSlopes(View):
    lacking = "It has no estimate for each entity."

    @abstractmethod
    def own_slopes(self) -> pd.DataFrame:
        """Unit with a group by term."""


class EntityEffects(View):
    lacking = "It estimates no effect for each entity."

    @abstractmethod
    def entity_effects(self) -> pd.Series: ...


class Ranked(View):
    """The groups have an order of their own."""

    lacking = "Its groups are numbered by size, and have no order."


class Homogeneity(View):
    lacking = "It has no test that a group's members are alike."
    request = "homogeneity"

    @abstractmethod
    def homogeneity(self) -> list[tuple[float, int]]:
        """By group: a statistic that is standard normal if they are, and how many took part."""


class HeldOut(View):
    lacking = "It cannot classify on some periods and test on the others."
    request = "split"

    @abstractmethod
    def split_test(self, terms: list[str], gap: int | None) -> ContrastResults: ...


class MembershipEvidence(View):
    lacking = "It has no test of an entity's group."
    request = "wald"

    @abstractmethod
    def membership_tests(
        self, rule: MembershipRule, method: str | None, units: Array
    ) -> tuple[MembershipTests, str, list[str]]:
        """The tests of the listed units, the method that was used, and notes."""


class Means(View):
    lacking = "It gives no mean of the outcome."

    @abstractmethod
    def predict(self, data: Any, which: str, group: int | None) -> pd.Series | pd.DataFrame:
        """On the rows of ``data`` or, for None, of the fitted frame; with all in any ``group``."""


@dataclass(frozen=True, kw_only=True)
class GroupPaths:
    """Each group's mean of each fitted row, as a function of the parameters."""

    outcome: str
    family: str
    time: Hashable  # the column of the periods
    frame: pd.DataFrame
    rows: Array  # the positions in it
    y: Array
    entities: pd.Index
    entity: Array  # of each row
    weights: Array  # (groups, rows)
    means: Callable[[Array], Array]  # from parameters to (groups, rows)
    params: Array
    cov: Array


class Paths(View):
    lacking = "It gives no mean of the outcome in each group."

    @abstractmethod
    def paths(self, outcome: str | None) -> list[GroupPaths]:
        """By default of the first outcome. One without a mean has a path for each category."""


class Simulator(View):
    lacking = "It cannot draw data with a given number of groups."

    @abstractmethod
    def likelihood_ratio(self, n_groups: int) -> tuple[float, Draw]:
        """Of that many groups against one fewer, and how to draw it where the fewer are true."""


class Placebos(View):
    lacking = "It cannot draw data without groups."

    @abstractmethod
    def placebo(self) -> tuple[str, float, Draw]:
        """A statistic's name and value, and how to draw it and the number of groups found."""


class SerialErrors(View):
    lacking = "It has no test of its residuals."
    request = "serial"

    @abstractmethod
    def serial_correlation(self, order: int | None) -> ResidualTest: ...


class CrossErrors(View):
    lacking = "It has no test of its residuals."
    request = "dependence"

    @abstractmethod
    def cross_dependence(self) -> ResidualTest: ...


class Dynamics(View):
    lacking = "It has no equation with lags."
    request = "long_run"

    @abstractmethod
    def long_run_equation(self, lagged: list[str]) -> LongRunEquation:
        """``lagged`` names further columns that hold the outcome's past."""


class GroupModels(View):
    lacking = "No other package has its model for one group."
    request = "group_model"

    @abstractmethod
    def group_model(self, group: int) -> "GroupModel": ...


class Rivals(View):
    lacking = "It has no tests of terms that are missing for everyone."
    rivals: Mapping[str, str]  # by name, in words

    @abstractmethod
    def try_rivals(self, request: "Request", names: list[str]) -> Trial: ...


class ThresholdRival(View):
    lacking = "It has no test of a threshold that is common to all."
    name = "threshold"  # among the rivals

    @abstractmethod
    def try_with_threshold(self, request: "Request", names: list[str], variable: str) -> Trial:
        """As ``try_rivals``, with the rival "threshold" among the names."""


class Checks(View):
    lacking = "It has no checks of its own."

    @abstractmethod
    def examination(self, results: Any, challenge: Callable[[], Any]) -> Examination:
        """``results`` show the fit, and ``challenge`` gives a ``Trial`` and its ``Challenge``."""


class Forecaster(View):
    lacking = "It does not say how the outcome goes on."

    @abstractmethod
    def forecast_source(self) -> Source:
        """The data of the fit. It raises where the model's options rule forecasts out."""

    @abstractmethod
    def forecasts(self, future: Future, alpha: float, rule: Rule) -> pd.DataFrame: ...

    def category_columns(self) -> Mapping[float, str]:
        """By each value of an outcome with categories, the forecasts' column for its chance."""
        return {}


class Baselines(Forecaster):
    lacking = "It has no fit without groups to compare forecasts with."

    @abstractmethod
    def baselines(self) -> dict[str, Forecaster | None]:
        """Fits without groups on the same rows, from "pooled" on; None for one that it lacks."""


class GroupModel(Protocol):
    """An unfitted model of statsmodels or linearmodels."""

    @property
    def fit(self) -> Callable[..., Any]: ...


# For a simulator that cannot rebuild the lags of the outcome.
HELD_LAGS = (
    "The draws hold the regressors as they are, but some come from the outcome's past, so the test "
    "may reject too often. Compare bic instead, or challenge the groups with cross_validate()."
)
