import os
import signal

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import panelgroups
import panelgroups.formula.api as smf
from panelgroups import PanelDataError, StorageError, simulate
from tests.helpers import KEYS

FORMULA = "y ~ x1 + L(x2)"


@pytest.fixture(autouse=True)
def in_this_process():
    with dask.config.set(scheduler="sync"):
        yield


def lazy(data, count=5):
    return dd.from_pandas(data.reset_index(drop=True), npartitions=count)


def assert_same(ours, theirs):
    assert ours.groups.to_dict() == theirs.groups.to_dict()
    assert_allclose(ours.params, theirs.params, rtol=1e-8)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-8, atol=1e-14)
    assert_allclose(ours.ic, theirs.ic, rtol=1e-8)
    assert str(ours.summary()) == str(theirs.summary())


@pytest.mark.parametrize("build", [smf.classo, smf.kmeans, smf.pagfl])
@pytest.mark.parametrize("order", [["entity", "time"], ["time"]])
def test_equals_the_fit_in_memory(build, ragged, order):
    data = ragged.sort_values(order)
    data.loc[data["entity"] == 3, "y"] = np.nan
    data.loc[data["entity"] == 9, ["x1", "x2"]] = 1.0
    assert_same(build(FORMULA, lazy(data), **KEYS).fit(), build(FORMULA, data, **KEYS).fit())


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "weight", "trend": True},
        {"common": "w + C(sector, levels=['a', 'b', 'c', 'd'])", "scale": "entity"},
        {"entity_effects": False, "weights": "weight"},
        {"transform": "difference"},
        {"time_effects": True, "common": "w", "weights": "weight"},
        {"time_effects": True, "entity_effects": False},
        {"time_effects": True, "noise": "autoregressive", "trend": True},
        {"noise": "heteroskedastic"},
    ],
)
def test_options_covariances_and_predictions(ragged, options):
    data = ragged.sort_values("entity").reset_index(drop=True)
    ours, theirs = (smf.classo("y ~ x1 + x2", d, **KEYS, **options) for d in (lazy(data, 3), data))
    for cov_type in ("robust", "unadjusted", "hac", "driscoll-kraay"):
        assert_same(ours.fit(3, cov_type=cov_type), theirs.fit(3, cov_type=cov_type))
    groups = {entity: min(entity, 1) for entity in range(45)}  # one entity is alone
    ours, theirs = ours.fit(groups=groups), theirs.fit(groups=groups)
    assert_same(ours, theirs)
    assert (ours.ssr, ours.df_resid) == pytest.approx((theirs.ssr, theirs.df_resid))
    assert_allclose(ours.resid.compute().sort_index(), theirs.resid.dropna(), atol=1e-9)
    assert_allclose(ours.predict().compute().sort_index(), theirs.predict().dropna(), atol=1e-9)
    assert_allclose(ours.predict(data), theirs.predict(data), atol=1e-9)
    assert ours.classify(data).equals(theirs.classify(data))


@pytest.mark.parametrize("build", [smf.classo, smf.mixture])
@pytest.mark.parametrize("time_effects", [False, True])
def test_noise_the_mixture_and_wald_sets(build, time_effects, tmp_path):
    data = simulate.noisy(45, 20, persistence=0.6, unequal=True).data.sample(
        frac=0.9, random_state=0
    )
    data = data.assign(entity="e" + data["entity"].astype(str)).sort_values("entity")
    data = data.query("time > 2 or entity > 'e3'")  # so that the pieces have different periods
    options = {**KEYS, "noise": "auto", "time_effects": time_effects}
    ours, theirs = (build("y ~ x1 + x2", each, **options).fit() for each in (lazy(data, 2), data))
    assert str(ours.summary()) == str(theirs.summary())
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-5)
    assert_allclose(*(fit.conf_set_membership().pvalues for fit in (ours, theirs)), atol=1e-5)
    assert_allclose(ours.predict(data[:40]), theirs.predict(data[:40]), atol=1e-6)
    assert ours.classify(data).equals(theirs.classify(data))
    if time_effects:
        assert_allclose(ours.time_effects, theirs.time_effects, atol=1e-6)
    ours.save(tmp_path / "fit.pg")
    assert str(panelgroups.load(tmp_path / "fit.pg").summary()) == str(theirs.summary())


