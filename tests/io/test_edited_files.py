"""A file that was cut short, or saved without its rows, never gives a wrong answer or a crash."""

import inspect
import io
import json
import warnings
import zipfile

import numpy as np
import pytest

import panelgroups
from panelgroups import StorageError
from tests.examples import BUILDERS, example
from tests.io.test_storage import VERSION_3

pytestmark = pytest.mark.filterwarnings("ignore::panelgroups.PanelGroupsWarning")


@pytest.mark.parametrize("name", ["mixture", "classo", "lags", "kmeans"])
@pytest.mark.parametrize("data", [True, False])
def test_no_shortened_array_changes_a_result_unnoticed(name, data, tmp_path):
    path = tmp_path / "fit.pg"
    example(name)[0].save(path, data=data)
    right = panelgroups.load(path).summary().as_text()
    with zipfile.ZipFile(path) as archive:
        parts = {item: archive.read(item) for item in archive.namelist()}
    refused = 0
    for item in (item for item in parts if item.endswith(".npy")):
        buffer = io.BytesIO()
        np.save(buffer, np.atleast_1d(np.load(io.BytesIO(parts[item])))[:-1])
        with zipfile.ZipFile(path, "w") as archive:
            for key, value in (parts | {item: buffer.getvalue()}).items():
                archive.writestr(key, value)
        try:
            loaded = panelgroups.load(path)
        except StorageError:
            refused += 1
        else:
            assert loaded.summary().as_text() == right, item
    assert refused > 10


@pytest.mark.parametrize("name", BUILDERS)
def test_results_without_data_answer_or_refuse(name, tmp_path):
    example(name)[0].save(tmp_path / "fit.pg", data=False)
    loaded = panelgroups.load(tmp_path / "fit.pg")
    for owner in (loaded, loaded.model):
        for member in (member for member in dir(owner) if not member.startswith("_")):
            try:
                value = getattr(owner, member)
                if (
                    inspect.ismethod(value)
                    and not member.startswith("plot")
                    and takes_nothing(value)
                ):
                    with warnings.catch_warnings():
                        warnings.simplefilter("ignore")
                        value()
            except (StorageError, ValueError, NotImplementedError, AttributeError) as error:
                assert is_ours(error), f"{member}: {error!r}"


def takes_nothing(method):
    try:
        inspect.signature(method).bind()
    except TypeError:
        return False
    return True


def is_ours(error):
    """Raised on purpose, with a sentence, and not by an array that is too short."""
    return str(error).endswith(".") and "object has no attribute" not in str(error)


@pytest.mark.parametrize("path", sorted(VERSION_3.glob("*.pg")), ids=lambda path: path.stem)
def test_no_model_loads_an_array_of_the_wrong_shape(path, tmp_path):
    with zipfile.ZipFile(path) as archive:
        parts = {item: archive.read(item) for item in archive.namelist()}
    results = json.loads(parts["manifest.json"])["results"]
    values = (
        results["record"]["parts"][1]
        if "record" in results
        else [results["fits"][0]["estimate"]["cov"]]
    )
    arrays = [value["file"] for value in values if isinstance(value, dict) and "file" in value]
    assert arrays
    for item in (f"arrays/{number}.npy" for number in arrays):
        array = np.load(io.BytesIO(parts[item]))
        for wrong in (
            (np.concatenate([array, array]), array[..., :-1], array[None]) if array.size else ()
        ):
            buffer = io.BytesIO()
            np.save(buffer, wrong)
            with zipfile.ZipFile(tmp_path / "fit.pg", "w") as archive:
                for key, value in (parts | {item: buffer.getvalue()}).items():
                    archive.writestr(key, value)
            with pytest.raises(StorageError):
                panelgroups.load(tmp_path / "fit.pg")
