"""A multinomial logit of the groups on entities' traits, which allows for misclassification."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from panelgroups import _checks
from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.core.derived import Derived, Description
from panelgroups.core.fit import Fit
from panelgroups.core.views import Densities, Labels, Ranked
from panelgroups.data.formula.scope import Scope
from panelgroups.data.formula.terms import Spec, parse
from panelgroups.data.frame.columns import Columns, as_frame
from panelgroups.data.frame.keys import name_levels
from panelgroups.data.panel.sample import check_traits
from panelgroups.data.source import Source
from panelgroups.exceptions import IdentificationWarning, PanelDataError, warn
from panelgroups.grouping.mixture import em
from panelgroups.grouping.mixture.em import Parameters, Posterior
from panelgroups.grouping.mixture.shares import Mixture, Shares
from panelgroups.numerics.linalg import qr_triangle
from panelgroups.numerics.sandwich import masked, sandwich
from panelgroups.tools.classes import member_weights
from panelgroups.tools.needs import needs
from panelgroups.tools.summary import key_notes
from panelgroups.tools.trait_effects import marginal_effects, multinomial_slopes, ordered_logit

_ENTITIES_PER_TERM = 100  # of a flexible logit; more terms would fit noise
_NEWTON_STEPS = 25
_SEPARATED = 1e-4  # information about a coefficient of standardised traits


@needs(Labels)
def explain(fit: Fit, traits: str, data: Any, names: Mapping[str, Any], ordered: bool) -> Derived:
    """A nest has the traits of its first entity. ``names`` is the caller's namespace."""
    _checks.flag("ordered", ordered)
    if ordered:
        fit.require("explain(ordered=True)", [Ranked])
    entities = fit.entities
    groups = fit.unit_groups
    first = np.searchsorted(entities.unit_of, np.flatnonzero(fit.assignment.labels >= 0))
    values = read_traits(traits, *fit.keyed_frame(data), names)
    log_densities = fit.view(Densities).log_densities() if fit.has(Densities) else None
    held = None if log_densities is None else fit.view(Densities).conditioned_on()
    groups = groups.set_axis(entities.labels[first])
    found = explained_groups(groups, log_densities, values, held, ordered, member_weights(fit))

    def named(estimates: Derived) -> Derived:
        notes = (*estimates.description.notes, *key_notes(fit))
        about = replace(estimates.description, notes=notes, group_names=fit.given_names)
        return replace(estimates, description=about)

    return replace(named(found), margins=found.margins and named(found.margins))


def read_traits(
    traits: str,
    data: Any,
    entity: tuple[Hashable, ...],
    names: Mapping[str, Any],
    tool: str = "explain",
) -> pd.DataFrame:
    """Entity by trait. An entity without a value in any row is left out."""
    frame = name_levels(as_frame(data)).copy(deep=False)
    frame["_nothing"] = 0.0
    terms = parse("_nothing ~ 1", membership=traits)
    if not terms.membership:
        raise ValueError(f'{tool} needs some traits, as in "z1 + z2".')
    sample = Source(Spec(terms, entity), frame, Scope.of(names, terms, Columns(frame))).read()
    check_traits(sample, tool)
    values = np.asarray(sample.panel.traits)[sample.panel.starts[:-1]]
    return pd.DataFrame(values, sample.entities, list(sample.names.traits))


@dataclass(frozen=True)
class _Held:
    """Components that are known."""

    densities: em.Densities

    def log_prob(self, params: Parameters) -> em.Densities:
        return self.densities

    def m_step(self, posterior: Posterior) -> Parameters:
        return posterior.params


