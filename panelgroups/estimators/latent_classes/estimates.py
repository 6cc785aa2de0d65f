"""The estimate of a latent class model, with its errors and whatever is doubtful about it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import cast

import numpy as np
from scipy import linalg, special

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.core.coefficients import Layout
from panelgroups.estimators.latent_classes.design import Design, Variant, with_rule_for_means
from panelgroups.estimators.latent_classes.equation import Equation
from panelgroups.estimators.latent_classes.search import Maximum
from panelgroups.grouping.mixture.em import Parameters, Posterior
from panelgroups.grouping.mixture.newton import NewtonTerms, Outcomes, Slopes
from panelgroups.grouping.mixture.outcomes import Independent
from panelgroups.grouping.mixture.rows import ZeroInflated
from panelgroups.grouping.mixture.shares import Mixture
from panelgroups.grouping.mixture.spread import Integrated, RandomIntercept, Spread
from panelgroups.numerics.sandwich import masked, sandwich

_DRAINED = 1e-3  # information about a coefficient of standardised columns: an error of over 30
_NO_GAIN = 1e-4  # in log-likelihood; quadrature has no more digits
_EXTREME_ODDS = 9.0  # log odds; few panels have the rows to tell such a chance from zero
_OVERDISPERSED = 1.1  # Pearson's statistic over its degrees of freedom, if that is significant too


@dataclass(frozen=True)
class SpreadFit:
    """An entity's coefficients on ``terms`` are its group's plus ``axes @ b``."""

    terms: tuple[str, ...]
    axes: Array  # (terms, axes)
    root: Array  # with ``skew``, the ``Spread`` of ``b``
    skew: float
    shrunken: Array  # (entities, the groups' terms): their means given the data
    errors: Array  # and their deviations
    scales: Array | None = None  # each group's multiple of ``b``, where they differ; the first is 1

    @property
    def covariance(self) -> Array:
        return self.axes @ Spread(self.root, self.skew).covariance @ self.axes.T


@dataclass(frozen=True)
class ClassFit:
    """In the user's units. ``cov`` is over each group's own coefficients, then the shared ones."""

    coefs: Array  # (groups, own + shared); scales and dispersions are in logs
    cov: Array
    logits: Array  # (groups - 1, constant and traits), against the first group
    logit_cov: Array
    probabilities: Array  # (entities, groups)
    shares: Array  # (entities, groups): before an entity's outcomes are seen
    llf: float
    bic: float
    traits: tuple[str, ...]
    n_starts: int
    n_best_starts: int
    variant: Variant = Variant()
    spread: SpreadFit | None = None
    continuum_bic: float | None = None  # of one group with a spread, where that was tried
    terms: tuple[str, ...] | None = None  # the names of a group's own ``coefs``


def n_parameters(design: Design, posterior: Posterior) -> int:
    params = posterior.params
    n_held = len(design.restrictions.rows(params))
    return params.centers.size + len(params.shared) + params.logits[1:].size - n_held


def bic_of(design: Design, posterior: Posterior) -> float:
    return float(
        n_parameters(design, posterior) * np.log(posterior.responsibilities.shape[1])
        - 2 * posterior.log_likelihood
    )


def order_of_size(sizes: Array, expected_sizes: Array) -> Array:
    """By the units whose likeliest each group is, and then by its expected ones."""
    return np.lexsort((-expected_sizes.round(6), -sizes))


@dataclass(frozen=True)
class ClassRows:
    """What the estimates at a maximum need of the entities' rows."""

    mixture: Mixture[Outcomes]

    def ordered(self, posterior: Posterior, order: Array) -> tuple["ClassRows", Posterior]:
        mixture = self.mixture
        if mixture.latent.allowed is not None:
            mixture = mixture.given(mixture.latent.allowed[order].argmax(axis=0), len(order))
        return ClassRows(mixture), mixture.e_step(posterior.params.of_groups(order))

    def log_likelihood(self, params: Parameters) -> float:
        return self.mixture.e_step(params).log_likelihood

    def covariance(self, posterior: Posterior, clusters: Array | None) -> tuple[Array, Array]:
        return solver_covariance(self.mixture, posterior, clusters)

    def logits_to_user(self, design: Design) -> Array:
        return design.logits_to_user

    def shrunken(self, shrinkage: "Shrinkage", chances: Array) -> Array:
        return shrinkage.of(self.mixture, chances.T)


