"""Files that are safe to give away and to receive."""

import copy
import json
import time
import tracemalloc
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import patsy
import pytest
from dateutil import tz
from numpy.testing import assert_allclose

import panelgroups
import panelgroups.formula.api as smf
from panelgroups import StorageError
from tests.examples import BUILDERS, WITHOUT_PREDICTIONS, example
from tests.helpers import KEYS, stored_frame

matplotlib.use("Agg")
HERE = Path(__file__).parent
MORE = json.loads((HERE / "version_1" / "expected_more.json").read_text())


def members(path):
    with zipfile.ZipFile(path) as stored:
        return {name: stored.read(name) for name in stored.namelist()}


def pack(path, parts):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as stored:
        for name, content in parts.items():
            stored.writestr(name, content)


@pytest.mark.filterwarnings("ignore::panelgroups.PanelGroupsWarning")
@pytest.mark.parametrize("name", MORE)
def test_the_rarer_kinds_of_version_1_files_open(name, tmp_path):
    """These files and their expected values must never be written again."""
    old = panelgroups.load(HERE / "version_1" / f"{name}.pg")
    old.save(tmp_path / "new.pg")
    for fit in (old, panelgroups.load(tmp_path / "new.pg")):
        assert_allclose(fit.tidy()[["estimate", "std_err"]], MORE[name]["estimates"], rtol=1e-12)
        assert "Standard errors" in str(fit.summary())
        if "squares" in MORE[name]:
            for data in (None, stored_frame(fit))[: 1 + (name != "arrays")]:
                assert np.nansum(fit.predict(data) ** 2) == pytest.approx(MORE[name]["squares"])


@pytest.mark.parametrize("name", BUILDERS)
def test_without_the_data_every_table_is_the_same(name, tmp_path):
    fit, data = example(name)
    fit.save(tmp_path / "bare.pg", data=False)
    fit.save(tmp_path / "whole.pg")
    emptied = panelgroups.load(tmp_path / "whole.pg")
    emptied.remove_data()
    for bare in (panelgroups.load(tmp_path / "bare.pg"), emptied):
        assert type(bare) is type(fit) and str(bare.summary()) == str(fit.summary())
        assert bare.summary().as_latex() == fit.summary().as_latex()
        assert str(panelgroups.compare([bare])) == str(panelgroups.compare([fit]))
        pd.testing.assert_frame_equal(bare.tidy(), fit.tidy())
        if hasattr(fit, "wald_test"):
            first = np.eye(len(fit.params))[:1]
            assert bare.wald_test(first).pvalue == fit.wald_test(first).pvalue
        for plot in ("plot_coefficients", "plot_criterion", "plot_entities"):
            if plot == "plot_entities" and not isinstance(fit, panelgroups.GroupedResults):
                continue  # only a regression keeps the entities' estimates without their rows
            if hasattr(fit, plot) and name not in ("additive", "quantile", "clubs"):
                assert getattr(bare, plot)().axes
                matplotlib.pyplot.close("all")
        for rows in () if name in WITHOUT_PREDICTIONS else (None, data):
            with pytest.raises(StorageError, match="data"):
                bare.predict(rows)
    with np.load(tmp_path / "bare.pg") as arrays:
        for key in set(arrays) - {"manifest.json"}:
            values = arrays[key]
            assert values.ndim < 3 or name == "own factors"  # no entity's moments
            if values.dtype.kind == "f":  # a spline's knots may be values of its variable
                assert not np.isin(values, data.filter(regex="^y").select_dtypes(float)).any()


