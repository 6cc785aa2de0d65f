"""What a loss must provide to be classified, selected and refitted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelgroups._dependence import noise_sums
from panelgroups._typing import Array
from panelgroups.panel.arrays import Panel
from panelgroups.solvers.kmeans import kmeans
from panelgroups.solvers.problem import Classify, Partition, Quadratic, without_idle

_MOST_ROUNDS = 50
_PILOT_GROUPS = 6

# For a group, by row and rival group: evidence against it that has mean zero for its members,
# and the plain difference in loss.
Evidence = Callable[[int], tuple[Array, Array]]


@dataclass(frozen=True)
class Pooled:
    """The unpenalised fit at given labels, in the units of the data."""

    labels: Array  # per unit, 0 to K - 1, none unused
    centers: Array  # a row per group: slopes, then any time path
    common: Array
    effects: Array  # of the panel's shared dummies
    objective: float  # sum of squares, or minus twice the log-likelihood
    identified: Array  # marks the flattened centres, then the common coefficients
    converged: bool = True
    scale: float = 1.0  # of a likelihood's latent error
    factors: Array | None = None  # period by unobserved factor
    index: Array | None = None  # the predictor by row, where it is costly to work out again

    @property
    def n_groups(self) -> int:
        return len(self.centers)

    def reported(self, n_slopes: int) -> Array:
        """Positions of the slopes and common coefficients in ``identified``."""
        grid = np.arange(self.centers.size).reshape(self.centers.shape)
        return np.append(grid[:, :n_slopes], grid.size + np.arange(len(self.common)))

    def params(self, n_slopes: int) -> Array:
        """Slopes by group, then common coefficients; NaN where undetermined."""
        every = np.where(self.identified, np.append(self.centers, self.common), np.nan)
        return every[self.reported(n_slopes)]

    def towards(self, other: "Pooled", share: float) -> "Pooled":
        """The coefficients that share of the way to those of ``other``."""
        mixed = {
            name: (1 - share) * getattr(self, name) + share * getattr(other, name)
            for name in ("centers", "common", "effects")
        }
        return replace(other, **mixed)

    def shared(self, panel: Panel) -> Array:
        """The part of the predictor that is the same in every group."""
        nobody = replace(self, centers=np.zeros_like(self.centers))
        return nobody.predictor(panel, np.zeros(panel.n_units, np.int64))

    def slopes_only(self, panel: Panel) -> Panel:
        """The panel with everything but the slopes and the entities' terms held at this fit."""
        paths = np.where(np.arange(panel.n_grouped) < panel.x.shape[1], 0.0, self.centers)
        held = replace(self, centers=paths).predictor(panel, self.labels)
        return panel.holding(held).replace(time_effects=False)

    def predictor(self, panel: Panel, labels: Array) -> Array:
        """The linear predictor on ``panel``, without the entities' own terms."""
        group, n_slopes = panel.per_row(labels), panel.x.shape[1]
        total = panel.common @ self.common
        for column in range(n_slopes):
            total += panel.x[:, column] * self.centers[group, column]
        if panel.time_effects == "group":
            total += self.centers[group, n_slopes + panel.period]
        if panel.dummies is not None:
            total += panel.dummies @ self.effects
        return total if panel.offset is None else total + panel.offset


@dataclass(frozen=True)
class Influence:
    """Estimation error of some parameters, as the sum of ``directions * residuals`` by row."""

    rows: Array
    columns: Array  # positions among the reported parameters
    directions: Array
    residuals: Array
    # Degrees of freedom that the small-sample factor counts.
    n_coefs: int = 0
    n_entity_terms: int = 0
    n_time_terms: int = 0
    debiased: bool = True  # whether that factor applies
    projected: Array | None = None  # what was removed within entities, in orthonormal columns
    model_based: Array | None = None  # the covariance if the model is exactly right


