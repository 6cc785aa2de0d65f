"""Whether a file's arrays fit together. The compiled kernels do not check their indices."""

import re
from collections.abc import Hashable
from typing import Any, cast

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.derived import Derived
from panelgroups.data.panel.arrays import PER_ROW
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.distributed.moments import MomentPanel
from panelgroups.estimators.mixture.estimation import MixtureEstimate
from panelgroups.estimators.network.design import GroupedNodes, Network, PeerEstimate
from panelgroups.estimators.regression.fit import CachedStatistics, RegressionFit
from panelgroups.grouping.mixture.reparametrisation import MixtureFit, maximum_of
from panelgroups.io.shapes import Damage


def require(*conditions: Any) -> None:
    if not all(np.all(condition) for condition in conditions):
        raise Damage("its arrays do not fit together")


def _within(codes: Array, count: int) -> bool:
    return bool(((codes >= 0) & (codes < count)).all())


def check_frame(frame: pd.DataFrame) -> None:
    """No model reads a column whose cells are lists or the like."""
    for _, values in frame.items():
        if values.dtype == object:
            require(all(isinstance(value, Hashable) for value in values))


def check_sample(sample: Sample, has_data: bool) -> None:
    panel = sample.panel
    names = sample.names
    require(len(panel.unit) > 0, len(panel.starts) == len(panel.unit) + 1)
    require(
        panel.starts[0] == 0,
        panel.unit[0] == 0,
        panel.lengths > 0,
        np.isin(np.diff(panel.unit), (0, 1)),
    )
    require(len(panel.periods) == len(sample.periods) > 0, np.diff(panel.periods) > 0)
    require(len(sample.entities) == panel.n_entities, len(sample.units) == panel.n_units)
    require(
        panel.unclassifiable is None
        or (len(panel.unclassifiable) == panel.n_units and not panel.unclassifiable.all())
    )
    blocks = (panel.x, panel.common, panel.own, panel.instruments)
    widths = [0 if block is None else block.shape[1] for block in blocks]
    require(
        widths
        == [len(part) for part in (names.grouped, names.common, names.own, names.instruments)]
    )
    require((panel.endogenous is None) == (panel.instruments is None))
    require(len(names.traits) == (0 if panel.traits is None else panel.traits.shape[1]))
    require(
        *(
            part is None or len(part) == panel.n_entities
            for part in (panel.variances, panel.variance_dfs)
        )
    )
    require(panel.persistence is None or len(panel.persistence) == 2)
    require(panel.endogenous is None or len(panel.endogenous) == widths[0])
    require(panel.lag_ranks is None or len(panel.lag_ranks) == widths[3])
    n_rows = panel.n_rows if has_data and not isinstance(panel, MomentPanel) else 0
    by_row = [sample.rows, sample.level, *(getattr(panel, name) for name in PER_ROW)]
    require(*(values is None or values.shape[0] == n_rows for values in by_row))
    require(_within(sample.rows, len(sample.index)), np.isin(panel.time, panel.periods))
    require(np.isin(np.flatnonzero(np.diff(panel.time) <= 0) + 1, panel.starts))
    width = widths[0] + widths[1] + 1
    require(sample.spreads is None or sample.spreads.shape == (panel.n_entities, width))
    if isinstance(panel, MomentPanel):
        count = panel.n_entities
        shapes = (panel.grams.shape, panel.ranks.shape, panel.sums.shape)
        require(
            panel.n_units == count, shapes == ((count, width, width), (count,), (count, width + 1))
        )
    if (basis := sample.basis) is not None:
        size = width - 1 + widths[3]
        require(
            basis.matrix.shape == (size, size),
            len(basis.means) == size,
            len(basis.level) == widths[0],
        )
    for curve in names.curves:
        require(curve.degree >= 0, len(curve.knots) == len(curve.rotation) + curve.degree + 1)
        require(curve.size <= width, set(curve.columns) <= {*names.grouped, *names.common})


def check_fit(fit: RegressionFit, has_data: bool) -> None:
    panel = fit.sample.panel
    estimate = fit.estimate
    grouped = fit.estimate.grouped
    size = fit.parameters.size
    count = grouped.n_groups
    require(0 <= fit.position < len(fit.search.candidates), has_data == (fit.digest is None))
    require(
        grouped.centers.shape[1] == panel.n_grouped, len(grouped.common) == panel.common.shape[1]
    )
    require(len(grouped.identified) == grouped.centers.size + len(grouped.common))
    require(
        estimate.params.shape == (size,),
        estimate.cov.shape == (size, size),
        estimate.df is None or len(estimate.df) == size,
        estimate.penalized.shape[0] == count,
        estimate.penalized.shape[1] >= panel.n_grouped,
    )
    require(
        estimate.probabilities is None or estimate.probabilities.shape == (panel.n_units, count)
    )
    shape: tuple[int, ...] = (len(panel.periods), fit.plan.setup.method.n_factors)
    if fit.spec.n_group_factors:
        shape = (count, len(panel.periods), fit.spec.n_group_factors)
    require(grouped.factors.shape == shape if grouped.factors is not None else not shape[-1])
    if (draws := estimate.draws) is not None:
        require(draws.params.shape[1] == size, draws.counts.shape == (panel.n_units, count))
        variances = np.var(draws.params, axis=0, ddof=1)
        known = estimate.cov.diagonal() > 0
        require(np.allclose(variances[known], estimate.cov.diagonal()[known], rtol=1e-6, atol=0))
    _check_noise(fit)
    _check_candidates(fit)
    if fit.digest is not None:
        _check_digest(fit, fit.digest)
    labelled = [(grouped.labels, count)]
    if has_data:
        labelled += [(item.assignment.labels, len(item.centers)) for item in fit.search.candidates]
        n_absorbed = 0 if panel.absorbed is None else panel.absorbed.shape[1]
        require(
            len(grouped.effects) == n_absorbed + len(panel.periods) * (panel.time_effects is True)
        )
        require(grouped.index is None or len(grouped.index) == panel.n_rows)
    for labels, n_groups in labelled:
        require(len(labels) == panel.n_units, n_groups <= panel.n_units, _within(labels, n_groups))
        require(len(np.unique(labels)) == n_groups)
    for codes in fit.plan.options.clusters:
        require(len(codes) == len(panel.y), _within(codes, len(fit.sample.index)))


