"""What results say about rows, effects and tests that the fit did not see."""

import numpy as np
import pytest
from linearmodels import IVGMM
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults

import panelgroups as pg
import panelgroups.formula.api as smf
from tests.examples import BUILDERS, example
from tests.helpers import KEYS, grid


@pytest.fixture
def data():
    data, rng = grid(30, 16), np.random.default_rng(0)
    data = data.assign(z=rng.normal(size=480), c=rng.choice(list("abc"), 480))
    data["x"] = 1 + data.z + rng.normal(size=480)
    data["y"] = data.x + 2.0 * data.time + rng.normal(size=480)
    data["b"] = 1.0 * (data.x - 0.3 * data.x**2 + (data.c != "a") + rng.logistic(size=480) > 1)
    return data


def undetermined(fit, data, **options):
    with pytest.warns(pg.IdentificationWarning):
        return fit.predict(data, **options).isna()


def test_disconnected_parts_are_not_compared(data):
    seen = (data.entity < 15) == (data.time < 8)
    fit = smf.classo("y ~ x", data[seen], **KEYS, time_effects=True).fit(1)
    assert undetermined(fit, data).equals(~seen)
    with pytest.warns(pg.IdentificationWarning, match="time effects of 8, 9"):
        assert fit.time_effects[1].isna().tolist() == [False] * 8 + [True] * 8


def test_an_unseen_group_period_level_or_slope_is_not_predicted(data):
    groups, held = {i: i >= 18 for i in range(30)}, (data.entity >= 18) & (data.time == 15)
    fit = smf.kmeans("y ~ x", data[~held], **KEYS, time_effects="group").fit(groups=groups)
    assert undetermined(fit, data).equals(held)
    fit = smf.classo("y ~ x + c", data[data.c != "c"], **KEYS).fit(1)
    assert undetermined(fit, data).equals(data.c == "c")
    flat = data.assign(z=data.z * (data.entity < 18))
    with pytest.warns(pg.IdentificationWarning, match="g2:z"):
        fit = smf.classo("y ~ x + z", flat, **KEYS).fit(groups=groups)
    assert undetermined(fit, data).equals(data.entity >= 18)
    fit = smf.classo("y ~ x", flat, **KEYS, individual="z").fit(1)
    assert undetermined(fit, data).equals(data.entity >= 18)


@pytest.mark.parametrize("family", ["logit", "probit", "poisson"])
def test_an_effect_that_runs_to_infinity_is_nan(data, family):
    data["b"] *= data.time != 0
    fit = smf.classo("b ~ x", data, **KEYS, family=family, time_effects=True).fit(1)
    with pytest.warns(pg.IdentificationWarning, match="time effects of 0,"):
        assert fit.time_effects[1].isna().tolist() == [True] + [False] * 15
    for rows in (None, data):
        assert undetermined(fit, rows, which="linear").equals(data.time == 0)
    assert_allclose(fit.predict(data), fit.fittedvalues, atol=1e-8)


def test_a_prediction_does_not_depend_on_the_other_rows(data):
    some = data[data.x > 1]
    for code in ("I((x - x.mean()) / np.std(x))", "center(x)", "bs(x, df=4)", "c"):
        fit = smf.classo(f"y ~ {code}", data, **KEYS).fit(1)
        assert_allclose(fit.predict(some), fit.fittedvalues[some.index])

    def share(values):
        return values / values.max()

    for code in ("x.rank()", "share(x)", "I(x * x.groupby(entity).transform('mean'))"):
        fit = smf.classo(f"y ~ {code}", data, **KEYS).fit(1)
        assert_allclose(fit.predict(data), fit.fittedvalues)
        with pytest.warns(pg.PanelGroupsWarning, match="which other rows"):
            fit.predict(some)
    with pytest.warns(pg.PanelGroupsWarning, match="Without time="):
        smf.classo("y ~ x", data, "entity", trend=True).fit(1).predict(some)


def test_entity_trends_in_calendar_years_are_predicted(data):
    data["year"] = data.time + 2000
    fit = smf.classo("y ~ x", data, **KEYS, individual="year + I(year**2) + I(year**3)").fit(1)
    assert_allclose(fit.predict(data), fit.fittedvalues, atol=1e-5)


@pytest.mark.parametrize("kind", [True, "group"])
def test_time_effects_are_levels_after_differencing(data, kind):
    options = {**KEYS, "time_effects": kind}
    fit = smf.classo("y ~ x", data, **options, transform="difference").fit(1)
    means = (data.y - fit.params.iloc[0] * data.x).groupby(data.time).mean()
    assert_allclose(fit.time_effects[1], means[1:] - means[1], atol=1e-9)
    fit = smf.classo("y ~ [x ~ z]", data[data.time != 9], **options).fit(1)
    with pytest.warns(pg.IdentificationWarning):
        assert fit.time_effects[1].dropna().index.max() == 8


