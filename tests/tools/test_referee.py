"""R-squared, the mean group, CCE, functions of coefficients, residual tests and ``diagnose``."""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import PanelOLS
from numpy.testing import assert_allclose

import panelgroups
import panelgroups.formula.api as smf
from benchmarks.referee import PANELS
from panelgroups import BiasWarning, IdentificationWarning, PanelDataError, simulate
from panelgroups.exceptions import Unsupported
from tests.examples import BUILDERS, example
from tests.helpers import KEYS, dummy_design, grid

FORMULA = "y ~ x1 + x2"


@pytest.mark.parametrize("time_effects", [False, True])
def test_rsquared_is_that_of_linearmodels(ragged, truth, time_effects):
    options = {"time_effects": time_effects, "weights": "weight"}
    fit = smf.classo(FORMULA, ragged, **KEYS, **options).fit(groups=truth.groups)
    frame = ragged.set_index(list(KEYS))
    design = dummy_design(ragged, fit.groups, ["x1", "x2"]).iloc[:, :6].set_axis(frame.index)

    def theirs(rows, columns):
        y, x, weights = frame["y"][rows], design.loc[rows, columns], frame["weight"][rows]
        return PanelOLS(y, x, weights=weights, entity_effects=True, time_effects=time_effects).fit()

    assert fit.rsquared == pytest.approx(theirs(slice(None), design.columns).rsquared)
    if not time_effects:
        second = theirs(design["g2:x1"] != 0, ["g2:x1", "g2:x2"])
        assert fit.group_rsquared[2] == pytest.approx(second.rsquared)
    for table in (fit.summary(), panelgroups.compare([fit])):
        assert f"{fit.group_rsquared[2]:.3f}" in str(table) and "R-squared" in table.as_latex()


@pytest.mark.parametrize(
    "options", [{"common": "w"}, {"individual": "w"}, {"cce": True}, {"scale": "entity"}]
)
def test_rsquared_from_the_loss_is_that_of_a_fit_of_the_effects(ragged, options, monkeypatch):
    flat = ragged.assign(x1=ragged["x1"].where(ragged["entity"] != 3, 1.0))  # it joins no group

    def explained():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = smf.classo("y ~ x1", flat, **KEYS, **options).fit(2)
        return [fit.rsquared, *fit.group_rsquared]

    quick = explained()
    monkeypatch.setattr(
        "panelgroups.estimators.regression.explained._has_only_entity_terms", lambda _: False
    )
    assert_allclose(quick, explained())


def test_pseudo_rsquared_is_that_of_statsmodels(truth):
    data = truth.data.assign(b=1.0 * (truth.data["y"] > 0), n=truth.data["y"].abs().round())
    options = {**KEYS, "entity_effects": False}
    logit = smf.classo("b ~ x1", data, **options, family="logit").fit(1)
    assert logit.prsquared == pytest.approx(smf.logit("b ~ x1", data).fit(disp=0).prsquared)
    counts = smf.glm("n ~ x1", data, family=sm.families.Poisson()).fit()
    ours = smf.classo("n ~ x1", data, **options, family="poisson").fit(1)
    assert ours.rsquared == pytest.approx(1 - counts.deviance / counts.null_deviance)
    median = smf.grouped_quantreg("y ~ x1", data, **options).fit(1, cov_type="robust")
    assert median.rsquared == pytest.approx(smf.quantreg("y ~ x1", data).fit().prsquared, abs=1e-5)
    uncensored = smf.classo("y ~ x1", data, **KEYS, family="tobit", lower=-99).fit(1)
    assert uncensored.rsquared == pytest.approx(smf.classo("y ~ x1", data, **KEYS).fit(1).rsquared)


def test_the_mean_group_with_shared_terms_is_a_regression_on_dummies(ragged):
    ours = smf.classo("y ~ x1", ragged, **KEYS, common="w", time_effects=True).mean_group()
    everyone = pd.Series(range(45))
    design = dummy_design(ragged, everyone, ["x1"], ["w"], ("entity", "time"))
    theirs = sm.OLS(ragged["y"], design).fit()
    slopes = theirs.params.to_numpy()[:45]
    assert_allclose(ours.params, [slopes.mean(), theirs.params["w"]])
    weights = np.linalg.pinv(design)
    rows = np.array([weights[:45].mean(axis=0), weights[45]]) * theirs.resid.to_numpy()
    totals = pd.DataFrame(rows.T).groupby(ragged["entity"].to_numpy()).sum().to_numpy(copy=True)
    totals[:, 0] += (slopes - slopes.mean()) / 45
    assert_allclose(ours.cov_params(), totals.T @ totals * 45 / 44)


def test_the_mean_group_shows_whom_it_leaves_out(truth):
    data = truth.data.assign(x2=truth.data["x2"] * (truth.data["entity"] != 7))
    found = smf.kmeans(FORMULA, data, **KEYS).mean_group()
    assert list(found.dropped.index) == [7] and len(found.entity_params) == 44
    assert "1 entities left out" in str(panelgroups.compare([found]))
    with pytest.raises(Unsupported, match="cce=True"):
        smf.classo(FORMULA, data, **KEYS, n_factors=1).mean_group()


