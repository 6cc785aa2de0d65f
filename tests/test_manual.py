"""The docstrings' examples. Those of the manual's pages run, with their checks, as it is built."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib
import pytest

import panelgroups
from panelgroups import simulate

matplotlib.use("Agg")

DOCS = Path(__file__).parents[1] / "docs"
MODEL_PAGES = sorted((DOCS / "models").glob("*.rst"))


def examples():
    """By name, each distinct example of a public function, class or method."""
    public = {name: getattr(panelgroups, name) for name in panelgroups.__all__}
    public |= {f"simulate.{name}": getattr(simulate, name) for name in simulate.__all__}
    for name, owner in list(public.items()):
        if inspect.isclass(owner):
            members = inspect.getmembers(owner)
            public |= {
                f"{name}.{key}": item for key, item in members if key[0] != "_" and is_ours(item)
            }
    found = {}
    for name, item in public.items():
        parsed = doctest.DocTestParser().get_doctest(item.__doc__ or "", {}, name, None, 0)
        if parsed.examples:
            found.setdefault(tuple((part.source, part.want) for part in parsed.examples), parsed)
    return list(found.values())


def is_ours(member):
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    return str(getattr(function, "__module__", "")).startswith("panelgroups")


@pytest.mark.filterwarnings("ignore:.*do not adjust")
@pytest.mark.parametrize("example", examples(), ids=lambda example: example.name)
def test_the_docstrings_examples_run(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", MODEL_PAGES, ids=lambda page: page.stem)
def test_a_models_page_has_the_usual_parts(page):
    text = page.read_text("utf-8")
    headings = re.findall(r"^(.+)\n-{4,}$", text, re.MULTILINE)
    assert headings == ["An example", "The model", "What to report", "Limits"]
    assert ".. example::\n   :alt:" in text and "\n   assert " in text


def test_no_page_has_code_that_does_not_run():
    pages = [*DOCS.glob("*.rst"), *MODEL_PAGES]
    assert not [page.name for page in pages if "code-block:: python" in page.read_text("utf-8")]
