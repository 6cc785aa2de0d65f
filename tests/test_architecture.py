import ast
import subprocess
import sys
from pathlib import Path

import panelgroups
from panelgroups import simulate

ROOT = Path(panelgroups.__file__).parent
# Each part may import only from the lines below its own.
LAYERS = """
    __init__ formula
    saving
    models network
    results
    pipeline report storage
    classifiers distributed
    selection options
    inference estimators
    losses
    solvers _dependence
    data simulate
    capabilities _checks _linalg _memory _parallel
    exceptions _jit _typing _version
"""
DEPTH = {part: at for at, line in enumerate(LAYERS.splitlines()) for part in line.split()}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_one_way():
    for path in ROOT.rglob("*.py"):
        part = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for name in imports(path):
            if name[0] == "panelgroups" and name[1:2] != [part]:
                assert DEPTH[name[1]] > DEPTH[part], f"{path} imports {'.'.join(name)}"


def test_the_middle_has_no_pandas():
    for part in ("solvers", "losses", "inference"):
        for path in (ROOT / part).glob("*.py"):
            assert "pandas" not in {name[0] for name in imports(path)}, path


def test_importing_loads_no_optional_package():
    code = "import sys, panelgroups.formula.api; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    ).stdout.split()
    assert "panelgroups.formula.api" in loaded
    assert not {"matplotlib", "dask", "cvxpy", "networkx", "linearmodels"} & set(loaded)


def test_the_manual_lists_the_public_names():
    listed = (
        (Path(__file__).parents[1] / "docs" / "api.rst")
        .read_text("utf-8")
        .replace("()", "")
        .split()
    )
    assert not {*panelgroups.__all__, *simulate.__all__} - {"__version__", *listed}


def test_statsmodels_formula_functions_pass_through():
    import statsmodels.formula.api as theirs

    names = {}
    exec("from panelgroups.formula.api import *", names)
    assert (
        names["ols"] == theirs.ols
        and names["network"] == panelgroups.NetworkInteraction.from_formula
    )
