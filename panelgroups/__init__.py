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
from panelgroups.inference.outcomes import HomogeneityTest, ResidualTest
from panelgroups.models.additive import AdditiveCLasso
from panelgroups.models.breaks import GroupedBreaks
from panelgroups.models.classo import CLasso
from panelgroups.models.clubs import ConvergenceClubs
from panelgroups.models.coint import CointegratedCLasso
from panelgroups.models.ecm import GroupedECM
from panelgroups.models.event_study import EventStudy
from panelgroups.models.group_interaction import GroupInteraction
from panelgroups.models.kmeans import GroupedKMeans
from panelgroups.models.latent_class import LatentClassModel
from panelgroups.models.local_projections import LocalProjections
from panelgroups.models.markov import MarkovModel
from panelgroups.models.mixture import GroupedMixture
from panelgroups.models.network import NetworkInteraction
from panelgroups.models.pagfl import PAGFL
from panelgroups.models.pmg import PooledMeanGroup
from panelgroups.models.quantreg import GroupedQuantReg
from panelgroups.models.thresholds import GroupedThresholds
from panelgroups.results.additive import AdditiveResults
from panelgroups.results.base import load
from panelgroups.results.breaks import BreakResults
from panelgroups.results.clubs import ClubResults
from panelgroups.results.cointegration import CointegrationResults
from panelgroups.results.compare import compare
from panelgroups.results.derived import DerivedResults
from panelgroups.results.distributed import DaskResults
from panelgroups.results.error_correction import ECMResults
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.instrumental import GroupedGMMResults
from panelgroups.results.latent_class import LatentClassResults
from panelgroups.results.likelihood import GroupedLikelihoodResults, PartialEffects
from panelgroups.results.markov import MarkovResults
from panelgroups.results.mean_group import MeanGroupResults
from panelgroups.results.mixture import MixtureResults
from panelgroups.results.network import GroupInteractionResults, NetworkResults
from panelgroups.results.noise import NoiseEstimates
from panelgroups.results.pmg import PooledMeanGroupResults
from panelgroups.results.quantile import QuantileProcess, QuantileResults
from panelgroups.results.responses import EventStudyResults, LocalProjectionResults
from panelgroups.results.thresholds import ThresholdResults
from panelgroups.tools.challenge import Challenge
from panelgroups.tools.diagnosis import Diagnosis
from panelgroups.tools.forecasts import CrossValidation
from panelgroups.tools.membership import MembershipSet
from panelgroups.tools.simulated import LikelihoodRatioTest, Placebo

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
    "GroupedThresholds",
    "HomogeneityTest",
    "IdentificationWarning",
    "LatentClassModel",
    "LatentClassResults",
    "LikelihoodRatioTest",
    "LocalProjectionResults",
    "LocalProjections",
    "MarkovModel",
    "MarkovResults",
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
    "PooledMeanGroup",
    "PooledMeanGroupResults",
    "QuantileProcess",
    "QuantileResults",
    "ResidualTest",
    "SelectionWarning",
    "StorageError",
    "ThresholdResults",
    "UntrustedFormulaError",
    "__version__",
    "compare",
    "load",
]
