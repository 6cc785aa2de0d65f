"""The mixture against numerical integration, a general optimiser and its own definitions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, special, stats

import panelgroups
import panelgroups.formula.api as smf
from panelgroups import simulate
from panelgroups.grouping.mixture.inference import Information, unit_scores
from tests.helpers import KEYS

FORMULA = "y ~ x1 + x2"


def mixture(data, formula=FORMULA, **options):
    return smf.mixture(formula, data, **KEYS, **options)


def contrasts(data):
    """Each entity's outcome and regressors, free of its mean."""
    for _, rows in data.groupby("entity"):
        basis = linalg.null_space(np.ones((1, len(rows))))
        yield basis.T @ rows.y, basis.T @ rows[["x1", "x2"]].to_numpy()


def solver_view(fit):
    frame = fit._record.plan.classifier.coordinates(fit.model._loss)
    return frame, frame.from_data(fit._mixture.fit)


def test_the_likelihood_integrates_out_each_variance():
    data = simulate.noisy(30, 12, unequal=True).data.sample(frac=0.9, random_state=0)
    fit = mixture(data, noise="heteroskedastic").fit(2, spread=False)
    prior = stats.invgamma(fit.noise.df / 2, scale=fit.noise.df * fit.noise.scale / 2)
    logs = np.linspace(-10, 8, 4001)

    def density(errors):
        normal = stats.norm.logpdf(errors[:, None], 0, np.exp(logs / 2)).sum(axis=0)
        return integrate.simpson(np.exp(normal + prior.logpdf(np.exp(logs)) + logs), x=logs)

    joint = (
        np.array(
            [[density(y - x @ b) for b in fit.group_params.to_numpy()] for y, x in contrasts(data)]
        )
        * fit.group_shares.to_numpy()
    )
    assert fit.llf == pytest.approx(np.log(joint.sum(axis=1)).sum(), abs=1e-7)
    assert_allclose(fit.group_probabilities, joint / joint.sum(axis=1, keepdims=True), atol=1e-8)
    assert fit.bic == pytest.approx(7 * np.log(30) - 2 * fit.llf)


def test_a_spread_and_a_common_term_give_the_normal_likelihood_and_its_maximum():
    data = simulate.noisy(40, 10, spread=0.3).data
    fit = mixture(data, "y ~ x1", common="x2", noise=None).fit(2, spread=True)
    variance, parts = fit._sample.panel.variances[0], list(contrasts(data))

    def llf(theta):
        share, total = special.expit(theta[4]), 0.0
        for y, x in parts:
            normal = stats.multivariate_normal(
                cov=variance * np.eye(9) + theta[3] ** 2 * np.outer(x[:, 0], x[:, 0])
            )
            total += np.log(
                normal.pdf([y - x @ [b, theta[2]] for b in theta[:2]]) @ [share, 1 - share]
            )
        return total

    theta = np.r_[fit.params, np.sqrt(fit.spread.iat[0, 0]), special.logit(fit.group_shares[1])]
    assert fit.llf == pytest.approx(llf(theta), abs=1e-7)
    assert -optimize.minimize(lambda t: -llf(t), theta + 0.02).fun < fit.llf + 1e-7
    by_unit = sm.tools.numdiff.approx_hess(theta, llf)
    plain = fit.model.fit(2, spread=True, cov_type="unadjusted")
    assert_allclose(plain.bse, np.sqrt(np.linalg.inv(-by_unit).diagonal()[:3]), rtol=1e-3)


@pytest.fixture(scope="module")
def rich():
    truth = simulate.noisy(60, 15, persistence=0.6, unequal=True, spread=0.15)
    data = truth.data.sample(frac=0.9, random_state=0)
    data["z"] = (truth.groups + np.random.default_rng(0).normal(size=60))[data.entity].to_numpy()
    return mixture(data, membership="z", time_effects=True).fit(3, spread=True), data


