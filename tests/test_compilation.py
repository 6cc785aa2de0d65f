"""After a first fit, no other formula compiles anything."""

import sys

import numpy as np

import panelgroups.formula.api as smf
from panelgroups import simulate
from panelgroups._jit import Kernel
from tests.helpers import KEYS


def signatures():
    modules = [module for name, module in sys.modules.items() if name.startswith("panelgroups")]
    kernels = {v for m in modules for v in vars(m).values() if isinstance(v, Kernel)}
    return {
        (kernel.__name__, str(types))
        for kernel in kernels
        for types in kernel.dispatcher.signatures
    }


def test_wide_formulas_share_their_kernels():
    data = simulate.su_shi_phillips(1, 40, 40).data
    data[[f"x{k}" for k in range(3, 11)]] = np.random.default_rng(0).normal(size=(len(data), 8))

    def solver_kernels(count):
        formula = "y ~ " + " + ".join(f"x{k + 1}" for k in range(count))
        smf.classo(formula, data, **KEYS).fit(2)
        return {found for found in signatures() if found[0] == "sweep"}

    before = solver_kernels(4)
    assert before and solver_kernels(10) == before
