"""The one loop over random draws: for bootstraps, simulated tests and placebos."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.numerics.parallel import map_python_work, progress_bar

Value = TypeVar("Value")
_DRAWS_PER_TASK = 8


@dataclass(frozen=True)
class Schedule:
    """Where the draws come from, and how they are run."""

    seed: int
    n_jobs: int = 1
    progress: bool | None = None
    has_one_stream: bool = False  # which the draws share in turn, and so on one worker


def seeded_draws(
    draw: Callable[[np.random.Generator], Value], reps: int, schedule: Schedule
) -> list[Value]:
    """Each draw has a stream of its own, so the division of work cannot change the result."""
    numbers = range(_checks.repetitions("reps", reps, 1))
    size = reps if schedule.has_one_stream else _DRAWS_PER_TASK
    tasks = [numbers[first : first + size] for first in numbers[::size]]
    with progress_bar(schedule.progress, "draws", len(tasks)) as bar:
        parts = map_python_work(partial(_task, draw, schedule), tasks, schedule.n_jobs, bar)
    return [value for part in parts for value in part]


def _task(
    draw: Callable[[np.random.Generator], Value], schedule: Schedule, numbers: range
) -> list[Value]:
    if schedule.has_one_stream:
        generator = np.random.default_rng(schedule.seed)
        return [draw(generator) for _ in numbers]
    return [draw(np.random.default_rng([schedule.seed, number])) for number in numbers]


def simulated_pvalue(statistic: float, draws: Array) -> float:
    """``(1 + draws that reach it) / (1 + draws)``. An undefined draw is no evidence, and counts as
    one that does.
    """
    if np.isnan(statistic):
        return np.nan
    return float((1 + np.sum(~(draws < statistic))) / (1 + len(draws)))
