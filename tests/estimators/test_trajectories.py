"""Groups' own terms and variances, categories, sampling weights, events and distal outcomes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import panelgroups
import panelgroups.formula.api as smf
from benchmarks.trajectories import two_paths
from benchmarks.trajectory_cases import CASES, read
from panelgroups.core.fit import fit_of
from panelgroups.exceptions import PanelDataError, Unsupported, muted
from panelgroups.grouping.mixture.newton import Slopes
from tests.helpers import KEYS

LEVELS = {**KEYS, "entity_effects": False}
WORDS = ["low", "middle", "high"]


def panel(n_entities=150, seed=0):
    data, rng = two_paths(seed, n_entities, 5)
    high, entity = data["high"], data["entity"]
    own = rng.normal(size=n_entities)[entity]
    data["x"] = rng.normal(size=len(data))
    data["y"] = (
        3 * high + 0.3 * data["time"] + (1 + high) * (0.4 * own + rng.normal(size=len(data)) / 2)
    )
    data["grade"] = np.digitize(data["y"] + rng.normal(size=len(data)), [0.5, 2.5])
    data["word"] = pd.Categorical.from_codes(data["grade"], WORDS, ordered=True)
    data["n"] = rng.integers(0, 6, len(data))
    data["k"] = rng.binomial(data["n"], special.expit(data["y"] - 2))
    data["weight"] = 1 + entity % 3
    data["trait"] = np.cos(entity) + high
    data["followed"] = 1 + rng.exponential(size=n_entities)[entity] * (3 - 2 * high)
    data["died"] = entity % 4 > 0
    data["entry"] = entity % 2 * 0.8
    return data[data["time"] <= 2 + entity % 5]


@pytest.fixture(scope="module")
def data():
    return panel()


def real(name):
    if (found := read(name)) is None:
        pytest.skip("set PANELGROUPS_DATA to the folder of replication data")
    return found


PEERS = {
    "Flat, linear and quadratic wages": [
        1.088097,
        1.341361,
        0.068043,
        1.788547,
        0.139653,
        -0.010211,
        0.381893,
    ],
    "Proportional spreads": [1.508030, 0.045984, 0.856613, 0.186281],
    "Dropout": [
        4.251315,
        -0.095534,
        1.988606,
        0.379207,
        -0.288989,
        12.483497,
        -0.114289,
        4.060777,
        0.224136,
        -0.097823,
    ],
    "Survival, 2": [
        1.071260,
        0.227670,
        0.156564,
        1.192732,
        -0.129424,
        0.021725,
        0.054827,
        3.485807,
        0.400512,
    ],
}


@pytest.mark.filterwarnings("ignore:The likelihood is flat")
@pytest.mark.parametrize("name", CASES)
def test_the_peers_maxima(name):
    case = CASES[name]
    fit = case.fit(real(case.data))
    assert fit.llf == pytest.approx(case.llf, abs=0.01)
    theirs = PEERS.get(name, [])
    assert (np.abs(fit.params[: len(theirs)] - theirs) < 0.02 * fit.bse[: len(theirs)]).all()
    if name == "Proportional spreads":
        assert 1 / fit.spread_scales[2] == pytest.approx(0.7275, abs=1e-3)
    if name == "Ordered probit, 2":
        plain = fit.refit(cov_type="unadjusted")
        np.testing.assert_allclose(plain.group_params["s"], [0.313627, 0.522720], atol=1e-4)
        np.testing.assert_allclose(plain.group_bse["s"], [0.048081, 0.059069], rtol=0.01)


def test_stepmix_distal_means_and_weighted_shares():
    fit = CASES["Unions by year"].fit(read("unions"))
    later = fit.distal("later")
    np.testing.assert_allclose(later.params, [1.851383, 2.015756, 1.777903], atol=1e-3)
    np.testing.assert_allclose(later.bse, [0.0270, 0.0356, 0.0618], rtol=0.05)
    weighted = fit.refit(sampling_weights="weight")
    np.testing.assert_allclose(weighted.group_shares, [0.642265, 0.173596, 0.184139], atol=1e-3)


def test_one_ordinal_group_is_the_ordered_probit(data):
    ours = smf.mixture("word ~ time", data, **LEVELS, family="ordinal", common="x").fit(
        1, cov_type="unadjusted"
    )
    theirs = OrderedModel(data["word"], data[["time", "x"]]).fit(method="newton", disp=False)
    cuts = theirs.model.transform_threshold_params(theirs.params)[1:-1]
    np.testing.assert_allclose(
        ours.params, [-cuts[0], *theirs.params[:2], cuts[1] - cuts[0]], atol=1e-5
    )
    np.testing.assert_allclose(ours.bse[["g1:time", "x"]], theirs.bse[:2], rtol=1e-3)
    np.testing.assert_allclose(ours.predict()[WORDS], theirs.predict(), atol=1e-5)
    assert ours.llf == pytest.approx(theirs.llf) and ours.params.index[-1] == "cut middle/high"


def test_one_categorical_group_is_the_multinomial_logit(data):
    text = data.assign(word=data["word"].astype(str))
    ours = smf.mixture("word ~ x", text, **LEVELS, family="categorical").fit(
        1, cov_type="unadjusted"
    )
    theirs = sm.MNLogit(text["word"], sm.add_constant(text["x"])).fit(disp=False)
    np.testing.assert_allclose(ours.params, theirs.params.T.stack(), atol=1e-6)
    np.testing.assert_allclose(ours.bse, theirs.bse.T.stack(), rtol=1e-5)
    np.testing.assert_allclose(
        ours.get_margeff().params, theirs.get_margeff().margeff[0], atol=1e-6
    )
    with pytest.raises(PanelDataError, match="have no order"):
        smf.mixture("word ~ x", text, **LEVELS, family="ordinal")


def test_one_binomial_group_is_the_glm(data):
    ours = smf.mixture("k ~ x", data, **LEVELS, family="binomial", trials="n").fit(
        1, cov_type="unadjusted"
    )
    used = data[data["n"] > 0]
    counts = np.column_stack([used["k"], used["n"] - used["k"]])
    theirs = sm.GLM(counts, sm.add_constant(used["x"]), sm.families.Binomial()).fit()
    np.testing.assert_allclose(
        [*ours.params, *ours.bse, ours.llf], [*theirs.params, *theirs.bse, theirs.llf], rtol=1e-5
    )
    with pytest.raises(PanelDataError, match="from zero to its trials"):
        smf.mixture("k ~ x", data, **LEVELS, family="binomial", trials=2)


MODELS = {
    "ordinal": ("grade ~ time", {"family": "ordinal", "random": "1"}, {"variance": "group"}),
    "categorical": ("word ~ 1", {"family": "categorical", "common": "x"}, {}),
    "binomial": ("k ~ time", {"family": "binomial", "trials": "n", "random": "1"}, {}),
    "events": (
        "y ~ time",
        {"dropout": "y", "survival": ("followed", "died", "entry"), "random": "1"},
        {"variance": "group", "group_terms": ["time", "1"]},
    ),
}


def fitted(name, data, **model):
    formula, arguments, options = MODELS[name]
    return smf.mixture(formula, data, **LEVELS, **arguments, **model).fit(2, n_init=1, **options)


@pytest.mark.filterwarnings("ignore::panelgroups.PanelGroupsWarning")
@pytest.mark.parametrize("name", MODELS)
def test_whole_weights_repeat_entities_and_the_tools_work(name, data, tmp_path):
    fit = fitted(name, data, sampling_weights="weight")
    copies = [data[data["weight"] > k].eval(f"entity = 1000 * {k} - entity") for k in range(3)]
    repeated = fitted(name, pd.concat(copies).sample(frac=1, random_state=0))
    assert (np.abs(fit.params - repeated.params) < 0.02 * fit.bse).all()
    for tool in (
        lambda each: each.adequacy().drop(columns=["lower", "upper"]).clip(upper=10),
        lambda each: each.trajectories()[["observed", "estimate"]],
        lambda each: each.explain("trait").params,
        lambda each: each.distal("trait ~ followed").params,
    ):
        np.testing.assert_allclose(tool(fit), tool(repeated), atol=0.01)
    fit.save(tmp_path / "fit.pg")
    loaded = panelgroups.load(tmp_path / "fit.pg")
    assert str(loaded.summary()) == str(fit.summary()) and "as sampling weights" in str(
        fit.summary()
    )
    assert (loaded.classify(data) == fit.groups).mean() > 0.98
    later = data.query("time == 4").assign(time=5, n=10)
    forecast = loaded.forecast(later)
    assert forecast.notna().all(axis=None) and len(forecast) == len(later)

    mixture, posterior = fit_of(fit).views._maximum()
    slopes = Slopes(mixture, posterior)
    step = 1e-3 * np.cos(np.arange(len(slopes.gradient)))
    up, down = (mixture.e_step(slopes.moved(s)).log_likelihood for s in (step, -step))
    assert 2 * posterior.log_likelihood - up - down == pytest.approx(
        step @ slopes.observed @ step, rel=0.02
    )


def test_a_spread_of_categories_is_integrated(data):
    fit = smf.mixture("word ~ 1", data, **LEVELS, family="categorical", random="1").fit(1)
    nodes, weights = special.roots_hermitenorm(61)
    grid = (
        np.reshape(np.meshgrid(nodes, nodes), (2, -1)).T
        @ np.linalg.cholesky(fit.spread + 1e-12 * np.eye(2)).T
    )
    chances = special.softmax(np.pad(fit.params.to_numpy() + grid, ((0, 0), (1, 0))), axis=1)
    masses = np.outer(weights, weights).ravel() / weights.sum() ** 2
    counts = pd.crosstab(data["entity"], data["grade"]).to_numpy()
    assert fit.llf == pytest.approx(
        np.log(np.exp(counts @ np.log(chances).T) @ masses).sum(), abs=0.02
    )
    paths = fit.trajectories().groupby("outcome", sort=False)["estimate"].first()
    np.testing.assert_allclose(paths, masses @ chances, atol=2e-3)


def test_late_entry_divides_by_the_mixtures_survival(data):
    fit = smf.mixture("y ~ 1", data, **LEVELS, survival=("followed", "died", "entry")).fit(2)
    each = data.groupby("entity").first()
    joint = entered = 0
    for group, (level, rate, shape) in fit.group_params.iterrows():
        life = stats.weibull_min(shape, scale=1 / rate)
        rows = pd.Series(stats.norm.pdf(data["y"], level, fit.params["sigma"]), data["entity"])
        event = np.where(each["died"], life.pdf(each["followed"]), life.sf(each["followed"]))
        joint += fit.group_shares[group] * rows.groupby(level=0).prod() * event
        entered += fit.group_shares[group] * life.sf(each["entry"])
    assert fit.llf == pytest.approx(np.log(joint / entered).sum())
    assert fit.survival_curves(2.0)["estimate"].iloc[-1] == pytest.approx(life.sf(2.0))
    one = fit.refit(n_groups=1).survival_curves(each["followed"][each["died"]].sort_values())
    theirs = sm.SurvfuncRight(each["followed"], each["died"], entry=each["entry"])
    np.testing.assert_allclose(one["observed"], theirs.surv_prob, atol=1e-9)
    assert len(fit.plot_survival().axes[0].lines) == 4
    with pytest.raises(PanelDataError, match="one finite value of 'x'"):
        fit.refit(survival=("x", "died"))


def test_a_collapsed_variance_is_not_chosen(data):
    is_flat = data["entity"] < 25
    model = smf.mixture("y ~ 1", data.assign(y=data["y"].mask(is_flat, -6.0)), **LEVELS)
    with muted():
        assert model.fit([2, 3, 4], variance="group").group_params["sigma"].min() > 0.01
    with pytest.warns(panelgroups.IdentificationWarning) as caught:
        fit = model.fit(groups=is_flat.groupby(data["entity"]).first(), variance="group")
    assert any("collapsed" in str(item.message) for item in caught)
    assert np.isinf(fit.ic_table["bic"]).all() and np.isfinite(fit.llf)
    with pytest.raises(Unsupported, match="nothing to set apart"):
        smf.mixture("k ~ 1", data, **LEVELS, family="poisson").fit(2, variance="group")


@pytest.mark.filterwarnings("ignore:The criterion chose")
def test_a_precision_that_is_constant_within_entities_warns(data):
    with pytest.warns(panelgroups.PanelGroupsWarning, match="sampling_weights"):
        fit = smf.mixture("y ~ time", data, **LEVELS, weights="weight", noise=None).fit([1, 2])
    assert "precisions" in str(fit.summary())
    chosen = fit.ic_table.query("selected").iloc[0]
    ours = [fit.aic, fit.entropy, fit.group_shares.min()]
    np.testing.assert_allclose(
        chosen[["aic", "entropy", "smallest_share"]].astype(float), ours, rtol=1e-3
    )
    figure = fit.plot_trajectories(entities=[3, 4], n_groups="all")
    assert [ax.get_title()[:5] for ax in figure.axes] == ["K = 1", "K = 2"]
    pyplot.close("all")


def test_with_given_groups_distal_is_least_squares(data):
    each = data.groupby("entity").first()
    fit = smf.kmeans("y ~ x", data, **KEYS).fit(groups=each["high"])
    ours = fit.distal("trait ~ followed")
    columns = pd.get_dummies(fit.groups, dtype=float).assign(
        w=each["followed"] - each["followed"].mean()
    )
    theirs = sm.OLS(each["trait"], columns).fit(cov_type="HC0")
    np.testing.assert_allclose(ours.params, theirs.params)
    assert ours.test_equal_groups().statistic == pytest.approx(
        theirs.wald_test([1, -1, 0], scalar=True).statistic
    )
    assert fit.distal("died").params.between(0, 1).all()
    with pytest.raises(PanelDataError, match="'x' varies within"):
        fit.distal("x")
