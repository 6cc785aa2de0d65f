"""Bai and Perron's (1998) tests of how many breaks one group has.

Their tables need independent errors and long series. The null distribution comes instead from
flipping the signs of each cluster's residuals, which keeps any dependence within it.
"""

from typing import NamedTuple

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.estimators.breaks.date_search import DateSearch
from panelgroups.exceptions import PanelDataError
from panelgroups.inference.resampling import simulated_pvalue

_MOST_SETS = 20_000  # of dates, beyond which a test takes them from a coarser grid
_ENOUGH_SIGNS = 20  # fewer clusters are cut into blocks of periods, to give about so many
_BATCH_VALUES = 2**22
LEVELS = (0.1, 0.05, 0.01)


class SupTest(NamedTuple):
    name: str
    statistic: float
    pvalue: float
    critical_values: Array  # at ``LEVELS``
    dates: list[int]  # under the alternative


def sup_tests(
    search: DateSearch, clusters: Array, most: int, reps: int, seed: int
) -> list[SupTest]:
    """Against none: each count up to ``most``, and the largest of those. Then one more each time.

    ``clusters`` are codes by row.
    """
    most = min(most, search.most_breaks)
    if not most:
        raise PanelDataError("The periods are too few for a break. Trim less.")
    signs, blocks = _signs(search.panel, clusters, reps, seed)
    sides, squares = _drawn_sides(search, [], signs, blocks)
    tests = []
    ratios = []
    for count in range(1, most + 1):
        sets = search.dates_to_test(count, _MOST_SETS)
        if not len(sets):
            break
        found, dates = _largest(search, [], sets, sides, squares)
        ratios.append(found)
        tests.append(_judged(f"0 against {count}", found, dates))
    best = max(tests, key=lambda test: test.statistic)
    sequential = _one_more(search, [test.dates for test in tests[:-1]], signs, blocks)
    return [
        *tests,
        _judged(f"0 against up to {len(tests)}", np.max(ratios, axis=0), best.dates),
        *sequential,
    ]


def sequential_tests(
    search: DateSearch, clusters: Array, most: int, reps: int, seed: int
) -> list[SupTest]:
    """Each count against one more, up to ``most``, with the best places for the fewer held."""
    held = [search.best(count) for count in range(most) if search.has_room(count + 1)]
    return _one_more(search, held, *_signs(search.panel, clusters, reps, seed))


def _one_more(
    search: DateSearch, nulls: list[list[int]], signs: Array, blocks: Array
) -> list[SupTest]:
    tests = []
    for held in nulls:
        sets = search.with_one_more(held)[:, -1:]
        if len(sets):
            found, dates = _largest(search, held, sets, *_drawn_sides(search, held, signs, blocks))
            tests.append(_judged(f"{len(held)} against {len(held) + 1}", found, dates))
    return tests


def _signs(panel: Panel, clusters: Array, reps: int, seed: int) -> tuple[Array, Array]:
    """(blocks, draws), with the data themselves as the first draw; and each row's block."""
    blocks = _blocks(panel, clusters)
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (blocks.max() + 1, reps + 1))
    signs[:, 0] = 1.0
    return signs, blocks


def _blocks(panel: Panel, clusters: Array) -> Array:
    """By row, whose sign it gets. They are numbered by the data, so labels steer no draw."""
    codes = np.unique(clusters, return_inverse=True)[1]
    codes = np.argsort(np.argsort(np.bincount(codes, panel.y**2), kind="stable"))[codes]
    n_blocks = -(-_ENOUGH_SIGNS // (codes.max() + 1))
    return codes * n_blocks + panel.period * n_blocks // len(panel.periods)


def _drawn_sides(
    search: DateSearch, held: list[int], signs: Array, blocks: Array
) -> tuple[Array, float]:
    """The moments of each draw of the residuals at some dates, and their sum of squares."""
    residuals = search.residuals(held)
    size = max(_BATCH_VALUES // len(residuals), 1)
    parts = [
        search.sides(residuals[:, None] * signs[blocks, first : first + size])
        for first in range(0, signs.shape[1], size)
    ]
    return np.hstack(parts), float(search.squares(np.array([held], np.int64))[0])


def _largest(
    search: DateSearch, held: list[int], sets: Array, sides: Array, squares: float
) -> tuple[Array, list[int]]:
    """By draw, the largest F over the sets; and the first draw's dates."""
    n_terms = sets.shape[1] * search.panel.x.shape[1]
    size = max(_BATCH_VALUES // (n_terms * sides.shape[1]), 1)
    batches = (sets[first : first + size] for first in range(0, len(sets), size))
    gains = np.max([search.gains(held, batch, sides).max(axis=0) for batch in batches], axis=0)
    best = sets[search.gains(held, sets, sides[:, :1]).argmax()]
    variances = np.maximum(squares - gains, 1e-14 * squares) / search.residual_df(
        len(held) + len(best)
    )
    return gains / n_terms / variances, sorted([*held, *best.tolist()])


def _judged(name: str, ratios: Array, dates: list[int]) -> SupTest:
    critical = np.quantile(ratios[1:], 1 - np.array(LEVELS))
    return SupTest(name, float(ratios[0]), simulated_pvalue(ratios[0], ratios[1:]), critical, dates)
