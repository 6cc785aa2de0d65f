import csv
import html
import io
import re
import shutil
import subprocess

import pytest
import statsmodels.api as sm
from linearmodels import PanelOLS
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import panelgroups.formula.api as smf
from panelgroups import compare
from tests.examples import BUILDERS, example
from tests.helpers import KEYS

HOSTILE = ["R&D_%", "<b>", "=1+1", r"\input{x}", "$é^~#", "[*]", "@SUM(A1)", "-2+3", "北京"]


@pytest.fixture
def reports(truth):
    data = truth.data.rename(columns={"y": "=1+1", "x1": "R&D_%", "x2": "<b>"})
    data["entity"] = [f"{HOSTILE[at % 9]} {at}" for at in data["entity"]]
    fit = smf.classo("`=1+1` ~ `R&D_%` + `<b>`", data, **KEYS).fit()
    return [
        fit.summary(title=HOSTILE[2]),
        fit.membership_table(),
        fit.criterion_table(),
        fit.conf_set_membership().summary(),
        compare({"=1+1": fit.select(1), "<b>$": fit, r"\x": fit}, rename={"<b>": HOSTILE[3]}),
    ]


def test_names_stay_text(reports):
    for report in reports:
        assert "<b>" not in report.as_html()
        assert "R&D" not in report.as_latex() and r"\input" not in report.as_latex()
        for row in csv.reader(io.StringIO(report.as_csv())):
            for cell in (cell for cell in row if cell[:1] in tuple("=+-@")):
                assert float(cell) < 0
    assert html.escape("R&D_%") in reports[0].as_html()
    assert r"R\&D\_\%" in reports[0].as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(reports, tmp_path):
    tables = "\n".join(report.as_latex() for report in reports)
    preamble = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "tables.tex").write_text(preamble + tables + r"\end{document}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout[-800:]


def test_compare_aligns_three_packages(truth):
    data, indexed = truth.data, truth.data.set_index(["entity", "time"])
    fits = {
        "OLS": sm.OLS(data["y"].to_numpy(), data[["x1", "x2"]].to_numpy()).fit(),
        "Within": PanelOLS(indexed["y"], indexed[["x2"]], entity_effects=True).fit(),
        "Groups": smf.classo("y ~ x1 + x2", data, **KEYS).fit(2),
    }
    table = compare(fits, rename={"x2": "Second"}, order=["x2"], digits=2)
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(table.as_csv())) if row}
    expected = [fits["OLS"].bse[1], *fits["Within"].std_errors, *fits["Groups"].group_bse["x2"]]
    assert_allclose(list(map(float, rows["Second (std. err.)"])), expected)
    assert list(rows).index("Second") < list(rows).index("x1") and rows["x1"][1] == ""
    assert rows["Entities"] == ["", "45", *map(str, fits["Groups"].group_sizes)]
    assert f"({expected[0]:.2f})" in str(table) and "x1" not in str(compare(fits, drop=["x1"]))
    assert r"\multicolumn{2}{c}{Groups}" in table.as_latex()
    with pytest.raises(ValueError, match="No fit has the term 'x3'"):
        compare(fits, order=["x3"])


def test_summary_col_keeps_each_fits_names(truth):
    model = smf.classo("y ~ x1 + x2", truth.data, **KEYS)
    two, three = model.fit(2), model.fit(3)
    table = summary_col([two, three, smf.ols("y ~ x1", truth.data).fit()]).tables[0]
    assert table.loc["g3:x2"].tolist() == ["", f"{three.params['g3:x2']:.4f}", ""]
    assert table.loc["g1:x1"].iloc[0] == f"{two.params['g1:x1']:.4f}"


@pytest.mark.parametrize("name", BUILDERS)
def test_every_model_exports(name):
    fit = example(name)[0]
    assert max(map(len, str(fit.summary()).splitlines())) <= 80
    assert "<table" in fit._repr_html_() and r"\toprule" in fit.summary().as_latex()
    if name == "clubs":  # they have no coefficients
        assert "Club 2" in str(compare([fit])) and fit.tidy()["t"].equals(
            fit.log_t["t"].reset_index(drop=True)
        )
        return
    assert_allclose(fit.tidy()["estimate"], fit.params.to_numpy().T.ravel())
    assert str(fit.nobs) in str(compare([fit])) or re.search("(Group|State) 2", str(compare([fit])))
    one = fit[0.25] if name == "quantiles" else fit
    assert one.params.index[0] in str(summary_col([one]))


def test_tidy_separates_group_and_term():
    fit = example("classo")[0]
    frame = fit.tidy(0.5)
    assert frame["group"].fillna(0).tolist() == [1, 1, 2, 2, 0, 0]
    assert frame["term"][0] == "center(x1)"
    assert_allclose(frame[["lower", "upper"]], fit.conf_int(0.5))


def test_tidy_sets_keep_an_entity_column_named_group(truth):
    data = truth.data.rename(columns={"entity": "group"})
    frame = smf.classo("y ~ x1", data, "group", "time").fit(2).conf_set_membership().tidy()
    assert frame[["group_entity", "group"]][:3].to_numpy().tolist() == [[0, 1], [0, 2], [1, 1]]
