import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

import panelgroups.formula.api as smf
from panelgroups import GroupInteraction, IdentificationWarning, PanelDataError, load, simulate

# With sums of peers, the paper's design leaves the instruments weak.
NEARLY_SINGULAR = pytest.mark.filterwarnings("ignore:The instruments for")


def normalised(weights):
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1)


@pytest.mark.parametrize("normalize", [True, pytest.param(False, marks=NEARLY_SINGULAR)])
@pytest.mark.parametrize("case", [1, 2])
def test_noise_free_data_gives_the_truth(case, normalize):
    drawn = simulate.zhou_groups(200, case, noise=0, normalize=normalize)
    results = smf.group_interaction(
        drawn.formula, drawn.data, group="group", adjacency=drawn.adjacency, normalize=normalize
    ).fit()
    assert_allclose(results.params, drawn.params, atol=1e-6)
    assert_allclose(results.predict(drawn.data), drawn.data["y"], atol=1e-6)


@pytest.mark.parametrize("cov_type", ["robust", "unadjusted", "clustered"])
@pytest.mark.parametrize("linked, powers", [(True, 1), (True, 2), (False, 1)])
def test_equals_two_stage_least_squares_on_explicit_matrices(linked, powers, cov_type):
    rng = np.random.default_rng(0)
    group = rng.permutation(np.repeat(np.arange(30), np.arange(1, 31)))  # one group of one
    same = (group[:, None] == group) & ~np.eye(len(group), dtype=bool)
    links = same & (rng.random(same.shape) < 0.3) if linked else same
    inside, outside = normalised(1.0 * links), normalised(1.0 * (group[:, None] != group))
    x = rng.normal(size=(len(group), 2)) + rng.normal(size=(30, 2))[group]
    own = 1 + x @ [1, -2] + 0.3 * rng.normal(size=len(group))
    y = np.linalg.solve(np.eye(len(own)) - 0.4 * inside - 0.3 * outside, own)
    z = np.hstack([inside @ x, outside @ x])
    z = z if powers == 1 else np.hstack([z, inside @ z, outside @ z])
    peers = np.column_stack([inside @ y, outside @ y])
    keywords = {"clusters": group} if cov_type == "clustered" else {}
    expected = IV2SLS(y, np.c_[np.ones(len(y)), x], peers, z).fit(cov_type=cov_type, **keywords)
    model = GroupInteraction(y, x, group=group, adjacency=links if linked else None)
    results = model.fit(cov_type, powers)
    assert_allclose(np.roll(results.params, -2), expected.params, rtol=1e-6)
    assert_allclose(np.roll(results.bse, -2), expected.std_errors, rtol=1e-6)
    assert_allclose(results.resid, expected.resids, atol=1e-6)


@pytest.mark.parametrize("linked", [True, False])
def test_sums_of_peers_equal_two_stage_least_squares_and_survive_saving(linked, tmp_path):
    rng = np.random.default_rng(0)
    group = rng.permutation(np.repeat(np.arange(30), np.arange(1, 31)))
    inside = 1.0 * (group[:, None] == group) - np.eye(len(group))
    if linked:
        inside *= rng.choice([0, 0, 0.5, 2], inside.shape)
    outside = normalised(1.0 * (group[:, None] != group))
    x = np.c_[
        np.ones(len(group)), rng.normal(size=(len(group), 2)) + rng.normal(size=(30, 2))[group]
    ]
    own = x @ [1, 1, -2] + 0.3 * rng.normal(size=len(group))
    y = np.linalg.solve(np.eye(len(own)) - 0.01 * inside - 0.3 * outside, own)
    z = np.hstack([inside @ x, outside @ x[:, 1:]])
    expected = IV2SLS(y, x, np.column_stack([inside @ y, outside @ y]), z).fit()
    links = {"adjacency": inside if linked else None, "normalize": False}
    GroupInteraction(y, x[:, 1:], group=group, **links).fit().save(tmp_path / "fit.pg")
    results = load(tmp_path / "fit.pg")
    assert_allclose(np.roll(results.params, -2), expected.params, rtol=1e-6)
    assert_allclose(np.roll(results.bse, -2), expected.std_errors, rtol=1e-6)
    first, second, *slopes = results.params
    settled = np.linalg.solve(np.eye(len(y)) - first * inside - second * outside, x @ slopes)
    assert_allclose(results.predict(), settled, atol=1e-6)
    assert "peers' sum" in str(results.summary())
    assert "may not be unique" not in str(results.summary())


@NEARLY_SINGULAR
def test_the_note_on_uniqueness_counts_the_peers():
    drawn = simulate.zhou_groups(case=2, normalize=False)
    links = {"group": "group", "adjacency": drawn.adjacency, "normalize": False}
    summary = smf.group_interaction(drawn.formula, drawn.data, **links).fit().summary()
    assert "largest row sum (4)" in str(summary)


def test_row_order_labels_and_units_do_not_matter():
    drawn = simulate.zhou_groups()
    edges = pd.DataFrame(np.transpose(drawn.adjacency.nonzero()))
    data = drawn.data.sample(frac=1, random_state=0) * [-1, 1e6, 1e-6, 1]
    first = smf.group_interaction(
        "y ~ x1 + x2", drawn.data, group="group", adjacency=drawn.adjacency
    )
    second = smf.group_interaction(
        "y ~ x1 + x2", data, group="group", adjacency=edges, directed=True
    )
    assert_allclose(second.fit().tvalues, first.fit().tvalues, rtol=1e-6)


def test_unidentified_designs_state_the_condition():
    drawn = simulate.zhou_groups()
    linked, crossing = drawn.adjacency, drawn.adjacency.tolil()
    crossing[3, 70] = 1
    for formula, data, adjacency, message in [
        ("y ~ x1", drawn.data.assign(group=1), None, "single group"),
        ("y ~ x1 + x2", drawn.data, None, "complete groups of one size"),
        ("y ~ x1 + C(group)", drawn.data, linked, "instruments.*collinear"),
        ("y ~ x1", drawn.data, crossing, "from 3 to 70 crosses from group 0 to 1"),
        ("y ~ x1", drawn.data.replace({"group": {7: np.nan}}), None, "'group' is missing.*350"),
    ]:
        with pytest.raises(PanelDataError, match=message):
            smf.group_interaction(formula, data, group="group", adjacency=adjacency).fit()


def test_weak_instruments_warn():
    drawn = simulate.zhou_groups()
    data = drawn.data.assign(noise=np.random.default_rng(0).normal(size=400))
    with pytest.warns(IdentificationWarning, match="weak"):
        smf.group_interaction("y ~ noise", data, group="group", adjacency=drawn.adjacency).fit()