def test_em_never_falls_and_no_optimiser_does_better(rich):
    frame, top = solver_view(rich[0])
    problem, rng = frame.problem, np.random.default_rng(0)
    now = problem.e_step(replace(top.at(top.flat + rng.normal(size=top.flat.size)), root=np.eye(2)))
    for _ in range(60):
        now, before = problem.e_step(problem.m_step(now)), now.log_likelihood
        assert now.log_likelihood >= before - 1e-9
    free = Information(frame, problem.e_step(top)).free
    found = optimize.minimize(
        lambda t: -problem.e_step(top.at(top.flat + free @ t)).log_likelihood,
        0.01 * rng.normal(size=free.shape[1]),
    )
    assert -found.fun < problem.e_step(top).log_likelihood + 1e-6


def test_scores_are_the_likelihoods_slope(rich):
    frame, top = solver_view(rich[0])
    point = top.at(top.flat * 1.1)
    information = Information(frame, now := frame.problem.e_step(point))
    scores = unit_scores(frame.problem, now).sum(axis=0)
    scores[-len(top.shared) :] += frame.residual_scores(
        point.shared, np.eye(len(point.shared))
    ).sum(axis=0)
    numeric = sm.tools.numdiff.approx_fprime(
        np.zeros(information.free.shape[1]),
        lambda t: frame.problem.e_step(point.at(point.flat + information.free @ t)).log_likelihood,
        1e-5,
        centered=True,
    )
    assert_allclose(scores @ information.free, numeric, atol=1e-5)


def test_at_known_groups_the_shares_are_a_multinomial_logit(rich):
    fit = rich[0].model.fit(groups=rich[0].groups, cov_type="unadjusted", spread=False)
    logit = sm.MNLogit(fit.groups, sm.add_constant(rich[1].groupby("entity").z.first())).fit(disp=0)
    assert_allclose(fit.membership_params.estimate, logit.params.T.to_numpy().ravel(), atol=1e-5)
    assert_allclose(fit.membership_params.std_err, logit.bse.T.to_numpy().ravel(), rtol=1e-4)
    assert "Log odds" in str(fit.summary()) and "z" in fit.membership_summary().as_latex()


def test_what_the_results_add(rich):
    fit, data = rich
    assert fit.group_probabilities.idxmax(axis=1).equals(fit.groups.rename(None))
    assert_allclose(fit.group_shares, fit.group_probabilities.mean(), atol=1e-6)
    assert fit.classify(data).equals(fit.groups)
    assert 0 < fit.expected_misclassified < 15 and fit.structure == "groups with a spread"


def test_shrunken_slopes_beat_own_ones():
    rng, data = np.random.default_rng(0), simulate.noisy(200, 8, groups="one").data
    slopes = 0.3 * rng.normal(size=200)
    fit = mixture(data.assign(y=data.y + slopes[data.entity] * data.x1)).fit()
    own, shrunken = (
        np.mean((p.x1 - 1 - slopes) ** 2) for p in (fit.entity_params, fit.shrunken_params)
    )
    assert shrunken < own / 2 and fit.spread.at["x1", "x1"] == pytest.approx(0.09, abs=0.04)


@pytest.mark.parametrize(
    ("design", "structure", "count"),
    [
        ({"groups": "one", "persistence": 0.8}, "one slope", 1),
        ({"groups": "one", "spread": 0.4}, "continuum", 1),
        ({"persistence": 0.95, "unequal": True}, "groups", 3),
        ({"n_entities": 300, "n_periods": 60, "spread": 0.15}, "groups with a spread", 3),
    ],
)
def test_the_summary_says_what_was_found(design, structure, count):
    fit = mixture(simulate.noisy(**design).data).fit()
    assert (fit.structure, fit.n_groups) == (structure, count)
    assert structure in str(fit.summary()) and fit.bic == pytest.approx(fit.ic_table.bic.min())


def test_the_jackknife_removes_most_of_the_dynamic_bias():
    truth = simulate.su_shi_phillips(2, 300, 20)
    model = mixture(truth.data, truth.formula)
    plain, corrected = (
        (model.fit(3, bias_correction=b).group_params.mean() - truth.params.mean()).iloc[0]
        for b in (None, "jackknife")
    )
    assert plain < -0.02 and abs(corrected) < abs(plain) / 2


def test_the_bootstrap_agrees_with_the_sandwich():
    model = mixture(simulate.noisy().data)
    drawn = model.fit(3, cov_type="bootstrap", cov_kwds={"reps": 150})
    assert_allclose(drawn.bse, model.fit(3).bse, rtol=0.25)


