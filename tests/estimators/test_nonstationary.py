import numpy as np
import pandas as pd
import pytest
from arch.unitroot import ADF
from arch.unitroot.cointegration import DynamicOLS, FullyModifiedOLS
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from statsmodels.tsa.adfvalues import mackinnonp
from statsmodels.tsa.vector_ar.vecm import VECM, coint_johansen

import panelgroups.formula.api as smf
from panelgroups import IdentificationWarning, PanelDataError, simulate
from tests.helpers import KEYS, same_partition

FORMULA, SYSTEM = "y ~ x1 + x2", "y1 + y2 ~ y3"


@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize("kernel, theirs", [("bartlett", "bartlett"), ("qs", "quadratic-spectral")])
def test_one_entity_equals_arch(trend, kernel, theirs):
    data = simulate.huang_cointegration(2, 1, 150).data
    model, series = smf.coint(FORMULA, data, **KEYS, trend=trend), (data["y"], data[["x1", "x2"]])
    window, kind = (
        {"kernel": kernel, "bandwidth": 4, "cov_kwds": {"debiased": False}},
        "ct" if trend else "c",
    )
    fit = model.fit(1, leads=1, lags=3, **window)
    other = DynamicOLS(*series, kind, lags=3, leads=1).fit(kernel=theirs, bandwidth=4)
    assert_allclose(fit.params, other.params[:2], rtol=1e-8)
    assert_allclose(fit.bse, other.std_errors[:2], rtol=1e-8)
    fit = model.fit(1, method="fmols", **window)
    other = FullyModifiedOLS(*series, kind).fit(kernel=theirs, bandwidth=4)
    assert_allclose(fit.params, other.params[:2], rtol=1e-8)
    assert_allclose(fit.bse, other.std_errors[:2], rtol=0.05)


@pytest.mark.parametrize("formula, rank", [(SYSTEM, 2), ("y1 ~ y2 + y3", 1)])
@pytest.mark.parametrize("lags, effects", [(0, False), (2, True)])
def test_one_entity_equals_vecm(formula, rank, lags, effects):
    data = simulate.huang_ecm(1, 1, 400, rng=1).data
    fit = smf.ecm(formula, data, **KEYS, lags=lags, entity_effects=effects).fit(1)
    levels = data[["y1", "y2", "y3"]].to_numpy()
    other = VECM(
        levels, k_ar_diff=lags, coint_rank=rank, deterministic="co" if effects else "n"
    ).fit()
    assert_allclose(fit.beta, other.beta, atol=1e-7)
    assert_allclose(fit.alpha, other.alpha, atol=1e-7)
    assert_allclose(fit.short_run.to_numpy()[:, int(effects) :], other.gamma, atol=1e-7)
    assert_allclose(fit.resid.dropna(), other.resid, atol=1e-7)
    assert_allclose(fit.predict(data).dropna(), other.fittedvalues, atol=1e-7)
    if rank == 2:
        assert_allclose(fit.beta_bse, other.stderr_beta, rtol=0.1, atol=1e-12)


def test_dynamic_ols_respects_gaps_and_ragged_ends():
    truth = simulate.huang_cointegration(3, 6, 60, one_group=True)
    data = truth.data.query("time > 2 * entity and not (time == 30 and entity < 3)")
    fit = smf.coint(FORMULA, data, **KEYS, individual="w").fit(1, leads=1, lags=1)
    shifts = " + ".join(f"D({x}) + L(D({x})) + F(D({x}))" for x in ("x1", "x2"))
    assert_allclose(
        fit.params, smf.classo(FORMULA, data, **KEYS, individual=f"w + {shifts}").fit(1).params
    )


def models(data, rescale=1.0):
    ch1, ch2, ch3 = (
        d.assign(**{c: d[c] * rescale ** (i - 1) for i, c in enumerate(d.columns[2:])})
        for d in data
    )
    yield smf.coint(FORMULA, ch1, **KEYS, time_effects=True)
    yield smf.coint(FORMULA, ch2, **KEYS, n_factors="auto")
    yield smf.ecm(SYSTEM, ch3, **KEYS, n_factors="auto")


@pytest.fixture(scope="module")
def truths():
    return (
        simulate.huang_cointegration(2, 30, 80),
        simulate.huang_factors(3, 40, 80),
        simulate.huang_ecm(2, 20, 200),
    )


def test_groups_are_found_whatever_the_order_and_units(truths):
    frames = [truth.data for truth in truths]
    for truth, model, other in zip(truths, models(frames), models([d[::-1] for d in frames], 1e4)):
        fit = model.fit()
        assert same_partition(fit.groups, truth.groups) and other.fit().groups.equals(fit.groups)
        assert fit.classify(truth.data).equals(fit.groups)
        assert_allclose(fit.predict(truth.data), fit.fittedvalues, atol=1e-8)
        assert "Group 2" in str(fit.summary())
        drawn = model.fit(fit.n_groups, cov_type="bootstrap", cov_kwds={"reps": 20})
        assert 0.5 < np.median(drawn.bse / fit.bse) < 4  # a few entities hold most information
        with pytest.raises(NotImplementedError, match="membership sets are not supported"):
            fit.conf_set_membership(method="dzemski-okui")


@pytest.mark.parametrize("method", ["bc", "fm", "cup"])
def test_corrections_with_factors_remove_the_bias(method):
    truth = simulate.huang_factors(3, 300, 40, one_group=True)
    fit = smf.coint(FORMULA, truth.data, **KEYS, n_factors=3, n_integrated_factors=2).fit(
        1, method=method
    )
    biased = smf.classo(FORMULA, truth.data, **KEYS, n_factors=3).fit(1)
    assert abs(fit.params.mean() - 1) < 0.6 * abs(biased.params.mean() - 1)
    assert fit.factors.shape == (40, 3) and fit.loadings.shape == (300, 3)


