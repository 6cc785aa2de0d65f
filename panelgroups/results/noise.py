"""What the noise model found."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from panelgroups.data.panel.sample import Sample
from panelgroups.data.panel.whitening import autoregression
from panelgroups.estimators.regression.method import Method
from panelgroups.losses.noise.model import NoiseModel

_CHANCE = 0.01  # the p-value below which whitening has moved the pooled slopes


class NoiseEstimates:
    r"""The errors :math:`e_{it} = \rho_1 e_{i,t-1} + \rho_2 e_{i,t-2} + \sigma_i v_{it}`.

    The variances are draws from :math:`\nu s^2 / \chi^2_\nu`. All of it is estimated from the
    entities' own regressions, by restricted maximum likelihood.

    Attributes
    ----------
    kind : {"independent", "heteroskedastic", "autoregressive"}
        What was used; for ``noise="auto"``, what it chose.
    rho : float
        The errors' first autocorrelation; zero without whitening.
    ar_params : ndarray
        :math:`\rho_1`, and :math:`\rho_2` where BIC calls for a second lag.
    df, scale : float
        :math:`\nu` and :math:`s^2`. ``df`` is infinite if the variances are equal.
    variances : Series
        Each entity's :math:`(\nu s^2 + \mathrm{SSR}_i) / (\nu + T_i - r)`.
    shift_pvalue : float
        Of the test that whitening leaves the pooled slopes alone; NaN without whitening.
    """

    def __init__(self, model: NoiseModel, sample: Sample) -> None:
        partials = np.zeros(2) if model.partials is None else model.partials
        self.rho = float(partials[0])
        self.ar_params = np.trim_zeros(autoregression(partials), "b")
        self.df = model.prior.df
        self.scale = model.prior.scale
        self.variances = pd.Series(
            sample.panel.variances, sample.entities, name="variance", copy=True
        )
        unwhitened = "heteroskedastic" if np.isfinite(self.df) else "independent"
        self.kind = unwhitened if model.partials is None else "autoregressive"
        self.shift_pvalue = np.nan if model.shift is None else model.shift.pvalue

    def __str__(self) -> str:
        lags = ", ".join(f"{value:.3f}" for value in self.ar_params)
        persistence = f"AR({len(self.ar_params)}) with {lags}" if lags else "no persistence"
        if np.isinf(self.df):
            return f"{persistence}; equal variances"
        low, high = np.sqrt(self.variances.quantile([0.1, 0.9]))
        return f"{persistence}; 80% of entities' deviations lie from {low:.3g} to {high:.3g}"

    def __repr__(self) -> str:
        return f"<NoiseEstimates: {self}>"


def noise_notes(method: Method, sample: Sample) -> Iterator[str]:
    """What a table of the estimates must say about the noise model."""
    if (model := method.noise) is None or model.kind is None:
        return
    use = "" if method.features["whitened refit"] else ", for classification only"
    yield f"Noise model{use}: {NoiseEstimates(model, sample)}."
    if model.shift is None or model.shift.pvalue >= _CHANCE:
        return
    names = sample.names
    pair = np.array([model.shift.before, model.shift.after])
    if sample.basis is not None:
        matrix, offset = sample.basis.parameter_map(1, len(names.common))
        pair = pair @ matrix.T + offset
    terms = (*names.grouped, *names.common)
    shown = [term for term in names.plain(terms) if term != "Intercept"][:4]
    moves = "; ".join(
        f"{t} from {pair[0, terms.index(t)]:.3g} to {pair[1, terms.index(t)]:.3g}" for t in shown
    )
    moves = moves and f" ({moves})"
    yield (
        f"Whitening moves the pooled slopes by more than chance{moves}, so "
        "dynamics are probably missing. These estimates are then nearer to short-run effects, and "
        "those without noise= to long-run ones. Add lags to the model to get both."
    )