@pytest.mark.parametrize(
    "formula, options",
    [
        ("b ~ x + I(x**2) + c", {}),
        ("b ~ x * C(c)", {}),
        ("b ~ cr(x, df=3, constraints='center')", {"common": "c + x:z"}),
    ],
)
def test_partial_effects_move_a_variable_through_every_term(data, formula, options):
    fit = smf.classo(formula, data, **KEYS, family="logit", **options).fit(1)
    ours, by_term = fit.get_margeff(), fit.get_margeff(by="term")
    slope = (fit.predict(data.assign(x=data.x + 1e-6)) - fit.predict(data)).mean() / 1e-6
    change = (fit.predict(data.assign(c="b")) - fit.predict(data.assign(c="a"))).mean()
    level = "C(c)[T.b]" if "C(c)" in formula else "c[T.b]"
    assert_allclose(ours.margeff.loc[1, ["x", level]], [slope, change], atol=1e-5)
    assert set(by_term.params.index) <= set(ours.params.index) and (ours.bse > 0).all()
    density = (fit.fittedvalues * (1 - fit.fittedvalues)).mean()
    assert_allclose(by_term.params, density * fit.params)


def test_gmm_uses_the_clusters_that_were_asked_for():
    data, rng = grid(200, 8), np.random.default_rng(0)
    data["state"] = data.entity // 5
    z1, z2, u = rng.normal(size=(3, 40, 8))[:, data.state, data.time] + rng.normal(
        0, 0.3, (3, 1600)
    )
    data = data.assign(z1=z1, z2=z2, x=z1 + z2 + 0.5 * u + rng.normal(size=1600))
    data["y"] = data.x + u
    w = data - data.groupby("entity").transform("mean")
    theirs = IVGMM(
        w.y, None, w.x, w[["z1", "z2"]], weight_type="clustered", clusters=data.state
    ).fit()
    model = smf.classo("y ~ [x ~ z1 + z2]", data, **KEYS, transform="within")
    ours = model.fit(1, gmm_steps=2, cov_kwds={"clusters": "state"})
    assert ours.params.iloc[0] == pytest.approx(theirs.params["x"])
    assert ours.j_stat["stat"].iloc[0] == pytest.approx(theirs.j_stat.stat)
    assert ours.first_stage["f_stat"].iloc[0] != model.fit(1).first_stage["f_stat"].iloc[0]


@pytest.mark.parametrize(
    "term", ["vary(x, by=time)", "x + x:bs(time, df=4)", "x + time + I(time**2)"]
)
def test_the_jackknife_leaves_what_a_half_only_extrapolates(data, term):
    model = smf.classo(f"y ~ {term}", data, **KEYS, common="z")
    with pytest.warns(pg.IdentificationWarning, match="without the jackknife"):
        corrected = model.fit(1, bias_correction="jackknife")
    unchanged = np.isclose(corrected.params, model.fit(1).params)
    assert unchanged[corrected.params.index.str.contains("time")].all() and not unchanged[-1]


def test_quantile_errors_do_not_depend_on_rounding(data):
    data = data[data.time < 11]
    first, *others = (
        smf.grouped_quantreg("y ~ x", data.assign(y=y), **KEYS).fit(1, cov_type="cluster").bse
        for y in (data.y, data.y + 1000, -data.y)
    )
    assert_allclose(others, [first] * 2, rtol=1e-5)


def test_a_single_entity_is_classified_with_the_fitted_factors():
    truth = pg.simulate.huang_ecm(1, 20, 40)
    fit = smf.ecm(truth.formula, truth.data, **KEYS, n_factors=3).fit(2)
    assert fit.classify(truth.data[truth.data.entity == 0])[0] == fit.groups[0]


