"""The noise model: errors are autoregressive, with an innovation variance for each entity.

Everything is learnt from the entities' own regressions, which no grouping contaminates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.data.panel.whitening import Whitening, last_regressions
from panelgroups.losses.fits import pilot_fit, single_group
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise.standard_estimates import noise_fit
from panelgroups.losses.noise.variances import (
    EXACT_FIT,
    MIN_RESIDUAL_DF,
    OwnFits,
    VariancePrior,
    pooled_variance,
    regressor_sizes,
    shrunk_variances,
)
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import CONSTANT, block_grams, invert
from panelgroups.numerics.optimize import minimise

# On artanh of the partial autocorrelations, 0.999 and 0.95: nearer to one, the level of a series
# would be lost in rounding.
_BOUNDS = np.array([3.8, 1.83])
_MAX_PASSES = 6  # each removes a factor of about N^2 from what one outlier adds to the variances
_NEARLY_QUADRATIC = 15  # periods, from which a parabola at zero can rule out persistence
_MAX_ROWS = 40_000  # they fix an autocorrelation to 0.005, and more would only cost time


@dataclass(frozen=True)
class NoiseModel:
    kind: str | None  # as asked for
    prior: VariancePrior
    partials: Array | None  # the first two partial autocorrelations
    log_gain: float = 0.0  # see ``VariancePrior.log_gain``
    shift: "Shift | None" = None
    n_quiet: int = 0  # see ``OwnFits.quiet``

    @property
    def n_terms(self) -> int:
        lags = 0 if self.partials is None else np.count_nonzero(self.partials)
        return 1 + int(np.isfinite(self.prior.df)) + int(lags)

    def applied(self, panel: Panel, squares: Array, residual_df: Array) -> Panel:
        """The panel with the persistence, and with variances from whitened sums of squares."""
        variances = self.prior.shrunk(squares, residual_df)
        variance_dfs = self.prior.df + residual_df
        return panel.replace(
            variances=variances, variance_dfs=variance_dfs, persistence=self.partials
        )

    def on_new(self, panel: Panel) -> Panel:
        """For entities that took no part in the fit; ``panel`` has nothing shared."""
        if panel.time_effects == "group":  # no residual is free of the groups' paths
            nothing = np.zeros(panel.n_entities)
            return self.applied(panel, nothing, nothing)
        own = OwnRegressions(panel)
        return self.applied(panel, own.squares(self.partials), own.residual_df)


@dataclass(frozen=True)
class Shift:
    """The pooled coefficients before and after whitening, and a test that they agree."""

    before: Array
    after: Array
    pvalue: float


def whitening_shift(loss: LeastSquares) -> Shift | None:
    """Hausman's (1978) contrast, with a variance that is clustered by unit."""
    panel = loss.panel
    fits = []
    errors = []
    for each in (loss.under(panel.replace(persistence=None)), loss):
        fits.append(single_group(each).params(panel.x.shape[1]))
        errors.append(each.unit_scores(single_group(each)))
    gap = np.nan_to_num(fits[1] - fits[0])
    spread = errors[1] - errors[0]
    inverse = invert(spread.T @ spread)
    count = panel.n_active
    if not 0 < inverse.rank < count:
        return None
    ratio = gap @ inverse.matrix @ gap * (count - inverse.rank) / (count * inverse.rank)
    return Shift(fits[0], fits[1], float(special.fdtrc(inverse.rank, count - inverse.rank, ratio)))


def log_jacobian(panel: Panel) -> float:
    """``-(ln det Omega + ln det Z'Omega^-1 Z - ln det Z'Z) / 2``; ``Z`` has the entities' terms.

    It turns a density of weighted, whitened contrasts into one of the outcome's contrasts.
    """
    within = Within(panel)
    plain = Within(panel.replace(weights=None, variances=None, persistence=None)).basis
    columns = within.weigh([plain, np.zeros(panel.n_rows)])
    total = -last_regressions(block_grams(columns, panel.starts))[1].sum() / 2
    for gains in (
        within.root_weights,
        None if within.whitening is None else within.whitening.gains,
    ):
        total += 0.0 if gains is None else np.log(gains).sum()
    return float(total)


