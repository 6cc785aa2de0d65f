"""Additive models in which every function has its own groups."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.exceptions import PanelDataError, warn
from panelgroups.models.base import GroupedModel
from panelgroups.models.classo import CLassoClassifier
from panelgroups.models.docs import documented
from panelgroups.models.known_groups import with_known
from panelgroups.models.refit import size_order
from panelgroups.options import FitOptions
from panelgroups.panel.basis import Basis
from panelgroups.panel.sample import Sample
from panelgroups.panel.terms import Spec, Terms
from panelgroups.results.additive import UNSETTLED, AdditiveResults

_MOST_SWEEPS = 12


@documented
class AdditiveCLasso(GroupedModel):
    r"""An unknown function of each regressor, each with its own groups.

    Parameters
    ----------
    %(arrays)s
    df : int, optional
        B-splines per function; by default ``degree + 1`` plus the integer nearest the fifth
        root of the number of rows. ``from_formula`` takes this and ``degree`` too.
    degree : int, default 3

    Notes
    -----
    The model is :math:`y_{it} = \mu_i + \sum_j f_{j, g_{ij}}(x_{itj}) + u_{it}`. Each function
    has mean zero over the sample. One function at a time is classified by the C-Lasso, with the
    others' groups held and all coefficients refitted, until no partition changes.

    References
    ----------
    Zhou, W. (2020). *Essays on econometrics*. PhD dissertation, University of California, Los
    Angeles, chapter 4.
    """

    _title = "Additive C-Lasso"
    _blocks_apart = True

    def _specify(self, terms: Terms, options: dict[str, Any]) -> Spec:
        df, degree = options.pop("df", None), _checks.integer("degree", options.pop("degree", 3))
        size = "additive" if df is None else _checks.integer("df", df, degree + 1)
        self.terms = tuple(":".join(term) for term in terms.grouped)
        if any(len(term) > 1 for term in terms.grouped):
            raise PanelDataError(
                "An additive model has no interactions. For a product, write I(a * b)."
            )
        codes = [code if _is_code(code) else f"Q({code!r})" for code in self.terms]
        curves = tuple((f"vary(1, by={code}, df={size!r}, degree={degree})",) for code in codes)
        spec = super()._specify(replace(terms, grouped=curves), options)
        spec.refuse("additive", "family", "instruments", "n_factors", "entity_effects")
        if spec.time_effects == "group":
            spec.refuse("additive", "time_effects")
        return spec

    def _blocks(self, sample: Sample) -> list[Array]:
        sizes = [curve.size for curve in sample.names.curves[: len(self.terms)]]
        return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])

    def _one_function(self, which: int, labels: list[Array]) -> Sample:
        """The sample in which the other functions, split by their groups, are common terms."""
        sample, blocks = self._sample, self._blocks(self._sample)
        panel, names = sample.panel, sample.names
        columns, terms = [panel.common], list(names.common)
        for other, block in enumerate(blocks):
            for k in range(labels[other].max() + 1 if other != which else 0):
                columns.append(panel.x[:, block] * panel.per_row(labels[other] == k)[:, None])
                terms += [f"g{k + 1}:{self.terms[other]}[{at}]" for at in range(len(block))]
        curve = replace(names.curves[which], code=self.terms[which], by=self.terms[which])
        curves = (curve, *names.curves[len(self.terms) :])
        x, common, basis = panel.x[:, blocks[which]], np.hstack(columns), sample.basis
        if basis is not None:  # it only changes the user's common columns
            matrix = np.eye(x.shape[1] + common.shape[1])
            own = slice(x.shape[1], x.shape[1] + len(names.common))
            matrix[own, own] = basis.matrix[panel.x.shape[1] :, panel.x.shape[1] :]
            basis = Basis(matrix, np.zeros(len(matrix)), 0.0, np.zeros(x.shape[1]))
        lengths = np.einsum("ijj->ij", self._loss.grams)[:, blocks[which]]
        return replace(
            sample,
            basis=basis,
            panel=panel.replace(x=x, common=common).with_idle(lengths.sum(axis=1) == 0),
            names=replace(names, grouped=tuple(curve.columns), common=tuple(terms), curves=curves),
        )

    def _by_term(self, name: str, given: Any) -> list[Any]:
        """A value for all functions, or a mapping or frame with one for some."""
        if name == "groups" and isinstance(given, pd.Series):
            return [given] * len(self.terms)
        if not isinstance(given, (Mapping, pd.DataFrame, pd.Series)):
            return [given] * len(self.terms)
        _checks.known_keys(name, list(given.keys()), self.terms)
        return [given.get(term) for term in self.terms]

    def fit(
        self,
        n_groups: Any = None,
        penalty: Any = None,
        *,
        groups: Any = None,
        refine: bool | None = None,
        assign: str = "loss",
        max_iter: int = 2000,
        tol: float | None = None,
        **options: Any,
    ) -> AdditiveResults:
        """Classify the entities for each function, choose the counts and refit.

        Parameters
        ----------
        n_groups, penalty : optional
            As in :meth:`CLasso.fit`, for all functions, or a mapping by regressor.
        groups : DataFrame or mapping, optional
            Known labels by entity, with a column for some or all of the regressors.
        refine : bool, optional
            Move entities to the group that fits best. By default True for the functions whose
            groups are not given, because a spline's penalised centres are rough.
        assign, max_iter, tol, **options
            As in :meth:`CLasso.fit`, but ``assign`` is "loss" by default.

        Returns
        -------
        AdditiveResults
        """
        classifier = CLassoClassifier(assign, max_iter, tol, default_assign="loss")
        counts, penalties, known = map(
            self._by_term, ("n_groups", "penalty", "groups"), (n_groups, penalty, groups)
        )
        options["rng"] = FitOptions.read(options, {}).rng
        moves = [given is None if refine is None else refine for given in known]
        settings = [
            FitOptions.read({**options, "n_groups": k, "penalty": c, "refine": move}, {})
            for k, c, move in zip(counts, penalties, moves)
        ]
        labels = [np.zeros(self._sample.panel.n_units, np.int64) for _ in self.terms]
        found: dict[int, Any] = {}
        unchanged = 0
        for turn in range(_MOST_SWEEPS * len(self.terms)):
            which = turn % len(self.terms)
            sample = with_known(self._one_function(which, labels), known[which])
            search = self._search(classifier, sample, settings[which], known[which])[-1]
            chosen = search.candidates[search.best()].labels
            chosen = sample.panel.placed(np.argsort(size_order(sample, chosen))[chosen])
            unchanged = (
                unchanged + 1 if which in found and np.array_equal(chosen, labels[which]) else 1
            )
            labels[which], found[which] = chosen, search
            if unchanged == len(self.terms) == len(found):
                break
        else:
            warn(UNSETTLED, ConvergenceWarning)
        parts = []
        for which, search in found.items():
            sample, used = (
                with_known(self._one_function(which, labels), known[which]),
                classifier if known[which] is None else None,
            )
            final = self._with_cluster_codes(settings[which], sample)
            parts.append(
                self._finish(
                    sample, self._loss_on(sample.panel), used, final, search, search.best(), True
                )
            )
        return AdditiveResults(parts, unchanged == len(self.terms))


def _is_code(text: str) -> bool:
    try:
        compile(text, "<term>", "eval")
    except SyntaxError:
        return False
    return True
