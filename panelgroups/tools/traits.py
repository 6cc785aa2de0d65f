"""A multinomial logit of the groups on entities' traits, which allows for misclassification."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.core.derived import Derived, Description
from panelgroups.data.formula.scope import Scope
from panelgroups.data.formula.terms import Spec, parse
from panelgroups.data.frame.columns import Columns, as_frame
from panelgroups.data.frame.keys import name_levels
from panelgroups.data.source import Source
from panelgroups.estimators.mixture.estimation import MixtureEstimate
from panelgroups.estimators.regression import screening
from panelgroups.estimators.regression.fit import Fit
from panelgroups.exceptions import IdentificationWarning, PanelDataError, warn
from panelgroups.grouping.mixture.em import (
    Densities,
    Mixture,
    Parameters,
    Posterior,
    logit_information,
)
from panelgroups.grouping.mixture.own_estimates import OwnEstimates
from panelgroups.grouping.mixture.search import MixtureClassifier
from panelgroups.losses.base import HasLinearFit
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.noise.model import estimate_noise
from panelgroups.losses.noise.unit_estimates import unit_estimates
from panelgroups.numerics.linalg import qr_triangle

_SEPARATED = 1e-4  # information about a coefficient of standardised traits


def read_traits(
    traits: str, data: Any, entity: tuple[Hashable, ...], names: Mapping[str, Any]
) -> pd.DataFrame:
    """Entity by trait. An entity without a value in any row is left out."""
    frame = name_levels(as_frame(data)).copy(deep=False)
    frame["_nothing"] = 0.0
    terms = parse("_nothing ~ 1", membership=traits)
    if not terms.membership:
        raise ValueError('explain needs some traits, as in "z1 + z2".')
    sample = Source(Spec(terms, entity), frame, Scope.of(names, terms, Columns(frame))).read()
    screening.check_traits(sample)
    values = np.asarray(sample.panel.traits)[sample.panel.starts[:-1]]
    return pd.DataFrame(values, sample.entities, list(sample.names.traits))


@dataclass(frozen=True)
class _Held:
    """Components that are known."""

    densities: Densities

    def log_prob(self, params: Parameters) -> Densities:
        return self.densities

    def m_step(self, posterior: Posterior) -> Parameters:
        return posterior.params


def explained_groups(
    groups: pd.Series, log_densities: Array | None, traits: pd.DataFrame
) -> Derived:
    """Maximise ``sum_i ln sum_g share_g(z_i) f_ig`` over the logit, with the densities ``f`` held.

    This is Vermunt's (2010) third step with each entity's whole likelihood in place of its label
    (Bakk and Kuha, 2018). Without densities the labels count as certain.
    """
    count = int(groups.max()) if log_densities is None else log_densities.shape[1]
    if count < 2:
        raise ValueError("There is one group, so no trait can explain it. Give n_groups.")
    notes = ["Standard errors in brackets: robust, with the groups' coefficients taken as known."]
    if log_densities is None:
        log_densities = np.where(np.eye(count, dtype=bool)[groups - 1], 0.0, -np.inf)
        notes.append(
            "This model gives no chances of misclassification, so the labels count as certain."
        )
    has_traits = groups.index.isin(traits.index)
    if not has_traits.all():
        notes.append(f"{(~has_traits).sum()} entities have no traits and were left out.")
    values = traits.loc[groups.index[has_traits]].to_numpy()
    columns = np.column_stack([np.ones(len(values)), values])
    if (
        np.linalg.matrix_rank(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300))
        < columns.shape[1]
    ):
        raise PanelDataError(
            f"Among the entities with a group, the traits {listing(traits.columns)} are collinear. "
            "Remove one."
        )
    basis = np.linalg.inv(qr_triangle(columns)) * np.sqrt(len(columns))
    columns, nothing = columns @ basis, np.zeros((0, 0))
    mixture = Mixture(
        _Held(Densities(np.ascontiguousarray(log_densities[has_traits].T), 0.0, nothing)), columns
    )
    start = Parameters(
        np.zeros((count, 0)), np.zeros((count, columns.shape[1])), nothing, np.zeros(0)
    )
    maximum, _ = mixture.run_em(mixture.e_step(start), 1e-11, 500)
    scores = (
        (maximum.responsibilities - maximum.shares)[1:].T[:, :, None] * columns[:, None]
    ).reshape(len(columns), -1)
    sizes, axes = np.linalg.eigh(
        logit_information(maximum.shares, columns)
        - logit_information(maximum.responsibilities, columns)
    )
    is_flat = sizes < _SEPARATED
    to_user = np.kron(np.eye(count - 1), basis)
    influence = scores @ (axes[:, ~is_flat] / sizes[~is_flat] @ axes[:, ~is_flat].T) @ to_user.T
    cov, logits = influence.T @ influence, maximum.params.logits
    params = to_user @ (logits[1:] - logits[0]).ravel()
    names = tuple(
        f"g{k}:{term}" for k in range(2, count + 1) for term in ("Intercept", *traits.columns)
    )
    unknown = np.linalg.norm(to_user @ axes[:, is_flat], axis=1) > 1e-3 * np.linalg.norm(
        to_user, axis=1
    )
    if unknown.any():
        params[unknown] = cov[unknown] = cov[:, unknown] = np.nan
        notes.append(
            f"The traits rule a group out, so {listing(np.array(names)[unknown])} is NaN. Use "
            "fewer traits."
        )
        warn(notes[-1], IdentificationWarning)
    about = Description(
        "Log odds of each group against group 1",
        "group",
        len(columns),
        len(columns) - len(params),
        tuple(notes),
    )
    return Derived(about, names, len(names), params, cov, np.full(len(names), np.inf), None)


def log_densities_of(fit: Fit) -> Array | None:
    """(units, groups). Hard labels get those of the mixture that EM reaches from their centres."""
    loss, grouped = fit.plan.sorting.loss, fit.estimate.grouped
    if fit.plan.known is not None or grouped.n_groups == 1:
        return None
    if isinstance(details := fit.estimate.details, MixtureEstimate):
        coordinates = cast(MixtureClassifier, fit.plan.classifier).coordinates(loss)
        return coordinates.problem.e_step(coordinates.from_data(details.fit)).densities.log_prob.T
    if isinstance(loss, HasLinearFit):
        loss = loss.linear_at(grouped)
    if not isinstance(loss, LinearLoss):
        return None
    if type(loss) is LeastSquares and loss.panel.variances is None and len(loss.panel.y):
        loss = estimate_noise(loss, "auto", not fit.plan.setup.is_dynamic)[1]
    own = unit_estimates(loss)
    mixture = Mixture(
        OwnEstimates(
            own.roots, own.scores, own.ranks, own.variance_dfs, np.eye(own.scores.shape[1])
        )
    )
    start = Parameters(
        own.from_data(grouped.centers),
        np.zeros((grouped.n_groups, 1)),
        np.zeros((0, 0)),
        np.zeros(0),
    )
    return mixture.run_em(mixture.e_step(start), 1e-8, 500)[0].densities.log_prob.T