class OwnRegressions:
    """Each entity's regression on its own terms and on ``x``; ``panel`` has nothing shared."""

    def __init__(self, panel: Panel) -> None:
        self.panel = panel.replace(variances=None, persistence=None)
        within = Within(self.panel.with_own(panel.x))
        errors = within.remove(panel.y if panel.offset is None else panel.y - panel.offset)
        self._columns = np.hstack([within.basis, errors])
        self.residual_df = panel.lengths - within.ranks
        first = panel.starts[:-1]
        net = errors
        if panel.x.shape[1] or panel.offset is not None:
            net = Within(self.panel).remove(panel.y)
        variation = np.add.reduceat(net[:, 0] ** 2, first)
        level = np.add.reduceat(within.weigh([panel.y])[:, 0] ** 2, first)
        is_exact = np.add.reduceat(errors[:, 0] ** 2, first) <= EXACT_FIT * variation
        self._has_errors = (variation > CONSTANT * level) & ~is_exact

    def _fits(self, partials: Array | None) -> tuple[Array, Array]:
        """By entity: SSR after whitening, and ``ln det Z'Z + ln det Omega``."""
        panel = self.panel
        columns = self._columns
        volumes = np.zeros(1)
        if partials is not None:
            whitening = Whitening(partials, panel.time, panel.starts)
            columns = columns.copy()
            whitening.apply(columns)
            volumes = -2 * np.add.reduceat(np.log(whitening.gains), panel.starts[:-1])
        squares, more = last_regressions(block_grams(columns, panel.starts))
        return np.where(self.residual_df > 0, np.maximum(squares, 0.0), 0.0), volumes + more

    def squares(self, partials: Array | None) -> Array:
        return self._plain_squares if partials is None else self._fits(partials)[0]

    @cached_property
    def _plain_squares(self) -> Array:
        return self._fits(None)[0]

    def deviance(self, partials: Array) -> float:
        """Minus twice the restricted log-likelihood, with a free variance for each entity."""
        squares, volumes = self._fits(partials)
        says = self._has_errors & (squares > 0) & (self.residual_df > 1)
        return float(self.residual_df[says] @ np.log(squares[says]) + volumes[says].sum())

    @cached_property
    def _enough(self) -> "OwnRegressions":
        panel = self.panel
        lengths = np.diff(panel.unit_starts)
        units = enough_units(lengths, lambda: np.bincount(panel.unit, self.squares(None)))
        return self if units is None else OwnRegressions(panel.resample(units))

    def persistence(self, min_lags: int) -> Array | None:
        """The best partial autocorrelations. Beyond ``min_lags``, BIC must pay for each lag."""
        own = self._enough

        def deviance(point: Array) -> float:
            return own.deviance(np.tanh(np.append(point, 0.0)[:2]))

        chosen = None
        point = np.zeros(0)
        least = deviance(np.zeros(1))
        charge = np.log(max(own.residual_df.sum(), 8))
        is_long = own.panel.mean_length >= _NEARLY_QUADRATIC
        if not min_lags and is_long and _predicted_gain(deviance, least) < charge / 2:
            return None
        for lags in (1, 2):
            point, value = minimise(deviance, np.append(point, 0.0), _BOUNDS[:lags])
            if lags <= min_lags or value + charge * lags < least:
                chosen = np.tanh(np.append(point, 0.0)[:2])
                least = value + charge * lags
        return chosen


def _predicted_gain(deviance: Callable[[Array], float], at_zero: float) -> float:
    """Of both lags, from a parabola in each: ``slope^2 / (2 curvature)``."""
    gain = 0.0
    for step in 0.01 * np.eye(2):
        up = deviance(step)
        down = deviance(-step)
        curvature = up + down - 2 * at_zero
        if curvature <= 0:
            return np.inf
        gain += (up - down) ** 2 / (8 * curvature)
    return gain


def enough_units(lengths: Array, squares: Callable[[], Array]) -> Array | None:
    """Units evenly spread over the order of their sums of squares; None for all of them.

    ``lengths`` and ``squares`` have a value for each unit.
    """
    count = int(np.ceil(_MAX_ROWS / lengths.mean()))
    if count >= len(lengths):
        return None
    order = np.argsort(squares(), kind="stable")
    return order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]


class Regressions(Protocol):
    residual_df: Array

    def squares(self, partials: Array | None) -> Array: ...

    def persistence(self, min_lags: int) -> Array | None: ...


