"""Error-correction models with grouped cointegrating vectors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from panelgroups import _checks
from panelgroups._linalg import block_grams, invert
from panelgroups.exceptions import PanelDataError
from panelgroups.losses.base import Loss
from panelgroups.losses.error_correction import ErrorCorrection, common_shocks
from panelgroups.losses.factors import best_count
from panelgroups.models import screening
from panelgroups.models.base import GroupedModel
from panelgroups.models.classo import CLassoClassifier
from panelgroups.models.docs import documented
from panelgroups.options import FitOptions
from panelgroups.panel.arrays import Panel
from panelgroups.panel.effects import Within
from panelgroups.panel.sample import Sample
from panelgroups.panel.terms import Spec, Terms
from panelgroups.results.error_correction import ECMResults


@documented
class GroupedECM(GroupedModel):
    r"""Panel error-correction model whose cointegrating vectors fall into groups.

    Parameters
    ----------
    %(arrays)s
    lags : int, default 0
        Lagged changes in the short-run dynamics, statsmodels' ``k_ar_diff``. ``from_formula``
        takes it too.

    Notes
    -----
    In ``"y1 + y2 ~ y3"`` the variables on the left normalise one relation each. With
    :math:`y_{it}` all the variables and :math:`\beta_k = (I, -B_k)'`,

    .. math::
        \Delta y_{it} = \mu_i + \alpha_i \beta_{g_i}' y_{i,t-1}
        + \sum_l \Gamma_{il} \Delta y_{i,t-l} + \Lambda_i F_t + \varepsilon_{it}.

    The parameters are the entries of :math:`B_k`, so that in equilibrium the left variables
    equal :math:`B_k` times the right ones. ``n_factors`` counts the columns of :math:`F_t`; a
    dynamic factor in the levels takes up to ``lags + 2`` of them.

    References
    ----------
    Huang, W. (2018). *Nonstationary panels with unobserved heterogeneity*. PhD dissertation,
    Singapore Management University, chapter 3.
    """

    _title = "Grouped error-correction"

    def _specify(self, terms: Terms, options: dict[str, Any]) -> Spec:
        self.lags, self.rank = _checks.integer("lags", options.pop("lags", 0)), len(terms.outcome)
        if not terms.grouped:
            raise PanelDataError("The formula needs variables on both sides, as in 'y1 + y2 ~ y3'.")
        # The other left variables travel as regressors until the system is put together.
        terms = replace(
            terms,
            outcome=terms.outcome[:1],
            grouped=terms.outcome[1:] + terms.grouped,
            intercept=False,
        )
        spec = super()._specify(terms, options)
        unsupported = (
            "family instruments transform weights absorb common time_effects classify_by scale"
        )
        spec.refuse("ecm", *unsupported.split())
        return spec

    def _transform(self, sample: Sample) -> Sample:
        panel, names = sample.panel, sample.names
        if names.grouped != tuple(":".join(term) for term in self._spec.terms.grouped):
            raise PanelDataError(
                "Each variable of an error-correction model must be one numeric column."
            )
        self.variables = (names.outcome, *names.grouped)
        used, levels = panel.surrounded(self.lags + 1), np.column_stack([panel.y, panel.x])
        screening.require_periods(sample, used, 1, f"lags={self.lags}")
        rows, right = np.flatnonzero(used), names.grouped[self.rank - 1 :]
        changes = [levels[rows - lag] - levels[rows - lag - 1] for lag in range(self.lags + 1)]
        kept = panel.keep(used)
        kept = kept.with_own(np.hstack([kept.x[:, :0], *changes[1:]])).replace(
            x=np.tile(levels[rows - 1, self.rank :], self.rank),
            system=np.hstack([changes[0], levels[rows - 1]]),
        )
        left = self.variables[: self.rank]
        terms = right if self.rank == 1 else tuple(f"{y}~{x}" for y in left for x in right)
        own = names.own + tuple(
            f"L(D({v}), {lag + 1})" for lag in range(self.lags) for v in self.variables
        )
        return replace(
            sample,
            panel=kept,
            names=replace(names, outcome=" + ".join(left), grouped=terms, own=own),
            rows=sample.rows[rows],
            n_incomplete=sample.n_incomplete + panel.n_rows - len(rows),
        )

    def _screen(self) -> None:
        self._adopt(sample := self._transform(self._source.read()))
        self._inspect()
        panel = sample.panel
        assert panel.system is not None
        needed = (
            panel.entity_effects + panel.own.shape[1] + self.n_factors + panel.system.shape[1] + 1
        )
        screening.require_periods(sample, np.ones(panel.n_rows, bool), needed, f"lags={self.lags}")
        identified = invert(
            block_grams(Within(panel).remove(panel.system), panel.starts)
        ).identified
        if not identified.all():
            variable = self.variables[int(np.argmin(identified.all(axis=0))) % len(self.variables)]
            raise PanelDataError(
                f"{variable!r} is constant, or collinear with the other variables, in "
                f"{_checks.listing(sample.entities[~identified.all(axis=1)])}. Leave those out."
            )

    def _count_factors(self, most: int) -> int:
        return best_count(common_shocks(self._sample.panel, most), most)

    def _loss_on(self, panel: Panel, linear: Any = None) -> Loss:
        return ErrorCorrection(panel, self.rank, self.n_factors)

    @property
    def _results(self) -> type[ECMResults]:
        return ECMResults

    def _check_options(self, options: FitOptions, loss: Loss) -> None:
        if options.bias_correction is not None:
            raise ValueError("bias_correction is not supported for ecm. More lags reduce the bias.")
        super()._check_options(options, loss)

    @documented
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        penalty: float | Sequence[float] | None = None,
        *,
        refine: bool | None = None,
        cov_type: str = "unadjusted",
        max_iter: int = 2000,
        tol: float | None = None,
        **options: Any,
    ) -> ECMResults:
        r"""Classify by penalised GLS from Johansen's estimates, then maximise the likelihood.

        Parameters
        ----------
        %(n_groups)s
        penalty : float or sequence of float, optional
            The constant :math:`c` in :math:`\lambda = c T^{-3/4}`.
        refine : bool, optional
            Move entities to the group of highest likelihood. By default True, unless
            ``groups`` is given.
        cov_type : str, default "unadjusted"
            The inverse information, or any covariance of :meth:`CLasso.fit`.
        max_iter, tol, **options
            As in :meth:`CLasso.fit`, except ``bias_correction``.

        Returns
        -------
        ECMResults
        """
        options["refine"] = options.get("groups") is None if refine is None else refine
        classifier = CLassoClassifier("loss", max_iter, tol, default_assign="loss")
        return self._fit(
            classifier, n_groups=n_groups, penalty=penalty, cov_type=cov_type, **options
        )
