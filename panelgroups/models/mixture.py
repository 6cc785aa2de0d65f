"""Groups as a finite mixture."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

from panelgroups._checks import suggesting
from panelgroups.data.formula.scope import callers_names
from panelgroups.data.formula.terms import Terms
from panelgroups.mixture.search import MixtureClassifier
from panelgroups.models.base import GroupedModel
from panelgroups.models.docs import documented
from panelgroups.options import Groups, Seed
from panelgroups.pipeline.method import Method
from panelgroups.results.choice import results_of
from panelgroups.results.mixture import MixtureResults


@documented
class GroupedMixture(GroupedModel):
    r"""Groups with probabilities of membership, and slopes that may vary within them.

    Parameters
    ----------
    %(arrays)s

    Notes
    -----
    Entity :math:`i` has its own estimate :math:`b_i`, with a variance :math:`V_i` and degrees of
    freedom :math:`\nu_i` from the noise model. The estimator maximises

    .. math::
        \sum_i \ln \sum_g \pi_g(z_i) \, t_{\nu_i}(b_i \mid \beta_g, V_i + \Sigma)

    over the centres :math:`\beta_g`, the shares :math:`\pi_g`, which are a multinomial logit in
    any traits :math:`z_i`, and the spread :math:`\Sigma`. With one group it is Swamy's model of
    random coefficients.

    References
    ----------
    McLachlan, G. and Peel, D. (2000). *Finite Mixture Models*. Wiley.

    Swamy, P. A. V. B. (1970). Efficient inference in a random coefficient regression model.
    *Econometrica* 38, 311-323.

    Examples
    --------
    >>> from linearmodels.datasets import munnell
    >>> import panelgroups.formula.api as smf
    >>> data = munnell.load()
    >>> results = smf.mixture("D(UNEMP) ~ D(np.log(GSP))", data, "STATE", "YR").fit()
    >>> results.structure, results.n_groups
    ('groups', 2)
    """

    _name = "mixture"
    _takes_dask = True

    @classmethod
    @suggesting
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        entity: Hashable | Sequence[Hashable] = None,
        time: Hashable = None,
        *,
        membership: str | None = None,
        common: str | None = None,
        individual: str | None = None,
        entity_effects: bool = True,
        time_effects: bool | str = False,
        absorb: str | Sequence[Hashable] | None = None,
        n_factors: int | str = 0,
        cce: bool = False,
        trend: bool = False,
        weights: Hashable = None,
        classify_by: Hashable = None,
        family: str = "gaussian",
        offset: Hashable = None,
        exposure: Hashable = None,
        lower: float | None = None,
        upper: float | None = None,
        transform: str | None = None,
        noise: str | None = "auto",
        scale: str | None = "pooled",
        missing: str = "drop",
        subset: Any = None,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> "GroupedMixture":
        """Create the model from a formula and a frame.

        Parameters
        ----------
        formula, data, entity, time
            As in :meth:`CLasso.from_formula`, as are the options that are not listed here.
        membership : str, optional
            Traits, constant within an entity, that move the groups' shares: ``"z1 + z2"``.
        noise : {"auto", "heteroskedastic", "autoregressive", None}, default "auto"
            None makes the errors independent and normal, with one variance.

        Returns
        -------
        GroupedMixture
        """
        return cls._from_arguments(dict(locals()), callers_names(eval_env, wrappers=1))

    @classmethod
    def _method(cls, terms: Terms, options: dict[str, Any]) -> Method:
        return super()._method(terms, {"noise": "auto"} | options)

    @suggesting
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        *,
        spread: bool | str = "auto",
        n_init: int = 3,
        max_iter: int = 1000,
        groups: Groups = None,
        ic: str = "bic",
        ic_penalty: float | None = None,
        refine: bool = False,
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        bias_correction: str | None = None,
        rng: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
        penalty: None = None,
    ) -> MixtureResults:
        """Maximise the likelihood for each number of groups, and choose among them.

        Parameters
        ----------
        n_groups : int or sequence of int, optional
            By default the search goes up from one until the criterion has failed to improve
            twice in a row.
        spread : {"auto", True, False}, default "auto"
            Whether slopes vary around their group's centre. "auto" leaves it to the criterion.
        n_init : int, default 3
            Random starts for each number of groups, besides those that split a group in two.
        max_iter : int, default 1000
            Rounds of accelerated EM.
        ic : {"bic", "icl", "paper"}, default "bic"
            BIC charges :math:`\\ln N` for a parameter. ICL adds twice the entropy of the
            probabilities, and so prefers groups that are far apart.
        cov_type : {"cluster", "unadjusted", "bootstrap"}, default "cluster"
            All three allow for uncertain membership.
        bias_correction : {"jackknife"}, optional
            For dynamic models.
        groups, ic_penalty, cov_kwds, rng, n_jobs, progress
            As in :meth:`CLasso.fit`.

        Returns
        -------
        MixtureResults
        """
        if penalty is not None:
            raise ValueError("The mixture has no penalty. Leave it out, or use classo or pagfl.")
        assert self._setup.method.noise is not None
        classifier = MixtureClassifier(self._setup.method.noise, spread, n_init, max_iter)
        return cast(MixtureResults, results_of(self, self._fit(classifier, locals())))
