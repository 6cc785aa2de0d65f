"""Bootstrap over units, with a classification in every draw."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import linear_sum_assignment

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.parameters import Parameters
from panelgroups.exceptions import PanelDataError
from panelgroups.numerics.parallel import map_python_work, progress_bar

_DRAWS_PER_TASK = 8

# Takes a panel, the estimate's labels for its units and a seed; gives labels and parameters.
Replicate = Callable[[Panel, Array, int], tuple[Array, Array] | None]


@dataclass(frozen=True)
class Bootstrap:
    """The covariance of the estimates over resampled panels."""

    reps: int = 999
    method: str = "pairs"
    reclassify: bool | None = None  # by default, unless the groups were given
    name = "bootstrap"


@dataclass(frozen=True)
class Draws:
    params: Array  # a row per successful draw
    counts: Array  # per unit and group, the draws that put it there
    n_failed: int
    method: str
    reclassified: bool


@dataclass(frozen=True)
class Resampler:
    """``method`` is "pairs" or "wild"; the latter needs ``flip``."""

    panel: Panel
    labels: Array
    params: Array
    order: Array  # of the units by their data, so that labels do not steer the draws
    refit: Replicate
    method: str
    reclassify: bool
    flip: Callable[[Array], Panel] | None = None  # the panel with residual signs by unit

    def run(self, reps: int, seed: int, n_jobs: int, progress: bool | None) -> Draws:
        # Every draw has its own stream, so the division of work cannot change the result.
        tasks = [
            (seed, range(first, min(first + _DRAWS_PER_TASK, reps)))
            for first in range(0, reps, _DRAWS_PER_TASK)
        ]
        with progress_bar(progress, "bootstrap", len(tasks)) as bar:
            parts = map_python_work(self._task, tasks, n_jobs, bar)
        params = np.concatenate([part[0] for part in parts])
        if len(params) < 2:
            raise PanelDataError(
                f"{reps - len(params)} of {reps} bootstrap draws failed, because a group came out "
                "empty or undetermined. Use fewer groups, or cov_kwds={'method': 'wild'}."
            )
        counts = np.sum([part[1] for part in parts], axis=0)
        return Draws(params, counts, reps - len(params), self.method, self.reclassify)

    def _task(self, task: tuple[int, range]) -> tuple[Array, Array]:
        seed, numbers = task
        counts = np.zeros((self.panel.n_units, self.labels.max() + 1), np.int16)
        found = []
        for number in numbers:
            draw = self._draw(np.random.default_rng([seed, number]))
            if draw is not None:
                units, labels, params = draw
                counts[units, labels] += 1  # once per draw, however often a unit is repeated
                found.append(params)
        return np.reshape(found, (len(found), len(self.params))), counts

    def _draw(self, generator: np.random.Generator) -> tuple[Array, Array, Array] | None:
        units, panel = self._resample(generator)
        n_groups = int(self.labels.max()) + 1
        fit = self.refit(panel, self.labels[units], int(generator.integers(2**32)))
        if fit is None or fit[0].max() + 1 != n_groups:
            return None
        labels, params = fit
        pairs = self.labels[units].astype(np.int64) * n_groups + labels
        overlap = np.bincount(pairs[panel.active], minlength=n_groups**2)
        match = linear_sum_assignment(overlap.reshape(n_groups, n_groups), maximize=True)[1]
        params = params[Parameters.of(panel, n_groups).positions(match)]
        if (np.isnan(params) & ~np.isnan(self.params)).any():
            return None
        return units, np.argsort(match)[labels], params

    def _resample(self, generator: np.random.Generator) -> tuple[Array, Panel]:
        panel = self.panel
        order = self.order
        if self.method == "wild":
            assert self.flip is not None
            signs = np.empty(panel.n_units)
            signs[order] = generator.choice([-1.0, 1.0], panel.n_units)
            return np.arange(panel.n_units), self.flip(signs)
        if self.reclassify:
            units = order[np.sort(generator.integers(panel.n_units, size=panel.n_units))]
        else:  # fixed groups keep their sizes
            strata = np.where(panel.active, self.labels, self.labels.max() + 1)
            by_group = order[np.argsort(strata[order], kind="stable")]
            sizes = np.bincount(strata)
            group = strata[order]
            units = by_group[(np.cumsum(sizes) - sizes)[group] + generator.integers(sizes[group])]
        return units, panel.resample(units)


def draws_quantiles(draws: Array, levels: Array) -> Array:
    """Level by parameter. The k-th of B draws is at ``k / (B + 1)``; beyond, tails are normal."""
    inside = np.clip(levels, 1 / (len(draws) + 1), len(draws) / (len(draws) + 1))
    beyond = special.ndtri(levels) - special.ndtri(inside)
    return np.quantile(draws, inside, axis=0, method="weibull") + np.outer(
        beyond, draws.std(axis=0)
    )


def draws_level(draws: Array, value: float) -> float:
    """The inverse of ``draws_quantiles``, for one parameter."""
    if not draws.std() > 0:
        return np.nan
    ordered = np.sort(draws)
    level = np.interp(value, ordered, np.arange(1, len(draws) + 1) / (len(draws) + 1))
    beyond = (value - np.clip(value, ordered[0], ordered[-1])) / draws.std()
    return float(special.ndtr(special.ndtri(level) + beyond))
