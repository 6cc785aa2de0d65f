"""The ordered logit of groups on traits, and the effects of traits on the groups' probabilities."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.core.derived import Derived, Description
from panelgroups.exceptions import PanelDataError
from panelgroups.inference.combinations import delta_method

_SEPARATED = 30.0  # an error, for standardised traits, that only separation gives


def multinomial_slopes(columns: Array, weights: Array | None, params: Array) -> Array:
    """(groups, traits): the mean of ``p_g (b_g - sum_h p_h b_h)``. ``columns`` start with ones."""
    coefs = np.vstack([np.zeros(columns.shape[1]), params.reshape(-1, columns.shape[1])])
    chances = special.softmax(columns @ coefs.T, axis=1)
    gaps = coefs - (chances @ coefs)[:, None]
    return np.average(chances[:, :, None] * gaps, 0, weights)[:, 1:]


def _ordered_slopes(values: Array, params: Array) -> Array:
    """(groups, traits): the mean of ``(f(c_(g-1) - z'b) - f(c_g - z'b)) b``."""
    coefs, cuts = np.split(params, [values.shape[1]])
    below = special.expit(cuts - (values @ coefs)[:, None])
    densities = np.mean(below * (1 - below), axis=0)
    return -np.outer(np.diff(densities, prepend=0, append=0), coefs)


def marginal_effects(
    slopes: Callable[[Array], Array],
    params: Array,
    cov: Array,
    traits: list[str],
    about: Description,
) -> Derived:
    """With the delta method's errors. They are NaN if any coefficient is."""
    values, variance = delta_method(lambda point: slopes(point).ravel(), params, cov)
    n_groups = len(values) // len(traits)
    names = tuple(f"g{k}:{trait}" for k in range(1, n_groups + 1) for trait in traits)
    about = replace(about, title="Average effects on the probability of each group")
    return Derived(about, names, len(names), values, variance, np.full(len(names), np.inf), None)


def ordered_logit(
    groups: Array, n_groups: int, values: Array, traits: list[str], notes: list[str]
) -> Derived:
    """``P(group <= g) = F(c_g - z'b)``, for groups from one and (entities, traits) ``values``."""
    if absent := sorted(set(range(1, n_groups + 1)) - set(groups)):
        raise PanelDataError(
            f"No member of club {listing(absent)} has the traits. Use other traits."
        )
    means = values.mean(axis=0)
    spreads = values.std(axis=0)
    model = OrderedModel(groups, (values - means) / spreads, distr="logit")
    with warnings.catch_warnings():  # separation is diagnosed below
        warnings.simplefilter("ignore")
        fit = model.fit(method="bfgs", maxiter=1000, gtol=1e-8, disp=False, cov_type="HC0")
    size = len(traits)
    information = -model.hessian(fit.params)
    if not np.linalg.eigvalsh(information).min() > _SEPARATED**-2:
        raise PanelDataError(
            "The traits order the clubs without error, so the logit has no maximum. Use "
            "fewer traits."
        )

    def reported(point: Array) -> Array:
        coefs = point[:size] / spreads
        return np.append(coefs, model.transform_threshold_params(point)[1:-1] + means @ coefs)

    params, cov = delta_method(reported, fit.params, fit.cov_params())
    names = (*traits, *(f"cut {k}/{k + 1}" for k in range(1, n_groups)))
    notes = [*notes, "A positive coefficient leads to a club with a higher number."]
    about = Description(
        "Ordered logit of the clubs", "club", len(groups), len(groups) - len(params), tuple(notes)
    )
    margins = marginal_effects(
        partial(_ordered_slopes, values),
        params,
        cov,
        traits,
        replace(about, notes=about.notes[:-1]),
    )
    return Derived(about, names, 0, params, cov, np.full(len(names), np.inf), None, margins)
