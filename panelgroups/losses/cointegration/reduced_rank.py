"""Reduced-rank regression on each entity's moments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.linalg import invert, solve
from panelgroups.numerics.optimize import Anderson

_MAX_STEPS = 200


def turned(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


@dataclass(frozen=True)
class Adjustment:
    """Per entity."""

    vectors: Array  # variable by relation
    alpha: Array
    covariance: Array


class SystemMoments:
    """``s00``, ``s01`` and ``s11`` are Johansen's moments of changes (0) and levels (1)."""

    def __init__(self, grams: Array, lengths: Array, rank: int) -> None:
        self.grams = grams
        self.lengths = lengths
        self.rank = rank
        self.size = grams.shape[1] // 2

    @property
    def s00(self) -> Array:
        return self.grams[:, : self.size, : self.size]

    @property
    def s01(self) -> Array:
        return self.grams[:, : self.size, self.size :]

    @property
    def s11(self) -> Array:
        return self.grams[:, self.size :, self.size :]

    def vectors(self, coefs: Array) -> Array:
        """Cointegrating vectors ``(I, -B)'`` for rows of flattened coefficients."""
        identity = np.broadcast_to(np.eye(self.rank), (len(coefs), self.rank, self.rank))
        return np.concatenate([identity, -turned(coefs.reshape(len(coefs), self.rank, -1))], axis=1)

    def adjustment(self, vectors: Array) -> Adjustment:
        cross = self.s01 @ vectors
        spread = turned(vectors) @ self.s11 @ vectors
        if self.rank == 1:
            alpha = cross / np.where(spread > 0, spread, np.inf)
        else:
            alpha = cross @ invert(spread).matrix
        return Adjustment(
            vectors, alpha, (self.s00 - alpha @ turned(cross)) / self.lengths[:, None, None]
        )

    def entity_losses(self, fit: Adjustment) -> Array:
        return self.lengths * np.linalg.slogdet(fit.covariance)[1]

    @cached_property
    def johansen(self) -> Adjustment:
        """Each entity's reduced-rank regression, in a normalisation that cannot blow up."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.s11))
        explained = whiten @ turned(self.s01) @ invert(self.s00).matrix @ self.s01 @ turned(whiten)
        vectors = turned(whiten) @ np.linalg.eigh(explained)[1][:, :, -self.rank :]
        fit = self.adjustment(vectors)
        return Adjustment(vectors, fit.alpha @ turned(vectors[:, : self.rank]), fit.covariance)

    def normal_equations(self, fit: Adjustment) -> tuple[Array, Array]:
        rank = self.rank
        weighted = turned(np.linalg.solve(fit.covariance, fit.alpha))
        precision = weighted @ fit.alpha
        hessians = np.einsum("iab,icd->iacbd", precision, self.s11[:, rank:, rank:])
        sides = precision @ self.s11[:, :rank, rank:] - weighted @ self.s01[:, :, rank:]
        count = sides[0].size
        return hessians.reshape(-1, count, count), sides.reshape(-1, count)

    def climb(self, members: Array, units: Array) -> tuple[Array, Array, bool]:
        """One group's coefficients, which are determined, and whether they converged.

        GLS given the adjustment and the adjustment given the coefficients, in turns. ``units`` are
        the coefficients' typical sizes.
        """
        part = SystemMoments(self.grams[members], self.lengths[members], self.rank)
        own = self.johansen
        fit = Adjustment(own.vectors[members], own.alpha[members], own.covariance[members])
        mixer = Anderson()
        point = None
        image = np.zeros(0)
        least = np.inf
        for _ in range(_MAX_STEPS):
            hessian, side = (terms.sum(axis=0) for terms in part.normal_equations(fit))
            image = solve(hessian, side)
            if (
                converged := point is not None
                and (image - point) @ hessian @ (image - point) < 1e-12
            ):
                break
            point = image if point is None else units * mixer.propose(point / units, image / units)
            fit = part.adjustment(self.vectors(point[None]))
            if not (value := part.entity_losses(fit).sum()) < least + 1e-9:
                mixer.forget()
                fit = part.adjustment(self.vectors((point := image)[None]))
                value = part.entity_losses(fit).sum()
            least = value
        return image, invert(hessian).identified, bool(converged)
