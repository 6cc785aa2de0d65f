"""What is compiled, and when."""

import copy
import os
import pickle
import subprocess
import sys
import warnings

import numpy as np
from numpy.testing import assert_allclose

import panelgroups.formula.api as smf
from panelgroups import simulate
from panelgroups.data.panel import effects
from panelgroups.losses import dependence
from panelgroups.numerics import exponential, linalg
from panelgroups.numerics.jit import Kernel
from panelgroups.numerics.solvers import kmeans_kernels
from tests.helpers import KEYS


def signatures():
    modules = [module for name, module in sys.modules.items() if name.startswith("panelgroups")]
    kernels = {v for m in modules for v in vars(m).values() if isinstance(v, Kernel)}
    return {
        (kernel.__name__, str(types))
        for kernel in kernels
        for types in kernel.dispatcher.signatures
    }


def test_formulas_of_any_width_share_their_kernels():
    data = simulate.su_shi_phillips(1, 40, 40).data
    data[[f"x{k}" for k in range(3, 11)]] = np.random.default_rng(0).normal(size=(len(data), 8))

    def solver_kernels(count):
        formula = "y ~ " + " + ".join(f"x{k + 1}" for k in range(count))
        smf.classo(formula, data, **KEYS).fit(2)
        return {found for found in signatures() if found[0] == "sweep"}

    before = solver_kernels(1)
    assert before and solver_kernels(10) == before


SMALL_FITS = """
import pickle, sys
import numpy as np
import panelgroups.formula.api as smf
from panelgroups.numerics import jit
from panelgroups import simulate

jit._PATIENCE_PER_LINE = np.inf
data = simulate.noisy(24, 12, persistence=0.5, unequal=True).data.sample(frac=0.9, random_state=0)
np.random.seed(1)
fits = [
    build("y ~ x1 + x2", data, "entity", "time", **options).fit(**fitting)
    for build, options, fitting in [
        (smf.classo, {"time_effects": True}, {"n_groups": 2, "cov_type": "hac"}),
        (smf.kmeans, {"noise": "autoregressive"}, {"n_groups": 3, "n_init": 2}),
        (smf.pagfl, {}, {"penalty": [0.1, 1.0]}),
        (smf.mixture, {}, {"n_groups": 2, "spread": True}),
        (smf.grouped_quantreg, {}, {"n_groups": 2, "cov_kwds": {"reps": 5}}),
    ]
]
assert np.random.random() == np.random.RandomState(1).random(), "the caller's generator moved"
pickle.dump([(fit.groups, fit.params, fit.bse) for fit in fits], sys.stdout.buffer)
"""


