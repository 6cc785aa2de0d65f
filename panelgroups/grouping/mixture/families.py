"""The mixture's families by name."""

import numpy as np

from panelgroups.grouping.mixture.categories import Multinomial, Ordinal
from panelgroups.grouping.mixture.rows import (
    Binomial,
    NegativeBinomial,
    Normal,
    RowFamily,
    ZeroInflated,
)
from panelgroups.losses.families import Logit, Poisson, Probit, Tobit, tobit_for

FAMILIES = (
    *("gaussian", "logit", "probit", "poisson", "tobit", "negbin", "zip"),
    *("binomial", "ordinal", "categorical"),
)


def row_family(name: str, lower: float | None, upper: float | None) -> RowFamily:
    if name in ("gaussian", "tobit"):
        return Normal(Tobit(-np.inf, np.inf) if name == "gaussian" else tobit_for(lower, upper))
    families = {
        "logit": RowFamily(Logit()),
        "probit": RowFamily(Probit()),
        "poisson": RowFamily(Poisson()),
        "negbin": NegativeBinomial(Poisson()),
        "zip": ZeroInflated(Poisson()),
        "binomial": Binomial(Logit()),
        "ordinal": Ordinal(Probit()),
        "categorical": Multinomial(Logit()),
    }
    return families[name]