def exact_slopes(mixture: Mixture[Outcomes], posterior: Posterior) -> Slopes:
    """With the whole information of any spread, where a climb makes do with less."""
    if mixture.components.has_spread:
        mixture = replace(mixture, components=mixture.components.changed(is_exact=True))
    return Slopes(mixture, posterior)


def solver_covariance(
    mixture: Mixture[Outcomes], posterior: Posterior, clusters: Array | None
) -> tuple[Array, Array]:
    """The sandwich over ``clusters`` of entities or, for None, the inverse observed information.

    It is in the solver's coordinates, and leaves out the directions in which the likelihood is
    flat. Those are returned too, as columns.
    """
    slopes = exact_slopes(mixture, posterior)
    return covariance_from(slopes, clusters, len(posterior.params.centers))


def covariance_from(
    slopes: NewtonTerms, clusters: Array | None, n_groups: int
) -> tuple[Array, Array]:
    """As ``solver_covariance``, from the derivatives at the maximum."""
    cov, flat_axes = _inverse_information(slopes.observed, slopes.free)
    if clusters is not None:
        robust = sandwich(slopes.scores @ cov, [clusters])
        cov = robust if n_groups == 1 and clusters.any() else _no_smaller(robust, cov)
    return cov, flat_axes


def mapped_covariance(to_user: Array, cov: Array, flat_axes: Array) -> Array:
    """With NaN for whatever depends on a flat direction."""
    reach = np.linalg.norm(to_user @ flat_axes, axis=1)
    return masked(to_user @ cov @ to_user.T, reach > 0.02 * np.linalg.norm(to_user, axis=1))


def _inverse_information(observed: Array, free: Array | None) -> tuple[Array, Array]:
    """Within the span of ``free``, and without the flat directions, which are returned too."""
    if free is None:
        free = np.eye(len(observed))
    sizes, axes = np.linalg.eigh(free.T @ observed @ free)
    axes = free @ axes
    is_flat = sizes < _DRAINED
    return axes[:, ~is_flat] / sizes[~is_flat] @ axes[:, ~is_flat].T, axes[:, is_flat]


def class_fit(design: Design, rows: ClassRows, found: Maximum, clusters: Array | None) -> ClassFit:
    """Whatever depends on a flat direction, or lies on its boundary, has NaN for its variance."""
    posterior = found.posterior
    if not design.variant.lacking:  # those groups keep the order of their terms
        chances = posterior.responsibilities
        sizes = np.bincount(chances.argmax(axis=0), minlength=len(chances))
        rows, posterior = rows.ordered(posterior, order_of_size(sizes, chances.sum(axis=1)))
    params = posterior.params
    cov, flat_axes = rows.covariance(posterior, clusters)
    count = len(params.centers)
    logits_to_user = rows.logits_to_user(design)
    to_user = linalg.block_diag(
        design.to_user_flat(count), np.kron(np.eye(count - 1), logits_to_user)
    )
    cov = mapped_covariance(to_user, cov, flat_axes)
    for at in _collapsed(design, rows, posterior):
        masked(cov, np.array([params.centers.size + at]))
    n_coefs = params.centers.size + len(params.shared)
    chances = posterior.responsibilities
    coefs = rows.mixture.components.all_coefs(params)
    spread = _spread_fit(design, rows, coefs, chances, cov.diagonal()) if design.n_spread else None
    return ClassFit(
        coefs=design.user_coefs(coefs),
        cov=cov[:n_coefs, :n_coefs],
        logits=(params.logits[1:] - params.logits[0]) @ logits_to_user.T,
        logit_cov=cov[n_coefs:, n_coefs:],
        probabilities=chances.T,
        shares=np.broadcast_to(posterior.shares, chances.shape).T.copy(),
        llf=posterior.log_likelihood,
        bic=bic_of(design, posterior),
        terms=tuple(design.names[: design.n_own]),
        traits=design.equations[0].names.traits,
        n_starts=found.n_starts,
        n_best_starts=found.n_best,
        variant=design.variant,
        spread=spread,
    )


