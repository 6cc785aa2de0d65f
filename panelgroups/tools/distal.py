"""Each group's mean of a later outcome, corrected for misclassification."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.derived import Derived, Description
from panelgroups.core.fit import Fit
from panelgroups.core.rivals import pvalue_text
from panelgroups.core.views import Densities, Labels, Probabilities
from panelgroups.data.formula.terms import side
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.mixture.shares import posterior_at_best_shares
from panelgroups.numerics.linalg import invert
from panelgroups.numerics.sandwich import masked, sandwich
from panelgroups.tools.classes import member_weights
from panelgroups.tools.needs import needs
from panelgroups.tools.summary import key_notes
from panelgroups.tools.traits import read_traits

_INDISTINCT = 1e-3  # a singular value of the matrix of misclassification
_UNEXPLORED = 1e-9  # of the largest information; the first step's estimates do not move there


@needs(Labels)
def distal(fit: Fit, formula: str, data: Any, names: Mapping[str, Any]) -> Derived:
    """``names`` is the caller's namespace. A nest has the means of its entities."""
    groups = fit.unit_groups
    count = fit.assignment.n_groups
    outcome, controls = _read(fit, formula, data, names)
    weights = member_weights(fit)
    notes = []
    if weights is None:
        weights = np.ones(len(groups))
    else:
        notes.append("Entities count by their sampling weights.")
    is_complete = (outcome.notna() & controls.notna().all(axis=1)).to_numpy()
    if not is_complete.all():
        notes.append(f"{(~is_complete).sum()} entities lack a value and were left out.")
    labels, chances, scores = _classification(fit, weights, notes)
    if absent := sorted(set(range(count)) - set(labels[is_complete])):
        raise PanelDataError(
            f"No member of group {_checks.listing([k + 1 for k in absent])} has {outcome.name!r}. "
            "Use fewer groups, or another outcome."
        )
    estimator = _Corrected(labels, chances, weights, weights * is_complete)
    params, influence = estimator.estimate(
        outcome.fillna(0).to_numpy(), controls.fillna(0).to_numpy(), scores
    )
    cov = sandwich(influence)
    is_alone = np.bincount(labels[is_complete]) == 1
    masked(cov, np.flatnonzero(is_alone))
    if is_alone.any():
        notes.append("A group with a single value has no standard error.")
    elif count > 1:
        notes.append(_test_of_equal_means(params[:count], cov[:count, :count]))
    if controls.shape[1]:
        notes.append("The means are those at the controls' averages.")
    if outcome.dropna().isin([0, 1]).all() and (np.abs(params[:count] - 0.5) > 0.5).any():
        notes.append(
            "A corrected share can fall outside 0 to 1, where the true one is near an end."
        )
    n_used = int(is_complete.sum())
    about = Description(
        f"Mean of {outcome.name} in each group",
        str(outcome.name),
        n_used,
        n_used - len(params),
        (*notes, *key_notes(fit)),
        fit.given_names,
    )
    terms = (*(f"g{k}:mean" for k in fit.group_index), *controls.columns)
    return Derived(about, terms, count, params, cov, np.full(len(terms), np.inf), None)


def _read(
    fit: Fit, formula: str, data: Any, names: Mapping[str, Any]
) -> tuple[pd.Series, pd.DataFrame]:
    """The outcome and the controls, by unit with a group."""
    if not isinstance(formula, str):
        raise TypeError(f'distal takes text such as "z" or "z ~ w", not {formula!r}.')
    frame, keys = fit.keyed_frame(data)
    entities = fit.entities

    def by_unit(terms: str) -> pd.DataFrame:
        values = read_traits(terms, frame, keys, names, "distal").reindex(entities.labels)
        return values.groupby(entities.unit_of).mean()[fit.assignment.labels >= 0]

    left, _, right = formula.partition("~")
    outcome = by_unit(left)
    if outcome.shape[1] > 1:
        raise PanelDataError(
            f"A distal outcome is one number or one of two levels, but {left.strip()!r} gives "
            f"{_checks.listing(outcome.columns)}. Take one at a time."
        )
    return outcome.iloc[:, 0], by_unit(right) if side(right.strip() or None) else outcome[[]]