@pytest.mark.parametrize("model", [smf.classo, smf.kmeans, smf.pagfl, smf.mixture])
def test_cce_is_the_period_means_as_individual_terms(model, ragged):
    means = ragged.groupby("time")[["y", "x1", "x2", "w"]].transform("mean").add_prefix("m")
    ours = model(FORMULA, ragged, **KEYS, common="w", cce=True).fit()
    theirs = model(FORMULA, ragged.join(means), **KEYS, common="w", individual=list(means)).fit()
    assert_allclose(
        ours.tidy()[["estimate", "std_err"]], theirs.tidy()[["estimate", "std_err"]], 1e-5
    )
    some = ragged.drop(columns="y").iloc[:50]
    assert_allclose(ours.predict(some), ours.fittedvalues[some.index])


@pytest.fixture(scope="module")
def dynamic():
    return simulate.su_shi_phillips(2, 45, 40)


def test_the_long_run_in_levels_and_in_error_correction_form(dynamic):
    def fit(formula, **options):
        data = dynamic.data.assign(past=dynamic.data.groupby("entity")["y"].shift())
        return smf.classo(formula, data, **KEYS, **options).fit(groups=dynamic.groups)

    levels = fit("y ~ L(y) + x1 + L(x1)", common="x2")
    found, (rho, now, before) = levels.long_run(), levels.group_params.loc[2]
    assert found.params["g2:x1"] == pytest.approx((now + before) / (1 - rho))
    assert found.params["g2:x2"] == pytest.approx(levels.params["x2"] / (1 - rho))
    gradient = np.array([(now + before) / (1 - rho), 1, 1]) / (1 - rho)
    cov = levels.cov_params().to_numpy()[3:6, 3:6]
    assert found.bse["g2:x1"] == pytest.approx(np.sqrt(gradient @ cov @ gradient))
    own = fit("y ~ past + x1 + L(x1)", common="x2")
    for other in (fit("D(y) ~ L(y) + D(x1) + L(x1)", common="x2").long_run(), own.long_run("past")):
        assert_allclose(other.tidy().iloc[:, 2:], found.tidy().iloc[:, 2:], atol=1e-9)
    assert_allclose(own.long_run().params, found.params)
    with pytest.raises(ValueError, match="needs a regressor, and lags"):
        fit("y ~ x1").long_run()
    with pytest.raises(Unsupported, match="combine"):
        fit("y ~ L(y) + L(y):x1").long_run()


def test_an_explosive_group_has_no_long_run():
    data = grid(12, 30).assign(x=np.random.default_rng(0).normal(size=360))
    data["y"] = 1.2 ** data["time"] + data["x"]
    with pytest.warns(IdentificationWarning, match="no long run"):
        assert smf.classo("y ~ L(y) + x", data, **KEYS).fit(1).long_run().params.isna().all()


def test_combine(dynamic, tmp_path):
    model = smf.classo("y ~ L(y) + x1 + x2", dynamic.data, **KEYS)
    fit = model.fit(3)
    linear, theirs = fit.combine("2 * g1:x1 - g3:x2"), fit.t_test("2 * g1:x1 - g3:x2")
    assert_allclose([linear.params, linear.bse], [theirs.effect, theirs.sd[0]])
    named = fit.combine({"ratio": "g1:x1 / (1 - g1:L( y ))", "other": "np.exp(g2:x1)^2"})
    assert named.params["ratio"] == pytest.approx(fit.long_run().params["g1:x1"])
    assert named.bse["other"] == pytest.approx(2 * named.params["other"] * fit.bse["g2:x1"])
    drawn = model.fit(3, cov_type="bootstrap", cov_kwds={"reps": 20})
    found = drawn.combine("exp(g1:x1)")
    assert found.bse.iloc[0] == pytest.approx(np.exp(drawn.bootstrap_params["g1:x1"]).std())
    assert_allclose(found.conf_int(0.5).iloc[0], np.exp(drawn.conf_int(0.5).loc["g1:x1"]), 1e-3)
    for results in (found, fit.long_run(), model.mean_group()):
        results.save(tmp_path / "derived.pg")
        assert str(panelgroups.load(tmp_path / "derived.pg").summary()) == str(results.summary())


@pytest.mark.parametrize(
    "text", ["g1:x1 + print(1)", "g1:x1.real", "g1:x3", "g11:x1", "2", "g1:x1 if 1 else 2", "("]
)
def test_combine_reads_only_arithmetic(text):
    with pytest.raises(ValueError, match="Cannot read"):
        example("noise")[0].combine(text)


