"""What the mixtures show of a spread."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.exceptions import Unsupported
from panelgroups.report import drawing
from panelgroups.report.canvas import BySeries, Canvas
from panelgroups.results.coefficients import CoefficientResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FINDINGS = {
    "one slope": "The mixture finds one slope: all entities share the same coefficients.",
    "continuum": "The mixture finds a continuum: slopes vary around one centre, with no groups.",
    "groups": "The mixture finds {} groups, each with one slope for all its members.",
    "groups with a spread": "The mixture finds {} groups with a spread of slopes in each.",
}


class SpreadResults(CoefficientResults):
    """For the results of both mixtures."""

    spread: Any
    shrunken_params: Any
    group_shares: Any

    @property
    def spread_scales(self) -> pd.Series:
        """Each group's deviations over the first group's: here they are alike."""
        return pd.Series(1.0, self._group_index, name="scale")

    def _shrunken_errors(self) -> Array:
        raise NotImplementedError

    def _deviations_of(self, term: str) -> tuple[Array, Array, float]:
        """The spread of a term, as points with masses, and a normal deviation around each."""
        return np.zeros(1), np.ones(1), float(np.sqrt(self.spread.at[term, term]))

    def shrunken_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """For each entity, an interval for each of its coefficients.

        It is ``shrunken_params`` plus and minus a normal quantile times the posterior deviation.
        It covers on average over the entities, and less often for an extreme one.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            Entity by term and "lower" or "upper".
        """
        margin = stats.norm.isf(_checks.probability("alpha", alpha) / 2) * self._shrunken_errors()
        ends = {"lower": self.shrunken_params - margin, "upper": self.shrunken_params + margin}
        return pd.concat(ends, axis=1).swaplevel(axis=1)[list(self.shrunken_params)]

    def plot_spread(
        self,
        term: str | None = None,
        ax: Any = None,
        *,
        labels: BySeries = None,
        colors: BySeries = None,
        annotate: Any = False,
    ) -> "Figure":
        """Plot the entities' ``shrunken_params`` over the fitted distribution of a coefficient.

        The entities are shrunk, and so lie closer together than the distribution.

        Parameters
        ----------
        term : str, optional
            By default the first that varies.
        ax : matplotlib.axes.Axes, optional
        labels, colors : sequence or dict, optional
            For each series in order, or for some by number or name.
        annotate : bool or list, default False
            Write the names of all entities, or of some.

        Returns
        -------
        matplotlib.figure.Figure
        """
        own = self.shrunken_params
        varying = [name for name in own if name in self.spread and self.spread.at[name, name] > 0]
        if not varying:
            raise Unsupported("No coefficient has a spread. Fit with spread=True.")
        term = varying[0] if term is None else term
        _checks.one_of("term", term, varying)
        points, masses, deviation = self._deviations_of(term)
        centres = self.group_params[term].fillna(0)
        scales = self.spread_scales
        reach = 3.5 * scales.max() * np.sqrt(self.spread.at[term, term])
        grid = np.linspace(
            min(centres.min() - reach, own[term].min()),
            max(centres.max() + reach, own[term].max()),
            301,
        )
        densities = {
            k: self.group_shares[k]
            * stats.norm.pdf(grid[:, None], centre + scales[k] * points, scales[k] * deviation)
            @ masses
            for k, centre in centres.items()
        }
        canvas = Canvas(ax, labels, colors, self._titles, annotate)
        return drawing.spread(own[term], pd.DataFrame(densities, grid), term, canvas)