def test_an_entity_may_span_many_partitions_and_be_the_index(truth):
    data = truth.data.query("entity < 6").assign(entity=lambda d: "e" + d["entity"].astype(str))
    expected = smf.classo(FORMULA, data, **KEYS).fit(1)
    indexed = dd.from_pandas(data.set_index("entity").sample(frac=1, random_state=0), 3, sort=False)
    for frame in (lazy(data, 20), indexed):
        assert_same(smf.classo(FORMULA, frame, **KEYS).fit(1), expected)


def test_what_needs_all_rows_is_refused_by_name(ragged):
    frame = lazy(ragged)
    for formula, message in [
        ("y ~ center(x1)", r"'center\(x1\)'.*Dask"),
        ("y ~ I(x1 - x1.mean())", r"'x1.mean\(\)'.*Dask"),
        ("y ~ x1 + sector", "levels of 'sector'"),
    ]:
        with pytest.raises(PanelDataError, match=message):
            smf.classo(formula, frame, **KEYS)
    with pytest.raises(PanelDataError, match="Duplicate"):
        smf.classo(FORMULA, lazy(pd.concat([ragged, ragged[:1]])), **KEYS)
    with pytest.raises(PanelDataError, match="'a' and 'A'|'A' and 'a'"):
        names = ragged["entity"].astype(str).replace({"0": "a", "1": "A"})
        smf.classo(FORMULA, lazy(ragged.assign(entity=names)), **KEYS)
    with pytest.raises(ValueError, match="Dask frame is not supported with time_effects='group'"):
        smf.classo(FORMULA, frame, **KEYS, time_effects="group")
    with pytest.raises(ValueError, match="bootstrap is not supported with time effects"):
        smf.classo(FORMULA, frame, **KEYS, time_effects=True).fit(cov_type="bootstrap")
    with pytest.raises(TypeError, match="only supported"):
        smf.coint(FORMULA, frame, **KEYS)
    with pytest.raises(NotImplementedError, match="membership set.*Dask"):
        smf.classo(FORMULA, frame, **KEYS).fit(2).conf_set_membership(method="dzemski-okui")


def test_results_are_saved_without_the_rows(truth, tmp_path):
    fit = smf.classo(FORMULA, lazy(truth.data), **KEYS).fit(3)
    fit.save(tmp_path / "fit.pg")
    loaded = panelgroups.load(tmp_path / "fit.pg")
    assert_same(loaded, fit)
    assert loaded.classify(truth.data).equals(fit.classify(truth.data))
    with pytest.raises(StorageError, match="rows"):
        loaded.predict()


def test_on_a_cluster_with_a_worker_killed(truth, tmp_path):
    mark = tmp_path / "killed"

    def die_once(piece, partition_info=None):
        if partition_info["number"] == 2 and mark.with_name("armed").exists() and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return piece

    lazy(truth.data, 7).to_parquet(tmp_path / "panel")
    in_memory = smf.classo(FORMULA, truth.data, **KEYS)
    draws = {"cov_type": "bootstrap", "cov_kwds": {"reps": 24}}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
        frame = dd.read_parquet(tmp_path / "panel")
        model = smf.classo(FORMULA, frame.map_partitions(die_once, meta=frame._meta), **KEYS)
        mark.with_name("armed").touch()
        assert_same(model.fit(), in_memory.fit())
        assert mark.exists()
        with joblib.parallel_config(backend="dask"):
            spread = model.fit(3, n_jobs=-1, **draws)
    assert_same(spread, in_memory.fit(3, **draws))


def test_categorized_columns_need_no_levels(ragged):
    frame = lazy(ragged).categorize("sector")
    expected = smf.classo("y ~ x1 + sector", frame.compute(), **KEYS).fit(1)
    assert_same(smf.classo("y ~ x1 + sector", frame, **KEYS).fit(1), expected)


