"""Factors on panels with holes, their count, and factors that belong to a group."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import panelgroups.formula.api as smf
from benchmarks.hard_models import factor_count, own_factors
from panelgroups import SelectionWarning, simulate
from panelgroups.exceptions import Unsupported
from tests.helpers import KEYS, same_partition

FORMULA = "y ~ x1 + x2"


def with_a_factor(truth):
    data, rng = truth.data, np.random.default_rng(5)
    common = rng.normal(1, 0.5, 200)[data["entity"]] * rng.normal(size=200)[data["time"]]
    return data.assign(y=data["y"] + 2 * common, x1=data["x1"] + common)


def by_brute_force(data, groups, own):
    """All slopes, effects, loadings and factors at once, by a general solver."""
    entity, time = (data[key].factorize(sort=True)[0] for key in KEYS)
    group = groups[data["entity"]].to_numpy() - 1
    n, t, k = entity.max() + 1, time.max() + 1, group.max() + 1
    x, y = data[["x1", "x2"]].to_numpy(), data["y"].to_numpy()

    def residuals(point):
        slopes, effects, loadings, factors = np.split(point, np.cumsum([2 * k, n, n]))
        fitted = (x * slopes.reshape(k, 2)[group]).sum(axis=1) + effects[entity]
        return y - fitted - loadings[entity] * factors[time + own * t * group]

    paths = data.groupby([group * own, time])["y"].mean()
    start = np.r_[np.ones(2 * k), np.zeros(n), np.ones(n), paths]
    found = least_squares(residuals, start, xtol=1e-13, ftol=1e-13, gtol=1e-11)
    return found.x[: 2 * k], 2 * found.cost


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("share", [1.0, 0.85])
def test_the_fit_is_the_least_sum_of_squares(own, share):
    truth = own_factors(24, 12, 0) if own else simulate.su_shi_phillips(1, 15, 12)
    data = (truth.data if own else with_a_factor(truth)).sample(frac=share, random_state=1)
    model = smf.kmeans(FORMULA, data, **KEYS, **{"n_group_factors" if own else "n_factors": 1})
    fit = model.fit(groups=truth.groups, cov_type="robust")
    slopes, ssr = by_brute_force(data, fit.groups, own)
    assert_allclose(fit.params, slopes, atol=1e-4)
    assert fit.ssr == pytest.approx(ssr, rel=1e-8)
    assert_allclose(fit.predict(data), fit.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("model", [smf.classo, smf.kmeans, smf.pagfl])
def test_every_classifier_takes_holes(model):
    truth = simulate.su_shi_phillips(1, 45, 45)
    data = with_a_factor(truth).sample(frac=0.85, random_state=1)
    fit = model(FORMULA, data, **KEYS, n_factors="auto").fit()
    assert (fit.n_factors, fit.n_groups) == (1, 3)
    assert simulate.accuracy(fit.groups, truth.groups) > 0.9


def test_coint_takes_holes():
    truth = simulate.huang_factors(2, 30, 40)
    data = truth.data.query("time > entity % 6")
    fit = smf.coint(truth.formula, data, **KEYS, n_factors=2).fit(len(truth.params))
    assert fit.converged and simulate.accuracy(fit.groups, truth.groups) > 0.9


@pytest.mark.parametrize("errors", ["unequal variances", "persistence of 0.8"])
@pytest.mark.parametrize("count", [0, 2])
def test_noise_does_not_pass_for_factors(errors, count):
    assert factor_count("classo", errors, count, 0)


def test_a_count_at_its_limit_warns():
    data = simulate.noisy(60, 30, unequal=True, persistence=0.8).data
    with pytest.warns(SelectionWarning, match="count of factors stopped at 8"):
        smf.classo(FORMULA, data, **KEYS, n_factors="paper").fit(1)


def test_own_factors_find_the_groups_whatever_the_order_labels_and_units():
    truth = own_factors(45, 30, 1)
    fit = smf.kmeans(FORMULA, truth.data, **KEYS, n_group_factors=1).fit()
    assert fit.n_groups == 3 and simulate.accuracy(fit.groups, truth.groups) > 0.93
    assert fit.factors.shape == (30, 3)
    assert fit.classify(truth.data).tolist() == fit.groups.tolist()
    other = truth.data.sample(frac=1, random_state=0)
    other = other.assign(entity=-other["entity"], x1=other["x1"] * 1e3, y=other["y"] / 50)
    again = smf.kmeans(FORMULA, other, **KEYS, n_group_factors=1).fit()
    assert same_partition(fit.groups, again.groups[-fit.groups.index])
    assert again.ssr * 50**2 == pytest.approx(fit.ssr, rel=1e-7)


def test_fusion_refuses_time_paths(truth):
    with pytest.raises(Unsupported, match="Use kmeans or classo"):
        smf.pagfl(FORMULA, truth.data, **KEYS, time_effects="group").fit()