@pytest.mark.parametrize(
    "name", [*sorted(set(BUILDERS) - {"quantiles", "clubs"}), "partial effects"]
)
def test_every_inherited_member_answers_or_refuses(name):
    fit = example("probit")[0].get_margeff() if name == "partial effects" else example(name)[0]
    cov, names, eye = fit.cov_params(), list(fit.params.index), np.eye(len(fit.params))
    z = fit.params / np.sqrt(np.diag(cov))

    def terms():
        table = fit.wald_test_terms().table
        first = table.index[0]
        labels = fit.tidy()["term"]
        marks = (labels.eq(first) | labels.str.split("[").str[0].eq(first)).to_numpy()
        b = fit.params[marks]
        scale = table.df_constraint[first] if "df_denom" in table else 1  # an F, or a chi-square
        return table.statistic[first] * scale, b @ np.linalg.solve(cov.loc[marks, marks], b)

    checks = {
        "bse": lambda: (fit.params / fit.bse, z),
        "tvalues": lambda: (fit.tvalues, z),
        "pvalues": lambda: (fit.pvalues, fit.t_test(eye).pvalue),
        "t_test": lambda: (fit.t_test(eye).tvalue, z),
        "f_test": lambda: (fit.f_test(eye[:1]).fvalue, z.iloc[0] ** 2),
        "wald_test": lambda: (fit.wald_test(eye[:1]).statistic, z.iloc[0] ** 2),
        "wald_test_terms": terms,
        "cov_params": lambda: (
            [
                fit.cov_params(column=names[:2]),
                fit.cov_params(column=[0, 1]),
                fit.cov_params(eye[:2]),
            ],
            [cov.iloc[:2, :2]] * 3,
        ),
        "normalized_cov_params": lambda: (
            fit.normalized_cov_params * getattr(fit, "scale", 1),
            cov,
        ),
        "conf_int": lambda: (fit.conf_int().shape, (len(names), 2)),
        "use_t": lambda: (fit.use_t, False),
        "scale": lambda: (fit.scale > 0, True),
        "llf": lambda: (np.isfinite(fit.llf), True),
        "predict": lambda: (fit.predict().notna().any(axis=None), True),
        "summary": lambda: ("Standard errors" in str(fit.summary()), True),
        "t_test_pairwise": lambda: fit.t_test_pairwise("x1"),
        "initialize": lambda: fit.initialize(fit.model, fit.params),
    }
    if getattr(fit, "cov_type", None) == "bootstrap":
        checks["pvalues"] = lambda: (fit.pvalues < 0.3, fit.conf_int(0.3).prod(axis=1) > 0)
    members = {member for member in dir(LikelihoodModelResults) if not member.startswith("_")}
    assert members - set(checks) <= {"save", "load", "remove_data"}  # see the tests of storage
    for member, check in checks.items():
        try:
            assert_allclose(*check(), rtol=1e-6, err_msg=member)
        except NotImplementedError as refusal:
            assert member in ("scale", "llf", "predict", "t_test_pairwise", "initialize")
            assert str(refusal).endswith(".")
    with pytest.raises(NotImplementedError, match="use_t"):
        fit.use_t = True


def test_scale_and_likelihood_equal_a_dummy_regression(data):
    data["weight"] = 1 + data.time % 3
    ours = smf.classo("y ~ x", data, **KEYS, weights="weight").fit(1)
    theirs = smf.wls("y ~ x + C(entity)", data, weights=data.weight / data.weight.mean()).fit()
    assert (ours.scale, ours.llf) == pytest.approx((theirs.scale, theirs.llf))


def test_joint_tests_do_not_depend_on_units(data):
    fits = [smf.classo("y ~ x + z", d, **KEYS).fit(1) for d in (data, data.assign(x=1e12 * data.x))]
    assert_allclose(*(fit.wald_test("g1:x, g1:z").statistic for fit in fits))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_every_table_carries_the_caveats_and_the_users_names(truth):
    data = truth.data.rename(columns={"x1": "real rate"})
    data = data.assign(entity=(data.entity + 100).mask(data.index == 40), k=data.time % 2 * 1.0)
    data.loc[data.entity == 104, "y"] = np.nan
    model = smf.classo("y ~ np.tanh(`real rate`) + C(k)", data, **KEYS, time_effects=False)
    fit = model.fit(3, max_iter=1, cov_type="hac")
    for report in (fit.summary(), pg.compare([fit])):
        for text in (str(report), report.as_latex(), report.as_html()):
            text = " ".join(text.split())
            for phrase in (
                "1 entities dropped",
                "did not converge",
                "HAC",
                "Effects:",
                "(real rate)",
            ):
                assert phrase in text
            assert not any(odd in text for odd in ("Q(", "104.0", "105.0", "T.1.0"))
    assert "g1:np.tanh(Q('real rate'))" in fit.params


def test_the_note_on_the_other_criterion_names_no_count():
    data = pg.simulate.su_shi_phillips(1, 600, 8).data
    data["y"] = data.x1 + np.random.default_rng(0).normal(size=len(data))
    text = " ".join(str(smf.classo("y ~ x1", data, **KEYS).fit().summary()).split())
    assert "the paper's criterion prefers more groups" in text
