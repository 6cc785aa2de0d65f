"""Coefficients that vary within a group, for every family."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as statsmodels_smf
from linearmodels.datasets import wage_panel
from numpy.testing import assert_allclose
from scipy import special, stats

import panelgroups
import panelgroups.formula.api as smf
from benchmarks.continuum import model, paths
from panelgroups.estimators.latent_classes.design import Variant
from panelgroups.exceptions import BiasWarning, SelectionWarning, Unsupported
from tests.helpers import KEYS, grid


@pytest.fixture(scope="module")
def unions():
    return wage_panel.load().eval("t = year - 1980")


def union_model(data, family="logit", **options):
    return smf.mixture(
        "union ~ t", data, "nr", "year", family=family, entity_effects=False, **options
    )


def outcomes(n_entities=40, n_periods=6, level=0.0):
    rng = np.random.default_rng(0)
    data = grid(n_entities, n_periods).sample(frac=0.9, random_state=0)
    effects = rng.normal(size=(2, n_entities))[:, data["entity"]]
    data["x"] = rng.normal(size=len(data))
    index = level + 0.7 * effects[0] + (0.3 + 0.4 * effects[1]) * data["x"]
    data["count"] = rng.poisson(np.exp(index))
    data["y"] = index + rng.normal(size=len(data))
    return data.assign(chose=1 * (data["y"] > level), cut=data["y"].clip(-1, 1))


CASES = [
    ("chose ~ x", {"family": "logit"}),
    ("chose ~ x", {"family": "probit"}),
    ("count ~ x", {"family": "poisson"}),
    ("count ~ x", {"family": "negbin"}),
    ("count ~ x", {"family": "zip"}),
    ("cut ~ x", {"family": "tobit", "lower": -1.0, "upper": 1.0}),
    (["y ~ 1", "count ~ 1"], {"family": ["gaussian", "poisson"]}),
]


def integrated(formula, options, effects, is_skewed=False):
    setup = smf.mixture(formula, outcomes(), **KEYS, entity_effects=effects, **options).arguments
    terms = setup.random_terms(None)
    n_axes = setup.design_for(Variant(terms)).axes.shape[1]
    design = setup.design_for(Variant(terms, is_skewed, (3,) * n_axes))
    (coefs,) = design.mixture.components.coefs(design.start())
    return design, coefs + 0.1 * np.cos(np.arange(coefs.size))


@pytest.mark.parametrize("formula, options", CASES)
def test_the_integral_equals_a_fine_grid_of_the_rows_densities(formula, options):
    design, coefs = integrated(formula, options, False, is_skewed=True)
    (outcome,) = design.mixture.components.parts
    axis = np.linspace(-6.5, 6.5, 70)
    u = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    own = coefs + outcome.spread(coefs[0]).at(u) @ design.axes.T
    logs = stats.norm.logpdf(u).sum(axis=1, keepdims=True) + 2 * np.log(axis[1] - axis[0])
    for equation, at in zip(design.equations, design.places):
        logs = logs + equation.outcome.log_prob(own[:, at])
    assert_allclose(outcome.log_prob(coefs)[0], special.logsumexp(logs, axis=0), atol=1e-4)


@pytest.mark.parametrize("formula, options", [CASES[0], CASES[2]])
def test_the_integral_of_a_conditional_likelihood_equals_a_fine_grid(formula, options):
    design, coefs = integrated(formula, options, True)
    u = np.linspace(-7, 7, 141)[:, None]
    own = coefs[:, :1] + coefs[0, -1] * u @ design.axes[:1].T
    logs = design.equations[0].outcome.log_prob(own) + stats.norm.logpdf(u) + np.log(0.1)
    found = design.mixture.components.parts[0].log_prob(coefs)[0]
    assert_allclose(found, special.logsumexp(logs, axis=0), atol=1e-5)


@pytest.mark.parametrize(
    "formula, options, effects",
    [*((*case, False) for case in CASES), *((*case, True) for case in CASES[:3])],
)
def test_scores_and_information_are_the_likelihoods_derivatives(formula, options, effects):
    design, coefs = integrated(formula, options, effects, is_skewed=not effects)
    (outcome,) = design.mixture.components.changed(is_exact=True).parts
    weights = np.linspace(0.5, 1.5, len(outcome.series.starts) - 1)[None]
    scores, information = outcome.derivatives(coefs, weights)
    for at, move in enumerate(1e-5 * np.eye(coefs.size)):
        slope = (outcome.log_prob(coefs + move) - outcome.log_prob(coefs - move)) / 2e-5
        up, down = (outcome.derivatives(coefs + sign * move, weights)[0] for sign in (1, -1))
        assert_allclose(scores[:, :, at], slope, atol=2e-3)
        assert_allclose(
            information[0, at], weights[0] @ (down - up)[0] / 2e-5, atol=0.02, rtol=2e-3
        )


@pytest.mark.parametrize(
    "family, llf, params, errors, deviation",
    [
        ("logit", -1670.8630, [-2.36511, -0.028517], [0.18998, 0.022385], 3.07834),
        ("probit", -1672.3550, [-1.31809, -0.017634], [0.10433, 0.012475], 1.72744),
    ],
)
def test_one_group_is_lme4s_mixed_model(unions, family, llf, params, errors, deviation):
    fit = union_model(unions, family).fit(1, random="1", cov_type="unadjusted")
    assert fit.llf == pytest.approx(llf, abs=0.01) and fit.structure == "continuum"
    assert (abs(fit.params - params) < 0.02 * fit.bse).all()
    assert_allclose(fit.bse, errors, rtol=0.02)
    assert_allclose(np.sqrt(np.diag(fit.spread)), [deviation, 0], rtol=1e-3)


def test_two_random_terms(unions):
    fit = union_model(unions).fit(1, spread=True)
    assert fit.llf == pytest.approx(-1614.7994, abs=0.01)
    assert_allclose(np.sqrt(np.diag(fit.spread)), [3.43053, 0.55518], rtol=2e-3)
    assert "-0.080" in str(fit.summary())
    assert union_model(unions, random="1 + t").fit(1).llf == pytest.approx(fit.llf)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + w + v"])
def test_a_gaussian_outcome_is_the_linear_mixed_model(formula):
    rng = np.random.default_rng(1)
    data = outcomes(80, 12)
    for name in "wv":
        data[name] = rng.normal(size=len(data))
        data["y"] += 0.5 * rng.normal(size=80)[data["entity"]] * data[name]
    terms = formula.removeprefix("y ~ ")
    ours = smf.mixture(formula, data, **KEYS, entity_effects=False).fit(1, random=terms)
    theirs = statsmodels_smf.mixedlm(formula, data, groups="entity", re_formula=terms).fit(
        reml=False
    )
    assert ours.llf == pytest.approx(theirs.llf, abs=0.01)
    assert_allclose(ours.params[:-1], theirs.fe_params, atol=2e-3)
    assert_allclose(ours.spread, theirs.cov_re, atol=0.01)
    own = pd.DataFrame(theirs.random_effects).T.to_numpy() + theirs.fe_params.to_numpy()
    assert_allclose(ours.shrunken_params, own, atol=0.01)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=0.02)


def test_large_counts_leave_each_entity_its_own_regression():
    data = outcomes(60, 30, level=11.0)
    fit = smf.mixture("count ~ x", data, **KEYS, family="poisson", entity_effects=False).fit(
        1, spread=True
    )
    own = data.groupby("entity")[["x", "count"]].apply(
        lambda rows: pd.Series(np.polyfit(rows["x"], np.log(rows["count"]), 1)[::-1])
    )
    assert fit.converged
    assert_allclose(fit.params, own.mean(), atol=2e-3)
    assert_allclose(fit.spread, own.cov(ddof=0), atol=2e-3)
    assert_allclose(fit.bse, own.std(ddof=0) / np.sqrt(60), rtol=0.02)


@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize("formula, options", CASES[:4])
@pytest.mark.filterwarnings("ignore::panelgroups.IdentificationWarning")
def test_a_continuum_has_all_that_groups_have(formula, options, effects, tmp_path):
    data = outcomes(150, 8)
    fit = smf.mixture(formula, data, **KEYS, entity_effects=effects, **options).fit(1, spread=True)
    fit.save(tmp_path / "fit.pg")
    loaded = panelgroups.load(tmp_path / "fit.pg")
    y = data[formula.split()[0]]
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.predict().mean() == pytest.approx(y.mean(), rel=0.05)
    paths = loaded.trajectories()
    assert paths["estimate"].mean() == pytest.approx(paths["observed"].mean(), rel=0.15)
    assert loaded.get_margeff().tvalues["g1:x"] > 1
    later = data[data["time"] == 7].assign(time=8)
    forecasts = loaded.forecast(later)
    predicted = loaded.predict(later).set_axis(later["entity"]).sort_index()
    assert np.corrcoef(forecasts["mean"], predicted)[0, 1] > 0.95
    ends = loaded.shrunken_conf_int()["x"]
    assert loaded.shrunken_params["x"].between(ends["lower"], ends["upper"]).all()
    assert loaded.plot_spread("x").axes[0].lines


def test_order_labels_and_units_change_nothing():
    data = paths("fan", 2, 0, 120)
    first = model("fan", data).fit(2, spread=True)
    other = data.assign(entity=-data["entity"], age=10 * data["age"] + 40).iloc[::-1]
    second = model("fan", other).fit(2, spread=True)
    assert second.llf == pytest.approx(first.llf, abs=1e-3)
    assert_allclose(10 * second.group_params["age"], first.group_params["age"], atol=1e-3)


def test_the_default_fit_keeps_its_groups_and_says_that_they_summarise(unions):
    with pytest.warns(SelectionWarning, match=r"only summarise the paths.*fit\(spread=True\)"):
        fit = union_model(unions).fit()
    assert (fit.n_groups, fit.structure) == (6, "continuum")
    assert fit.llf == pytest.approx(-1598.80, abs=0.01)
    assert "only summarise" in str(fit.summary())


@pytest.mark.filterwarnings("ignore::panelgroups.SelectionWarning")
@pytest.mark.parametrize("n_groups, verdict", [(1, "explained"), (2, "survives")])
def test_habit_is_found_and_leaves_the_true_count(n_groups, verdict):
    fit = model("habit", paths("habit", n_groups, 0)).fit()
    challenge = fit.challenge(["continuum", "dynamics"])
    assert challenge.rivals == ["continuum", "dynamics"] and challenge.verdict == verdict
    assert challenge.results.n_groups == n_groups < fit.n_groups
    assert abs(challenge.results.params["L(y)"] - 1.5) < 4 * challenge.results.bse["L(y)"]
    again = eval(challenge.call, {"smf": smf, "data": paths("habit", n_groups, 0)})
    assert again.llf == pytest.approx(challenge.results.llf)


@pytest.mark.filterwarnings("ignore::panelgroups.PanelGroupsWarning")
def test_overdispersion_and_curvature_are_found():
    rng = np.random.default_rng(0)
    data = grid(200, 6).eval("x = time / 2.5 - 1")
    data["y"] = rng.poisson(np.exp(1.5 - data["x"] ** 2) * rng.gamma(2, 0.5, len(data)))
    fit = smf.mixture("y ~ x", data, **KEYS, family="poisson", entity_effects=False).fit(2)
    diagnosis = fit.diagnose()
    assert diagnosis.table["verdict"][["overdispersion", "curvature"]].tolist() == ["yes", "yes"]
    assert "negbin" in diagnosis.call and diagnosis.verdict != "groups"


def test_a_lag_without_its_initial_condition_warns(unions, recwarn):
    for family in ("logit", "gaussian"):
        with pytest.warns(BiasWarning, match=r"first\(union\)"):
            union_model(unions, family, common="L(union)").fit(1)
    start = unions.groupby("nr")["union"].transform("first")
    for term in ("first(union)", "start"):
        data = unions.assign(start=start)
        fit = union_model(data, common=f"L(union) + {term}").fit(1, random="1")
        assert fit.llf == pytest.approx(-1300.52, abs=0.01)
    assert not [item for item in recwarn if item.category is BiasWarning]


def test_wrong_requests_name_their_cause(unions):
    with pytest.raises(ValueError, match="random= has 'educ'"):
        union_model(unions).fit(1, random="educ")
    with pytest.raises(ValueError, match="needs spread=True"):
        union_model(unions).fit(1, random="t", spread=False)
    with pytest.raises(ValueError, match="nothing to vary"):
        smf.mixture("union ~ t", unions, "nr", "year", family="logit").fit(1, random="1")
    with pytest.raises(Unsupported, match="trend"):
        smf.mixture("lwage ~ union", unions, "nr", "year", trend=True).fit(1, random="union")


def level_groups(n_entities):
    rng = np.random.default_rng(0)
    data = grid(n_entities, 6)
    data["x"] = rng.normal(size=len(data))
    data["z"] = rng.normal(size=n_entities)[data["entity"]]
    return data, (rng.random(n_entities) < 0.35)[data["entity"]], rng


def test_groups_that_differ_in_level_do_not_bias_the_conditional_logit():
    data, steep, rng = level_groups(20_000)
    index = 0.5 * data["z"] - 3.0 * ~steep + np.where(steep, 1.5, -0.5) * data["x"]
    data["y"] = 1 * (rng.logistic(index) > 0)
    fit = smf.mixture("y ~ x", data, **KEYS, family="logit").fit(2)
    slopes = fit.params.sort_values()
    assert (abs(slopes - [-0.5, 1.5]) < 4 * fit.bse[slopes.index]).all()


def test_a_trait_that_moves_only_the_level_explains_no_group():
    data, second, rng = level_groups(6000)
    data["y"] = rng.poisson(np.exp(second + 0.7 * data["z"] + (0.2 + 0.5 * second) * data["x"]))
    found = smf.mixture("y ~ x", data, **KEYS, family="poisson").fit(2).explain("z")
    assert (abs(found.params - [special.logit(0.35), 0.0]) < 4 * found.bse).all()


@pytest.mark.parametrize("design", ["levels", "growth"])
def test_own_last_rows_and_whole_entities_can_be_held_out(design):
    data = paths(design, 1, 0, 150)
    data = data[data["time"] < 4 + data["entity"] % 5]
    fit = model(design, data).fit(2)
    lasts = data.groupby("entity").tail(1).set_index(list(KEYS))["y"]
    for hold_out, count in (("last", 1), ("entities", 3)):
        found = fit.cross_validate(n_origins=count, hold_out=hold_out)
        assert found.table["pvalue"].drop("pooled").notna().all()
        assert design == "growth" or found.table["ratio"]["continuum"] < 0.95
        assert ("coverage" in found.table) == (design == "growth")
        assert_allclose(found.forecasts.loc["this fit"]["actual"].sort_index(), lasts)
    earlier = fit.refit(data.drop(data.groupby("entity").tail(1).index))
    by_last = fit.cross_validate(n_origins=1, hold_out="last").forecasts.loc["this fit"]
    assert_allclose(by_last["mean"], earlier.forecast(data)["mean"])
