"""What a mixture's coefficients may not do: leave a linear space, or shrink a variance to zero."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from panelgroups._typing import Array
from panelgroups.grouping.mixture.em import Parameters, Posterior

# A variance is also spurious if a handful of units have one that is far below another group's.
_FEWEST_UNITS = 3
_LEAST_RATIO = 0.1  # of the deviations


@dataclass(frozen=True)
class Restrictions:
    """Positions are among a group's own coefficients, and then the shared ones."""

    # By group, (combinations, d) that are zero. They hold only with just as many groups.
    zero: tuple[Array, ...] = ()
    balanced: int | None = None  # an own coefficient whose sum over the groups is zero
    floors: Mapping[int, float] = field(default_factory=dict)  # of the groups' log deviations

    def rows(self, params: Parameters) -> Array:
        """(restrictions, all centres and shared coefficients)."""
        count, size = params.centers.shape
        width = params.centers.size + len(params.shared)
        blocks = [np.zeros((0, width))]
        for group, combinations in enumerate(self.zero if len(self.zero) == count else ()):
            block = np.zeros((len(combinations), width))
            block[:, group * size : (group + 1) * size] = combinations[:, :size]
            block[:, count * size :] = combinations[:, size:]
            blocks.append(block / np.linalg.norm(block, axis=1, keepdims=True))
        if self.balanced is not None:
            block = np.zeros((1, width))
            block[0, self.balanced : count * size : size] = 1.0
            blocks.append(block)
        return np.vstack(blocks)

    def free(self, params: Parameters, n_others: int) -> Array | None:
        """An orthonormal basis of the allowed moves, with free parameters after those; None for
        all moves.
        """
        if not self.zero and self.balanced is None:
            return None
        rows = self.rows(params)
        if not len(rows):
            return None
        basis = np.linalg.svd(rows)[2][len(rows) :].T
        return linalg.block_diag(basis, np.eye(n_others))

    def imposed(self, params: Parameters) -> Parameters:
        """The nearest parameters that are allowed."""
        basis = self.free(params, 0)
        if basis is None:
            return params
        flat = basis @ (np.append(params.centers, params.shared) @ basis)
        centers, shared = np.split(flat, [params.centers.size])
        return replace(params, centers=centers.reshape(params.centers.shape), shared=shared)

    def floored(self, coefs: Array) -> Array:
        """(groups, d). Below its floor a deviation no longer moves the likelihood."""
        for at, floor in self.floors.items():
            coefs[:, at] = np.maximum(coefs[:, at], floor)
        return coefs

    def collapsed(self, posterior: Posterior) -> Array:
        """Marks the groups whose variance shrinks onto a few units or a constant outcome."""
        centers = posterior.params.centers
        found = np.zeros(len(centers), bool)
        for at, floor in self.floors.items():
            is_small = centers[:, at] < centers[:, at].max() + np.log(_LEAST_RATIO)
            is_rare = posterior.responsibilities.sum(axis=1) < _FEWEST_UNITS
            found |= (centers[:, at] <= floor) | (is_small & is_rare)
        return found
