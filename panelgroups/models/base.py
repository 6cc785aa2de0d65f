"""The second half of the pipeline: from a loss to results."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.distributed.moments import MomentLeastSquares, unsupported
from panelgroups.distributed.source import DaskSource
from panelgroups.exceptions import IdentificationWarning, PanelDataError, SelectionWarning, warn
from panelgroups.inference.homogeneity import dispersion_test
from panelgroups.losses.base import Loss
from panelgroups.losses.gmm import GMM
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.models.classifier import Classifier
from panelgroups.models.known_groups import known_labels, with_known
from panelgroups.models.preparation import PanelModel
from panelgroups.models.refit import Estimator, Refit
from panelgroups.options import FitOptions
from panelgroups.panel.sample import Sample
from panelgroups.results.distributed import DaskResults
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.instrumental import GroupedGMMResults
from panelgroups.results.likelihood import GroupedLikelihoodResults
from panelgroups.results.tests import HomogeneityTest
from panelgroups.selection import MOST_GROUPS, Criteria, Search, measure_inflation, refine


class GroupedModel(PanelModel):
    """Base of the models whose entities fall into groups."""

    _title = "Grouped panel"

    def _estimator(self, options: FitOptions) -> Estimator:
        """From the loss that classifies to the one that refits."""
        two_steps = options.settings.get("gmm_steps") == 2
        return partial(
            _reweighted,
            options.moment_variance if two_steps else None,
            options.cov_kwds.get("clusters"),
        )

    @property
    def _results(self) -> type[GroupedResults]:
        if self._is_distributed:
            return DaskResults
        if self._spec.family != "gaussian":
            return GroupedLikelihoodResults
        return GroupedGMMResults if self._spec.terms.instruments else GroupedResults

    def _fit(
        self, classifier: Classifier, settings: dict[str, Any] | None = None, /, **given: Any
    ) -> Any:
        groups, settings = given.pop("groups", None), dict(settings or {})
        if "gmm_steps" in given:
            settings["gmm_steps"] = given.pop("gmm_steps")
            _checks.one_of("gmm_steps", settings["gmm_steps"], (1, 2))
            if not self._spec.terms.instruments:
                raise ValueError("gmm_steps needs instruments, written as [x ~ z] in the formula.")
        options = FitOptions.read(given, settings)
        sample = with_known(self._sample, groups)
        loss, search = self._search(classifier, sample, options, groups)
        used, options = (
            classifier if groups is None else None,
            self._with_cluster_codes(options, sample),
        )
        return self._finish(sample, loss, used, options, search, search.best(), searched=True)

    def _search_loss(self, sample: Sample, options: FitOptions) -> Loss:
        if isinstance(self._source, DaskSource):
            visit = partial(self._source.visit, sample.entities)
            return MomentLeastSquares(sample.panel, self._spec.scale == "pooled", visit)
        return self._loss if sample is self._sample else self._loss_on(sample.panel)

    def _search(
        self, classifier: Classifier, sample: Sample, options: FitOptions, groups: Any
    ) -> tuple[Loss, Search]:
        loss = self._search_loss(sample, options)
        self._check_options(options, loss)
        if groups is None:
            classifier.check(loss)
        paper = classifier.paper_criterion(loss, options.ic_penalty)
        criteria = Criteria(loss, paper, measure_inflation(loss))
        if groups is not None:
            pooled = loss.pool(known_labels(groups, sample, options, classifier))
            pooled = refine(loss, pooled)[0] if options.refine else pooled
            candidates = [criteria.judge(pooled, pooled.n_groups, np.nan, pooled.centers, True)]
        else:
            candidates = classifier.search(loss, options, criteria)
        return loss, Search(tuple(candidates), options.ic, criteria.inflation, options.n_groups)

    def _check_options(self, options: FitOptions, loss: Loss) -> None:
        panel = loss.panel
        if options.n_groups is not None and max(options.n_groups) > panel.n_active:
            what = "entities" if self._spec.classify_by is None else "nests"
            raise PanelDataError(
                f"n_groups={max(options.n_groups)} exceeds the {panel.n_active} usable {what}. "
                "Ask for fewer groups."
            )
        if self._is_distributed and (
            options.bias_correction or options.cov_kwds.get("clusters") is not None
        ):
            raise unsupported("bias_correction" if options.bias_correction else "clusters")
        if options.cov_type == "driscoll-kraay" and self._spec.time is None:
            raise ValueError("Driscoll-Kraay errors need to know the periods. Pass time=.")
        if options.cov_type == "long-run" and not self._integrated:
            raise ValueError("cov_type='long-run' is only supported for coint. Use 'hac'.")
        if options.bias_correction == "analytical" and self.n_factors:
            raise ValueError("The analytical correction is not supported with n_factors.")
        if panel.instruments is not None:
            if options.bias_correction == "analytical":
                raise ValueError(
                    "The analytical correction is not supported for GMM; the jackknife is."
                )
        elif options.bias_correction is not None and panel.differenced:
            raise ValueError(
                "bias_correction is not supported with transform='difference', whose bias does "
                "not shrink with T. Use the within transform, or instruments."
            )

    def _with_cluster_codes(self, options: FitOptions, sample: Sample) -> FitOptions:
        if options.cov_type != "cluster":
            return options
        clusters = options.cov_kwds.get("clusters")
        if clusters is None:
            return replace(options, cov_kwds={})
        names = (
            clusters if isinstance(clusters, (list, tuple)) and len(clusters) < 3 else [clusters]
        )
        label = " and ".join(name if isinstance(name, str) else "given labels" for name in names)
        codes = self._source.cluster_codes(clusters, sample.rows)
        return replace(options, cov_kwds={"clusters": codes, "cluster_names": label})

    def _finish(
        self,
        sample: Sample,
        loss: Loss,
        classifier: Classifier | None,
        options: FitOptions,
        search: Search,
        position: int,
        searched: bool = False,
    ) -> Any:
        refit = Refit(sample, loss, self._estimator(options), classifier, options)
        chosen = search.candidates[position]
        if classifier is not None:
            refit.notes += classifier.notes(loss)
        if chosen.n_empty:
            refit.alert(
                f"{chosen.n_empty} of the {chosen.n_groups} groups came out empty and were "
                f"removed, which leaves {len(chosen.centers)}. Try another penalty or fewer "
                "groups.",
                SelectionWarning,
            )
        if searched and classifier is not None and _at_edge(search, position, loss.panel.n_active):
            refit.alert(
                f"The criterion chose {chosen.n_groups} groups, at the edge of the range "
                "searched. Give n_groups a wider range.",
                SelectionWarning,
            )
        results = self._results(
            self, sample, classifier, options, search, position, refit.run(chosen)
        )
        results.__dict__.update(_search_loss=loss, _loss=refit.loss)
        for message in results._alerts():
            warn(message, IdentificationWarning)
        return results

    def test_homogeneity(self) -> HomogeneityTest:
        r"""Test, before any grouping, that all entities have the same slopes.

        The statistic of Pesaran and Yamagata (2008) standardises Swamy's dispersion:

        .. math::
            \tilde\Delta = N^{-1/2} \sum_i (d_i - p) / \sqrt{2p}, \quad
            d_i = (b_i - b)' X_i'X_i (b_i - b) / \tilde\sigma_i^2.

        It assumes serially independent errors.

        Returns
        -------
        HomogeneityTest
        """
        if self._is_distributed:
            raise unsupported("The homogeneity test")
        if type(self._loss) is not LeastSquares:
            raise NotImplementedError("The homogeneity test is only supported for least squares.")
        return HomogeneityTest(*dispersion_test(self._loss))

    def predict(self, params: Any, exog: Any = None, *args: Any, **kwargs: Any) -> Array:
        """Not available on the model, because predictions need the estimated groups."""
        raise NotImplementedError("Predictions need the groups. Call predict on the results.")


def _reweighted(weighting: str | None, clusters: list[Array] | None, loss: Loss) -> Loss:
    if weighting is None:
        return loss
    return GMM(loss.panel.clustered_by(clusters), loss.scaled, weighting)


def _at_edge(search: Search, position: int, n_units: int) -> bool:
    chosen, counts = search.candidates[position].n_groups, search.counts
    if counts is None:
        return chosen == MOST_GROUPS == max(item.n_groups for item in search.candidates)
    return len(counts) > 1 and (1 < chosen == counts[0] or chosen == counts[-1] < n_units)
