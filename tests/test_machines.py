"""Read-only folders, memory limits, joblib backends and progress bars."""

import subprocess
import sys

import joblib
import pytest
from numpy.testing import assert_allclose

import panelgroups.formula.api as smf
from panelgroups import PanelDataError
from panelgroups.numerics import linalg, memory, parallel
from tests.helpers import KEYS

NOWHERE_TO_WRITE = """
import numba.core.caching as caching
def refuse(self):
    raise PermissionError("read-only file system")
caching._CacheLocator.ensure_cache_path = refuse
import panelgroups.formula.api as smf
from panelgroups import simulate
print(smf.classo("y ~ x1", simulate.su_shi_phillips().data, "entity", "time").fit(1).nobs)
"""


def test_it_fits_where_no_cache_can_be_written():
    run = subprocess.run([sys.executable, "-c", NOWHERE_TO_WRITE], capture_output=True, text=True)
    assert run.stdout.strip().isdigit() and "NUMBA_CACHE_DIR" in run.stderr, run.stderr


def test_the_memory_guard_sees_a_container_and_can_be_overridden(truth, tmp_path, monkeypatch):
    (tmp_path / "pod" / "job").mkdir(parents=True)
    (tmp_path / "pod" / "memory.max").write_text("50000000\n")
    (tmp_path / "pod" / "job" / "memory.max").write_text("max\n")
    (tmp_path / "membership").write_text("0::/pod/job\n")
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    with pytest.raises(PanelDataError, match="PANELGROUPS_MEMORY_LIMIT"):
        memory.require_memory(4e7, "This", "")
    monkeypatch.setenv("PANELGROUPS_MEMORY_LIMIT", "1GB")
    memory.require_memory(4e7, "This", "")
    monkeypatch.setenv("PANELGROUPS_MEMORY_LIMIT", "10kb")
    with pytest.raises(PanelDataError, match="GB of memory"):
        smf.classo("y ~ x1", truth.data, **KEYS)


def test_the_memory_guard_sees_a_process_limit(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**8, -1))
    assert memory.available_memory() == 10**8


@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing", "sequential"])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_every_joblib_backend_gives_the_same_draws(truth, backend):
    model = smf.classo("y ~ x1 + x2", truth.data, **KEYS)
    options = {"cov_type": "bootstrap", "cov_kwds": {"reps": 16, "method": "wild"}}
    expected = model.fit(3, **options).bse
    with joblib.parallel_config(backend):
        assert_allclose(model.fit(3, n_jobs=2, **options).bse, expected)


@pytest.mark.parametrize("options", [{}, {"weights": "weight", "time_effects": True}])
def test_rows_taken_in_pieces_give_the_same_fit(ragged, options, monkeypatch):
    wider = ragged.assign(y=ragged["y"] * (1 + ragged["x1"] ** 2))  # so that leverage counts
    whole = smf.mixture("y ~ x1 + x2", wider, **KEYS, **options).fit(2)
    monkeypatch.setattr(linalg, "_RUNS_PER_PIECE", 7)
    pieces = smf.mixture("y ~ x1 + x2", wider, **KEYS, **options).fit(2)
    assert_allclose(pieces.group_probabilities, whole.group_probabilities, atol=1e-8)
    assert_allclose(pieces.bse, whole.bse, 1e-7)


def test_a_progress_bar_needs_a_terminal_or_a_request(truth, capsys, monkeypatch):
    monkeypatch.setattr(parallel, "_SECONDS_BEFORE_BAR", 0)
    model = smf.classo("y ~ x1", truth.data, **KEYS)
    model.fit()
    assert "group counts" not in capsys.readouterr().err
    model.fit(progress=True)
    assert "group counts" in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    model.fit()
    assert "group counts" in capsys.readouterr().err
