from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import panelgroups.formula.api as smf
from panelgroups import simulate
from panelgroups.grouping.alternation import refine
from panelgroups.losses.fits import quick_kmeans
from panelgroups.losses.quantile import Quantile
from panelgroups.numerics.solvers.order_statistics import brackets
from tests.helpers import KEYS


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


@pytest.mark.parametrize("quantiles", [(0.5,), (0.2, 0.9)])
def test_bounds_on_the_losses_keep_every_units_best_group(quantiles):
    data = simulate.su_shi_phillips(1, 300, 40).data.sample(frac=0.9, random_state=0)
    panel = smf.kmeans("y ~ x1 + x2", data, **KEYS)._setup.sample.panel
    loss = Quantile(panel, quantiles)
    fit = refine(loss, loss.fit_groups(quick_kmeans(loss.plain.start, panel, 3).labels))[0]
    rng = np.random.default_rng(0)
    n_rough = 0
    for size in (0.003, 0.01, 0.03, 0.3):
        loss.unit_losses(fit)
        moved = replace(fit, centers=fit.centers + size * rng.normal(size=fit.centers.shape))
        deciding = loss.deciding_losses(moved)
        exact = Quantile(panel, quantiles).unit_losses(moved)
        is_rough = ~np.isclose(deciding, exact, rtol=1e-12).all(axis=1)
        assert np.array_equal(deciding.argmin(axis=1), exact.argmin(axis=1))
        assert np.array_equal(exact[is_rough].argmin(axis=1), fit.labels[is_rough])
        n_rough += is_rough.sum()
    assert n_rough > 300