def explained_groups(
    groups: pd.Series,
    log_densities: Array | None,
    traits: pd.DataFrame,
    held: Array | None,
    ordered: bool,
    weights: Array | None = None,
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
    if ordered:
        return ordered_logit(groups[has_traits].to_numpy(), count, values, list(traits), notes)
    plain = columns
    basis = np.linalg.inv(qr_triangle(columns)) * np.sqrt(len(columns))
    columns = columns @ basis
    latent = Shares(columns)
    if weights is not None:
        weights = weights[has_traits] / weights[has_traits].mean()
        latent = Shares(columns, None, weights)
        notes.append("Entities count by their sampling weights.")
    if held is None:
        logits, scores, information = _logit(log_densities[has_traits], latent)
    else:
        logits, scores, information = _marginal_logit(
            log_densities[has_traits], latent, held[has_traits]
        )
    sizes, axes = np.linalg.eigh(information)
    is_flat = sizes < _SEPARATED
    to_user = np.kron(np.eye(count - 1), basis)
    cov = sandwich(scores @ (axes[:, ~is_flat] / sizes[~is_flat] @ axes[:, ~is_flat].T) @ to_user.T)
    params = to_user @ (logits[1:] - logits[0]).ravel()
    names = tuple(
        f"g{k}:{term}" for k in range(2, count + 1) for term in ("Intercept", *traits.columns)
    )
    unknown = np.linalg.norm(to_user @ axes[:, is_flat], axis=1) > 1e-3 * np.linalg.norm(
        to_user, axis=1
    )
    if unknown.any():
        params[unknown] = np.nan
        masked(cov, unknown)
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
    margins = marginal_effects(
        partial(multinomial_slopes, plain, weights), params, cov, list(traits), about
    )
    return Derived(
        about, names, len(names), params, cov, np.full(len(names), np.inf), None, margins
    )


def _maximum(log_densities: Array, latent: Shares) -> tuple[Posterior, Array, Array]:
    """Of the likelihood over the logit; with the entities' scores and the information."""
    count = log_densities.shape[1]
    columns = latent.columns(len(log_densities))
    nothing = np.zeros((0, 0))
    mixture = Mixture(
        _Held(em.Densities(np.ascontiguousarray(log_densities.T), 0.0, nothing)), latent
    )
    start = Parameters(
        np.zeros((count, 0)), np.zeros((count, columns.shape[1])), nothing, np.zeros(0)
    )
    maximum, _ = mixture.run_em(mixture.e_step(start), 1e-11, 500)
    scores = mixture.latent.scores(maximum)[:, 1:].reshape(len(columns), -1)
    missing = latent.information(maximum.responsibilities)
    return maximum, scores, latent.information(maximum.shares) - missing


def _logit(log_densities: Array, latent: Shares) -> tuple[Array, Array, Array]:
    maximum, scores, information = _maximum(log_densities, latent)
    return maximum.params.logits, scores, information


def _marginal_logit(
    log_densities: Array, latent: Shares, held: Array
) -> tuple[Array, Array, Array]:
    """For densities that are given a part of the outcomes, which says something of the group too.

    The first step has a flexible logit in the traits and that part. The second fits the traits'
    logit to its posterior probabilities, and its scores carry the first step's error.
    """
    columns = latent.columns(len(held))
    wide = np.hstack([columns, held / np.maximum(held.std(axis=0), 1e-300)])
    for degree in (3, 2):
        products = list(combinations_with_replacement(range(wide.shape[1]), degree))
        if len(products) * log_densities.shape[1] * _ENTITIES_PER_TERM <= len(wide):
            wide = np.column_stack([wide[:, list(at)].prod(axis=1) for at in products])
            break
    wide = linalg.orth(wide, 1e-9) * np.sqrt(len(wide))
    flexible = replace(latent, traits=wide)
    first, first_scores, first_information = _maximum(log_densities, flexible)
    posterior = replace(
        first, params=replace(first.params, logits=np.zeros((len(first.shares), columns.shape[1])))
    )
    for _ in range(_NEWTON_STEPS):
        posterior = replace(posterior, shares=np.exp(latent.log_shares(posterior.params.logits)))
        posterior = replace(
            posterior, params=replace(posterior.params, logits=latent.m_step(posterior))
        )
    to_columns = np.kron(np.eye(len(first.shares) - 1), wide.T @ columns / len(wide))
    passed_on = flexible.information(first.responsibilities) @ to_columns
    scores = latent.scores(posterior)[:, 1:].reshape(len(columns), -1)
    scores += first_scores @ np.linalg.pinv(first_information, 1e-8, hermitian=True) @ passed_on
    return posterior.params.logits, scores, latent.information(posterior.shares)
