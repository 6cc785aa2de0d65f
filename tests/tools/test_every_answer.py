"""The tools of the models beyond the regression."""

import inspect

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as statsmodels_smf
from matplotlib import pyplot
from numpy.testing import assert_allclose

import panelgroups
import panelgroups.formula.api as smf
from benchmarks.estimated_groups import GAPS, adoption, counts, design, rival_draw, turning
from panelgroups.exceptions import PanelDataError, muted
from tests.examples import BUILDERS, example, with_trait
from tests.helpers import KEYS

RESPONSES = ("Event study", "Local projections", "Breaks")


def classes(data, **options):
    return smf.mixture(
        "y ~ x", data, **KEYS, **{"family": "poisson", "entity_effects": False} | options
    )


def test_an_event_studys_errors_allow_for_uncertain_membership():
    def fits(gap):
        model = smf.event_study("y ~ 1", adoption(gap, 0), **KEYS, treatment="d")
        found = model.fit(2)
        return found, model.fit(groups=found.groups)

    found, given = fits(8.0)
    assert_allclose(found.average_effects_bse, given.average_effects_bse, rtol=1e-3)
    found, given = fits(1.1)
    assert (found.average_effects_bse > 1.2 * given.average_effects_bse).all()
    assert "uncertain membership" in " ".join(str(found.summary()).split())
    assert found.group_probabilities.idxmax(axis=1).tolist() == found.groups.tolist()
    assert 0.3 < found.entropy < 0.8 and given.entropy == 1


@pytest.mark.parametrize("name, term", [("Local projections", "h[0]"), ("Breaks", "x")])
def test_close_groups_count_by_their_probabilities(name, term):
    def fits(gap):
        model = design(name, gap, 0)[0]
        found = model.fit(2)
        return found, model.fit(groups=found.groups)

    found, given = fits(3.0)
    assert_allclose(found.conf_int(), given.conf_int())
    assert "misplaced" not in str(found.summary())
    found, given = fits(GAPS[name][2])
    assert "misplaced" in " ".join(str(found.summary()).split())
    last = slice(1, None, 2) if name == "Breaks" else slice(None)
    gaps = [np.ptp(fit.group_params[term].to_numpy()[last]) for fit in (found, given)]
    assert gaps[0] < gaps[1]
    assert (found.group_bse[term] > given.group_bse[term]).to_numpy()[last].all()


@pytest.mark.parametrize("sizes", [(4, 7), (12, 25), (40, 50)])
@pytest.mark.parametrize("options", [{}, {"time_effects": True}])
@pytest.mark.parametrize("keywords", [None, {"clusters": "pair"}])
def test_one_regression_has_one_interval_in_every_model(sizes, options, keywords):
    data = turning(1.0, 0, (sum(sizes), 12)).sample(frac=0.9, random_state=0)
    data["pair"] = data["entity"] // 2
    labels = pd.Series(np.repeat(["few", "many"], sizes))
    asked = {"groups": labels, "cov_type": "cluster", "cov_kwds": keywords}
    with muted():
        expected = smf.classo("y ~ x", data, **KEYS, **options).fit(**asked)
        others = [
            smf.breaks("y ~ x", data, **KEYS, **options).fit(n_breaks=0, **asked),
            smf.local_projections(
                "y ~ x", data, **KEYS, shock="x", horizons=0, lags=0, **options
            ).fit(**asked),
        ]
    for other in others:
        assert_allclose(other.conf_int(), expected.conf_int())
        assert_allclose(other.predict(data), expected.predict(data))
        assert_allclose(other.predict(group="few"), expected.predict(group=2))
        if not options:
            assert_allclose(other.entity_params, expected.entity_params)


@pytest.mark.parametrize("name", RESPONSES)
def test_responses_bootstrap_and_place_new_entities(name, tmp_path):
    model = design(name, GAPS[name][1], 0)[0]
    data = model.frame.query("entity % 5 < 2")
    fit = model.fit(1).refit(data, n_groups=2, cov_type="cluster")
    drawn = fit.refit(cov_type="bootstrap", cov_kwds={"reps": 30})
    assert 0.7 < np.median(drawn.bse / fit.bse) < 1.4
    assert (drawn.bootstrap_shares.idxmax(axis=1) == fit.groups).mean() > 0.95
    few = {"cov_type": "bootstrap", "cov_kwds": {"reps": 3}}
    other = data.assign(entity=-data["entity"]).iloc[::-1]
    errors = [np.sort(fit.refit(rows, **few).bse) for rows in (data, other)]  # sizes may tie
    assert_allclose(*errors, rtol=1e-4)
    drawn.save(tmp_path / "fit.pg")
    assert panelgroups.load(tmp_path / "fit.pg").conf_int().equals(drawn.conf_int())
    placed = fit.classify(design(name, GAPS[name][1], 1)[0].frame).dropna()
    odd = fit.groups[fit.groups.index % 2 == 1].mode()[0]
    assert ((placed == odd) == (placed.index % 2 == 1)).mean() > 0.95
    assert fit.classify(data).dropna().tolist() == fit.groups.tolist()


