"""What is reported is what happened, and errors that cannot be trusted say so."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import panelgroups.formula.api as smf
from benchmarks.hard_inference import autoregressive, common_events, few_controls, volatility_draw
from benchmarks.responses import broken, frame, shocked, staggered
from panelgroups import FewClustersWarning, IdentificationWarning, SelectionWarning
from panelgroups.grouping.mixture.search import MixtureClassifier
from panelgroups.inference.accuracy import equal_accuracy
from panelgroups.inference.resampling import simulated_pvalue
from tests.estimators.test_responses import MODELS
from tests.helpers import KEYS


@pytest.mark.parametrize("name", MODELS)
def test_a_search_that_did_not_converge_says_so(name, monkeypatch):
    finish = MixtureClassifier.finish
    monkeypatch.setattr(MixtureClassifier, "finish", lambda *args: (*finish(*args)[:2], False))
    draw, model = MODELS[name]
    with pytest.warns(ConvergenceWarning):
        fit = model(draw()).fit(2)
    assert not fit.converged and "NO" in str(fit.summary())


def test_dates_that_did_not_settle_say_so(monkeypatch):
    monkeypatch.setattr("panelgroups.estimators.breaks.partition._ROUNDS", 1)
    model = smf.breaks("y ~ x", broken([(7, 4.0), (13, -2.0)], 0), **KEYS, time_effects=True)
    with pytest.warns(ConvergenceWarning):
        assert not model.fit(groups={k: k % 2 for k in range(100)}).converged


@pytest.mark.filterwarnings("ignore::panelgroups.IdentificationWarning")
@pytest.mark.parametrize("name", MODELS)
def test_fewer_groups_than_asked_are_announced(name):
    draw, model = MODELS[name]
    with pytest.warns(SelectionWarning, match="of the 14 groups came out empty"):
        assert model(draw().query("entity < 24")).fit(14).n_groups < 14


def test_an_undefined_statistic_is_no_evidence():
    assert np.isnan(simulated_pvalue(np.nan, np.zeros(9)))
    assert simulated_pvalue(1.0, np.array([0, np.nan, 2])) == 0.75
    fit = smf.event_study("y ~ 1", staggered([0.0], 1, (50, 16)), **KEYS, adoption="first").fit()
    given = fit.refit(n_groups=[1, 2]).placebo(3)
    assert np.isfinite(given.draws).all() and given.observed == pytest.approx(
        fit.placebo(1).observed
    )


@pytest.mark.parametrize("options", [{}, {"family": "poisson"}])
def test_more_starts_are_tried_and_counted(options):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 12))
    data = frame(y=rng.poisson(np.exp(1.5 + np.resize([0.5, -0.5], (40, 1)) * x)), x=x)
    few, many = (smf.mixture("y ~ x", data, **KEYS, **options).fit(2, n_init=n) for n in (2, 20))
    assert 2 <= few.n_starts < 20 <= many.n_starts
    assert few.n_best_starts < many.n_best_starts <= many.n_starts


def test_challenge_tries_the_next_remedy_and_names_none_that_failed(monkeypatch):
    rng = np.random.default_rng(1)
    market, other = rng.normal(size=(2, 120))
    y = np.repeat([0.2, 1.2], 20)[:, None] * market + rng.normal(size=(40, 1)) * other
    data = frame(y=y + rng.normal(size=y.shape), m=market)
    fit = smf.mixture("y ~ m", data, **KEYS).fit()
    assert "n_factors=1" in fit.challenge("shocks").call
    monkeypatch.setattr(
        "panelgroups.estimators.rivals.bench.RegressionBench.allows", lambda _, **o: "cce" in o
    )
    found = fit.refit(data[data.entity < 20], n_groups=[1]).challenge("shocks")
    assert "with or without" not in found.sentence and "cannot be rid of" in found.sentence


def test_challenge_shows_a_pvalue_as_it_was_computed(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 40))
    y = autoregressive(x + 0.2 * x**2 + rng.normal(size=x.shape), 0.5, 10)
    monkeypatch.setattr("panelgroups.estimators.rivals.bench._MIN_DYNAMIC_SHARE", 100.0)
    fit = smf.kmeans("y ~ L(y) + x", frame(y=y, x=x[:, -10:]), **KEYS).fit(1)
    row = fit.challenge("curvature").table.iloc[0]
    assert row["pvalue"] < 0.01 and not row["found"] and "lagged outcome" in row["note"]


def test_changing_variances_are_no_rival():
    assert sum(volatility_draw("grow", seed)[0] for seed in range(6)) <= 2


def test_cross_validation_says_what_it_takes_as_known_and_when_it_cannot_test():
    fit = smf.kmeans("y ~ x", broken([(0, 1.0), (0, 3.0)], 0, (20, 20)), **KEYS).fit(2)
    found = fit.cross_validate(horizon=3, n_origins=4)
    text = " ".join(str(found).split())
    assert found.table["pvalue"].isna().all()
    assert "known at the origin" in text and "n_origins=6" in text


@pytest.mark.parametrize("horizon, count", [(1, 5), (3, 12), (5, 30)])
def test_overlapping_forecasts_keep_the_size(horizon, count):
    news = np.random.default_rng(0).normal(size=(500, count + horizon))
    gains = sum(news[:, at : at + count] for at in range(horizon))
    pvalues = [
        equal_accuracy(row, np.zeros(count, int), np.arange(count), horizon) for row in gains
    ]
    assert 0.01 < np.mean(np.array(pvalues) < 0.05) < 0.09


def test_one_control_warns_and_a_few_cost_degrees_of_freedom():
    def fit(count):
        return smf.event_study("y ~ 1", few_controls(count, 0), **KEYS, adoption="first").fit(1)

    with pytest.warns(FewClustersWarning, match="few untreated entities"):
        assert fit(1).df_inference["g1:average"] < 2
    assert 2 < fit(4).df_inference["g1:average"] < 8 < fit(15).df_inference["g1:average"]


def test_a_horizon_seen_in_one_entity_has_the_others_noise_and_spoils_no_plot():
    data = staggered([0.0], 0, (60, 20), (8, 12))
    data["first"] = data["first"].mask(data.entity < 3, 3 + data.entity)
    fit = smf.event_study("y ~ 1", data, **KEYS, adoption="first").fit(1)
    assert 0.8 < fit.responses_bse[1].iloc[-1] < 2 and fit.bands()["upper"].max() < 12
    assert np.ptp(fit.plot_responses(simultaneous=True).axes[0].get_ylim()) < 15


def test_few_common_events_warn_and_so_does_clustering_a_common_shock():
    def model(count):
        data = common_events(count, 0)
        return smf.local_projections("y ~ crisis", data, **KEYS, shock="crisis", horizons=1)

    for cov_type in ("two-way", "driscoll-kraay"):
        with pytest.warns(FewClustersWarning, match="so few periods"):
            assert (model(1).fit(1, cov_type=cov_type).df_inference < 2).all()
    assert model(6).fit(1).df_inference.between(4, 15).all()
    with pytest.warns(FewClustersWarning, match="share the shock"):
        model(6).fit(1, cov_type="cluster")


def test_the_jackknifes_errors_allow_for_its_own_noise():
    data = shocked([(0.8, 1.0)], 0, (200, 12))
    model = smf.local_projections("y ~ shock", data, **KEYS, shock="shock", horizons=2)
    plain, corrected = (
        model.fit(1, cov_type="cluster", bias_correction=c) for c in (None, "jackknife")
    )
    assert (corrected.bse > plain.bse).all()


def test_projections_report_their_instruments():
    data = shocked([(0.5, 1.0)], 0, (20, 50)).assign(junk=lambda d: np.sin(d.index))
    model = smf.local_projections("y ~ [shock ~ junk]", data, **KEYS, shock="shock", horizons=1)
    with pytest.warns(IdentificationWarning, match="weak in group 1"):
        fit = model.fit(1)
    text = " ".join(str(fit.refit(data.eval("junk = junk + shock")).summary()).split())
    assert "Instruments for shock: junk. The first-stage F is" in text and "weak" not in text


def test_a_deviation_at_or_near_zero_is_not_significant():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 300, 4))
    data = frame(y=1 * (x + noise - noise.mean(axis=1, keepdims=True) > 0), x=x)
    with pytest.warns(IdentificationWarning, match="boundary"):
        fit = smf.mixture("y ~ x", data, **KEYS, family="probit").fit(1)
    assert np.isnan(fit.pvalues["sigma_u"]) and fit.bse["g1:x"] > 0
    assert fit.get_margeff().bse.iloc[0] > 0
    fit = fit.refit(frame(y=1 * (x + noise + 0.5 * rng.normal(size=(300, 1)) > 0), x=x))
    variance, error = fit.combine("sigma_u ** 2").tidy().loc[0, ["estimate", "std_err"]]
    assert fit.pvalues["sigma_u"] == pytest.approx(stats.norm.sf(variance / error))


def test_term_tests_are_headed_by_their_distribution():
    few, many = (
        smf.breaks("y ~ x", broken([(0, 0.1)], 0, (count, 10)), **KEYS).fit(1) for count in (12, 40)
    )
    row = few.wald_test_terms().summary_frame().iloc[0]
    assert_allclose([row["F"], row["P>F"]], [few.tvalues.iloc[0] ** 2, few.pvalues.iloc[0]])
    row = many.wald_test_terms().summary_frame().iloc[0]
    assert row["P>chi2"] == pytest.approx(stats.chi2.sf(row["chi2"], 1))
