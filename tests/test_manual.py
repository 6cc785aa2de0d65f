"""The docstrings' examples. Those of the manual's pages run, with their checks, as it is built."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib
import pandas as pd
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


def test_the_bibliography_has_every_paper_that_a_page_cites():
    papers = re.findall(r"^- (.+?) \((\d{4})\)\.", (DOCS / "citing.rst").read_text("utf-8"), re.M)
    cited = set()
    for page in [*DOCS.glob("*.rst"), *MODEL_PAGES, *(DOCS / "benchmarks").glob("*.rst")]:
        text = " ".join(page.read_text("utf-8").split())
        cited |= set(
            re.findall(r"([A-Z]\w+?)(?:'s?| and others)?(?:, | \()(19\d\d|20\d\d)\b", text)
        )
    missing = [
        (name, year)
        for name, year in cited
        if not any(name in authors and year == listed for authors, listed in papers)
    ]
    assert len(cited) > 40 and not missing


def test_the_count_of_surviving_groups_is_that_of_the_findings():
    findings = pd.read_csv(DOCS / "figures" / "findings.csv")
    surviving = findings["Case"][findings["Measured"].str.startswith("survives")]
    assert "survive in four of the thirteen regressions" in (DOCS / "real.rst").read_text("utf-8")
    assert len(findings) == 13
    assert set(surviving.str.split(",").str[0]) == {"SumHes", "savings", "Grunfeld", "Munnell"}
