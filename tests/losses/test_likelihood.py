import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.datasets import wage_panel
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import panelgroups.formula.api as smf
from panelgroups import IdentificationWarning, PanelDataError, simulate
from panelgroups.losses.families import Logit, Poisson, Probit, Tobit
from tests.helpers import KEYS, dummy_design, grid

FAMILIES = ["probit", "logit", "poisson", "tobit"]
THEIRS = {"probit": sm.Probit, "logit": sm.Logit, "poisson": sm.Poisson}


def panel(family, n=30, t=40, seed=0, slopes=(-0.8, 0.8)):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"entity": np.arange(n).repeat(t), "time": np.tile(np.arange(t), n)})
    data["x"], data["w"], data["size"] = *rng.normal(size=(2, n * t)), rng.uniform(1, 2, n * t)
    groups = pd.Series(np.arange(n) % 2)
    index = np.take(slopes, data["entity"] % 2) * data["x"] + 0.3 * data["w"]
    data["effect"] = 0.4 * rng.normal(size=n).repeat(t)
    index += data["effect"]
    latent = index + (rng.logistic if family == "logit" else rng.normal)(size=n * t)
    outcomes = {"poisson": rng.poisson(data["size"] * np.exp(index)), "tobit": latent.clip(0, 2)}
    data["y"] = outcomes.get(family, 1 * (latent > 0))
    options = {"poisson": {"exposure": "size"}, "tobit": {"lower": 0, "upper": 2}}.get(family, {})
    return data, groups, {**KEYS, "family": family, **options}


@pytest.mark.parametrize("family", THEIRS)
@pytest.mark.parametrize("shared", [False, True])
def test_equals_statsmodels_with_dummies(family, shared):
    data, groups, options = panel(family)
    data = data.sample(frac=0.9, random_state=0)
    extra = {"common": "w", "time_effects": True} if shared else {}
    model = smf.classo("y ~ x", data, **options, **extra)
    fit = model.fit(groups=groups, cov_type="unadjusted")
    design = dummy_design(data, fit.groups, ["x"], ["w"] * shared, ["entity"] + ["time"] * shared)
    exposure = {"exposure": data["size"]} if family == "poisson" else {}
    theirs = THEIRS[family](data["y"], design, **exposure)
    other, names = theirs.fit(disp=0, tol=1e-12), fit.params.index
    assert_allclose(fit.params, other.params[names], atol=1e-8)
    assert_allclose(fit.bse, other.bse[names], rtol=1e-6)
    assert fit.llf == pytest.approx(other.llf)
    assert_allclose(fit.predict(data), other.predict(), atol=1e-7)
    assert_allclose(fit.predict(which="linear"), other.predict(which="linear"), atol=1e-6)
    by = {"groups": data["entity"], "use_correction": False}
    clustered = theirs.fit(disp=0, tol=1e-12, cov_type="cluster", cov_kwds=by)
    assert_allclose(model.fit(groups=groups).bse, clustered.bse[names], rtol=1e-6)
    assert fit.group_model(1).fit().params["x"] == pytest.approx(fit.params["g1:x"], abs=1e-6)


def test_tobit_equals_a_direct_maximum():
    data, groups, options = panel("tobit", n=10)
    fit = smf.classo("y ~ x", data, **options, common="w").fit(groups=groups, cov_type="unadjusted")
    design, y = dummy_design(data, fit.groups, ["x"], ["w"]).to_numpy(), data["y"].to_numpy()

    def cost(theta):
        normal = stats.norm(design @ theta[:-1], np.exp(theta[-1]))
        return -np.select(
            [y == 0, y == 2], [normal.logcdf(y), normal.logsf(y)], normal.logpdf(y)
        ).sum()

    best = optimize.minimize(cost, np.zeros(14), jac="3-point", options={"gtol": 1e-7})
    assert_allclose([*fit.params, fit.sigma], [*best.x[:3], np.exp(best.x[-1])], atol=1e-6)
    assert fit.llf == pytest.approx(-best.fun)
    assert_allclose(
        fit.bse, np.diag(np.linalg.inv(approx_hess(best.x, cost)))[:3] ** 0.5, rtol=1e-4
    )


@pytest.mark.parametrize("family", [Probit(), Logit(), Poisson(), Tobit(0, 2)])
def test_derivatives_and_tails(family):
    y, index = np.array([0.0, 1, 0, 1]), np.array([-1.0, -2, 1.5, 0.3])
    at = family.derivatives(y, index, 1.3)

    def slope(f):
        return np.diag(approx_fprime(index, f, centered=True))

    assert_allclose(at.score, slope(lambda v: family.derivatives(y, v, 1.3).value), atol=1e-7)
    assert_allclose(-at.curvature, slope(lambda v: family.derivatives(y, v, 1.3).score), atol=1e-7)
    third = -slope(lambda v: family.derivatives(y, v, 1.3).curvature)
    assert_allclose(family.third(y, index, 1.3), third, atol=1e-7)
    assert_allclose(family.slope(index, 1.3), slope(lambda v: family.mean(v, 1.3)), atol=1e-7)
    far = family.derivatives(y, np.array([-1e6, -1e6, 200, 200]), 1.3)
    assert np.isfinite([far.value, far.score, far.curvature]).all() and (far.curvature >= 0).all()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("build", [smf.classo, smf.pagfl, smf.kmeans])
