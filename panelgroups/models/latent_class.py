"""The mixture for counts, choices and censored outcomes, and for several outcomes at once."""

from collections.abc import Mapping, Sequence
from typing import Any

from panelgroups import _checks
from panelgroups._checks import suggesting
from panelgroups.core.options import Groups, Seed
from panelgroups.core.registry import ModelSpec
from panelgroups.core.views import EntityEffects
from panelgroups.estimators.latent_classes.on_dask import DaskClassProblem
from panelgroups.estimators.latent_classes.problem import ClassProblem
from panelgroups.estimators.latent_classes.views import ClassViews
from panelgroups.models.base import FormulaModel, register
from panelgroups.results.latent_class import LatentClassResults

_SPEC = ModelSpec(
    name="latent classes",
    entry="mixture",
    title="Grouped mixture",
    problem=ClassProblem,
    dask_problem=DaskClassProblem,
    results=LatentClassResults,
    views=ClassViews,
    lacks={
        EntityEffects: (
            "Its entity effects are conditioned on or integrated out. See shrunken_params."
        )
    },
    supports=frozenset(
        (
            "dask",
            "family",
            "no entity effects",
            "time_effects",
            "absorb",
            "common",
            "weights",
            "traits",
            "clusters",
            "bootstrap",
        )
    ),
)


@register(_SPEC)
class LatentClassModel(FormulaModel):
    """What ``smf.mixture`` returns for a ``family`` other than "gaussian", or several formulas."""

    @suggesting
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        *,
        spread: bool | str = "auto",
        random: str | None = None,
        group_terms: Sequence[str] | None = None,
        variance: str = "common",
        n_init: int = 6,
        max_iter: int = 1000,
        groups: Groups = None,
        ic: str = "bic",
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        rng: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> LatentClassResults:
        """Maximise the likelihood for each number of groups, and choose among them.

        Parameters
        ----------
        n_groups : int or sequence of int, optional
            By default the search goes up from one until the criterion has failed to improve twice
            in a row, or to ten.
        spread : {"auto", True, False}, default "auto"
            With True, entities' coefficients vary around their group's, and are integrated out.
            One group is then the generalised linear mixed model, and several the growth mixture.
            The spread is normal; where the count is searched, a skewed level is tried too. With
            "auto" the groups have no spread, but an open search also tries one group with a
            spread, and warns if that is better. False leaves that check out.
        random : str, optional
            The terms that vary, as in ``"1 + t"`` or ``"0 + x"``; by default all the groups'
            terms. It implies ``spread=True``. Beyond three, the integral is simulated.
        group_terms : list of str, optional
            Each group's terms, out of the formula's, as in ``["1", "t", "t + I(t**2)"]``. The list
            sets the number of groups and their order.
        variance : {"common", "group", "error", "spread"}, default "common"
            "group" gives each group its own error variance and its own multiple of any spread.
            "error" and "spread" free only one of them. Maxima at which a variance has collapsed
            are passed over.
        n_init : int, default 6
            Random starts for each number of groups, besides those along the entities' scores.
        max_iter : int, default 1000
            Steps of accelerated EM.
        groups : Series or mapping, optional
            Known labels by entity.
        ic : {"bic", "icl"}, default "bic"
            ICL adds twice the entropy of the probabilities.
        cov_type : {"cluster", "unadjusted", "bootstrap"}, default "cluster"
            The sandwich of the entities' scores, or the inverse observed information. With several
            groups the first is never less than the second. The bootstrap draws entities, or any
            clusters, and finds the groups again from the fitted probabilities.
        cov_kwds : dict, optional
            ``clusters``, a column that is constant within entities; and ``reps`` for the bootstrap.
        rng : int or numpy.random.Generator, default 0
            The source of the random starts.
        n_jobs : int, default 1
            Workers for the starts and for the bootstrap.
        progress : bool, optional
            Show a progress bar.

        Returns
        -------
        LatentClassResults

        Examples
        --------
        >>> from linearmodels.datasets import wage_panel
        >>> import panelgroups.formula.api as smf
        >>> model = smf.mixture("union ~ lwage", wage_panel.load(), "nr", "year", family="logit")
        >>> model.fit(1).n_groups
        1
        """
        return self._fit(
            n_groups=n_groups,
            spread=spread,
            random=random,
            group_terms=group_terms,
            variance=variance,
            n_init=_checks.repetitions("n_init", n_init, 1),
            max_iter=_checks.integer("max_iter", max_iter, 1),
            groups=groups,
            ic=ic,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )
