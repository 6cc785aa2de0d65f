"""Latent classes and hidden states of a Dask frame."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelgroups
import panelgroups.formula.api as smf
from panelgroups import PanelDataError
from panelgroups.estimators.distributed import register
from tests.helpers import KEYS

pytestmark = pytest.mark.filterwarnings("ignore::panelgroups.PanelGroupsWarning")


@pytest.fixture(autouse=True)
def with_a_small_sketch(monkeypatch):
    monkeypatch.setattr(register, "SKETCH_ROWS", 1200)
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(scope="module")
def data():
    """Two groups for count, choice and grade, and two states for y and level."""
    rng = np.random.default_rng(0)
    n, length = 600, 6
    trait = rng.normal(size=(n, 1))
    group = rng.logistic(trait - 0.5) > 0
    state = np.cumsum(rng.random((n, length)) < 0.15, axis=1) % 2
    x = rng.normal(size=(n, length))
    index = np.where(group, 1.0 + 0.9 * x, -0.5 - 0.6 * x)
    lives = rng.exponential(np.where(group, 1.0, 3.0))
    columns = {
        "entity": np.arange(n)[:, None],
        "time": 2001 + np.arange(length),
        "x": x,
        "z": trait,
        "w": rng.uniform(1, 3, (n, 1)),
        "count": rng.poisson(np.exp(index + 0.3 * rng.normal(size=(n, 1)))),
        "choice": 1 * (rng.logistic(3 * index) > 0),
        "grade": np.digitize(rng.normal(index), [-0.5, 0.7]),
        "y": rng.normal(3 * state + 0.5 * x),
        "level": np.digitize(rng.normal(3.0 * state), [0.5, 2.5]),
        "followed": 0.2 + np.minimum(lives, 3),
        "died": 1 * (lives < 3),
        "entered": 0.1 * (rng.random((n, 1)) < 0.3),
    }
    frame = pd.DataFrame({k: np.broadcast_to(v, (n, length)).ravel() for k, v in columns.items()})
    frame["region"] = np.where(frame["entity"] % 97 == 5, "rare", "common")
    frame.loc[frame["entity"] == 7, ["count", "choice", "grade", "y", "level"]] = np.nan
    return frame.sample(frac=0.93, random_state=1).sort_values("entity").reset_index(drop=True)


def lazy(data):
    return dd.from_pandas(data.reset_index(drop=True), npartitions=3)


def assert_same(ours, theirs, tolerance=1e-3):
    assert (ours.nobs, ours.dropped.to_dict()) == (theirs.nobs, theirs.dropped.to_dict())
    assert ours.llf == pytest.approx(theirs.llf, abs=10 * tolerance)
    assert ours.bic == pytest.approx(theirs.bic, abs=20 * tolerance)
    assert_allclose(((ours.params - theirs.params) / theirs.bse).dropna(), 0, atol=10 * tolerance)
    assert_allclose(ours.bse, theirs.bse, rtol=tolerance)
    assert ours.group_probabilities.index.equals(theirs.group_probabilities.index)
    assert_allclose(ours.group_probabilities, theirs.group_probabilities, atol=10 * tolerance)


PLAIN = {"entity_effects": False}
CLASSES = {
    "traits": ("count ~ x", {**PLAIN, "family": "poisson", "membership": "z", "common": "region"}),
    "conditional": ("choice ~ x", {"family": "logit", "time_effects": True}),
    "survey": ("grade ~ x", {**PLAIN, "family": "ordinal", "sampling_weights": "w"}),
    "events": (
        ["count ~ x", "choice ~ L(x)"],
        {
            **PLAIN,
            "family": ["negbin", "probit"],
            "dropout": "1",
            "survival": ("followed", "died", "entered"),
        },
    ),
    "spread": ("count ~ x", {**PLAIN, "family": "poisson", "random": "1"}),
}


@pytest.mark.parametrize("case", CLASSES)
def test_classes_equal_those_in_memory(data, case):
    formula, options = CLASSES[case]
    ours, theirs = (smf.mixture(formula, d, **KEYS, **options).fit(2) for d in (lazy(data), data))
    assert len(ours.model.entities) < 0.5 * len(ours.groups)
    assert_same(ours, theirs)
    assert_allclose(ours.membership_params, theirs.membership_params, rtol=0.01, atol=1e-3)
    assert_allclose(ours.shrunken_params, theirs.shrunken_params, atol=0.01)


def test_conditional_counts_learn_what_is_expected_of_a_total_from_the_sketch(data, monkeypatch):
    def fit(rows):
        return smf.mixture("count ~ x", rows, **KEYS, family="poisson").fit(2)

    theirs = fit(data)
    assert_allclose((fit(lazy(data)).params - theirs.params) / theirs.bse, 0, atol=0.2)
    monkeypatch.setattr(register, "SKETCH_ROWS", len(data))
    assert_same(fit(lazy(data)), theirs)


def test_the_whole_search_and_its_tools(data, tmp_path):
    shuffled = lazy(data.sample(frac=1, random_state=2))
    ours, theirs = (
        smf.mixture("choice ~ x", d, **KEYS, **PLAIN, family="logit").fit()
        for d in (shuffled, data)
    )
    assert_same(ours, theirs)
    assert (ours.n_groups, ours.structure) == (2, theirs.structure)
    assert_allclose(ours.ic_table.iloc[:2, 1:7], theirs.ic_table.iloc[:2, 1:7], rtol=1e-4)
    assert_allclose(ours.adequacy(), theirs.adequacy(), rtol=0.01)
    assert ours.classify(data).equals(theirs.classify(data))
    assert_allclose(ours.trajectories()["estimate"], theirs.trajectories()["estimate"], atol=0.1)
    assert_same(ours.select(1), theirs.select(1))
    assert_same(ours.refit(n_groups=2, cov_type="unadjusted"), theirs.refit(cov_type="unadjusted"))
    assert "The estimates rest on all the entities" in str(ours.summary())
    ours.save(tmp_path / "fit")
    loaded = panelgroups.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(ours.summary())
    with pytest.raises(panelgroups.StorageError):
        loaded.predict()
    for tool in (
        "predict",
        "challenge",
        "diagnose",
        "get_margeff",
        "cross_validate",
        "test_n_groups",
    ):
        with pytest.raises(NotImplementedError, match="not supported with a Dask frame"):
            getattr(ours, tool)()
    with pytest.raises(NotImplementedError, match="not supported with a Dask frame"):
        ours.explain("z")


@pytest.mark.parametrize(
    "formula, options, n_groups",
    [
        ("y ~ x", {}, None),
        ("level ~ 1", {"family": "categorical", "sampling_weights": "w"}, 2),
        ("y ~ 1", {"initial": "z", "transitions": "x + region"}, 2),
    ],
)
def test_states_equal_those_in_memory(data, formula, options, n_groups, tmp_path):
    data = data.sort_values("time") if n_groups is None else data
    ours, theirs = (
        smf.markov(formula, d, **KEYS, **options).fit(n_groups) for d in (lazy(data), data)
    )
    assert_same(ours, theirs)
    assert_allclose(ours.transition_matrix, theirs.transition_matrix, atol=1e-4)
    assert_allclose(ours.transition_bse, theirs.transition_bse, rtol=1e-3)
    assert (ours.likeliest_path == theirs.likeliest_path).mean() > 0.999
    assert (ours.classify(data) == theirs.classify(data)).mean() > 0.999
    assert ours.ic_table["entropy"].iloc[-1] > 0 and ours.entropy == pytest.approx(
        theirs.entropy, 1e-3
    )
    ours.save(tmp_path / "fit")
    assert str(panelgroups.load(tmp_path / "fit").summary()) == str(ours.summary())
    for tool in (ours.predict, ours.transitions_by, ours.trajectories, ours.challenge):
        with pytest.raises(NotImplementedError, match="not supported with a Dask frame"):
            tool()


def test_what_needs_all_rows_is_refused_by_name(data):
    def build(formula="count ~ x", frame=data, **options):
        return smf.mixture(formula, lazy(frame), **KEYS, **PLAIN, family="poisson", **options)

    for options, message in [({"absorb": "region"}, "absorb"), ({"weights": "w"}, "sampling_w")]:
        with pytest.raises(NotImplementedError, match=message):
            build(**options)
    for options, message in [
        ({"cov_type": "bootstrap"}, "bootstrap is not supported"),
        ({"cov_kwds": {"clusters": "region"}}, "clusters other than"),
        ({"groups": {entity: entity % 2 for entity in range(600)}}, "groups="),
    ]:
        with pytest.raises(NotImplementedError, match=message):
            build().fit(**options)
    with pytest.raises(PanelDataError, match=r"center\(x\)"):
        build("count ~ center(x)")
    whole = data.dropna().reset_index(drop=True)
    with pytest.raises(PanelDataError, match="1 missing value"):
        build(frame=whole.assign(x=whole["x"].mask(whole.index == 500)), missing="raise")
    with pytest.raises(PanelDataError, match="is -1 for entity"):
        build(frame=whole.assign(count=whole["count"].mask(whole.index == 500, -1)))
    # The first row with this level has no lag, so the sketch learns nothing of it.
    odd = pd.concat(
        [whole.groupby("entity").nth(0).iloc[[20]], whole.groupby("entity").nth(2).iloc[[31]]]
    )
    marked = whole.assign(region=np.where(whole.index.isin(odd.index), "odd", whole["region"]))
    with pytest.raises(PanelDataError, match="too rare.*'odd'"):
        build("count ~ L(x)", marked, common="region")


def test_workers_for_the_starts_change_nothing(data):
    for model in (
        smf.markov("y ~ x", data, **KEYS),
        smf.mixture("y ~ x", data, **KEYS),
        smf.mixture("count ~ x", data, **KEYS, family="poisson"),
    ):
        assert model.fit(2, n_jobs=2).params.equals(model.fit(2).params)
