import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import panelgroups.formula.api as smf
from panelgroups import simulate
from panelgroups.inference.long_run import Residuals
from panelgroups.simulate.common import autoregressive
from tests.helpers import KEYS


@pytest.mark.parametrize("rho", [-0.4, 0.0, 0.7])
def test_covariance_equals_explicit_matrices_across_gaps(rho):
    rng, weights = np.random.default_rng(0), np.array([1, 0.6, 0.2])
    times = [np.sort(rng.choice(25, size, replace=False)) for size in (12, 20)]
    bases = [np.linalg.qr(rng.normal(size=(len(time), 3)))[0] for time in times]
    errors, directions, blocks = rng.normal(size=32), rng.normal(size=(32, 2)), []
    for time, basis, e in zip(times, bases, np.split(errors, [12])):
        lags, m = np.abs(time[:, None] - time), np.eye(len(time)) - basis @ basis.T
        k, r = np.pad(weights, (0, 25))[lags], rho**lags
        blocks.append(r * (e @ k @ e) / np.trace(m @ k @ m @ r))
    residuals = Residuals(errors, np.vstack(bases), np.hstack(times), np.array([0, 12, 32]))
    expected = directions.T @ block_diag(*blocks) @ directions
    assert_allclose(residuals.covariance(directions, weights, rho), expected)


@pytest.mark.parametrize("rho", [0.0, 0.6])
def test_default_errors_match_the_exact_ones_in_a_short_panel(rho):
    n, t = 1500, 20
    rng, time = np.random.default_rng(0), np.arange(t + 1)
    data = simulate.huang_cointegration(4, n, t).data
    errors = [autoregressive(rng.normal(size=(n, t + 1)), rho).ravel() for _ in range(8)]
    models = (smf.coint("y ~ x1", data.assign(y=data["x1"] + u), **KEYS) for u in errors)
    found = [model.fit(1, leads=1, lags=1).bse.iloc[0] for model in models]  # each is off by 2%
    x, rows = data["x1"].to_numpy().reshape(n, -1), time[2:-1]
    changes = [x[:, rows + shift] - x[:, rows + shift - 1] for shift in (-1, 0, 1)]
    own = np.stack([np.ones_like(changes[0]), *changes], axis=2)
    net = (x[:, rows, None] - own @ np.linalg.pinv(own) @ x[:, rows, None])[:, :, 0]
    variance = np.sum(net @ rho ** np.abs(rows[:, None] - rows) * net) / np.sum(net**2) ** 2
    assert np.mean(found) == pytest.approx(np.sqrt(variance), rel=0.03)