def reported(design: Design, coefs: Array, cov: Array) -> tuple[Layout, Array, Array]:
    """The named coefficients and their covariance, with scales as such and not in logs."""
    size = design.n_own
    values = coefs.copy()
    slopes = np.ones(coefs.shape)
    values[:, design.in_logs] = slopes[:, design.in_logs] = np.exp(coefs[:, design.in_logs])
    for equation, places in zip(design.equations, design.places):
        if equation.has_sigma_u:
            slopes[:, places[-1]] = np.copysign(1.0, coefs[:, places[-1]])
            values[:, places[-1]] = np.abs(coefs[:, places[-1]])

    def flat(by_group: Array) -> Array:
        return np.append(by_group[:, :size], by_group[0, size:])

    shown = flat(design.is_reported(len(coefs)))
    every = Layout.rectangular(len(coefs), design.names[:size], design.names[size:])
    cov = cov * np.outer(flat(slopes), flat(slopes))
    return Layout(compress(every, shown)), flat(values)[shown], cov[np.ix_(shown, shown)]


@dataclass(frozen=True)
class Shrinkage:
    """How an entity's own coefficients follow from its posterior within each group."""

    coefs: Array  # the solver's
    axes: Array  # (terms, axes), in the user's units
    centers: Array  # (groups, terms), in those too
    variances: Array  # of the centres
    in_logs: Array

    def of(self, mixture: Mixture[Outcomes], chances: Array) -> Array:
        """(entities, 2, terms): their means and deviations, at (entities, groups) chances."""
        outcome = with_rule_for_means(cast(Integrated, mixture.components.parts[0]))
        effects, masses = outcome.nodes(self.coefs)
        moves = effects @ self.axes.T  # (nodes, groups, entities, terms)
        means = np.einsum("kgi,kgit->git", masses, moves)
        within = np.einsum("kgi,kgit->git", masses, (moves - means) ** 2)
        # The error of the group's coefficient counts as far as the entity is shrunk to it.
        covariances = np.array([outcome.spread(own).covariance for own in self.coefs])
        prior = np.einsum("ta,gab,tb->gt", self.axes, covariances, self.axes)[:, None]
        shrinkage = np.where(prior > 0, np.minimum(within / np.maximum(prior, 1e-300), 1), 1.0)
        within += shrinkage**2 * self.variances[:, None]
        means += self.centers[:, None]
        means[:, :, self.in_logs] = np.exp(means[:, :, self.in_logs])
        within[:, :, self.in_logs] *= means[:, :, self.in_logs] ** 2
        shrunken = np.einsum("ig,git->it", chances, means)
        errors = np.sqrt(np.einsum("ig,git->it", chances, within + (means - shrunken) ** 2))
        return np.stack([shrunken, errors], axis=1)


def _spread_fit(
    design: Design, rows: ClassRows, coefs: Array, chances: Array, variances: Array
) -> SpreadFit:
    """``coefs`` are the solver's, and ``variances`` start with those of the groups' own."""
    spread = cast(Integrated, rows.mixture.components.parts[0]).spread(coefs[0])
    axes = (design.to_user @ design.axes)[: design.n_own]
    varies = np.isin(design.names[: design.n_own], design.variant.random or ())
    axes[~varies] = 0.0
    shrinkage = Shrinkage(
        coefs,
        axes,
        design.user_coefs(coefs)[:, : design.n_own],
        variances[: len(coefs) * design.n_own].reshape(len(coefs), -1),
        design.in_logs[design.in_logs < design.n_own],
    )
    shrunken, errors = np.swapaxes(rows.shrunken(shrinkage, chances), 0, 1)
    terms = [name for name, is_random in zip(design.names, varies) if is_random]
    axes = axes[varies]
    first = 0  # a random intercept is the first of its equation's axes
    for equation, at in zip(design.equations, design.places):
        if equation.kind is RandomIntercept:
            terms.insert(first, f"{equation.prefix}Intercept")
            level = equation.to_user[equation.constant_place] @ design.axes[at]
            axes = np.insert(axes, first, level, axis=0)
        first += int(design.axes[at].any(axis=0).sum())
    scales = None
    if design.scale_at is not None:
        scales = np.exp(coefs[:, design.scale_at] - coefs[0, design.scale_at])
    return SpreadFit(tuple(terms), axes, spread.root, spread.skew, shrunken, errors, scales)


