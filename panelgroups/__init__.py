"""Panel data models whose entities fall into unknown groups."""

from panelgroups._version import __version__
from panelgroups.exceptions import (
    BiasWarning,
    BootstrapWarning,
    ExtrapolationWarning,
    FewClustersWarning,
    IdentificationWarning,
    PanelDataError,
    PanelGroupsWarning,
    PersistenceWarning,
    SelectionWarning,
    StorageError,
    UntrustedFormulaError,
)
from panelgroups.models.additive import AdditiveCLasso
from panelgroups.models.breaks import GroupedBreaks
from panelgroups.models.classo import CLasso
from panelgroups.models.clubs import ConvergenceClubs
from panelgroups.models.coint import CointegratedCLasso
from panelgroups.models.ecm import GroupedECM
from panelgroups.models.event_study import EventStudy
from panelgroups.models.kmeans import GroupedKMeans
from panelgroups.models.latent_class import LatentClassModel
from panelgroups.models.local_projections import LocalProjections
from panelgroups.models.mixture import GroupedMixture
from panelgroups.models.pagfl import PAGFL
from panelgroups.models.quantreg import GroupedQuantReg
from panelgroups.network.groups import GroupInteraction
from panelgroups.network.heterogeneous import NetworkInteraction
from panelgroups.network.results import GroupInteractionResults, NetworkResults
from panelgroups.postestimation.classes import LikelihoodRatioTest
from panelgroups.postestimation.tests import HomogeneityTest, ResidualTest
from panelgroups.results.additive import AdditiveResults
from panelgroups.results.base import load
from panelgroups.results.challenge import Challenge
from panelgroups.results.clubs import ClubResults
from panelgroups.results.cointegration import CointegrationResults
from panelgroups.results.compare import compare
from panelgroups.results.derived import DerivedResults
from panelgroups.results.diagnosis import Diagnosis
from panelgroups.results.distributed import DaskResults
from panelgroups.results.error_correction import ECMResults
from panelgroups.results.forecasts import CrossValidation
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.instrumental import GroupedGMMResults
from panelgroups.results.latent_class import LatentClassResults
from panelgroups.results.likelihood import GroupedLikelihoodResults, PartialEffects
from panelgroups.results.mean_group import MeanGroupResults
from panelgroups.results.membership import MembershipSet
from panelgroups.results.mixture import MixtureResults
from panelgroups.results.noise import NoiseEstimates
from panelgroups.results.quantile import QuantileProcess, QuantileResults
from panelgroups.results.responses import (
    BreakResults,
    EventStudyResults,
    LocalProjectionResults,
    Placebo,
)

__all__ = [
    "AdditiveCLasso",
    "AdditiveResults",
    "BiasWarning",
    "BootstrapWarning",
    "BreakResults",
    "CLasso",
    "Challenge",
    "ClubResults",
    "CointegratedCLasso",
    "CointegrationResults",
    "ConvergenceClubs",
    "CrossValidation",
    "DaskResults",
    "DerivedResults",
    "Diagnosis",
    "ECMResults",
    "EventStudy",
    "EventStudyResults",
    "ExtrapolationWarning",
    "FewClustersWarning",
    "GroupInteraction",
    "GroupInteractionResults",
    "GroupedBreaks",
    "GroupedECM",
    "GroupedGMMResults",
    "GroupedKMeans",
    "GroupedLikelihoodResults",
    "GroupedMixture",
    "GroupedQuantReg",
    "GroupedResults",
    "HomogeneityTest",
    "IdentificationWarning",
    "LatentClassModel",
    "LatentClassResults",
    "LikelihoodRatioTest",
    "LocalProjectionResults",
    "LocalProjections",
    "MeanGroupResults",
    "MembershipSet",
    "MixtureResults",
    "NetworkInteraction",
    "NetworkResults",
    "NoiseEstimates",
    "PAGFL",
    "PanelDataError",
    "PanelGroupsWarning",
    "PartialEffects",
    "PersistenceWarning",
    "Placebo",
    "QuantileProcess",
    "QuantileResults",
    "ResidualTest",
    "SelectionWarning",
    "StorageError",
    "UntrustedFormulaError",
    "__version__",
    "compare",
    "load",
]
