"""The papers' simulation designs, and scores for a classification."""

from panelgroups.simulate.common import SimulatedPanel, accuracy, match_groups, nmi
from panelgroups.simulate.curves import SimulatedCurves, time_varying, zhou_additive, zhou_quantile
from panelgroups.simulate.membership import dzemski_okui
from panelgroups.simulate.networks import SimulatedNetwork, zhou_groups, zhou_network
from panelgroups.simulate.noise import noisy, real_noise
from panelgroups.simulate.nonstationary import huang_cointegration, huang_ecm, huang_factors
from panelgroups.simulate.rivals import rival
from panelgroups.simulate.slopes import mehrabani, su_shi_phillips

__all__ = [
    "SimulatedCurves",
    "SimulatedNetwork",
    "SimulatedPanel",
    "accuracy",
    "dzemski_okui",
    "huang_cointegration",
    "huang_ecm",
    "huang_factors",
    "match_groups",
    "mehrabani",
    "nmi",
    "noisy",
    "real_noise",
    "rival",
    "su_shi_phillips",
    "time_varying",
    "zhou_additive",
    "zhou_groups",
    "zhou_network",
    "zhou_quantile",
]