def _classification(
    fit: Fit, weights: Array, notes: list[str]
) -> tuple[Array, Array, Array | None]:
    """Labels, the groups' probabilities, and the scores of ``Densities.group_scores``.

    A mixture's labels leave its traits aside: within a group they must say nothing of the outcome.
    """
    is_member = fit.assignment.labels >= 0
    labels = fit.assignment.labels[is_member]
    identity = np.eye(fit.assignment.n_groups)
    log_densities = fit.view(Densities).log_densities() if fit.has(Densities) else None
    if log_densities is None or len(identity) == 1:
        notes.insert(0, "Standard errors in brackets: robust, with the labels counted as certain.")
        return labels, identity[labels], None
    notes.insert(
        0,
        "Standard errors in brackets: robust, allowing for the estimation of the groups. The means "
        "are corrected for misclassification (Bolck, Croon and Hagenaars, 2004).",
    )
    if fit.has(Probabilities):
        chances = fit.view(Probabilities).probabilities()[is_member]
        labels = np.argmax(log_densities + np.log(weights @ chances + 1e-300), axis=1)
    else:
        chances = posterior_at_best_shares(log_densities)
    scores = fit.view(Densities).group_scores()
    if scores is None:
        scores = np.repeat((identity - chances.mean(axis=0))[:, None], len(labels), axis=1)
    return labels, chances, scores


@dataclass(frozen=True)
class _Corrected:
    """Least squares in which unit ``i`` is in every group ``g``, with the weight ``D^-1[c_i, g]``.

    ``D[g, c]`` is the chance that a member of group ``g`` gets the label ``c``.
    """

    labels: Array
    chances: Array  # (units, groups)
    weights: Array  # of all units, which estimate D
    used: Array  # the same, but zero for those without an outcome

    @cached_property
    def _marks(self) -> Array:
        return np.eye(self.chances.shape[1])[self.labels]

    @cached_property
    def _misclassification(self) -> Array:
        joint = (self.chances.T * self.weights) @ self._marks
        matrix = joint / joint.sum(axis=1, keepdims=True)
        if not np.linalg.svd(np.nan_to_num(matrix), compute_uv=False)[-1] > _INDISTINCT:
            raise PanelDataError("The labels cannot tell some groups apart. Use fewer groups.")
        return matrix

    def estimate(
        self, outcome: Array, controls: Array, scores: Array | None
    ) -> tuple[Array, Array]:
        """The means and the controls' coefficients, and each unit's influence on them."""
        n_units, count = self.chances.shape
        centred = controls - np.average(controls, 0, self.used)
        columns = np.concatenate(
            [np.tile(np.eye(count), (n_units, 1, 1)), np.repeat(centred[:, None], count, axis=1)],
            axis=2,
        )
        weights = self.used[:, None] * np.linalg.inv(self._misclassification)[self.labels]
        gram = np.einsum("ig,iga,igb->ab", weights, columns, columns)
        plain = np.column_stack([self._marks, centred])
        if not invert((plain.T * self.used) @ plain).identified.all():
            raise PanelDataError("The controls are collinear with the groups. Remove one.")
        params = np.linalg.solve(gram, np.einsum("ig,iga,i->a", weights, columns, outcome))
        moments = columns * (outcome[:, None] - columns @ params)[:, :, None]
        terms = np.einsum("ig,iga->ia", weights, moments)
        if scores is not None:
            terms -= self._through_misclassification(moments, scores)
        influence = np.linalg.solve(gram, terms.T).T
        influence[:, :count] += (self.used * (centred @ params[count:]) / self.used.sum())[:, None]
        return params, influence

    def _through_misclassification(self, moments: Array, scores: Array) -> Array:
        """(units, parameters): what each unit takes from the moments by moving ``D``.

        It does so with its own probabilities, and through the estimates behind everyone's.
        ``moments`` is (units, groups, parameters).
        """
        inverse = np.linalg.inv(self._misclassification)
        by_label = np.einsum("i,ic,iga->cga", self.used, self._marks, moments)
        by_cell = np.einsum("ch,kg,cga->hka", inverse, inverse, by_label)
        surprises = self._marks[:, None, :] - self._misclassification
        members = self.chances * self.weights[:, None]
        by_chance = np.einsum("ihk,hka->iha", surprises, by_cell) / members.sum(axis=0)[:, None]
        direct = np.einsum("ih,iha->ia", members, by_chance)

        own_scores = np.einsum("ig,gip->ip", self.chances, scores)
        slopes = np.einsum("ih,hip,iha->pa", members, scores - own_scores, by_chance, optimize=True)
        own_scores -= np.average(own_scores, 0, self.weights)
        weighted = own_scores * self.weights[:, None]
        information = weighted.T @ own_scores
        return direct + weighted @ np.linalg.pinv(information, _UNEXPLORED, hermitian=True) @ slopes


def _test_of_equal_means(means: Array, cov: Array) -> str:
    rows = np.diff(np.eye(len(means)), axis=0)
    statistic = rows @ means @ np.linalg.pinv(rows @ cov @ rows.T) @ (rows @ means)
    pvalue = stats.chi2.sf(statistic, len(rows))
    return f"Test of equal means: chi2({len(rows)}) = {statistic:.2f}, {pvalue_text(pvalue)}."
