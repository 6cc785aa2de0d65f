import ast
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import panelgroups
from panelgroups import simulate
from panelgroups.core import registry
from panelgroups.core.capabilities import FEATURES, LIMITS, manual_page
from panelgroups.core.registry import model_names, model_spec

ROOT = Path(panelgroups.__file__).parent
# Each part may import only from the lines below its own.
LAYERS = """
    __init__ formula
    models
    results
    io
    tools
    estimators
    grouping
    core
    report
    inference
    losses
    simulate
    data
    numerics
    _checks
    exceptions _typing _version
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
    for part in ("numerics", "losses", "inference", "grouping"):
        for path in (ROOT / part).rglob("*.py"):
            assert "pandas" not in {name[0] for name in imports(path)}, path


def test_importing_loads_no_optional_package():
    code = "import sys, panelgroups.formula.api; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    ).stdout.split()
    assert "panelgroups.formula.api" in loaded
    assert not {"matplotlib", "dask", "cvxpy", "networkx", "linearmodels", "joblib"} & set(loaded)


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


def modules():
    for path in ROOT.rglob("*.py"):
        yield path, ast.parse(path.read_text("utf-8"))


def package(path):
    return path.relative_to(ROOT).parts[0]


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def test_private_names_stay_in_their_package():
    owners, reads = {}, []
    for path, tree in modules():
        for node in ast.walk(tree):
            if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
                owners.setdefault(node.name, set()).add(package(path))
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                owners.setdefault(node.id, set()).add(package(path))
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("panelgroups."):
                assert not any(is_private(alias.name) for alias in node.names), path
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                if isinstance(node.ctx, ast.Store):
                    owners.setdefault(node.attr, set()).add(package(path))
                elif ast.unparse(node.value) not in ("self", "cls", "super()"):
                    reads.append((package(path), node.attr))
    assert not [(part, name) for part, name in reads if part not in owners.get(name, {part})]


def test_no_public_function_returns_any():
    found = []
    for path, tree in modules():
        classes = [node for node in tree.body if isinstance(node, ast.ClassDef)]
        for node in [item for scope in (tree, *classes) for item in scope.body]:
            is_public = isinstance(node, ast.FunctionDef) and not is_private(node.name)
            if is_public and "Any" in ast.unparse(node.returns).split(" | "):
                found.append(f"{path.name}: {node.name}")
    assert not found


def test_the_shared_parts_know_no_model():
    for path in [*(ROOT / "core").glob("*.py"), *(ROOT / "tools").glob("*.py")]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Compare):
                values = {item.value for item in ast.walk(node) if isinstance(item, ast.Constant)}
                assert not values & set(model_names()), path


def test_no_tool_reads_a_models_insides_or_tests_its_class():
    insides = {"plan", "setup", "loss", "details", "problem", "model", "views"}
    ours = {
        node.name for _, tree in modules() for node in tree.body if isinstance(node, ast.ClassDef)
    }
    for path in (ROOT / "tools").glob("*.py"):
        assert not any(name[:2] == ["panelgroups", "estimators"] for name in imports(path)), path
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            where = f"{path}: {getattr(node, 'lineno', '')}"
            assert not (isinstance(node, ast.Attribute) and node.attr in insides), where
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                assert node.func.id not in ("type", "vars", "getattr", "hasattr"), where
                if node.func.id in ("isinstance", "issubclass"):
                    named = {item.id for item in ast.walk(node) if isinstance(item, ast.Name)}
                    assert not named & ours, where


def test_the_tests_mirror_the_folders():
    folders = {path.name for path in ROOT.iterdir() if (path / "__init__.py").exists()}
    mirrored = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert len(folders) == 14 and mirrored - {"replication"} <= folders


def test_no_locals_and_no_text_times_a_condition():
    for path, tree in modules():
        for node in ast.walk(tree):
            assert not (isinstance(node, ast.Name) and node.id == "locals"), path
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
                is_text = isinstance(node.left, (ast.List, ast.JoinedStr)) or isinstance(
                    getattr(node.left, "value", None), str
                )
                is_condition = isinstance(node.right, (ast.Compare, ast.BoolOp)) or ast.unparse(
                    node.right
                ).startswith(("bool(", "not "))
                assert not (is_text and is_condition), f"{path}: {node.lineno}"


def test_no_model_lists_what_a_limit_refuses():
    for limit in LIMITS:
        for pair in ((limit.feature, other) for other in limit.others):
            for model, feature in (pair, pair[::-1]):
                assert model not in model_names() or feature not in model_spec(model).supports


def test_a_regression_is_one_file_and_one_registration(truth, monkeypatch):
    monkeypatch.setattr(registry, "_MODELS", dict(registry._MODELS))
    model = runpy.run_module("tests.toy_regression")["SlicedModel"].from_formula
    fit = model("y ~ x1 + x2", truth.data, "entity", "time").fit(3)
    assert fit.group_sizes.tolist() == [15, 15, 15]
    assert "Equal slices results for y" in fit.summary().as_text()
    assert fit.refit(n_groups=2, time_effects=True).time_effects.shape == (30, 2)
    for refused in (lambda: fit.refit(cce=True), lambda: fit.refit(cov_type="hac")):
        with pytest.raises(NotImplementedError, match="slices is not supported with"):
            refused()


def test_the_table_of_capabilities_is_whole():
    page = manual_page()
    for limit in LIMITS:
        assert limit.reason in page and {limit.feature, *limit.others} <= set(FEATURES)
