"""Against a slow, literal transcription of Dzemski and Okui's formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import panelgroups as pg
import panelgroups.formula.api as smf
from panelgroups import simulate
from panelgroups.inference.mvt import max_t
from tests.helpers import KEYS

N, T, G = 20, 24, 3


@pytest.fixture(scope="module")
def case():
    data = simulate.su_shi_phillips(1, N, T, serial_correlation=0.3, rng=5).data
    fit = smf.kmeans("y ~ x1 + x2", data, **KEYS).fit(G)
    within = (
        (data - data.groupby("entity").transform("mean"))[["y", "x1", "x2"]]
        .to_numpy()
        .reshape(N, T, 3)
    )
    return fit, within[:, :, 0], within[:, :, 1:], fit.group_params.to_numpy()


def moment(case, i, g, h, centred=True):
    _, y, x, theta = case
    gap = (y[i] - x[i] @ theta[g]) ** 2 - (y[i] - x[i] @ theta[h]) ** 2
    return (gap + (x[i] @ (theta[g] - theta[h])) ** 2) / 2 if centred else gap


def bandwidth(case):
    above = below = 0
    for i, g in enumerate(case[0].groups - 1):
        for h in set(range(G)) - {g}:
            d = moment(case, i, g, h) - moment(case, i, g, h).mean()
            rho = d[1:] @ d[:-1] / (d @ d)
            variance = (1 - rho**2) * np.mean(d**2)
            above += 4 * rho**2 * variance**2 / (1 - rho) ** 8
            below += variance**2 / (1 - rho) ** 4
    return 1.3221 * (T * above / below) ** 0.2


def long_run(first, second, width):
    first, second, total = first - first.mean(), second - second.mean(), 0
    for j in range(1 - T, T):
        weight = float(j == 0)
        if j and width:
            z = 6 * np.pi * j / width / 5
            weight = 25 / (12 * np.pi**2 * (j / width) ** 2) * (np.sin(z) / z - np.cos(z))
        total += (
            weight * sum(first[t + min(0, j)] * second[t - max(0, j)] for t in range(abs(j), T)) / T
        )
    return total


def ratios(case, i, g, width, centred=True):
    series = [moment(case, i, g, h, centred) for h in range(G) if h != g]
    xi = np.array([[long_run(a, b, width) for b in series] for a in series])
    spread = np.sqrt(np.diag(xi))
    return np.sum(series, axis=1) / np.sqrt(T) / spread, xi[0, 1] / spread.prod()


def bivariate_tail(c, rho, df):
    def both(x):
        spread = np.sqrt((1 - rho**2) * (df + x**2) / (df + 1))
        return stats.t.pdf(x, df) * special.stdtr(df + 1, (rho * x - c) / spread)

    return 2 * stats.t.sf(c, df) - integrate.quad(both, c, np.inf, epsabs=1e-13)[0]


@pytest.mark.parametrize("kernel", ["qs", None])
def test_statistics_bandwidth_and_critical_values(case, kernel):
    found, simple = (case[0].conf_set_membership(kernel=kernel, critical=c) for c in ("mvt", "sns"))
    width, stretch = bandwidth(case) if kernel else 0, np.sqrt(T / (T - 1))
    assert found.bandwidth == pytest.approx(width)
    assert_allclose(simple.critical_values, stretch * stats.t.ppf(1 - 0.05 / (G - 1) / N, T - 1))
    for i in range(0, N, 4):
        for g in range(G):
            values, rho = ratios(case, i, g, width)
            rho /= 1 + max(0, 0.01 - (1 - rho))
            assert found.statistics.iloc[i, g] == pytest.approx(values.max())
            tail = bivariate_tail(found.critical_values.iloc[i, g] / stretch, rho, T - 1)
            assert tail == pytest.approx(0.05 / N, rel=1e-3)
            if g + 1 != case[0].groups[i]:
                guarded = min(values.max(), ratios(case, i, g, 0)[0].max())  # as T is below 40
                expected = min(1, N * bivariate_tail(guarded / stretch, rho, T - 1))
                assert found.pvalues.iloc[i, g] == pytest.approx(expected, rel=2e-3)
    assert found.table.equals(found.pvalues > 0.05)
    assert (simple.table >= found.table).all(axis=None)
    assert found.contains(case[0].groups)
    assert not found.contains(case[0].groups % G + 1)


@pytest.mark.filterwarnings("ignore:A group's centre is too uncertain")
def test_two_step_procedure():
    truth = simulate.su_shi_phillips(1, N, T, rng=5)
    slopes = truth.params.loc[truth.data["entity"].map(truth.groups)].to_numpy()
    signs = np.sign(truth.data[["x1", "x2"]]) * 1.0
    signs["x2"] = -signs["x1"] + 0.1 * truth.data["x2"]  # steady evidence makes easy units
    noise = np.random.default_rng(0).normal(size=N * T) * np.where(
        truth.data["entity"] % 2, 0.05, 1.5
    )
    data = truth.data.assign(**signs, y=(signs * slopes).sum(axis=1) + noise)
    fit = smf.kmeans("y ~ x1 + x2", data, **KEYS).fit(G)
    within = (
        (data - data.groupby("entity").transform("mean"))[["y", "x1", "x2"]]
        .to_numpy()
        .reshape(N, T, 3)
    )
    case = fit, within[:, :, 0], within[:, :, 1:], fit.group_params.to_numpy()

    def sns(level):
        return np.sqrt(T / (T - 1)) * stats.t.ppf(1 - level / (G - 1), T - 1)

    statistic, plain = (
        np.array([[ratios(case, i, g, 0, c)[0].max() for g in range(G)] for i in range(N)])
        for c in (True, False)
    )
    sets = np.ones((N, G), bool)
    for _ in range(N):
        count = (sets & (plain > -2 * sns(0.01 / N))).any(axis=1).sum()
        sets = (statistic <= sns(0.03 / count)) | np.eye(G, dtype=bool)[fit.groups - 1]
    found = fit.conf_set_membership(critical="sns", kernel=None, two_step=True)
    assert count < N
    assert_allclose(found.critical_values, sns(0.03 / count))
    np.testing.assert_array_equal(found.table, sets)


@pytest.mark.parametrize("size", [2, 3, 4, 6])
@pytest.mark.parametrize("rho", [0.0, 0.5, 0.9, 0.99])
@pytest.mark.parametrize("df", [14, 59])
def test_far_tail_quantiles_in_the_equicorrelated_case(size, rho, df):
    common, log_scale = np.linspace(-9, 12, 2101), np.linspace(-4, 1, 501)
    scale = np.exp(log_scale)
    density = stats.chi(df, scale=df**-0.5).pdf(scale) * scale

    def tail(c):
        each = special.log_ndtr((c * scale[:, None] - np.sqrt(rho) * common) / np.sqrt(1 - rho))
        return density @ -np.expm1(size * each) @ stats.norm.pdf(common) * 0.01**2

    ours = max_t((rho + (1 - rho) * np.eye(size))[None], df, np.zeros(1), 1e-5)[1][0]
    assert ours == pytest.approx(
        optimize.brentq(lambda c: tail(c) - 1e-5, ours - 0.1, ours + 0.1, xtol=1e-5), abs=1e-3
    )


def test_chosen_entities_need_less_correction(case):
    found = case[0].conf_set_membership(entities=[3, 1], critical="sns")
    assert list(found.table.index) == [3, 1]
    assert_allclose(found.critical_values, np.sqrt(T / (T - 1)) * stats.t.isf(0.05 / 4, T - 1))
    with pytest.raises(pg.PanelDataError, match="99"):
        case[0].conf_set_membership(entities=[99])


def test_unbalanced_panel_with_shared_terms(truth, ragged):
    model = smf.classo(
        "y ~ x1 + x2", ragged, **KEYS, common="w", time_effects=True, absorb="sector"
    )
    fit = model.fit(3)
    found = fit.conf_set_membership()
    ours = {true: label for label, true in simulate.match_groups(fit.groups, truth.groups).items()}
    assert found.contains(truth.groups.map(ours))
    assert 1 < found.sizes.mean() < 3
    assert "Entities in doubt" in str(found.summary())
    assert model.fit(1).conf_set_membership().table.shape == (45, 1)


def test_two_step_refuses_misplaced_entities(truth):
    fit = smf.classo("y ~ x1 + x2", truth.data, **KEYS).fit(
        groups=truth.groups.index.to_series() % 3
    )
    with pytest.raises(ValueError, match="refine=True"):
        fit.conf_set_membership(two_step=True)