@pytest.mark.parametrize(
    "options",
    [{"common": "w", "weights": "weight"}, {"entity_effects": False, "noise": None}],
)
def test_time_effects_on_the_workers(ragged, options, monkeypatch):
    monkeypatch.setattr("panelgroups.estimators.distributed.least_squares._MAX_LOCAL_PRODUCTS", 0)
    data = ragged.sort_values("time")  # so that the pieces' entities are in no order
    known = {entity: entity % 2 for entity in range(45)}
    for build, fitting in [
        (smf.mixture, {"n_groups": 3, "spread": True}),
        (smf.mixture, {"groups": known}),
        (smf.kmeans, {"n_groups": 3}),
    ]:
        ours, theirs = (
            build("y ~ x1 + x2", frame, **KEYS, time_effects=True, **options).fit(**fitting)
            for frame in (lazy(data, 3), data)
        )
        assert not ours._loss.dummy_moments.is_local
        assert ours.groups.to_dict() == theirs.groups.to_dict()
        assert_allclose((ours.params - theirs.params) / theirs.bse, 0, atol=0.01)
        # This spread is singular, and where EM stalls beside it then depends on rounding.
        assert_allclose(ours.bse, theirs.bse, rtol=1e-2 if "spread" in fitting else 1e-3)
        assert ours.ic == pytest.approx(theirs.ic)


def test_only_what_the_client_holds_counts_against_its_memory(truth, monkeypatch):
    monkeypatch.setattr("panelgroups.estimators.distributed.least_squares._MAX_LOCAL_PRODUCTS", 0)
    charged = []
    for module in ("estimators.distributed.least_squares", "grouping.mixture.reparametrisation"):
        monkeypatch.setattr(f"panelgroups.{module}.require_memory", lambda *a: charged.append(a[1]))
    smf.mixture("y ~ x1 + x2", lazy(truth.data, 2), **KEYS, time_effects=True).fit(2)
    assert charged and all("time effects' products" in what for what in charged)


@pytest.mark.parametrize("build", [smf.classo, smf.mixture])
@pytest.mark.parametrize("time_effects", [False, True])
def test_columns_far_from_zero(ragged, build, time_effects, tmp_path):
    data = ragged.sort_values("entity").reset_index(drop=True)
    data = data.assign(y=data["y"] + 1e7, w=data["w"] + 1e5)
    options = {**KEYS, "entity_effects": False, "common": "w", "time_effects": time_effects}
    ours, theirs = (build("y ~ x1", frame, **options).fit(2) for frame in (lazy(data, 2), data))
    assert ours.groups.to_dict() == theirs.groups.to_dict()
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-5)
    assert ours.ssr == pytest.approx(theirs.ssr)
    assert_allclose(
        ours.fittedvalues.compute().sort_index(), theirs.fittedvalues, atol=1e-4, rtol=0
    )
    assert_allclose(ours.predict(data), theirs.predict(data), atol=1e-4, rtol=0)
    assert ours.classify(data).equals(theirs.classify(data))
    ours.save(tmp_path / "fit.pg")
    assert str(panelgroups.load(tmp_path / "fit.pg").summary()) == str(ours.summary())


def test_workers_that_are_too_small_give_an_error(truth, monkeypatch):
    monkeypatch.setattr("panelgroups.estimators.distributed.running._PATIENCE", 1.0)
    monkeypatch.setattr("panelgroups.estimators.distributed.running._CHECK_EVERY", 0.5)
    # A worker in this process counts the whole process's memory, and so pauses at once.
    options = {"n_workers": 1, "processes": False, "memory_limit": "20MB", "silence_logs": 50}
    with (
        dask.config.set(scheduler=None),
        LocalCluster(**options, dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster),
        pytest.raises(MemoryError, match="too small.*memory_limit"),
    ):
        smf.classo(FORMULA, lazy(truth.data), **KEYS).fit()


def test_kept_products_outlive_a_worker_and_the_cluster(truth, monkeypatch):
    monkeypatch.setattr("panelgroups.estimators.distributed.least_squares._MAX_LOCAL_PRODUCTS", 0)
    expected = smf.kmeans("y ~ x1 + x2", truth.data, **KEYS, time_effects=True)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        model = smf.kmeans("y ~ x1 + x2", lazy(truth.data, 4), **KEYS, time_effects=True)
        holder = next(name for name, keys in client.has_what().items() if keys)
        os.kill(client.run(os.getpid, workers=[holder])[holder], signal.SIGKILL)
        assert_allclose(model.fit(3).params, expected.fit(3).params, rtol=1e-8)
    assert_allclose(model.fit(2).params, expected.fit(2).params, rtol=1e-8)
