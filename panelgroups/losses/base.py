"""A loss scores coefficients on a panel. What only some losses can do is a protocol of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Protocol, runtime_checkable

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.values import Coordinates, Deviance, GroupFit, Influence, Tuning
from panelgroups.numerics.solvers.problem import Quadratic

# For a group, by row and rival group: evidence against it that has mean zero for its members,
# and the plain difference in loss.
Evidence = Callable[[int], tuple[Array, Array]]


class Loss(ABC):
    """What each unit of a panel pays for a vector of coefficients."""

    def __init__(self, panel: Panel) -> None:
        self.panel = panel

    @abstractmethod
    def on(self, panel: Panel) -> "Loss":
        """The same loss on another panel."""

    @abstractmethod
    def fit_groups(self, labels: Array) -> GroupFit:
        """The least total loss with one coefficient vector per group."""

    @abstractmethod
    def index(self, grouped: GroupFit) -> Array:
        """The linear predictor of each row, entity terms included."""

    @abstractmethod
    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        """The pieces from which every sandwich covariance is built."""

    @abstractmethod
    def deviance(self, grouped: GroupFit) -> Deviance:
        """The first term of the information criteria."""

    @cached_property
    @abstractmethod
    def inflation(self) -> float:
        """How many times more a split gains from noise than it would with independent errors."""

    @cached_property
    @abstractmethod
    def tuning(self) -> Tuning:
        """The papers' constants for this loss."""

    @cached_property
    @abstractmethod
    def coordinates(self) -> Coordinates:
        """The units of measurement in which the classifiers work."""

    @cached_property
    @abstractmethod
    def start(self) -> Quadratic:
        """The classifiers' problem, with all else set as if each unit were a group of its own."""

    @abstractmethod
    def around(self, grouped: GroupFit) -> Quadratic:
        """The classifiers' problem, with all else held at a fit."""

    def unit_losses(self, grouped: GroupFit) -> Array:
        """Unit by group: what it would pay there, up to a constant per unit."""
        return self.around(grouped).losses(self.coordinates.from_data(grouped.centers))

    def deciding_losses(self, grouped: GroupFit) -> Array:
        """As ``unit_losses``, but they may be rough for a unit whose own group is surely best."""
        return self.unit_losses(grouped)


@runtime_checkable
class HasEvidence(Protocol):
    def evidence(self, grouped: GroupFit) -> Evidence:
        """What the membership tests average."""


@runtime_checkable
class HasBias(Protocol):
    def bias(self, grouped: GroupFit) -> Array:
        """By parameter, the bias of order 1/T that the entities' effects cause."""


@runtime_checkable
class HasSignFlips(Protocol):
    def sign_flips(self, grouped: GroupFit) -> Callable[[Array], Panel]:
        """For the wild bootstrap, where more than the outcome has to change with the signs."""


@runtime_checkable
class HasOwnEstimates(Protocol):
    def own_estimates(self, grouped: GroupFit) -> Array:
        """Unit by slope, found sooner or better than by making each unit a group."""


@runtime_checkable
class HasWarnings(Protocol):
    def warnings(self, grouped: GroupFit) -> list[str]:
        """What the user should be warned about in this fit."""


@runtime_checkable
class HasDegenerateGroups(Protocol):
    def degenerate_groups(self, grouped: GroupFit) -> dict[int, str]:
        """The groups whose residuals cannot measure their errors, with the reason for each."""


@runtime_checkable
class HasRegression(Protocol):
    @cached_property
    def regression(self) -> Loss:
        """A linear loss whose units' estimates approximate this one's."""

    @property
    def is_self_scaled(self) -> bool:
        """Whether that loss's weights already give every row the same variance."""


@runtime_checkable
class HasLinearFit(Protocol):
    def linear_at(self, grouped: GroupFit) -> Loss:
        """The linear loss that agrees with this one near a fit."""


@runtime_checkable
class HasSurrogate(Protocol):
    @cached_property
    def surrogate(self) -> Loss:
        """A smooth loss that the classifiers work on instead."""