@pytest.mark.parametrize("name", RESPONSES)
@pytest.mark.filterwarnings("ignore::panelgroups.PanelGroupsWarning")
def test_responses_tell_groups_from_their_rivals(name):
    assert np.mean([rival_draw(name, seed)[1] for seed in range(3)]) > 0.5
    model = design(name, GAPS[name][1], 0)[0]
    fit = model.fit()
    assert fit.challenge().results.n_groups == 2 and fit.structure == "groups"
    assert fit.diagnose().table.at["structure", "verdict"] == "groups"
    assert fit.test_n_groups(reps=9).pvalue == 0.1
    assert model.fit(1).test_homogeneity()["pvalue"].item() < 1e-6


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_an_event_study_with_trends_and_anticipation_is_the_regression_on_untreated_rows():
    data = adoption(1.0, 0, 40).sample(frac=0.9, random_state=0).sort_index()
    data["w"] = np.cos(np.arange(len(data)))
    data["date"] = data["entity"].map(data[data["d"] == 1].groupby("entity")["time"].min())
    since = data["time"] - data["date"]
    model = smf.event_study("y ~ w", data, **KEYS, adoption="date", trend=True, anticipation=1)
    fit = model.fit(1)
    first = statsmodels_smf.ols("y ~ w + C(time) + C(entity) * time", data[~(since >= -1)])
    effects = data["y"] - first.fit().predict(data)
    assert fit.average_effects[1] == pytest.approx(effects[since >= 0].mean())
    assert fit.responses.at[-1, 1] == pytest.approx(effects[since == -1].mean())
    by_entity = effects[since >= 0].groupby(data["entity"]).mean()
    assert_allclose(fit.entity_params["average"], by_entity)
    responses = since.map(fit.responses[1]).where(since >= -1, 0)
    assert_allclose(fit.predict(), data["y"] - effects + responses)
    assert_allclose(fit.predict(data.assign(date=np.nan)), data["y"] - effects)


def test_breaks_forecast_from_the_last_regime():
    data = turning(2.0, 0)
    fit = design("Breaks", 2.0, 0)[0].fit(2)
    last = data[data["time"] == data["time"].max()]
    assert np.median(np.abs(fit.forecast(last)["mean"].to_numpy() - fit.predict(last))) < 0.01
    assert np.std(last["y"] - fit.predict(last)) < 1.25


def test_classes_have_own_estimates_and_a_test_of_their_spread():
    data = counts(1.0, 0, 200)
    fit = classes(data).fit(1)
    assert fit.test_homogeneity()["pvalue"].item() < 0.01
    own = statsmodels_smf.poisson("y ~ x", data[data["entity"] == 3])
    start = fit.params.to_numpy()
    step = np.linalg.solve(-own.hessian(start), own.score(start))
    assert_allclose(fit.entity_params.loc[3], start + step, rtol=1e-5)


NAMED = (
    "classo",
    "mixture",
    "probit",
    "latent classes",
    *("event_study", "local_projections", "breaks"),
)


@pytest.mark.parametrize("name", NAMED)
@pytest.mark.filterwarnings("ignore::panelgroups.PanelGroupsWarning")
def test_given_labels_stay_the_names_of_their_groups(name, tmp_path):
    found, data = example(name)
    labels = pd.Series(
        np.where(np.arange(len(found.groups)) % 3, "South & 5%", "North"), found.groups.index
    )
    found.refit(groups=labels).save(tmp_path / "fit.pg")
    fit = panelgroups.load(tmp_path / "fit.pg").refit()
    assert fit.group_names.to_dict() == {1: "South & 5%", 2: "North"}
    assert fit.groups.map(fit.group_names).tolist() == labels.tolist()
    explained = fit.explain("trait", with_trait(data))
    for table in (
        fit.summary(),
        fit.membership_table(),
        panelgroups.compare([fit]),
        explained.summary(),
    ):
        assert "North" in str(table) and "Group 2" not in str(table).split("Standard errors")[0]
    assert r"South \& 5\%" in fit.summary().as_latex()
    assert fit.tidy().query("group == 2")["group_name"].unique().tolist() == ["North"]
    for figure in (fit.plot_coefficients(), fit.plot_entities()):
        assert "North" in figure.axes[0].get_legend_handles_labels()[1]
    pyplot.close("all")


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.filterwarnings("ignore::panelgroups.PanelGroupsWarning")
def test_every_result_has_tables_and_every_plot_takes_the_same_arguments(name):
    fit, _ = example(name)
    assert len(fit.tidy()) and "Estimates" in str(panelgroups.compare([fit]))
    for plot in (name for name in dir(type(fit)) if name.startswith("plot_")):
        if callable(method := getattr(type(fit), plot)):
            takes = set(inspect.signature(method).parameters)
            assert {"ax", "labels", "colors"} <= takes or "options" in takes, plot


