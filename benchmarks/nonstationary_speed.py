"""Nonstationary fits against one clustered PanelOLS of the same data."""

from collections.abc import Iterator

from benchmarks.common import Figure, at_most, seconds, yardstick
from benchmarks.nonstationary import GENERATORS, model


def run() -> Iterator[Figure]:
    for chapter, design, t, most in [
        (1, 2, 240, 10),
        (2, 3, 40, 50),
        (2, 3, 240, 50),
        (3, 2, 50, 50),
        (3, 2, 240, 50),
    ]:
        truth = GENERATORS[chapter](design, 100, t)
        count = None if chapter == 1 else len(truth.params)
        outcome, *terms = truth.data.columns[2:]
        ours = seconds(lambda c=chapter, d=design, s=truth, k=count: model(c, d, s).fit(k), 3)
        what = (
            f"Chapter {chapter} at (100, {t}), K {'given' if count else 'chosen'}: in PanelOLS fits"
        )
        yield at_most(what, ours / yardstick(truth.data, terms, outcome), most)
