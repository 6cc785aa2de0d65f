"""The candidates for the number of groups, and the choice of another."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgroups.core.fit import Fit
from panelgroups.core.run import rerun
from panelgroups.core.search import Search
from panelgroups.core.views import Candidates
from panelgroups.report import drawing
from panelgroups.report.canvas import Canvas
from panelgroups.tools.needs import needs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEGENDS = {"bic": "BIC", "icl": "ICL", "paper": "Paper's criterion"}


@needs(Candidates)
def ic_table(fit: Fit) -> pd.DataFrame:
    rows = [{"n_groups": item.n_groups, **item.figures} for item in fit.search.candidates]
    return pd.DataFrame(rows).assign(selected=np.arange(len(rows)) == fit.position)


@needs(Candidates)
def select(fit: Fit, n_groups: int | None, penalty: float | None) -> Fit:
    def matching(search: Search[Any]) -> int:
        among = [
            at
            for at, item in enumerate(search.candidates)
            if n_groups in (None, item.n_groups)
            and (penalty is None or np.isclose(item.penalty, penalty, rtol=1e-6, atol=0))
        ]
        if not among:
            raise ValueError(
                f"No candidate has n_groups={n_groups} and penalty={penalty}. ic_table has "
                f"n_groups {search.counts_tried}; fit again to try others."
            )
        return search.best(among=among)

    return rerun(fit, matching)


@needs(Candidates)
def plot_criterion(fit: Fit, canvas: Canvas) -> "Figure":
    """The criterion that chose, and beside it the first other one."""
    names = [name for name in (fit.search.criterion, *_LEGENDS) if name in fit.chosen.figures]
    return drawing.criterion(
        ic_table(fit), {name: _LEGENDS.get(name, name) for name in names}, canvas
    )
