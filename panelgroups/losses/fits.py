"""Fits that can be made with any loss."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Generic, TypeVar

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.base import HasOwnEstimates, HasSignFlips, Loss
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.solvers.kmeans import kmeans
from panelgroups.numerics.solvers.problem import Partition, Quadratic, without_unclassifiable

AnyLoss = TypeVar("AnyLoss", bound=Loss)
Value = TypeVar("Value")
_PILOT_GROUPS = 6  # more than most panels have, with five units or more in each
_PILOT_WORK = 8000  # shakes times units times squared coefficients; the pilot need not be optimal
_REMEMBERED = 12  # fits
_ROOM = 2_000_000  # rows in all of them, since some hold a value for each
_ROUNDING = 1e-10  # of a unit's loss: a smaller gain moves nobody


class Recent(Generic[Value]):
    """Remembers the last few values that were worked out."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.known: dict[bytes, Value] = {}

    def get(self, key: bytes, make: Callable[[], Value]) -> Value:
        if (found := self.known.get(key)) is None:
            found = self.known[key] = make()
            for old in list(self.known)[: -self.capacity]:
                self.known.pop(old, None)  # another thread may have been first
        return found


def once_per_loss(fit: Callable[[AnyLoss], Value]) -> Callable[[AnyLoss], Value]:
    @wraps(fit)
    def remembered(loss: AnyLoss) -> Value:
        if (key := f"_{fit.__name__}") not in vars(loss):
            vars(loss)[key] = fit(loss)
        return vars(loss)[key]

    return remembered


def once_per_partition(fit: Callable[[AnyLoss, Array], Value]) -> Callable[[AnyLoss, Array], Value]:
    """A search meets the same labels again at other penalties, and once more in the refit."""

    @wraps(fit)
    def remembered(loss: AnyLoss, labels: Array) -> Value:
        capacity = min(max(_ROOM // loss.panel.n_rows, 1), _REMEMBERED)
        fits: Recent[Value] = vars(loss).setdefault(f"_{fit.__qualname__}", Recent(capacity))
        return fits.get(labels.astype(np.int32).tobytes(), lambda: fit(loss, labels))

    return remembered


@once_per_loss
def single_group(loss: Loss) -> GroupFit:
    """The pooled fit."""
    return loss.fit_groups(np.zeros(loss.panel.n_units, np.int64))


@once_per_loss
def pilot_fit(loss: Loss) -> GroupFit:
    """A fit with more groups than are likely, whose residuals are mostly noise."""
    n_units = loss.panel.n_active
    size = loss.start.linear.shape[1]
    count = int(np.clip(n_units // 5, 1, _PILOT_GROUPS))
    patience = min(10, _PILOT_WORK // (n_units * size**2))
    return loss.fit_groups(quick_kmeans(loss.start, loss.panel, count, patience=patience).labels)


def quick_kmeans(
    problem: Quadratic, panel: Panel, count: int, seed: int = 0, n_init: int = 3, patience: int = 0
) -> Partition:
    """A good partition at little cost."""
    return without_unclassifiable(
        lambda part, _: kmeans(part, count, seed, None, n_init, patience), panel.unclassifiable
    )(problem, None)


def better_labels(loss: Loss, grouped: GroupFit) -> Array:
    """Each unit's best group; it stays unless another is better beyond rounding."""
    losses = loss.deciding_losses(grouped)
    current = np.take_along_axis(losses, grouped.labels[:, None], 1)[:, 0]
    margin = _ROUNDING * np.abs(losses).max(axis=1)
    moves = (losses.min(axis=1) < current - margin) & loss.panel.active
    if not moves.any():
        return grouped.labels
    return loss.panel.placed(np.where(moves, losses.argmin(axis=1), grouped.labels))


def own_estimates(loss: Loss, grouped: GroupFit) -> Array:
    """Unit by slope, with all shared terms held at the fit; NaN where its data do not tell."""
    if isinstance(loss, HasOwnEstimates):
        return loss.own_estimates(grouped)
    panel = loss.panel
    fit = loss.on(grouped.slopes_only(panel)).fit_groups(np.arange(panel.n_units))
    return fit.params(panel.x.shape[1]).reshape(panel.n_units, panel.x.shape[1])


def sign_flips(loss: Loss, grouped: GroupFit) -> Callable[[Array], Panel]:
    """From a sign per unit to the panel whose residuals are multiplied by it."""
    if isinstance(loss, HasSignFlips):
        return loss.sign_flips(grouped)
    panel = loss.panel
    fitted = loss.index(grouped)
    return lambda signs: panel.replace(y=fitted + panel.per_row(signs) * (panel.y - fitted))


def held_at(loss: Loss, grouped: GroupFit, params: Array) -> GroupFit:
    """The fit with its slopes and common coefficients held at ``params``, and the rest refitted."""
    panel = loss.panel
    n_slopes = loss.panel.x.shape[1]
    every = np.append(grouped.centers, grouped.common)
    reported = grouped.reported(n_slopes)
    every[reported] = np.where(np.isnan(params), every[reported], params)
    slopes = every[: grouped.centers.size].reshape(grouped.centers.shape)[:, :n_slopes]
    common = every[grouped.centers.size :]
    known = np.einsum("ij,ij->i", panel.x, panel.per_row(slopes[grouped.labels]))
    known += panel.common @ common + (0 if panel.offset is None else panel.offset)
    nothing = panel.x[:, :0]
    rest = panel.replace(x=nothing, common=nothing, offset=known, instruments=None, endogenous=None)
    nuisance = loss.on(rest).fit_groups(grouped.labels)
    centers = np.hstack([slopes, nuisance.centers])
    return replace(nuisance, centers=centers, common=common, identified=grouped.identified)


def compact(labels: Array) -> Array:
    """The labels renumbered in order, so that none is unused."""
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
