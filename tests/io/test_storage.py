import datetime
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelgroups
import panelgroups.formula.api as smf
from panelgroups import StorageError, UntrustedFormulaError
from panelgroups.io import archive
from tests.examples import BUILDERS, WITHOUT_PREDICTIONS, example
from tests.helpers import KEYS, stored_frame

VERSION_1 = Path(__file__).parent / "version_1"
VERSION_2 = VERSION_1.with_name("version_2")
VERSION_3 = VERSION_1.with_name("version_3")
VERSION_4 = VERSION_1.with_name("version_4")
WITH_SETS = {"classo", "pagfl", "kmeans", "probit"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.pg"


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as stored:
        members = {name: stored.read(name) for name in stored.namelist()}
    assert old.encode() in members["manifest.json"]
    members["manifest.json"] = members["manifest.json"].replace(old.encode(), new.encode())
    with zipfile.ZipFile(path, "w") as stored:
        for name, content in members.items():
            stored.writestr(name, content)


@pytest.mark.filterwarnings("ignore:Within the groups")
@pytest.mark.parametrize("name", BUILDERS)
def test_saved_and_pickled_results_behave_the_same(name, path):
    fit, data = example(name)
    fit.save(path)
    panelgroups.load(path).save(path)
    for copy in (panelgroups.load(path), pickle.loads(pickle.dumps(fit))):
        assert type(copy) is type(fit) and str(copy.summary()) == str(fit.summary())
        if name not in WITHOUT_PREDICTIONS:
            assert copy.predict().equals(fit.predict())
            assert copy.predict(data).equals(fit.predict(data))
        pd.testing.assert_frame_equal(copy.tidy(), fit.tidy())
        if name in WITH_SETS | {"additive"}:
            term = ["x1"] * (name == "additive")
            assert (
                copy.conf_set_membership(*term).tidy().equals(fit.conf_set_membership(*term).tidy())
            )
        if hasattr(fit, "select") and name != "clubs":
            assert str(copy.select().summary()) == str(fit.summary())


@pytest.mark.parametrize(
    "name", sorted(path.stem for path in VERSION_1.glob("*.pg") if path.stem in BUILDERS)
)
def test_version_1_files_still_open(name):
    """These files and their expected values must never be written again."""
    fit = panelgroups.load(VERSION_1 / f"{name}.pg")
    expected = json.loads((VERSION_1 / "expected.json").read_text())[name]
    assert_allclose(fit.tidy()[["estimate", "std_err"]], expected["estimates"], rtol=1e-12)
    for data in (None, stored_frame(fit)):
        assert np.nansum(fit.predict(data) ** 2) == pytest.approx(expected["squares"], rel=1e-6)
    assert "results for" in str(fit.summary())
    if name in WITH_SETS:
        assert fit.conf_set_membership().sizes.tolist() == expected["set_sizes"]


@pytest.mark.parametrize("name", sorted(path.stem for path in VERSION_2.glob("*.pg")))
def test_version_2_files_still_open(name):
    fit = panelgroups.load(VERSION_2 / f"{name}.pg")
    expected = json.loads((VERSION_2 / "expected.json").read_text())[name]
    assert_allclose(fit.tidy()[["estimate", "std_err"]], expected["estimates"], rtol=1e-12)
    assert str(fit.summary())
    if "squares" in expected:
        assert np.nansum(fit.predict() ** 2) == pytest.approx(expected["squares"], rel=1e-6)


def test_every_example_has_a_stored_file():
    stored = {path.stem for path in VERSION_1.parent.glob("version_*/*.pg")}
    assert {name.replace(" ", "_") for name in BUILDERS} <= stored


@pytest.mark.parametrize(
    "label",
    [
        lambda n: n.astype("Int64"),
        lambda n: n.astype(str).astype("string[pyarrow]"),
        lambda n: n.astype(str).astype("category"),
        lambda n: pd.to_datetime(n, unit="D").dt.tz_localize("Europe/Paris"),
        lambda n: pd.to_datetime(n, unit="D").dt.to_period("D"),
        lambda n: n.map(lambda k: datetime.date(2000 + k, 1, 1)),
    ],
)
def test_labels_of_any_type_survive(truth, path, label):
    data = truth.data.assign(entity=label(truth.data["entity"]), time=label(truth.data["time"]))
    for frame in (data, data.set_index(["entity", "time"])):
        fit = smf.classo("y ~ x1 + L(x2)", frame, **KEYS).fit(3)
        fit.save(path)
        loaded = panelgroups.load(path)
        pd.testing.assert_series_equal(loaded.groups, fit.groups)
        pd.testing.assert_series_equal(loaded.predict(frame), fit.predict(frame))


def test_unused_columns_stay_out_of_the_file(truth, path):
    smf.classo("y ~ x1", truth.data.assign(salary="secret"), **KEYS).fit(1).save(path)
    assert list(stored_frame(panelgroups.load(path))) == [
        "entity",
        "time",
        "x1",
        "y",
    ]


@pytest.mark.parametrize(
    "code",
    [
        "open(MARK, 'w')",
        "__import__('pathlib').Path(MARK).touch()",
        "np.save(MARK, x1)",
        "x1.to_csv(MARK)",
        "vary(x1, by=x2, df=open(MARK, 'w'))",
        "[open(MARK, 'w') for _ in (1,)]",
        "I(x1 + (lambda: 1)())",
        "C(x1, exit)",
        "Q('np')",
        "np.log(x1, x2)",
        "I(x1 + 9 ** 9 ** 9)",
        "I([0] * 10 ** 12)",
    ],
)
def test_a_tampered_formula_is_not_run(truth, path, code):
    mark = path.with_name("mark.npy")
    smf.classo("y ~ I(x1 * 2) + x2", truth.data, **KEYS).fit(1).save(path)
    rewrite(path, "I(x1 * 2)", code.replace("MARK", repr(mark.as_posix())))
    with pytest.raises(UntrustedFormulaError, match="trust=True"):
        pickle.loads(pickle.dumps(panelgroups.load(path))).predict(truth.data)
    assert not mark.exists()


def test_own_functions_need_trust(truth, path):
    def bend(x):
        return np.tanh(x / knee)

    knee = 2
    fit = smf.classo("y ~ bend(x1) + I(x2 / knee)", truth.data, **KEYS).fit(2)
    fit.save(path)
    assert str(panelgroups.load(path).summary()) == str(fit.summary())
    with pytest.raises(UntrustedFormulaError, match="bend"):
        panelgroups.load(path).predict(truth.data)
    with pytest.raises(StorageError, match="'bend'.*was not stored"):
        panelgroups.load(path, trust=True, eval_env={}).predict(truth.data)
    assert panelgroups.load(path, trust=True).predict(truth.data).equals(fit.predict(truth.data))


def test_newer_and_damaged_files_get_a_clear_error(path):
    example("pagfl")[0].save(path)
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 2 : len(whole) // 2 + 200] = bytes(200)
    for content in (b"", b"y,x\n1,2\n", whole[:-200], bytes(flipped), pickle.dumps([1])):
        path.write_bytes(content)
        with pytest.raises(StorageError, match="damaged"):
            panelgroups.load(path)
    path.write_bytes(whole)
    rewrite(path, '"version": 4', '"version": 5')
    with pytest.raises(StorageError, match="version 5.*Upgrade"):
        panelgroups.load(path)


def test_arrays_that_do_not_fit_together_are_refused(truth, path):
    fit = smf.classo("y ~ x1", truth.data, **KEYS).fit(1)
    fit.save(path)
    with zipfile.ZipFile(path) as stored:
        fields = json.loads(stored.read("manifest.json"))["results"]["model"]["sample"]["panel"]
    rewrite(path, *(f'"entity_starts": {json.dumps(fields[n])}' for n in ("entity_starts", "step")))
    with pytest.raises(StorageError, match="do not fit together"):
        panelgroups.load(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def fail(stream, *_):
        stream.write(b"half")
        raise OSError("disk full")

    path.write_bytes(b"old")
    monkeypatch.setattr(archive, "_write", fail)
    with pytest.raises(OSError, match="disk full"):
        example("network")[0].save(path)
    assert path.read_bytes() == b"old" and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "stored",
    sorted([*VERSION_3.glob("*.pg"), *VERSION_4.glob("*.pg")]),
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_files_of_versions_3_and_4_still_open(stored, path):
    fit = panelgroups.load(stored)
    expected = json.loads(stored.with_name("expected.json").read_text())[stored.stem]
    assert fit.groups.tolist() == expected["groups"]
    if "estimates" in expected:
        assert_allclose(fit.tidy()[["estimate", "std_err"]], expected["estimates"], rtol=1e-12)
    fit.save(path)
    assert str(panelgroups.load(path).summary()) == str(fit.summary())


@pytest.mark.parametrize("options", [{}, {"family": "poisson"}])
def test_a_loaded_fit_keeps_its_clusters(truth, path, options):
    data = truth.data.assign(y=truth.data.y.abs().round(), state=truth.data.entity // 2)
    fit = smf.mixture("y ~ x1", data, **KEYS, **options).fit(1, cov_kwds={"clusters": "state"})
    fit.save(path)
    loaded = panelgroups.load(path)
    assert_allclose(loaded.refit().bse, fit.bse)
    assert loaded.cross_validate(n_origins=2).table["ratio"].notna().any()


def test_no_layout_depends_on_type_hints():
    """Their run-time form changes between releases of numpy and of Python."""
    for source in Path(panelgroups.__file__).parent.rglob("*.py"):
        text = source.read_text("utf-8")
        assert "get_type_hints" not in text and "__annotations__" not in text, source
