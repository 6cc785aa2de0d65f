"""What a fit needs of some entities' chains, be they all of them or one worker's piece."""

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.grouping.mixture.categories import CategoryFamily
from panelgroups.grouping.mixture.chain import HiddenChain
from panelgroups.grouping.mixture.em import Parameters


def sharpness(params: Parameters, model: HiddenChain) -> tuple[float, Array]:
    """Weighted sums over the cells: of the entropy, and of each state's probability."""
    chances = model.e_step(params).smoothed
    weights = model.latent.cell_weights
    return float((weights @ special.entr(chances)).sum()), weights @ chances


def state_sizes(params: Parameters, model: HiddenChain, cells: Array) -> tuple[Array, Array]:
    """Of some cells, how many have each state as their likeliest, and how many are expected."""
    chances = model.e_step(params).smoothed[cells]
    return np.bincount(chances.argmax(axis=1), minlength=chances.shape[1]), chances.sum(axis=0)


def chances_and_path(params: Parameters, model: HiddenChain, cells: Array) -> tuple[Array, Array]:
    """Of some cells: (cells, states), and their states in the likeliest whole series."""
    posterior = model.e_step(params)
    return posterior.smoothed[cells], model.latent.likeliest_path(posterior)[cells]


def total_chances(free_logits: Array, count: int, model: HiddenChain) -> tuple[Array]:
    """``Chain.total_chances`` for each row of logits."""
    chain = model.latent
    return (np.array([chain.total_chances(chain.from_free(own, count)) for own in free_logits]),)


def category_totals(params: Parameters, model: HiddenChain) -> tuple[Array, ...]:
    """For each outcome that has categories, (states, categories): their expected counts."""
    outcomes = model.components
    expected = model.e_step(params).responsibilities
    found = []
    for part, coefs in zip(outcomes.parts, outcomes.coefs(params)):
        if isinstance(part.family, CategoryFamily):
            weights = expected[:, part.series.entity] + 1e-300
            chances = part.family.chances(part.series, coefs[:, None])
            found.append(np.einsum("kr,krj->kj", weights, chances))
    return tuple(found)