@dataclass(frozen=True)
class Coordinates:
    """A classifier's coefficients ``b`` stand for ``origin + basis @ b`` in the data's units."""

    origin: Array
    basis: Array

    def to_data(self, coefs: Array) -> Array:
        return self.origin + coefs @ self.basis.T

    def from_data(self, coefs: Array) -> Array:
        units = np.diagonal(self.basis)
        return np.linalg.solve(self.basis / units, (coefs - self.origin).T).T / units


class Loss(ABC):
    """A panel with a way to score coefficients on it."""

    needs_pilot = False  # whether the units' own fits are too wild to measure the noise
    is_quadratic = True

    def __init__(self, panel: Panel, scaled: bool = True) -> None:
        self.panel = panel
        self.scaled = scaled

    @abstractmethod
    def on(self, panel: Panel) -> "Loss":
        """The same loss on another panel."""

    @cached_property
    @abstractmethod
    def coordinates(self) -> Coordinates:
        """The units in which the classifiers work."""

    @cached_property
    @abstractmethod
    def start(self) -> Quadratic:
        """The problem with everything else set as if each unit were a group of its own."""

    @property
    @abstractmethod
    def penalty_unit(self) -> float:
        """The C-Lasso's lambda per unit of its constant c."""

    @abstractmethod
    def pool(self, labels: Array) -> Pooled:
        """Fit one coefficient vector per group."""

    @abstractmethod
    def around(self, pooled: Pooled) -> Quadratic:
        """The problem with everything else held at a pooled fit."""

    @abstractmethod
    def misfit(self, pooled: Pooled) -> float:
        """The first term of the information criteria."""

    @abstractmethod
    def index(self, pooled: Pooled) -> Array:
        """The linear predictor of each row, entity terms included."""

    @abstractmethod
    def influence(self, pooled: Pooled) -> Iterator[Influence]:
        """The pieces from which every sandwich covariance is built."""

    @abstractmethod
    def scores(self, pilot: Pooled | None) -> tuple[Array, Array]:
        """Regressors and residuals whose products are the scores; own fits without a pilot."""

    @abstractmethod
    def own_estimates(self, pooled: Pooled) -> Array:
        """Each unit's unpenalised slopes, NaN where its data do not determine them."""

    @abstractmethod
    def evidence(self, pooled: Pooled) -> Evidence:
        """What the membership tests average; raises where their theory does not hold."""

    def noise_sums(self, pilot: Pooled | None) -> Array:
        """The scores' variances and autocovariances."""
        regressors, residuals = self.scores(pilot)
        if self.panel.time_effects == "group":
            regressors = np.column_stack([regressors, np.ones(self.panel.n_rows)])
        return noise_sums(regressors, residuals, self.panel)

    def wild(self, pooled: Pooled) -> Callable[[Array], Panel]:
        """From a sign per unit to the panel whose residuals are multiplied by it."""
        panel, fitted = self.panel, self.index(pooled)
        return lambda signs: panel.replace(y=fitted + panel.per_row(signs) * (panel.y - fitted))

    def problems(self, pooled: Pooled) -> list[str]:
        """What the user should be warned about in this fit."""
        return []

    @property
    def dispersion(self) -> float:
        """The variance of the scores over the one that the misfit presumes."""
        return 1.0

    def n_fitted(self, pooled: Pooled) -> int:
        """Coefficients and effects in all."""
        return sum(p.n_coefs + p.n_entity_terms + p.n_time_terms for p in self.influence(pooled))

    @property
    def default_penalties(self) -> tuple[float, ...]:
        """The paper's grid, or a wider one on standardised data, where distances are smaller."""
        return (0.5, 2.0, 4.0, 8.0) if self.scaled else (0.125, 0.25, 0.5, 1.0, 2.0)

    @property
    def mean_length(self) -> float:
        return self.panel.n_rows / self.panel.n_units

    @property
    def depends_on_fit(self) -> bool:
        """Whether ``around`` differs from ``start``."""
        return self.panel.common.shape[1] > 0 or self.panel.dummies is not None

    @property
    def paper_rho(self) -> float:
        """The charge per coefficient in the criterion of Su, Shi and Phillips."""
        return 2 / 3 / np.sqrt(self.panel.n_rows)

    @cached_property
    def single_group(self) -> Pooled:
        return self.pool(np.zeros(self.panel.n_units, np.int64))

    @cached_property
    def pilot(self) -> Pooled:
        """A fit with more groups than are likely, whose residuals are mostly noise."""
        count = int(np.clip(self.panel.n_active // 5, 1, _PILOT_GROUPS))
        patience = min(10, 8000 // (self.panel.n_active * self.start.linear.shape[1] ** 2))
        return self.pool(self.quick_kmeans(self.start, count, 0, 3, patience).labels)

    def paper_misfit(self, pooled: Pooled) -> float:
        """The first term of the C-Lasso papers' criteria."""
        return self.misfit(pooled)

    def mean_loss(self, pooled: Pooled) -> float:
        """The first term of Mehrabani's criterion."""
        return pooled.objective / self.panel.n_rows

    def unit_losses(self, pooled: Pooled) -> Array:
        """What each unit would pay in each group, up to a constant per unit."""
        return self.around(pooled).losses(self.coordinates.from_data(pooled.centers))

    def better_labels(self, pooled: Pooled) -> Array:
        """Each unit's best group; it stays unless another is better beyond rounding."""
        losses = self.unit_losses(pooled)
        current = np.take_along_axis(losses, pooled.labels[:, None], 1)[:, 0]
        margin = 1e-10 * np.abs(losses).max(axis=1)
        moves = (losses.min(axis=1) < current - margin) & self.panel.active
        if not moves.any():
            return pooled.labels
        return self.panel.placed(np.where(moves, losses.argmin(axis=1), pooled.labels))

    def settle(self, classify: Classify, warm: Partition | None = None) -> tuple[Partition, Pooled]:
        return self._settle(without_idle(classify, self.panel.idle), warm)

    def quick_kmeans(
        self, problem: Quadratic, count: int, seed: int, n_init: int, patience: int
    ) -> Partition:
        return without_idle(
            lambda part, _: kmeans(part, count, seed, None, n_init, patience), self.panel.idle
        )(problem, None)

    def _settle(
        self, classify: Classify, warm: Partition | None = None
    ) -> tuple[Partition, Pooled]:
        """Classify and refit what the units share, in turns, until a partition repeats."""
        partition = classify(self.start, warm)
        visited: list[tuple[Partition, Pooled]] = []
        for _ in range(_MOST_ROUNDS):
            labels = compact(partition.labels)
            for at, (_, pooled) in enumerate(visited):
                if np.array_equal(pooled.labels, labels):
                    return min(visited[at:], key=lambda pair: pair[1].objective)
            visited.append((partition, self.pool(labels)))
            if not self.depends_on_fit:
                return visited[0]
            partition = classify(self.around(visited[-1][1]), partition)
        return replace(visited[-1][0], converged=False), visited[-1][1]

    def holding(self, pooled: Pooled, params: Array) -> Pooled:
        """The fit with its slopes and common coefficients held at ``params``."""
        panel, n_slopes = self.panel, self.panel.x.shape[1]
        every = np.append(pooled.centers, pooled.common)
        reported = pooled.reported(n_slopes)
        every[reported] = np.where(np.isnan(params), every[reported], params)
        slopes = every[: pooled.centers.size].reshape(pooled.centers.shape)[:, :n_slopes]
        common = every[pooled.centers.size :]
        known = np.einsum("ij,ij->i", panel.x, panel.per_row(slopes[pooled.labels]))
        known += panel.common @ common + (0 if panel.offset is None else panel.offset)
        nothing = panel.x[:, :0]
        rest = panel.replace(
            x=nothing, common=nothing, offset=known, instruments=None, endogenous=None
        )
        nuisance = self.on(rest).pool(pooled.labels)
        centers = np.hstack([slopes, nuisance.centers])
        return replace(nuisance, centers=centers, common=common, identified=pooled.identified)


def compact(labels: Array) -> Array:
    """The labels renumbered in order, so that none is unused."""
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
