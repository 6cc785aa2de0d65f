"""What a classifier is given and what it returns."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.linalg import apply, solve

Value = TypeVar("Value")


@dataclass(frozen=True)
class Curvature:
    """The units' matrices ``H_i``, which many problems can share.

    The C-Lasso measures unit ``i``'s distances as ``|metric[i] (b - a)|``, or as Euclidean
    without a metric, and multiplies its penalty by ``noise[i] ** (2 - K)``.
    """

    matrices: Array
    metric: Array | None = None
    noise: Array | None = None

    @cached_property
    def _decomposed(self) -> tuple[Array, Array, Array]:
        inverse = None if self.metric is None else np.linalg.inv(self.metric)
        values, vectors = np.linalg.eigh(
            self.matrices if inverse is None else inverse @ self.matrices @ inverse
        )
        values[values <= 1e-13 * values[:, -1:]] = 0.0
        rotations = np.ascontiguousarray(np.swapaxes(vectors, 1, 2))
        if self.metric is None:
            return values, rotations, rotations
        return values, rotations @ self.metric, rotations @ inverse

    @property
    def spectrum(self) -> tuple[Array, Array]:
        """Eigenvalues, exactly zero in singular directions, and maps into each eigenbasis."""
        return self._decomposed[:2]

    def is_regular(self) -> bool:
        """A quick test that no matrix is close to singular, which spares the spectrum."""
        traces = np.einsum("ijj->i", self.matrices)
        if self.metric is not None or not 0 < self.matrices.shape[1] < 5 or traces.min() <= 0:
            return False
        return bool(np.linalg.det(self.matrices / traces[:, None, None]).min() > 1e-6)

    def rotate_linear(self, linear: Array) -> Array:
        return apply(self._decomposed[2], linear)

    def rotate_back(self, steps: Array) -> Array:
        return np.einsum("ikj,ik->ij", self._decomposed[2], steps)


@dataclass(frozen=True)
class Coupling:
    """Coefficients ``s`` shared by all units.

    They add ``2 s' sum_i cross_i' b_i + s's - 2 linear's`` to the total loss.
    """

    cross: Array
    linear: Array


@dataclass(frozen=True)
class Quadratic:
    """Unit ``i`` pays ``b' H_i b - 2 linear_i' b`` for coefficients ``b``, up to a constant."""

    curvature: Curvature
    linear: Array
    coupling: Coupling | None = None

    @property
    def hessians(self) -> Array:
        return self.curvature.matrices

    @cached_property
    def rotated(self) -> Array:
        """The linear terms in each unit's eigenbasis."""
        values = self.curvature.spectrum[0]
        return np.where(values > 0, self.curvature.rotate_linear(self.linear), 0.0)

    @cached_property
    def pooled(self) -> Array:
        """The best single coefficient vector."""
        return solve(self.hessians.sum(0), self.linear.sum(0))

    @cached_property
    def own(self) -> Array:
        """Each unit's minimiser; where it has many, the one nearest the pooled vector."""
        if self.curvature.is_regular():
            return np.linalg.solve(self.hessians, self.linear[:, :, None])[:, :, 0]
        values, rotations = self.curvature.spectrum
        gradient = self.rotated - values * (rotations @ self.pooled)
        return self.pooled + self.curvature.rotate_back(
            gradient / np.where(values > 0, values, np.inf)
        )

    def losses(self, centers: Array) -> Array:
        """A row per unit and a column per centre."""
        squares = (centers[:, :, None] * centers[:, None, :]).reshape(len(centers), -1)
        return self.hessians.reshape(len(self.linear), -1) @ squares.T - 2 * self.linear @ centers.T

    def take(self, units: Array) -> "Quadratic":
        parts = (self.hessians, self.curvature.metric, self.curvature.noise)
        matrices, metric, noise = (part if part is None else part[units] for part in parts)
        return Quadratic(Curvature(np.asarray(matrices), metric, noise), self.linear[units])

    def among(self, marked: Array) -> "Quadratic":
        """The problem of the marked units, where the others' losses are flat."""

        def part() -> Quadratic:
            coupling = self.coupling and Coupling(self.coupling.cross[marked], self.coupling.linear)
            return replace(self.take(np.flatnonzero(marked)), coupling=coupling)

        return self.remembered(marked.tobytes(), part)

    def sketch(self, count: int) -> "Quadratic":
        """A problem on that many units, evenly spread over the canonical order."""
        places = ((np.arange(count) + 0.5) * len(self.linear) / count).astype(int)
        return self.remembered(count, lambda: self.take(self.canonical_order[places]))

    def remembered(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """What several penalties or counts of groups can share."""
        known = vars(self).setdefault("_known", {})
        if key not in known:
            known[key] = make()
        return known[key]

    @cached_property
    def canonical_order(self) -> Array:
        """An order of the units that depends on their data, not on their labels."""
        excess = self.linear - self.hessians @ self.pooled
        return np.argsort(np.einsum("ij,ij->i", excess, self.own - self.pooled), kind="stable")


@dataclass(frozen=True)
class Partition:
    """A classifier's answer. Some of its centres may have no unit."""

    labels: Array
    centers: Array
    converged: bool
    coefs: Array | None = None  # each unit's penalised coefficients
    charge: Callable[[Array], float] | None = None  # the penalty on such coefficients
    state: object = None  # lets the classifier resume on a nearby problem
    probabilities: Array | None = None  # unit by group, from a classifier that has them


# Takes a problem and, to resume from, the answer to a nearby one.
Classify = Callable[[Quadratic, Partition | None], Partition]


def without_unclassifiable(classify: Classify, unclassifiable: Array | None) -> Classify:
    """The classifier that sees no unclassifiable unit, and puts them all in the largest group."""
    if unclassifiable is None:
        return classify
    active = ~unclassifiable

    def on_active(problem: Quadratic, previous: Partition | None) -> Partition:
        if previous is not None:
            coefs = None if previous.coefs is None else previous.coefs[active]
            previous = replace(previous, labels=previous.labels[active], coefs=coefs)
        found = classify(problem.among(active), previous)
        labels = np.full(len(active), np.bincount(found.labels).argmax())
        labels[active] = found.labels
        if (
            found.probabilities is not None
        ):  # an unclassifiable unit's data add nothing to the shares
            every = np.tile(found.probabilities.mean(axis=0), (len(active), 1))
            every[active] = found.probabilities
            found = replace(found, probabilities=every)
        if found.coefs is None:
            return replace(found, labels=labels)
        coefs = found.centers[labels]
        charge = found.charge
        coefs[active] = found.coefs
        marginal_grams = None if charge is None else lambda every: charge(every[active])
        return replace(found, labels=labels, coefs=coefs, charge=marginal_grams)

    return on_active
