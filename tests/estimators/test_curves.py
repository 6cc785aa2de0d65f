import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog

import panelgroups.formula.api as smf
from panelgroups import ExtrapolationWarning, PanelDataError, simulate
from tests.helpers import KEYS, dummy_design, same_partition

QUICK = {"cov_type": "cluster"}


def spline(values, df):
    return patsy.dmatrix(f"0 + bs(u, df={df}, include_intercept=True)", {"u": values})


def test_curves_equal_least_squares_on_the_explicit_basis():
    truth = simulate.zhou_quantile(2, 18, 30)
    data = truth.data.sample(frac=0.9, random_state=0)
    model = smf.classo("y ~ x + vary(z, by=u, df=6) + vary(1, by=time, df=5)", data, **KEYS)
    fit = model.fit(groups=truth.groups, cov_type="unadjusted")
    curve = fit.curve("z", at=[0.2, 0.7])
    basis, trend = spline(data["u"], 6), spline(data["time"], 5)[:, 1:]
    at = np.asarray(patsy.build_design_matrices([basis.design_info], {"u": [0.2, 0.7]})[0])
    design = np.column_stack([basis * data[["z"]].to_numpy(), trend, data["x"]])
    for k in (1, 2, 3):
        rows = (data["entity"].map(fit.groups) == k).to_numpy()
        dummies = pd.get_dummies(data["entity"][rows], dtype=float)
        other = sm.OLS(data["y"][rows].to_numpy(), np.hstack([design[rows], dummies])).fit()
        assert_allclose(fit.fittedvalues[rows], other.fittedvalues, atol=1e-9)
        ours, theirs = (
            curve[curve["group"] == k],
            other.t_test(np.pad(at, ((0, 0), (0, len(other.params) - 6)))),
        )
        assert_allclose(ours[["estimate", "std_err"]].T, [theirs.effect, theirs.sd])
    assert (curve["uniform_lower"] < curve["lower"]).all()
    assert "[0]" not in str(fit.summary()) and "z at u=" in str(fit.summary())
    with pytest.warns(ExtrapolationWarning, match="'u' lie outside"):
        fit.predict(data.assign(u=2.0))


@pytest.mark.parametrize("build", [smf.classo, smf.pagfl, smf.kmeans])
@pytest.mark.parametrize("ragged", [False, True])
def test_time_varying_groups_are_recovered(build, ragged):
    truth = simulate.time_varying()
    data = truth.data
    if ragged:
        data = data.query("time > entity % 7 * 4").sample(frac=0.8, random_state=0)
    fit = build(truth.formula, data, **KEYS).fit()
    assert same_partition(fit.groups, truth.groups)
    dated = data.assign(time=pd.period_range("2000-01", periods=101, freq="M")[data["time"]])
    other = build(truth.formula, dated, **KEYS).fit(groups=fit.groups)
    assert_allclose(other.curve()["estimate"], fit.curve("x")["estimate"], atol=1e-9)
    assert "x at time=20" in str(other.summary())


@pytest.mark.parametrize("build", [smf.classo, smf.pagfl, smf.kmeans])
def test_basis_richer_than_an_entity(build):
    truth = simulate.time_varying()
    data = truth.data.query("entity % 10 != 0 or time < 5")
    fit = build("y ~ vary(x, by=time, df=8)", data, **KEYS).fit()
    assert len(fit.groups) == 50 and simulate.accuracy(fit.groups, truth.groups) >= 0.9


@pytest.mark.parametrize("q", [0.25, 0.5])
@pytest.mark.parametrize(
    "options",
    [{}, {"entity_effects": False}, {"common": "u", "time_effects": True, "weights": "w"}],
)
def test_quantile_fit_reaches_the_linear_program(q, options):
    truth = simulate.zhou_quantile(2, 18, 20)
    data = truth.data.assign(w=lambda d: 0.5 + d["u"], one=1.0).sample(frac=0.9, random_state=0)
    fit = smf.grouped_quantreg("y ~ x + z", data, **KEYS, **options).fit(
        q=q, groups=truth.groups, **QUICK
    )
    shared, effects = "common" in options, options.get("entity_effects", True)
    factors = ["entity", "time"][: 1 + shared] if effects else ["one"]
    design = dummy_design(
        data, fit.groups, ["x", "z", "one"][: 3 - effects], ["u"] * shared, factors
    )
    weights = (data["w"] / data["w"].mean() if shared else data["one"]).to_numpy()
    n, p = design.shape
    best = linprog(
        np.r_[np.zeros(p), q * weights, (1 - q) * weights],
        A_eq=sparse.hstack([design.to_numpy(), sparse.eye(n), -sparse.eye(n)]),
        b_eq=data["y"],
        bounds=[(None, None)] * p + [(0, None)] * 2 * n,
    )
    errors = data["y"] - fit.predict(data)
    assert [fit.objective, weights @ (errors * (q - (errors < 0)))] == pytest.approx(
        [best.fun] * 2, rel=1e-8
    )


