"""Forecasts, means and margins use all that the fit knows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import panelgroups.formula.api as smf
from benchmarks.hard_inference import with_stayers
from benchmarks.responses import frame
from tests.helpers import KEYS


@pytest.mark.parametrize("model", [smf.mixture, smf.kmeans])
def test_forecasts_learn_from_the_entities_that_never_vary(model):
    data = with_stayers(0, (1000, 13))
    past, future = data[data.time < 13], data[data.time == 13]
    found = model("y ~ x", past, **KEYS, family="logit").fit(1).forecast(future)["mean"].to_numpy()
    never = past.groupby("entity").y.sum().to_numpy() == 0
    assert found[never].mean() == pytest.approx(future.p[never].mean(), abs=0.015)
    assert found.mean() == pytest.approx(future.p.mean(), abs=0.02)


def test_paths_margins_and_predictions_count_them_too():
    data = with_stayers(0, (3000, 6))
    fit = smf.mixture("y ~ x", data, **KEYS, family="logit").fit(1)
    assert len(fit.dropped) > 1000
    paths = fit.trajectories()
    assert_allclose(paths["observed"], data.groupby("time").y.mean())
    assert_allclose(paths["estimate"], data.groupby("time").p.mean(), atol=0.015)
    assert fit.get_margeff().params.iloc[0] == pytest.approx(
        np.mean(data.p * (1 - data.p)), rel=0.1
    )
    never = data.groupby("entity").y.transform("sum") == 0
    assert fit.predict()[never].mean() == pytest.approx(data.p[never].mean(), abs=0.01)


def test_a_poisson_margin_is_the_slope_times_the_mean_of_all():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 4))
    data = frame(y=rng.poisson(np.exp(rng.normal(-1.5, 1, (300, 1)) + 0.5 * x)), x=x)
    fit = smf.mixture("y ~ x", data, **KEYS, family="poisson").fit(1)
    assert len(fit.dropped) > 50
    assert fit.get_margeff().params.iloc[0] == pytest.approx(
        fit.params.iloc[0] * data.y.mean(), 1e-5
    )


def test_a_random_intercept_is_integrated_out():
    """The regressor has the same mean in every entity, so the intercepts' mean is one number."""
    rng = np.random.default_rng(0)
    x = np.linspace(-1, 1, 5)
    data = frame(y=1 * (rng.normal(size=(800, 5)) < x - 0.5 + rng.normal(size=(800, 1))), x=x)
    fit = smf.mixture("y ~ x", data, **KEYS, family="probit").fit(1)
    slope, deviation = fit.params[["g1:x", "sigma_u"]]
    shrink = np.sqrt(1 + deviation**2)
    paths = fit.trajectories()["estimate"].to_numpy()
    level = special.ndtri(paths[2]) * shrink
    assert_allclose(paths, special.ndtr((level + slope * x) / shrink), rtol=1e-4)
    assert_allclose(paths, data.groupby("time").y.mean(), atol=0.06)
    effect = np.mean(stats.norm.pdf((level + slope * x) / shrink)) * slope / shrink
    assert fit.get_margeff().params.iloc[0] == pytest.approx(effect, rel=1e-3)
    signs = 2 * data.y[:5].to_numpy() - 1
    u = np.linspace(-8, 8, 801)
    density = special.ndtr(signs * (level + slope * x + u[:, None])).prod(axis=1)
    density *= stats.norm.pdf(u, 0, deviation)
    own = integrate.simpson(density * special.ndtr(level + u)) / integrate.simpson(density)
    future = pd.DataFrame({"entity": [0], "time": 6, "x": 0.0})
    assert_allclose([fit.predict()[2], fit.forecast(future)["mean"].iloc[0]], own, rtol=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_new_entitys_traits_move_its_forecast(family):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(300, 1))
    is_high = rng.random(z.shape) < special.expit(2 * z)
    data = frame(y=rng.poisson(np.exp(1 + 2 * is_high), (300, 8)), z=z)
    fit = smf.mixture(
        "y ~ 1", data, **KEYS, family=family, entity_effects=False, membership="z"
    ).fit(2)
    new = pd.DataFrame({"entity": [900, 901, 902], "time": 9, "z": [-2, 2, np.nan]})
    level, slope = fit.membership_params["estimate"]
    second = special.expit(level + slope * new.z).fillna(fit.group_shares[2])
    first_mean, second_mean = fit.trajectories().groupby("group")["estimate"].mean()
    right = first_mean + second * (second_mean - first_mean)
    assert_allclose(fit.forecast(new)["mean"], right, rtol=1e-4)
    assert_allclose(fit.forecast(new.drop(columns="z"))["mean"], right[2], rtol=1e-4)
    if family == "poisson":
        assert_allclose(fit.predict(new), right, rtol=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.filterwarnings("ignore:'weight' is constant")
def test_trajectories_are_weighted(family):
    weight = np.where(np.arange(100) < 50, 9.0, 1.0)[:, None]
    data = frame(y=np.random.default_rng(0).poisson(weight, (100, 4)), weight=weight)
    model = smf.mixture(
        "y ~ time", data, **KEYS, family=family, entity_effects=False, weights="weight"
    )
    right = (data.y * data.weight).groupby(data.time).sum() / weight.sum()
    assert_allclose(model.fit(1).trajectories()["observed"], right)


def test_a_forecast_weights_the_history_as_the_fit_did():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 50, 11))
    weight = np.resize([100.0, 1.0, 1.0, 0.0], 11)
    data = frame(
        y=x + rng.normal(size=(50, 1)) + noise / np.sqrt(weight + 1e-6), x=x, weight=weight
    )
    fit = smf.kmeans("y ~ x", data[data.time < 11], **KEYS, weights="weight").fit(1)
    future = data[data.time == 11]
    rough, exact = (fit.forecast(future.assign(weight=w)) for w in (1.0, 100.0))
    assert_allclose(exact["mean"], fit.predict(future), atol=0.03)
    assert_allclose(rough["upper"] - rough["mean"], 2, rtol=0.2)
    assert ((exact["upper"] - exact["mean"]) < 0.4).all()


@pytest.mark.parametrize("common", [None, "w"])
def test_the_mean_groups_long_run_is_the_mean_of_the_entities_own(common):
    x, w, noise = np.random.default_rng(0).normal(size=(3, 20, 200))
    y = np.zeros(x.shape)
    for t in range(1, 200):
        y[:, t] = np.repeat([0.1, 0.8], 10) * y[:, t - 1] + x[:, t] + w[:, t] + 0.2 * noise[:, t]
    fit = smf.classo("y ~ L(y) + x", frame(y=y, x=x, w=w), **KEYS, common=common).mean_group()
    own = fit.entity_params["x"] / (1 - fit.entity_params["L(y)"])
    found = fit.long_run()
    assert_allclose([found.params["x"], found.bse["x"]], [own.mean(), own.sem()])
    if common:
        assert found.params["w"] == pytest.approx((1 / 0.9 + 5) / 2, rel=0.05)