def _check_candidates(fit: RegressionFit) -> None:
    panel = fit.sample.panel
    width = fit.estimate.penalized.shape[1]
    for item in fit.search.candidates:
        count = len(item.centers)
        probabilities = item.assignment.probabilities
        require(0 < count <= item.n_groups, item.centers.shape[1] == width)
        require(item.coefs is None or item.coefs.shape == (panel.n_units, width))
        require(probabilities is None or probabilities.shape == (panel.n_units, count))
        require(item.maximum is None or len(maximum_of(item).centers) == count)


def _check_digest(fit: RegressionFit, digest: CachedStatistics) -> None:
    panel = fit.sample.panel
    count = fit.estimate.grouped.n_groups
    require(len(digest.explained) in (0, count + 1))
    require(digest.own_coefs.shape in ((0, 0), (panel.n_units, panel.x.shape[1])))
    paths = digest.time_paths
    require(paths is None or paths.shape == (count, len(panel.periods)))
    if digest.instrument_tests is not None:
        size = 0 if panel.endogenous is None else panel.endogenous.sum()
        require(len(digest.instrument_tests) == count)
        require(*(len(t.f_stats) == len(t.partial_r2) == size for t in digest.instrument_tests))


def _check_noise(fit: RegressionFit) -> None:
    panel = fit.sample.panel
    method = fit.plan.setup.method
    estimate = fit.estimate
    noise = method.noise
    size = panel.x.shape[1]
    is_mixture = method.name == "mixture"
    require((noise is None) == (panel.variances is None) == (panel.variance_dfs is None))
    held = getattr(method, "factors", None)
    factors = estimate.grouped.factors
    require(held is None or (factors is not None and held.shape == factors.shape))
    require(noise is None or noise.partials is None or len(noise.partials) == 2)
    mixture = cast(MixtureEstimate | None, estimate.details)
    fits = [cast(MixtureFit | None, item.maximum) for item in fit.search.candidates] + [
        None if mixture is None else mixture.fit
    ]
    require(*((item is not None) == is_mixture for item in fits))
    for item in filter(None, fits):
        require(
            item.centers.shape[1] == panel.n_grouped,
            item.spread is None or item.spread.shape == (size, size),
        )
        require(item.logits.shape == (len(item.centers), 1 + len(fit.sample.names.traits)))
        require(len(item.common) == panel.common.shape[1])
        require(len(item.effects) == len(estimate.grouped.effects))
    if noise is not None and noise.shift is not None:
        require(len(noise.shift.before) == len(noise.shift.after) == size + panel.common.shape[1])
    if mixture is not None:
        count = estimate.grouped.n_groups
        logits = mixture.fit.logits
        require(
            len(mixture.shares) == len(logits) == count,
            np.isclose(mixture.shares.sum(), 1.0),
            mixture.logit_cov.shape == (logits[1:].size,) * 2,
            estimate.probabilities is not None,
            mixture.shrunken.shape == (panel.n_units, size),
        )


def check_network(design: Network | GroupedNodes, estimate: PeerEstimate) -> None:
    nodes = design.nodes
    links = design.links
    size = len(design.names)
    count = len(nodes.y)
    require(
        nodes.x.shape == (count, len(nodes.names)), len(nodes.rows) == count == len(estimate.fitted)
    )
    require(
        _within(nodes.rows, len(nodes.index)),
        len(estimate.params) == size,
        estimate.cov.shape == (size, size),
    )
    if isinstance(design, GroupedNodes):
        require(len(design.group) == count, _within(design.group, count))
    if links is not None:
        require(
            links.n_nodes == count, len(links.classes) > 0, _within(links.code, len(links.classes))
        )
        require(
            *(len(part) == len(links.source) for part in (links.target, links.weight, links.code))
        )
        require(
            _within(links.source, count), _within(links.target, count), np.diff(links.source) >= 0
        )


def check_derived(found: Derived) -> None:
    size = len(found.names)
    require(found.params.shape == found.df.shape == (size,), found.cov.shape == (size, size))
    require(0 <= found.n_grouped <= size, found.draws is None or found.draws.shape[1] == size)
    require(*(re.match(r"g\d{1,9}:", name) is not None for name in found.names[: found.n_grouped]))
