"""What losses return."""

from dataclasses import dataclass, replace

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel


@dataclass(frozen=True)
class GroupFit:
    """The unpenalised fit at given labels, in the units of the data."""

    labels: Array  # per unit, 0 to K - 1, none unused
    centers: Array  # a row per group: slopes, then any time path
    common: Array
    effects: Array  # of the panel's shared dummies
    objective: float  # sum of squares, or minus twice the log-likelihood
    identified: Array  # marks the flattened centres, then the common coefficients
    converged: bool = True
    scale: float = 1.0  # of a likelihood's latent error
    factors: Array | None = None  # period by unobserved factor; or such a matrix for each group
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

    def towards(self, other: "GroupFit", share: float) -> "GroupFit":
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
        group = panel.per_row(labels)
        n_slopes = panel.x.shape[1]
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


@dataclass(frozen=True)
class Deviance:
    """The first term of each information criterion."""

    icl: float  # n times its fall is a likelihood-ratio statistic
    paper: float  # of the C-Lasso papers
    mean: float  # of Mehrabani's


@dataclass(frozen=True)
class Tuning:
    """How the classifiers treat a loss. Most of it is the papers' constants."""

    penalty_scale: float  # the C-Lasso's lambda per unit of its constant c
    penalties: tuple[float, ...]  # the default grid of c
    paper_rho: float  # the charge per coefficient in the paper's criterion
    reclassifies: bool  # whether to classify again once everything else has been refitted
    tries_kmeans: bool = False  # whether a quick k-means may replace the classifier's answer

    @classmethod
    def stationary(cls, panel: Panel, variance: float, scaled: bool) -> "Tuning":
        """Su, Shi and Phillips: ``lambda = c var(y) T^(-1/3)`` and ``rho = (2/3) n^(-1/2)``.

        Their grid serves raw data. Standardised distances are smaller, and need a wider one.
        """
        grid = (0.5, 2.0, 4.0, 8.0) if scaled else (0.125, 0.25, 0.5, 1.0, 2.0)
        rho = 2 / 3 / np.sqrt(panel.n_rows)
        return cls(variance * panel.mean_length ** (-1 / 3), grid, rho, panel.has_shared_terms)

    @classmethod
    def integrated(cls, panel: Panel) -> "Tuning":
        """Huang: ``lambda = c T^(-3/4)``, here for a loss divided by T instead of its square, and
        ``rho = ln(s) / (3 s)`` with ``s = min(N, T)``."""
        shorter = max(min(panel.n_units, panel.mean_length), 2)
        rho = float(np.log(shorter) / shorter / 3)
        return cls(panel.mean_length**0.25, (0.1, 0.4, 1.6), rho, panel.has_shared_terms)
