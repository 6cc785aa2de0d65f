import doctest
import re
import textwrap
from pathlib import Path

import matplotlib
import pytest

import panelgroups

matplotlib.use("Agg")

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^\.\. code-block:: python\n((?:\n|   .*\n)+)", re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.rst", *sorted((ROOT / "docs").rglob("*.rst"))]
    if EXAMPLE.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(textwrap.dedent(example), str(page), "exec"), names)
    fit = names.get("results") or names["model"].fit(2)
    assert fit.n_groups if isinstance(fit, panelgroups.ClubResults) else fit.converged


DOCUMENTED = [
    name for name in panelgroups.__all__ if ">>>" in (getattr(panelgroups, name).__doc__ or "")
]


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_docstrings_examples_run(name):
    text = getattr(panelgroups, name).__doc__
    outcome = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    )
    assert outcome.attempted and not outcome.failed
