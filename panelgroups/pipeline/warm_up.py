"""Compiling with the first fit the kernels that only some formulas and some data reach."""

from functools import cache

import numpy as np

from panelgroups._jit import has_compiled_to_cache
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.fits import quick_kmeans
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.noise.persistence import own_fit_inflation
from panelgroups.noise.unit_estimates import standard_estimates


def finish_compiling() -> None:
    """So that the user waits once. It does nothing unless this process has had to compile."""
    if has_compiled_to_cache():
        _fit_a_toy()


@cache
def _fit_a_toy() -> None:
    count = 6
    length = 8
    values = np.random.default_rng(0).normal(size=(count * length, 3))
    y = values[:, 0].copy()
    x = values[:, 1:].copy()
    periods = np.arange(length)
    starts = np.arange(count + 1) * length
    nothing = x[:, :0]
    loss = LeastSquares(
        Panel(y, x, nothing, nothing, np.tile(periods, count), starts, np.arange(count), periods)
    )
    estimates = standard_estimates(loss)
    own_fit_inflation(loss, estimates.plain)
    quick_kmeans(loss.start, loss.panel, 2, patience=1)
