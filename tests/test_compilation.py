"""After a first fit, no other formula compiles anything."""

import sys

import numpy as np

import panelgroups.formula.api as smf
from panelgroups import simulate
from panelgroups._jit import Kernel
from panelgroups.pipeline import warm_up
from tests.helpers import KEYS


def signatures():
    modules = [module for name, module in sys.modules.items() if name.startswith("panelgroups")]
    kernels = {v for m in modules for v in vars(m).values() if isinstance(v, Kernel)}
    return {
        (kernel.__name__, str(types))
        for kernel in kernels
        for types in kernel.dispatcher.signatures
    }


def test_other_formulas_need_no_other_kernel():
    data = simulate.su_shi_phillips(1, 40, 40).data
    data[[f"x{k}" for k in range(3, 11)]] = np.random.default_rng(0).normal(size=(len(data), 8))
    smf.classo("y ~ x1 + x2", data, **KEYS).fit()
    warm_up._fit_a_toy()
    before = signatures()
    for count in (1, 3, 4, 10):
        formula = "y ~ " + " + ".join(f"x{k + 1}" for k in range(count))
        for options in ({}, {"trend": True, "time_effects": True}):
            smf.classo(formula, data, **KEYS, **options).fit(2)
    assert signatures() == before