def test_small_panels_compile_nothing_and_give_the_same_results(tmp_path):
    def run(**settings):
        command = [sys.executable, "-c", SMALL_FITS]
        done = subprocess.run(command, env=os.environ | settings, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return pickle.loads(done.stdout)

    interpreted = run(PANELGROUPS_COMPILE="0", NUMBA_CACHE_DIR=str(tmp_path))
    assert not list(tmp_path.rglob("*.nbi"))
    for ours, theirs in zip(interpreted, run(PANELGROUPS_COMPILE="1"), strict=True):
        assert ours[0].equals(theirs[0])
        assert_allclose(ours[1:], theirs[1:], rtol=1e-4)


def test_stand_ins_equal_their_kernels():
    rng = np.random.default_rng(0)
    starts = np.array([0, 6, 6, 7, 20])  # with a run of no rows, and one of a single row
    values, basis = rng.normal(size=(2, 20, 3))
    basis[:6, 2] = basis[:6, 0] + basis[:6, 1]
    orthonormal = basis.copy()
    effects._orthonormalise.dispatcher(orthonormal, starts)
    gram, hessians = values.T @ values, rng.normal(size=(20, 3, 3))
    by_group = np.ones((3, 3, 3)), np.ones((3, 3)), np.ones(3, np.int64)
    for kernel, arguments in [
        (linalg._sum_by, (values, rng.integers(0, 3, 20), 4)),
        (linalg._grams_down_columns, (values, starts)),
        (linalg.block_products, (values, starts, rng.normal(size=(4, 2)))),
        (effects._orthonormalise, (basis, starts)),
        (effects._project_out, (values, orthonormal, starts)),
        (linalg.cholesky, (gram, 1e-9)),
        (linalg.cholesky, (np.ones((3, 3)), 1e-9)),
        (linalg.forward_solve, (np.linalg.cholesky(gram), values[0])),
        (exponential._log_logistic, (np.append(10 * values, [-800, -1e-20, 0, 40, 800]),)),
        (kmeans_kernels._unit_loss, (hessians, values, 4, basis, 1, np.zeros(3))),
        (kmeans_kernels._tally, (hessians, values, np.arange(20) % 2, *by_group)),
        (dependence.smooth, (values, np.cumsum(rng.integers(1, 4, 20)), starts, rng.random(6))),
    ]:
        found = []
        for function in (kernel.stand_in, kernel.dispatcher):
            copies = [copy.copy(argument) for argument in arguments]
            result = function(*copies)
            parts = [*copies, [] if result is None else result]
            found.append(np.concatenate([np.ravel(part) for part in parts]))
        assert_allclose(*found, atol=1e-12, err_msg=kernel.__name__)


def test_stand_ins_equal_their_kernels_within_fits(monkeypatch):
    compiled = Kernel.__call__
    checked = set()

    def arrays(value):
        if isinstance(value, (tuple, list)):
            return [found for part in value for found in arrays(part)]
        return [value] if isinstance(value, np.ndarray) else []

    def both(kernel, *arguments):
        copies = copy.deepcopy(arguments)
        result = compiled(kernel, *arguments)
        # Near its end, an interior point's step magnifies rounding without bound.
        is_ending = kernel.__name__ == "_step" and result < 1e-3
        if kernel.stand_in is not None and not is_ending:
            checked.add(kernel.__name__)
            others = arrays([kernel.stand_in(*copies), copies])
            for ours, theirs in zip(others, arrays([result, arguments]), strict=True):
                assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7, err_msg=kernel.__name__)
        return result

    monkeypatch.setattr(Kernel, "__call__", both)
    data = simulate.noisy(24, 12, persistence=0.5, unequal=True).data.sample(
        frac=0.9, random_state=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        smf.mixture("y ~ x1 + x2", data, **KEYS, noise="autoregressive").fit(2, spread=True)
        smf.markov("y ~ x1", data, **KEYS, common="x2", transitions="x1").fit(
            3, n_init=1, max_iter=3
        )
        smf.grouped_quantreg("y ~ x1 + x2", data, **KEYS, individual="time").fit(
            1, cov_type="cluster"
        )
        smf.grouped_quantreg("y ~ x1 + x2", data, **KEYS).fit(2, cov_type="cluster")
    assert checked >= {"_step", "brackets", "excess_sums"}
    assert checked >= {"_demean", "_run", "marginal_grams", "spread_moments", "score_moments"}


def test_no_bit_of_a_result_depends_on_where_its_arrays_lie():
    """Short arrays of changing number, so that the kernel's own often land beside its arguments."""
    rng = np.random.default_rng(0)
    for count in (9, 13, 17, 21):
        values, roots = rng.normal(size=(count, 3)), rng.uniform(1, 2, count)
        held, found = [], set()
        for _ in range(5000):
            held.append(np.ones(rng.integers(1, 40)))
            if len(held) > 50:
                held.pop(rng.integers(50))
            held.append(near := roots.copy())
            effects._demean(demeaned := values.copy(), near, np.array([0, count]))
            found.add(demeaned.tobytes())
        assert len(found) == 1


def total(values):
    found = 0.0
    for value in values:
        found += value
    return found


def test_a_kernel_is_compiled_once_that_pays(monkeypatch):
    monkeypatch.delenv("PANELGROUPS_COMPILE")
    monkeypatch.setattr(Kernel, "_is_cached", lambda _: False)
    large, busy = Kernel(total, 10), Kernel(total, 10)
    for kernel in (large, busy):
        assert kernel(np.ones(9)) == 9 and not kernel.dispatcher.signatures
    assert large(np.ones(10)) == 10 and large.dispatcher.signatures
    busy.seconds_interpreted = 60.0
    assert busy(np.ones(9)) == 9 and busy.dispatcher.signatures
