"""The benchmarks' verdicts can fail."""

import csv
import sys

import numpy as np
import pytest

from benchmarks import __main__ as runner
from benchmarks import robust
from benchmarks.common import Figure, at_least, at_most, covering, matches_paper, shown


@pytest.mark.parametrize("value, status", [(0.95, 0), (0.85, 1)])
def test_a_miss_sets_the_exit_status(value, status, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["benchmarks", "robust"])
    monkeypatch.setattr(robust, "run", lambda: [at_least("a: picks K", value, 0.9)])
    assert runner.main() == status


@pytest.mark.parametrize(
    "now, then, target, is_timed, expected",
    [
        (30, 25, 10, True, False),  # a goal, within noise of its record
        (40, 25, 10, True, True),
        (5, 2, 10, True, True),  # a loss, although the target holds
        (5, 2, 10, False, False),
        (11, 9, 10, True, False),
    ],
)
def test_only_a_loss_beyond_noise_fails(now, then, target, is_timed, expected):
    figure, before = (at_most("a: cost", value, target) for value in (now, then))
    assert runner.is_loss(figure, before, is_timed) is expected


def test_a_share_is_judged_by_its_standard_error():
    before, near, far = (at_least("a: right", np.arange(100) < hits, 0.9) for hits in (91, 88, 70))
    assert [runner.is_loss(figure, before, False) for figure in (near, far)] == [False, True]


def test_a_better_figure_than_a_papers_is_no_miss():
    draws = np.random.default_rng(0).normal(0.9, 0.05, 500)
    verdicts = [matches_paper("a", draws, published).verdict for published in (0.85, 0.9, 0.95)]
    assert verdicts == ["better", "yes", "NO"]


def test_coverage_and_selection_need_a_target_and_coverage_a_size():
    covering("a: coverage", [1, 1], [0.2, 0.3], 0.9).check()
    with pytest.raises(ValueError, match="needs a target"):
        shown("a: picks K", 1).check()
    with pytest.raises(ValueError, match="needs the size"):
        at_least("a: coverage", 1, 0.9).check()


def test_every_benchmark_has_a_table_whose_rows_pass_those_checks():
    tables = sorted((runner.HERE.parent / "docs" / "figures").glob("*.csv"))
    benchmarks = {path.stem for path in runner.HERE.glob("*.py")} - runner.HELPERS - {"__init__"}
    assert {path.stem for path in tables} == benchmarks
    for path in tables:
        for case, what, *rest in list(csv.reader(path.read_text("utf-8").splitlines()))[1:]:
            Figure(f"{case}: {what}", *rest).check()