@pytest.mark.filterwarnings("ignore::panelgroups.FewClustersWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"weights": "weight", "absorb": "sector", "common": "w", "time_effects": True}),
        (FORMULA, {"individual": "w", "classify_by": "nest"}),
        (FORMULA, {"entity_effects": False, "time_effects": True}),
        (FORMULA, {"time_effects": "group"}),
        (FORMULA, {"transform": "difference", "common": "w", "time_effects": True}),
        ("y ~ x1 + vary(x2, by=time, df=4)", {"common": "w", "time_effects": True}),
    ],
)
def test_every_least_squares_model_finds_its_groups(ragged, truth, formula, options, tmp_path):
    ragged["nest"] = ragged.entity.map(truth.groups) * 100 + ragged.entity % 5
    if options.get("time_effects") == "group":  # paths that are all alike would only fit noise
        ragged["y"] += ragged.entity.map(truth.groups) * 3 * np.cos(ragged.time)
    fit = mixture(ragged, formula, **options).fit(3)
    assert fit.converged and fit.bse.notna().all()
    assert simulate.accuracy(fit.groups, truth.groups) > 0.75
    fit.save(tmp_path / "fit.pg", data=False)
    assert str(panelgroups.load(tmp_path / "fit.pg").summary()) == str(fit.summary())


def test_arrays_and_given_groups_survive_a_file(truth, tmp_path):
    data = truth.data
    model = panelgroups.GroupedMixture(
        data.y,
        data[["x1", "x2"]],
        data.entity,
        data.time,
        membership=np.sin(data.entity).rename("z"),
    )
    fit = model.fit(groups=truth.groups)
    fit.save(tmp_path / "fit.pg")
    again = panelgroups.load(tmp_path / "fit.pg").select()
    assert fit.noise is not None and fit.expected_misclassified == 0
    pd.testing.assert_frame_equal(again.tidy(), fit.tidy(), rtol=1e-5)


def test_refusals_name_their_cause(truth):
    data = truth.data.assign(z=truth.data.x1**2, one=1.0, label=truth.data.entity.map(truth.groups))
    with pytest.raises(NotImplementedError, match="family='huber'"):
        mixture(data, family="huber")
    with pytest.raises(NotImplementedError, match="instruments"):
        mixture(data, "y ~ [x1 ~ z]")
    with pytest.raises(NotImplementedError, match="cov_type='hac'"):
        mixture(data).fit(cov_type="hac")
    with pytest.raises(panelgroups.PanelDataError, match="'z' varies within 0"):
        mixture(data, membership="z")
    with pytest.raises(panelgroups.PanelDataError, match="'one' is the same"):
        mixture(data, membership="one")
    with pytest.raises(panelgroups.PanelDataError, match="whole ones"):
        mixture(data).fit(2, cov_kwds={"clusters": "time"})
    with pytest.warns(panelgroups.IdentificationWarning, match="no maximum"):
        assert mixture(data, membership="C(label)").fit(3).membership_params.isna().all(axis=None)


def test_a_long_panel_loses_nothing_with_its_idle_directions(monkeypatch):
    data = simulate.noisy(12, 80, persistence=0.4, unequal=True).data
    data["w"] = np.random.default_rng(0).normal(size=len(data)) + data["x1"]
    model = smf.mixture("y ~ x1 + x2", data, **KEYS, common="w", time_effects=True)
    reduced = model.fit(2, spread=True)
    monkeypatch.setattr(
        "panelgroups.grouping.mixture.reparametrisation._without_idle_directions",
        lambda frame, _: frame,
    )
    whole = model.fit(2, spread=True)
    assert_allclose(reduced.params, whole.params, atol=1e-4)
    assert_allclose(reduced.bse, whole.bse, rtol=1e-3)
    assert_allclose(reduced.time_effects, whole.time_effects, atol=1e-4)
    assert reduced.bic == pytest.approx(whole.bic)


def test_gains_within_the_solvers_precision_do_not_prolong_the_search():
    data = simulate.noisy(1000, 25).data
    fit = smf.mixture("y ~ x1 + x2", data, **KEYS).fit()
    assert (fit.n_groups, fit.ic_table["n_groups"].max()) == (3, 5)