@runtime_checkable
class HasRegressions(Protocol):
    """A loss whose rows are elsewhere."""

    def regressions(self, held: GroupFit | None, slopes: bool) -> Regressions: ...


def holding(panel: Panel, held: GroupFit | None, slopes: bool) -> Panel:
    """The panel with the shared terms of a fit as an offset, and without ``slopes`` those too."""
    if held is None:
        return panel
    free = held.slopes_only(panel)
    return (
        free
        if slopes
        else free.replace(offset=held.predictor(panel, held.labels), x=panel.x[:, :0])
    )


def _regressions(loss: LeastSquares, held: GroupFit | None, slopes: bool) -> Regressions:
    if isinstance(loss, HasRegressions):
        return loss.regressions(held, slopes)
    return OwnRegressions(holding(loss.panel, held, slopes))


def own_regressions(loss: LeastSquares) -> Regressions:
    """With the shared terms held where they are when every unit has slopes of its own."""
    held = None
    if loss.panel.time_effects == "group":
        held = pilot_fit(loss)
    elif loss.panel.has_shared_terms:
        common, effects = loss.shared_start
        held = replace(single_group(loss), common=common, effects=effects)
    own = _regressions(loss, held, True)
    return (
        own
        if own.residual_df.mean() >= MIN_RESIDUAL_DF
        else _regressions(loss, noise_fit(loss), False)
    )


def estimate_noise(
    loss: LeastSquares, kind: str | None, may_whiten: bool
) -> tuple[NoiseModel, LeastSquares]:
    """The model, and the loss under it. "auto" keeps only the parts that BIC pays for.

    Noisy entities blur the shared terms, and through them everyone's residuals. So those terms
    are fitted again under the model, for as long as that makes the typical variance much smaller.
    """
    measures = _measures(loss)
    model, panel = _estimate(loss, kind, may_whiten, measures)
    is_plain = panel.persistence is None and not np.ptp(np.asarray(panel.variances))
    if panel.has_shared_terms and kind is not None and not is_plain:
        for _ in range(_MAX_PASSES):
            before = np.median(np.asarray(panel.variances))
            model, panel = _estimate(loss.under(panel), kind, may_whiten, measures)
            if np.median(np.asarray(panel.variances)) > before / 4:
                break
    return model, loss.under(panel)


def under_equal_slopes(loss: LeastSquares, labels: Array) -> LeastSquares:
    """A whitened loss, with the persistence that its errors have if the groups are right.

    Smooth regressors absorb the slow part of each entity's errors, which its own residuals then
    cannot show. For a test of the groups, the residuals of their fit can.
    """
    partials = _regressions(loss, loss.fit_groups(labels), False).persistence(1)
    own = own_regressions(loss)
    plain = loss.under(loss.panel.without_noise())
    found = shrunk_variances(
        OwnFits(own.squares(partials), own.residual_df, *_measures(plain)), True
    )
    noise = {
        "variances": found.variances,
        "variance_dfs": found.variance_dfs,
        "persistence": partials,
    }
    return loss.under(loss.panel.replace(**noise))


def _measures(loss: LeastSquares) -> tuple[Array, Array]:
    """By entity: the ``variation`` and the ``sizes`` of ``OwnFits``."""
    panel = loss.panel
    sizes = regressor_sizes(loss.hessians)
    if panel.n_units == panel.n_entities:
        return loss.grams[:, loss.y, loss.y], sizes
    share_of_nest = panel.lengths / np.diff(panel.unit_starts)[panel.unit]
    variation = np.add.reduceat(loss.data[:, loss.y] ** 2, panel.starts[:-1])
    return variation, sizes[panel.unit] * share_of_nest


def _estimate(
    loss: LeastSquares, kind: str | None, may_whiten: bool, measures: tuple[Array, Array]
) -> tuple[NoiseModel, Panel]:
    own = own_regressions(loss)
    partials = None
    if kind == "autoregressive" or (kind == "auto" and may_whiten):
        partials = own.persistence(int(kind == "autoregressive"))
    fits = OwnFits(own.squares(partials), own.residual_df, *measures)
    found = pooled_variance(fits) if kind is None else shrunk_variances(fits, kind == "auto")
    model = NoiseModel(kind, found.prior, partials, found.log_gain, n_quiet=found.n_quiet)
    return model, loss.panel.replace(
        variances=found.variances, variance_dfs=found.variance_dfs, persistence=partials
    )