@pytest.mark.parametrize("build", [smf.classo, smf.kmeans, smf.pagfl])
def test_interactive_effects_reach_the_least_sum_of_squares(build):
    truth, rng = simulate.su_shi_phillips(1, 40, 70), np.random.default_rng(1)
    common = (rng.normal(1, 1, (40, 2)) @ rng.normal(size=(2, 70))).ravel()
    data = truth.data.assign(x1=truth.data["x1"] + common / 2)
    data["y"] += common * (1 + truth.params["x1"].to_numpy()[truth.groups - 1].repeat(70) / 2)
    fit = build(FORMULA, data, **KEYS, n_factors="auto").fit()
    assert fit.n_factors == 2 and same_partition(fit.groups, truth.groups)
    values = data[["y", "x1", "x2"]].to_numpy().reshape(40, 70, 3)
    values = values - values.mean(axis=1, keepdims=True)

    def ssr(coefs):
        errors = values[:, :, 0] - np.einsum(
            "itj,ij->it", values[:, :, 1:], coefs.reshape(3, 2)[fit.groups - 1]
        )
        return (np.linalg.svd(errors, compute_uv=False)[2:] ** 2).sum()

    best = minimize(ssr, np.ones(6), jac="3-point")
    assert_allclose(fit.params, best.x, atol=1e-5)
    assert fit.ssr == pytest.approx(best.fun)


@pytest.mark.parametrize("method", ["beta", "gonzalo-granger"])
def test_decompositions(method):
    data = simulate.huang_ecm(1, 10, 100, one_group=True).data
    fit = smf.ecm(SYSTEM, data, **KEYS).fit(1)
    parts = fit.decompose(method)
    assert_allclose(parts["permanent"] + parts["transitory"], data[["y1", "y2", "y3"]])
    assert_allclose(parts["permanent"] @ fit.beta.loc[1], 0, atol=1e-9)
    along = fit.beta.loc[1] if method == "beta" else fit.alpha.loc[0]
    assert np.linalg.matrix_rank(pd.concat([parts["transitory"][:101].T, along], axis=1), 1e-8) == 2


def test_refusals(truths):
    short = truths[0].data.query("entity != 4 or time < 12")
    with pytest.raises(PanelDataError, match="Too few consecutive periods.* which 4 lack"):
        smf.coint(FORMULA, short, **KEYS).fit(leads=2, lags=2)
    assert "1 short entities have fewer leads and lags: 4" in str(
        smf.coint(FORMULA, short, **KEYS).fit().summary()
    )
    with pytest.raises(PanelDataError, match="balanced panel, but 4 lack"):
        smf.ecm(SYSTEM, truths[2].data.query("entity != 4 or time < 40"), **KEYS, n_factors=1)
    with pytest.raises(ValueError, match="Without factors, method='cup'"):
        smf.coint(FORMULA, short, **KEYS).fit(method="cup")
    with pytest.raises(PanelDataError, match="which 4 lack"):
        smf.ecm(SYSTEM, truths[2].data.query("entity != 4 or time < 8"), **KEYS, lags=1)


def test_cointegration_is_found_only_where_it_is():
    truth = simulate.huang_cointegration(2, 30, 60, one_group=True)
    real = smf.coint(FORMULA, truth.data, **KEYS).fit(1)
    assert real.test_cointegration().loc[1, "pvalue"] < 1e-6
    walks = np.random.default_rng(1).normal(size=(30, len(truth.data) // 30)).cumsum(axis=1)
    spurious = smf.coint(FORMULA, truth.data.assign(y=walks.ravel()), **KEYS).fit(1)
    assert spurious.test_cointegration().loc[1, "pvalue"] > 0.05


def test_one_entity_has_the_unit_root_test_of_arch():
    data = simulate.huang_cointegration(2, 1, 40).data
    data["y"] += np.random.default_rng(1).normal(size=len(data)).cumsum()
    fit = smf.coint(FORMULA, data, **KEYS).fit(1)
    pvalue = mackinnonp(ADF(fit.resid, lags=2).stat, "c", 3)
    assert fit.test_cointegration(lags=2).loc[1, "pvalue"] == pytest.approx(pvalue)


def test_rank_table():
    data = simulate.huang_ecm(1, 20, 60).data
    table = smf.ecm(SYSTEM, data, **KEYS).test_rank()
    assert (table["pvalue"] < 0.05).tolist() == [True, True, False]
    one = data.query("entity == 0")
    theirs = coint_johansen(one[["y1", "y2", "y3"]], 0, 1).lr1
    ours = smf.ecm(SYSTEM, one, **KEYS, lags=1).test_rank()["trace"]
    rows = len(one) - 2
    assert_allclose(ours * rows / (rows - 4), theirs, rtol=1e-6)  # ours counts the spare rows


def test_house_prices_need_lags_and_a_fallback(read_data):
    args = ("np.log(price) ~ np.log(income)", read_data("house_prices.csv"), "state", "year")
    with pytest.warns(IdentificationWarning, match="autocorrelation"):
        assert smf.ecm(*args).fit(1).params.iloc[0] > 2
    fit = smf.ecm(*args, lags="auto").fit(1)
    assert fit.model.lags == 1 and fit.params.iloc[0] == pytest.approx(0.62, abs=0.01)
    model = smf.coint(*args, n_factors=2)
    with pytest.warns(IdentificationWarning, match="did not settle"):
        assert_allclose(model.fit(1).params, model.fit(1, method="fm").params)
