"""``help()`` of every model, every ``fit`` and every results class is complete."""

import inspect

import pytest
from numpydoc.docscrape import get_doc_object
from numpydoc.validate import validate

import panelgroups
import panelgroups.formula.api as smf

CLASSES = [name for name in panelgroups.__all__ if inspect.isclass(getattr(panelgroups, name))]
MODELS = [name for name in CLASSES if hasattr(getattr(panelgroups, name), "from_formula")]
RESULTS = [name for name in CLASSES if name.endswith(("Results", "Process", "Effects"))]
# A summary, every parameter in order with a type and a description, what comes back, an example.
OF_CALLS = {"GL06", "GL07", "GL08", "SS01", "PR01", "PR02", "PR03", "PR04", "PR07", "RT01", "EX01"}
OF_RESULTS = {"GL06", "GL07", "GL08", "SS01", "EX01"}


def faults(path, codes):
    return [text for code, text in validate(f"panelgroups.{path}")["errors"] if code in codes]


@pytest.mark.parametrize("method", ["from_formula", "fit"])
@pytest.mark.parametrize("model", MODELS)
def test_models(model, method):
    if (model, method) == ("LatentClassModel", "from_formula"):
        model = "GroupedMixture"  # whose from_formula creates it
    assert not faults(f"{model}.{method}", OF_CALLS)
    assert "See the model" not in getattr(getattr(panelgroups, model), method).__doc__


@pytest.mark.parametrize("name", RESULTS)
def test_results(name):
    assert not faults(name, OF_RESULTS)
    assert "Attributes\n" in getattr(panelgroups, name).__doc__


def test_a_model_says_which_options_it_refuses():
    def refused(function):
        parameters = get_doc_object(function)["Parameters"]
        return {item.name for item in parameters if "Not supported" in item.desc[0]}

    assert {"weights", "family", "common"} <= refused(smf.ecm)
    assert not refused(smf.classo)