def _collapsed(design: Design, rows: ClassRows, posterior: Posterior) -> Iterator[int]:
    """The positions among the shared coefficients of the ``sigma_u`` that are as good as zero.

    Every score vanishes there, so a sandwich would make such an estimate look exact.
    """
    for equation, places in zip(design.equations, design.places):
        if equation.has_sigma_u:
            at = int(places[-1]) - design.n_own
            shared = posterior.params.shared.copy()
            shared[at] = 0.0
            without = rows.log_likelihood(replace(posterior.params, shared=shared))
            if posterior.log_likelihood - without < _NO_GAIN:
                yield at


def _no_smaller(robust: Array, model_based: Array) -> Array:
    """In every direction the larger of the two variances.

    A few entities near the boundary between groups dominate a mixture's scores, so the sandwich
    alone is noisy and tends to be too small.
    """
    sizes, axes = np.linalg.eigh(model_based)
    is_kept = sizes > 1e-14 * sizes.max(initial=0.0)
    roots = np.sqrt(sizes[is_kept])
    axes = axes[:, is_kept]
    ratios, turn = np.linalg.eigh((axes / roots).T @ robust @ (axes / roots))
    back = (axes * roots) @ turn
    return back * np.maximum(ratios, 1) @ back.T


def fit_warnings(design: Design, fit: ClassFit, chances: Array) -> Iterator[str]:
    """Boundaries, separation, lack of identification and overdispersion.

    ``chances`` are the probabilities of the design's own entities.
    """
    count = len(fit.coefs)
    layout, _, cov = reported(design, fit.coefs, fit.cov)
    lost = np.array(layout.names, object)[np.isnan(cov.diagonal())].tolist()
    at_zero = [name for name in lost if name.rpartition(":")[2] == "sigma_u"]
    if at_zero:
        yield (
            f"{listing(at_zero)} is zero, which is its boundary, and has no standard error: the "
            "intercepts do not vary beyond what the other terms explain."
        )
    lost = [name for name in lost if name not in at_zero]
    if lost:
        yield (
            f"The likelihood is flat in {listing(lost)}, which have no standard errors: a group is "
            "separated, a parameter is at its boundary, or the series are too short to identify so "
            "many groups. Use fewer groups or terms."
        )
    if np.isnan(fit.logit_cov).any():
        yield "The groups' shares are not identified, or some value of a trait rules a group out."
    for group in np.flatnonzero(
        np.bincount(fit.probabilities.argmax(axis=1), minlength=count) == 0
    ):
        yield f"Group {group + 1} is no entity's likeliest. Use fewer groups."
    coefs = design.from_user(fit.coefs)
    for equation, at in zip(design.outcomes, design.places):
        yield from _equation_warnings(equation, coefs[:, at], chances, fit.spread is not None)


def _equation_warnings(
    equation: Equation, coefs: Array, chances: Array, has_spread: bool
) -> Iterator[str]:
    panel = equation.panel
    outcome = equation.names.outcome
    entity = equation.position[panel.entity]
    first, second = equation.outcome.series.indices(coefs)
    weights = chances[entity].T
    if isinstance(equation.family, ZeroInflated):
        for group in np.flatnonzero((np.abs(second) > _EXTREME_ODDS).any(axis=1)):
            yield (
                f"The equation for sure zeros is extreme in group {group + 1}: in some rows its "
                "chance is zero or one, which is a boundary. Its errors do not hold. Use fewer "
                "terms in zeros=."
            )
    if equation.family_name == "poisson" and len(coefs) > 1 and not has_spread:
        means = equation.family.mean(first + equation.outcome.effects(coefs)[:, entity], second)
        df = panel.n_rows - (0 if equation.kind is Independent else panel.n_entities)
        dispersion = np.sum(weights * (panel.y - means) ** 2 / (means + 1e-8)) / max(df, 1)
        if dispersion > _OVERDISPERSED and special.chdtrc(df, df * dispersion) < 1e-3:
            yield (
                f"Within the groups, {outcome!r} varies {dispersion:.1f} times as much as Poisson "
                "counts do, "
                'and that alone can pass for groups. Try family="negbin".'
            )
