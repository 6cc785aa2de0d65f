import numpy as np
import pytest
from numpy.testing import assert_allclose

from panelgroups.numerics.solvers.order_statistics import brackets


@pytest.mark.parametrize("longest", [1, 2, 9, 80, 200])
@pytest.mark.parametrize("q", [0.1, 0.5, 0.75])
def test_brackets_hold_all_the_best_constants(longest, q):
    rng = np.random.default_rng(longest)
    starts = np.append(0, np.cumsum(rng.integers(1, longest + 1, 150)))
    errors = rng.normal(size=starts[-1]).round(1)  # with ties
    expected = []
    for series in np.split(errors, starts[1:-1]):
        gaps = series - series[:, None]
        losses = np.sum(gaps * (q - (gaps < 0)), axis=1)
        best = series[losses < losses.min() + 1e-9]
        expected.append([best.min(), best.max(), losses.min()])
    assert_allclose(brackets(errors, starts, np.full(len(errors), q)).T, expected, atol=1e-9)
