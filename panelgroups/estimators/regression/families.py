"""The values of ``family=``, other than least squares."""

from collections.abc import Callable

from panelgroups.data.formula.terms import Spec
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.base import Loss
from panelgroups.losses.families import Logit, Objective, Poisson, Probit, tobit_for
from panelgroups.losses.huber import Huber, huber_loss
from panelgroups.losses.likelihood import Likelihood, binary_loss
from panelgroups.losses.noise.censored import Censored

# A family has an objective, and a function from it, a panel and whether to standardise to a loss.
FAMILIES: dict[
    str, tuple[Callable[[Spec], Objective], Callable[[Panel, Objective, bool], Loss]]
] = {
    "probit": (lambda spec: Probit(), binary_loss),
    "logit": (lambda spec: Logit(), binary_loss),
    "poisson": (lambda spec: Poisson(), Likelihood),
    "tobit": (lambda spec: tobit_for(spec.lower, spec.upper), Censored),
    "huber": (lambda spec: Huber(), huber_loss),
}


def objective_for(spec: Spec) -> Objective | None:
    """None for least squares."""
    return None if spec.family == "gaussian" else FAMILIES[spec.family][0](spec)


def family_loss(spec: Spec, panel: Panel) -> Loss:
    objective, loss = FAMILIES[spec.family]
    return loss(panel, objective(spec), spec.scale == "pooled")
