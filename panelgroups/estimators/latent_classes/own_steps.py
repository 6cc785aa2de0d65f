"""What each entity's score and information say at a latent class model's maximum."""

from dataclasses import replace

import numpy as np

from panelgroups._typing import Array
from panelgroups.grouping.mixture.em import Posterior
from panelgroups.grouping.mixture.newton import Outcomes, Slopes
from panelgroups.grouping.mixture.shares import Mixture
from panelgroups.numerics.linalg import apply, invert

_STEP = 1e-5  # in a coefficient of standardised columns
_NO_INFORMATION = 1e-4  # in some direction; the entity's own error would then be over a hundred


def own_derivatives(outcomes: Outcomes, posterior: Posterior, places: Array) -> tuple[Array, Array]:
    """In some of each group's own coefficients: (groups, entities, p) scores, and their
    information.
    """
    params = posterior.params
    size = params.centers.shape[1]

    def scores(shift: Array) -> Array:
        moved = replace(params, centers=params.centers + shift)
        return outcomes.derivatives(moved, posterior.responsibilities)[0][:, :, places]

    slopes = np.stack(
        [scores(-step) - scores(step) for step in _STEP * np.eye(size)[places]], axis=3
    )
    return scores(np.zeros(size)), (slopes + np.swapaxes(slopes, 2, 3)) / (4 * _STEP)


def own_steps(outcomes: Outcomes, posterior: Posterior, places: Array) -> Array:
    """(entities, p): one Newton step from the likeliest group's coefficients, ``H_i^-1 s_i``.

    Unlike the entity's own maximum, it is finite where its outcomes are separated.
    """
    labels = posterior.responsibilities.argmax(axis=0)
    scores, information = (
        part[labels, np.arange(len(labels))]
        for part in own_derivatives(outcomes, posterior, places)
    )
    is_determined = np.linalg.eigvalsh(information)[:, 0] > _NO_INFORMATION
    steps = np.full(scores.shape, np.nan)
    steps[is_determined] = apply(np.linalg.inv(information[is_determined]), scores[is_determined])
    return steps


def spread_scores(mixture: Mixture[Outcomes], posterior: Posterior, places: Array) -> Array:
    """By group, the score test of a spread in its coefficients (Chesher, 1984).

    An entity adds ``p_ig (s'A s - tr A H)``, where ``A`` inverts the group's information. The sum
    is standardised by what the scores of all the fitted parameters leave of those terms.
    """
    scores, information = own_derivatives(mixture.components, posterior, places)
    fitted = Slopes(mixture, posterior)
    chances = posterior.responsibilities * fitted.weights
    inverse = invert(np.einsum("gi,giab->gab", chances, information)).matrix
    squares = np.einsum("gia,gab,gib->gi", scores, inverse, scores)
    terms = (chances * (squares - np.einsum("gab,giba->gi", inverse, information))).T
    free_scores = fitted.scores if fitted.free is None else fitted.scores @ fitted.free
    left = terms - free_scores @ np.linalg.lstsq(free_scores, terms, rcond=1e-9)[0]
    return left.sum(axis=0) / np.maximum(np.linalg.norm(left, axis=0), 1e-300)


def group_scores(mixture: Mixture[Outcomes], posterior: Posterior) -> Array:
    """(groups, entities, free parameters): an entity's scores, were it known to be in a group."""
    found = []
    for group in np.eye(len(posterior.responsibilities)):
        certain = np.broadcast_to(group[:, None], posterior.responsibilities.shape)
        slopes = Slopes(mixture, replace(posterior, responsibilities=certain))
        scores = slopes.scores / slopes.weights[:, None]
        found.append(scores if slopes.free is None else scores @ slopes.free)
    return np.array(found)