def test_plots_take_labels_and_colours_and_name_entities():
    fit = example("classo")[0]
    some = list(fit.groups.index[:2])
    axes = fit.plot_entities(labels={2: "Slow"}, colors={"Group 2": "red"}, annotate=some).axes[0]
    handles, labels = axes.get_legend_handles_labels()
    assert labels[:2] == ["Group 1", "Slow"] and handles[1].get_color() == "red"
    assert [text.get_text() for text in axes.texts] == [str(label) for label in some]
    for wrong in ({"labels": ["one"]}, {"colors": {99: "red"}}, {"annotate": ["nobody"]}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            fit.plot_entities(**wrong)
    pyplot.close("all")


def test_the_bootstrap_of_classes_agrees_with_the_sandwich_and_draws_clusters(tmp_path):
    data = counts(1.5, 0, 200)
    options = {"cov_type": "bootstrap", "n_init": 2}
    fit = classes(data).fit(2, cov_kwds={"reps": 150}, **options)
    assert_allclose(fit.bse, classes(data).fit(2, n_init=2).bse, rtol=0.35)
    assert (fit.bootstrap_shares.idxmax(axis=1) == fit.groups).mean() > 0.97
    other = data.assign(entity=-data["entity"]).iloc[::-1]
    assert_allclose(
        classes(other).fit(2, cov_kwds={"reps": 150}, n_jobs=2, **options).bse, fit.bse, rtol=1e-4
    )
    fit.save(tmp_path / "fit.pg")
    assert panelgroups.load(tmp_path / "fit.pg").conf_int().equals(fit.conf_int())
    copies = data.loc[data.index.repeat(4)].assign(original=lambda rows: rows["entity"])
    copies["entity"] = 4 * copies["entity"] + np.tile(np.arange(4), len(data))
    clustered = classes(copies).fit(2, cov_kwds={"reps": 150, "clusters": "original"}, **options)
    assert_allclose(clustered.bse, fit.bse, rtol=0.35)


@pytest.mark.parametrize(
    "options, spread",
    [({}, False), ({}, True), ({"entity_effects": True, "family": "negbin"}, False)],
)
@pytest.mark.filterwarnings("ignore::panelgroups.IdentificationWarning")
def test_classes_place_their_own_entities_as_the_fit_did(options, spread):
    data = counts(1.5, 0, 150)
    fit = classes(data, **options).fit(2, n_init=2, spread=spread)
    new = data.assign(entity=data["entity"] + 1000)
    assert (fit.classify(new).to_numpy() == fit.groups.to_numpy()).mean() > 0.99
    with pytest.raises(PanelDataError, match="'y' must be"):
        fit.classify(new.assign(y=-1))


def test_sets_from_the_likelihood_leave_out_no_more_than_alpha():
    fit = classes(counts(1.0, 0, 150)).fit(2, n_init=2)
    chances = fit.group_probabilities
    single = fit.conf_set_membership(0.1, simultaneous=False).table
    assert single.equals(chances > 0.1)
    joint = fit.conf_set_membership(0.1).table.to_numpy()
    left_out = chances.to_numpy()[~joint].sum()
    assert left_out <= 0.1 < left_out + chances.to_numpy()[joint].min()
    by_group = np.transpose([fit.predict(group=k) for k in (1, 2)])
    assert_allclose(
        np.sum(by_group * np.repeat(chances.to_numpy(), 6, axis=0), axis=1), fit.predict()
    )


def test_one_class_has_statsmodels_aic():
    data = counts(1.0, 0, 50)
    fit = classes(data).fit(1)
    assert fit.df_model == 2
    assert fit.aic == pytest.approx(statsmodels_smf.poisson("y ~ x", data).fit(disp=0).aic)