def test_every_classifier_finds_the_groups_whatever_the_units(family, build):
    data, groups, options = panel(family, t=60)
    fit = build("y ~ x", data, **options, common="w").fit()
    assert fit.n_groups == 2 and simulate.accuracy(fit.groups, groups) > 0.96
    assert (
        build("y ~ I(1e6 * x)", data[::-1], **options, common="w").fit().groups.equals(fit.groups)
    )
    assert "Log-likelihood" in str(fit.summary())
    assert fit.classify(data).equals(fit.groups) and fit.conf_set_membership().sizes.mean() < 1.9


@pytest.mark.parametrize("family", ["probit", "logit"])
@pytest.mark.parametrize("correction", ["jackknife", "analytical"])
def test_corrections_remove_most_of_the_bias(family, correction):
    data, groups, options = panel(family, n=3000, t=24)
    model = smf.classo("y ~ x", data, **options, common="w")
    raw, fixed = (model.fit(groups=groups, bias_correction=c) for c in (None, correction))
    # Knowing the effects gives an estimate with the same sampling error and no bias.
    known = smf.classo("y ~ x", data, **options, common="w", offset="effect", entity_effects=False)
    raw, fixed, unbiased = (
        fit.group_params["x"].abs().mean() for fit in (raw, fixed, known.fit(groups=groups))
    )
    assert abs(fixed - unbiased) < 0.3 * (raw - unbiased)


def test_partial_effects_equal_statsmodels():
    data, groups, options = panel("probit", slopes=(0.5, 0.5))
    data["d"] = 1.0 * (data["w"] > 0)
    fit = smf.classo("y ~ x + d", data, **options).fit(1, cov_type="unadjusted")
    design = dummy_design(data, fit.groups, ["x", "d"])
    for dummy in (False, True):
        theirs = sm.Probit(data["y"], design).fit(disp=0).get_margeff(dummy=dummy)
        ours = fit.get_margeff(dummy=dummy)
        assert_allclose(ours.margeff.loc[1], theirs.margeff[:2], rtol=1e-6)
        assert_allclose(ours.margeff_se.loc[1], theirs.margeff_se[:2], rtol=0.12)
    assert "Average partial effects" in str(ours.summary())


def test_separation():
    data, groups, options = panel("probit")
    data.loc[data["entity"] == 1, "y"] = 1 * (data["x"] > 0)
    data.loc[data["entity"] == 2, "y"] = 0
    for build in (smf.classo, smf.pagfl, smf.kmeans):
        fit = build("y ~ x", data, **options).fit()
        assert fit.groups[1] == fit.groups[3] and list(fit.dropped.index) == [2]
    assert fit.entity_params["x"].isna().to_numpy().nonzero()[0].tolist() == [1]
    data.loc[data["entity"] % 2 == 1, "y"] = 1 * (data["x"] > 0)
    with pytest.warns(IdentificationWarning, match="Separation in group 1"):
        fit = smf.classo("y ~ x", data, **options).fit(groups=groups)
    assert np.isnan(fit.params["g1:x"]) and fit.params["g2:x"] < 0


def test_booleans_and_categories_are_outcomes():
    data, groups, options = panel("logit")
    forms = [data["y"], data["y"] == 1, data["y"].map({0: "no", 1: "yes"})]
    forms.append(pd.Categorical.from_codes(data["y"], ["peace", "conflict"]))
    fits = [smf.classo("y ~ x", data.assign(y=y), **options).fit(groups=groups) for y in forms]
    assert_allclose([fit.params for fit in fits], [fits[0].params] * 4)


def test_pairs_bootstrap_agrees_with_the_sandwich():
    data, _, options = panel("poisson")
    model = smf.kmeans("y ~ x + w", data, **options)
    assert_allclose(
        model.fit(2, cov_type="bootstrap", cov_kwds={"reps": 40}).bse, model.fit(2).bse, rtol=0.4
    )
    with pytest.raises(ValueError, match="wild bootstrap is not supported"):
        model.fit(2, cov_type="bootstrap", cov_kwds={"method": "wild"})


@pytest.mark.parametrize("family, value", [("probit", 2), ("poisson", -1), ("tobit", 3)])
def test_impossible_outcomes(family, value):
    data, _, options = panel(family)
    data.loc[45, "y"] = value
    with pytest.raises(PanelDataError, match=f"is {value} for entity 1"):
        smf.classo("y ~ x", data, **options)


@pytest.mark.parametrize("model", [smf.classo, smf.kmeans, smf.pagfl])
def test_short_binary_series_are_not_sorted_by_separation(model):
    data = wage_panel.load()
    fit = model("union ~ lwage", data, "nr", "year", family="logit").fit()
    assert fit.n_groups == 1 and 0 < fit.params.iloc[0] < 1


def test_near_separation_warns():
    rng, data = np.random.default_rng(0), grid(60, 30)
    data["x"] = rng.normal(size=len(data))
    data["y"] = 1.0 * (rng.logistic(data["x"] * np.where(data["entity"] < 40, 1, 15)) > 0)
    model = smf.classo("y ~ x", data, **KEYS, family="logit")
    with pytest.warns(IdentificationWarning, match="Group 2 is nearly separated"):
        model.fit(groups={entity: entity < 40 for entity in range(60)})