@pytest.mark.parametrize(
    "label",
    [
        lambda days: days.dt.tz_localize(tz.gettz("Asia/Tokyo")),
        lambda days: days.dt.tz_localize(tz.tzoffset("odd", 5400)),
        lambda days: days.dt.tz_localize("UTC").dt.tz_convert("-03:00"),
        lambda days: days.astype("timestamp[us][pyarrow]"),
        lambda days: days.dt.date.astype("date32[pyarrow]"),
    ],
)
def test_any_zone_and_arrow_type_comes_back(truth, label, tmp_path):
    data = truth.data.convert_dtypes(dtype_backend="pyarrow")
    try:
        data["time"] = label(pd.to_datetime(truth.data["time"], unit="D"))
    except AttributeError:
        pytest.skip("This pandas cannot read this dateutil's zones.")
    fit = smf.classo("y ~ x1 + L(x2)", data, **KEYS, time_effects=True).fit(1)
    fit.save(tmp_path / "fit.pg")
    assert_allclose(panelgroups.load(tmp_path / "fit.pg").predict(data), fit.predict(data))


def test_a_file_names_no_absent_entity_and_no_class(truth, tmp_path):
    names = ("firm" + truth.data["entity"].astype(str)).replace("firm7", "secret")
    data = truth.data.assign(entity=names.astype("category")).set_index(["entity", "time"])
    fit = smf.classo("y ~ x1", data.drop("secret"), **KEYS).fit(1)
    fit.save(tmp_path / "fit.pg")
    manifest = members(tmp_path / "fit.pg")["manifest.json"].decode()
    assert "firm8" in manifest and "secret" not in manifest
    assert "panelgroups." not in manifest and '"_' not in manifest and "GroupFit" not in manifest


def test_a_file_that_unpacks_out_of_proportion_is_refused_quickly(tmp_path):
    example("pagfl")[0].save(path := tmp_path / "fit.pg")
    with pytest.raises(StorageError, match="max_bytes"):
        panelgroups.load(path, max_bytes=1000)
    parts = members(path)
    pack(path, parts | {"manifest.json": parts["manifest.json"] + b" " * 2**25})
    with pytest.raises(StorageError, match="out of proportion"):
        panelgroups.load(path)


def places(node):
    for key, item in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(item, (dict, list)):
            yield from places(item)


@pytest.mark.parametrize("name", ["classo", "gmm", "additive", "network"])
@pytest.mark.parametrize("version", [1, 2])
def test_an_edited_manifest_loads_or_raises_storage_error(name, version, tmp_path):
    path, mark, rng = tmp_path / "fit.pg", tmp_path / "mark", np.random.default_rng(version)
    fit, data = example(name)
    fit.save(path)
    parts = members(HERE / "version_1" / f"{name}.pg" if version == 1 else path)
    code = f"open({mark.as_posix()!r}, 'w')"
    odd = [None, True, -1, 10**13, 0.5, "", code, [], {}, [[code]]]
    odd += [{"type": "range", "parts": [0, 10**12, 1, None]}]
    tags = ["tuple", "dict", "array", "index", "series", "frame", "sparse", "objects", "range"]
    refused = 0
    for _ in range(40):
        manifest = json.loads(parts["manifest.json"])
        spots = list(places(manifest))
        for at, other in rng.integers(len(spots), size=(rng.integers(1, 3), 2)):
            (node, key), (donor, donated) = spots[at], spots[other]
            choices = [odd[rng.integers(len(odd))], copy.deepcopy(donor[donated])]
            node[key] = str(rng.choice(tags)) if key == "type" else choices[rng.integers(2)]
        text = json.dumps(manifest).replace('"trusted": false', '"trusted": true')
        pack(path, parts | {"manifest.json": text.replace("np.tanh(L(x2))", code)})
        tracemalloc.start()
        began = time.process_time()
        try:
            loaded = panelgroups.load(path)
        except StorageError:
            loaded, refused = None, refused + 1
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < 2**28 and time.process_time() - began < 20
        if loaded is not None:
            with warnings.catch_warnings(), suppress(ValueError, LookupError, patsy.PatsyError):
                warnings.simplefilter("ignore")
                loaded.predict(data)
        assert not mark.exists()
    assert refused > 10