@pytest.mark.parametrize("method", ["kmeans", "classo"])
def test_quantile_groups_whatever_the_order_and_units(method):
    truth = simulate.zhou_quantile(2, 30, 200)
    fit = smf.grouped_quantreg(truth.formula, truth.data, **KEYS).fit(method=method, **QUICK)
    assert same_partition(fit.groups, truth.groups) and fit.classify(truth.data).equals(fit.groups)
    data = truth.data[::-1].assign(y=lambda d: d["y"] * 1e6, u=lambda d: 5 + d["u"] / 1e3)
    other = smf.grouped_quantreg(truth.formula, data, **KEYS).fit(3, method=method, **QUICK)
    assert_allclose(other.group_params["x"], 1e6 * fit.group_params["x"], rtol=1e-5)


@pytest.mark.parametrize("method", ["kmeans", "classo"])
def test_several_quantiles_share_one_partition(method):
    truth = simulate.zhou_quantile(3, 30, 80)
    model = smf.grouped_quantreg(truth.formula, truth.data, **KEYS, entity_effects=False)
    fits = model.fit(3, q=[0.25, 0.75], method=method, cov_kwds={"reps": 15})
    alone = model.fit(q=0.75, groups=fits.groups, cov_type="robust")
    assert same_partition(fits.groups, truth.groups) and fits[0.25].groups.equals(fits[0.75].groups)
    assert_allclose(fits.params[0.75], alone.params, atol=1e-7)
    assert 0.6 < np.median(fits.bse[0.75] / alone.bse) < 1.6
    assert_allclose(fits[0.75].group_params["x"] - fits[0.25].group_params["x"], 1.349, atol=0.3)
    assert "Quantile 0.75" in str(fits.summary()) and set(fits.curve()["q"]) == {0.25, 0.75}


def test_additive_functions_have_their_own_groups():
    truth = simulate.zhou_additive(3, 40, 250)
    data = truth.data.assign(x2=lambda d: 1e4 * d["x2"] - 7)
    fit = smf.additive(truth.formula, data, **KEYS).fit()
    assert fit.n_groups.to_dict() == {"x1": 2, "x2": 2, "x3": 3}
    assert all(same_partition(fit.groups[term], truth.groups[term]) for term in truth.groups)
    assert_allclose(fit.predict(data), fit.fittedvalues, atol=1e-9)
    assert fit.classify(data).equals(fit.groups) and "Function of x3" in str(fit.summary())
    curve = fit.curve("x1", at=[0.125, 0.375]).query("group == 1")
    assert_allclose(curve["estimate"], [1, -1], atol=0.15)
    assert fit.conf_set_membership("x1").sizes.max() == 1


def test_additive_equals_least_squares_on_the_explicit_basis():
    truth = simulate.zhou_additive(2, 24, 30)
    data = truth.data
    fit = smf.additive(truth.formula, data, **KEYS, df=5, time_effects=True).fit(
        groups=truth.groups
    )
    blocks = [pd.get_dummies(data[key], dtype=float) for key in KEYS]
    for term, labels in truth.groups.items():
        blocks += [
            spline(data[term], 5) * (data[["entity"]].isin(labels.index[labels == k])).to_numpy()
            for k in (1, 2)
        ]
    design = np.hstack(blocks)
    assert_allclose(
        fit.fittedvalues, design @ np.linalg.lstsq(design, data["y"], rcond=None)[0], atol=1e-8
    )


def test_too_few_distinct_values():
    data = simulate.zhou_additive().data.assign(x2=lambda d: d["x2"].round())
    with pytest.raises(PanelDataError, match="'x2' has only 2 distinct"):
        smf.additive("y ~ x1 + x2", data, **KEYS)


@pytest.mark.parametrize("q", [0.5, 0.13, [0.25, 0.9]])
def test_setting_far_rows_aside_leaves_the_least_check_loss(q, monkeypatch):
    data = simulate.noisy(60, 20, by_x=True, tail_df=3).data.sample(frac=0.9, random_state=0)
    data["y"] = data["y"].round(1)  # ties

    def fit():
        found = smf.grouped_quantreg("y ~ x1 + x2", data, **KEYS).fit(3, q=q, cov_type="cluster")
        return found if np.ndim(q) == 0 else found[q[0]]

    whole = fit()
    monkeypatch.setattr("panelgroups.losses.quantile._MANY_ROWS", 0)
    banded = fit()
    assert banded.groups.equals(whole.groups)
    assert banded.objective == pytest.approx(whole.objective, rel=1e-9)