def test_cd_with_holes_by_brute_force(ragged):
    fit = smf.classo(FORMULA, ragged, **KEYS).fit(3)
    wide = ragged.assign(e=fit.resid).pivot(index="time", columns="entity", values="e")
    rho, overlap = wide.corr().to_numpy(), (1.0 * wide.notna().T @ wide.notna()).to_numpy()
    terms = [rho[pair] * overlap[pair] ** 0.5 for pair in combinations(range(45), 2)]
    assert fit.test_cross_dependence().statistic == pytest.approx(sum(terms) / len(terms) ** 0.5)
    with pytest.warns(BiasWarning, match="CD"):
        smf.classo(FORMULA, ragged, **KEYS, time_effects=True).fit(1).test_cross_dependence()


@pytest.mark.parametrize("options", [{}, {"trend": True}, {"transform": "difference"}])
def test_white_noise_passes_in_a_short_ragged_panel(options):
    def test(persistence):
        data = simulate.noisy(1500, 10, groups="one", persistence=persistence).data
        data = data.query("time > entity % 5")
        return smf.classo(FORMULA, data, **KEYS, **options).fit(1).test_serial_correlation()

    assert test(0.0).pvalue > 0.01 > test(0.5).pvalue


def test_lags_are_columns_of_shifted_values_with_zeros(dynamic):
    data = dynamic.data.query("time != 7 or entity > 9").copy()
    indexed = data.set_index(list(KEYS))["y"]
    for k in (2, 3):
        data[f"y{k}"] = indexed.reindex(zip(data["entity"], data["time"] - k)).fillna(0).to_numpy()
    options = {**KEYS, "entity_effects": False}
    ours = smf.classo("y ~ [L(y) ~ lags(y, 2, 3)] + x1", data, **options).fit(1)
    assert_allclose(
        ours.params, smf.classo("y ~ [L(y) ~ y2 + y3] + x1", data, **options).fit(1).params
    )
    for formula in ("y ~ lags(y, 2)", "y ~ [L(y) ~ I(2 * lags(y, 2))]"):
        with pytest.raises(PanelDataError, match="whole term among the instruments"):
            smf.classo(formula, data, **KEYS)


@pytest.mark.filterwarnings("ignore:The instruments")
def test_groups_that_share_nothing_have_their_own_windmeijer_errors(dynamic):
    formula, data = "y ~ [L(y) ~ lags(y, 2, 4)] + x1 + x2", dynamic.data
    fit = smf.classo(formula, data, **KEYS).fit(groups=dynamic.groups, gmm_steps=2)
    alone = data[data["entity"].map(fit.groups) == 2]
    assert_allclose(
        smf.classo(formula, alone, **KEYS).fit(1, gmm_steps=2).bse, fit.group_bse.loc[2]
    )


@pytest.mark.parametrize("name", PANELS)
def test_diagnose_names_what_is_there(name):
    truth = PANELS[name](0)
    found = smf.classo(truth.formula, truth.data, **KEYS).fit().diagnose()
    assert found.verdict == name
    assert (found.table.at["slopes", "verdict"] == "yes") == (name != "one slope")
    for text in (str(found), found.as_latex(), found.as_html(), found.as_csv()):
        assert "Groups or a continuum?" in text


@pytest.mark.parametrize("name", BUILDERS)
def test_every_grouped_fit_can_be_diagnosed(name):
    fit = example(name)[0]
    if isinstance(fit, panelgroups.GroupedResults):
        assert len(fit.diagnose().table) >= 7


def test_cross_dependence_with_few_patterns_of_gaps_equals_the_pairs_one_by_one():
    data = simulate.su_shi_phillips(n_entities=120, n_periods=12).data
    data = data[(data.time > data.entity % 4 * 3) | (data.time == 1)]
    data = data[(data.entity % 3 > 0) | (data.time < 11)]
    fit = smf.classo("y ~ x1", data, "entity", "time").fit(1)
    wide = data.assign(e=fit.resid).pivot(index="time", columns="entity", values="e")
    upper = np.triu_indices(wide.shape[1], 1)
    rho = wide.corr().to_numpy()[upper]
    seen = wide.notna().to_numpy(float)
    overlap = (seen.T @ seen)[upper]
    expected = np.nansum(rho * np.sqrt(overlap)) / np.sqrt(np.isfinite(rho).sum())
    assert fit.test_cross_dependence().statistic == pytest.approx(expected)


def test_cross_dependence_pooled_by_period_stands_in_for_the_pairs(monkeypatch):
    data = simulate.noisy(300, 25, groups="one").data
    shock = np.random.default_rng(0).normal(size=data["time"].max() + 1)[data["time"]]
    for strength in (0.0, 0.3):
        shocked = data.assign(y=data["y"] + strength * shock).sample(frac=0.8, random_state=0)
        fit = smf.classo("y ~ x1 + x2", shocked, **KEYS).fit(1)
        exact = fit.test_cross_dependence()
        with monkeypatch.context() as patch:
            patch.setattr("panelgroups.inference.residuals._MAX_PAIRED", 0)
            pooled = fit.test_cross_dependence()
        assert pooled.name.endswith("pooled by period") and exact.name == "Pesaran's CD"
        assert pooled.statistic == pytest.approx(exact.statistic, rel=0.1, abs=0.7)
        assert pooled.correlation == pytest.approx(exact.correlation, rel=0.1, abs=0.001)
