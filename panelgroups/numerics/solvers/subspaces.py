"""Partitions in which each group has slopes and factors of its own (Ando and Bai, 2016)."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.linalg import solve, sum_by

_MAX_PASSES = 50
_CONSENSUS = 3  # starts that must reach the least value before the others are skipped


class Subspaces:
    """Entity ``i`` pays ``|M_g (y_i - X_i b_g)|^2``, where ``M_g`` removes its group's factors.

    ``x`` is (entities, periods, slopes) and ``y`` (entities, periods), with zeros in any holes.
    """

    def __init__(self, x: Array, y: Array, unit: Array, count: int) -> None:
        self.x = x
        self.y = y
        self.unit = unit
        self.count = count
        self.n_units = int(unit[-1]) + 1
        self._turned = np.ascontiguousarray(np.swapaxes(x, 1, 2))
        self._grams = self._turned @ x
        self._sides = np.einsum("itj,it->ij", x, y)

    def _fit(self, members: Array, slopes: Array) -> tuple[Array, Array]:
        """One step for the marked entities' factors and slopes; then what each unit would pay."""
        errors = self.y[members] - slopes @ self._turned[members]
        if len(errors) >= errors.shape[1]:
            factors = np.linalg.eigh(errors.T @ errors)[1][:, -self.count :]
        else:
            factors = np.linalg.qr(
                errors.T @ np.linalg.eigh(errors @ errors.T)[1][:, -self.count :]
            )[0]
        along = self._turned[members] @ factors
        gram = self._grams[members].sum(axis=0) - np.einsum("ijr,ikr->jk", along, along)
        side = self._sides[members].sum(axis=0) - np.einsum(
            "ijr,ir->j", along, self.y[members] @ factors
        )
        slopes = solve(gram, side) if len(slopes) else slopes
        errors = self.y - slopes @ self._turned
        losses = np.einsum("it,it->i", errors, errors) - ((errors @ factors) ** 2).sum(axis=1)
        return slopes, sum_by(losses, self.unit, self.n_units)

    def _descend(self, labels: Array, slopes: Array) -> tuple[float, Array]:
        """Refit and reassign in turns. No group may shrink to what its factors fit exactly."""
        slopes = slopes.copy()
        value = np.inf
        losses = np.empty((self.n_units, len(slopes)))
        for _ in range(_MAX_PASSES):
            if np.bincount(labels[self.unit], minlength=len(slopes)).min() <= self.count:
                return np.inf, labels
            for k in range(len(slopes)):
                slopes[k], losses[:, k] = self._fit(labels[self.unit] == k, slopes[k])
            before = value
            value = float(losses.min(axis=1).sum())
            moved = losses.argmin(axis=1)
            if np.array_equal(moved, labels) and before - value < 1e-5 * value:
                break
            labels = moved
        return value, labels

    def _seeded(
        self, own: Array, order: Array, n_groups: int, generator: np.random.Generator
    ) -> tuple[Array, Array]:
        """As k-means++: a group grows around a unit that the earlier groups fit badly."""
        errors = self.y - np.einsum("itj,ij->it", self.x, own[self.unit])
        errors /= np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), 1e-300)
        losses = np.empty((self.n_units, n_groups))
        slopes = np.empty((n_groups, own.shape[1]))
        odds = np.ones(self.n_units)
        size = max(len(errors) // (2 * n_groups), self.count + 1)
        totals = sum_by((self.y**2).sum(axis=1), self.unit, self.n_units) + 1e-300
        for k in range(n_groups):
            seed = generator.choice(order, p=odds[order] / odds.sum())
            likeness = ((errors @ errors[self.unit == seed].T) ** 2).sum(axis=1)
            members = likeness >= np.sort(likeness)[-size]
            slopes[k], losses[:, k] = self._fit(members, np.median(own[self.unit[members]], axis=0))
            odds = np.maximum(losses[:, : k + 1].min(axis=1) / totals, 1e-6) ** 2
        return losses.argmin(axis=1), slopes

    def search(self, own: Array, order: Array, first: Array, seed: int, n_init: int) -> Array:
        """The best labels from ``first`` and from seeded starts. ``own`` has the units' slopes."""
        n_groups = int(first.max()) + 1
        generator = np.random.default_rng(seed)
        medians = np.array([np.median(own[first == k], axis=0) for k in range(n_groups)])
        found = [self._descend(first, medians)]
        for _ in range(n_init):
            found.append(self._descend(*self._seeded(own, order, n_groups, generator)))
            least = min(value for value, _ in found)
            if (
                np.isfinite(least)
                and sum(value < least * (1 + 1e-4) for value, _ in found) >= _CONSENSUS
            ):
                break
        least, labels = min(found, key=lambda pair: pair[0])
        return labels if np.isfinite(least) else first
