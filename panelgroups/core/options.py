"""The options of ``fit``, checked once."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.inference.bootstrap import Bootstrap
from panelgroups.inference.covariance.kinds import (
    HAC,
    Clustered,
    DriscollKraay,
    LongRun,
    Robust,
    Sandwich,
    Unadjusted,
)
from panelgroups.losses.cointegration.corrections import LongRunMethod
from panelgroups.losses.dependence import KERNELS

_COV_ALIASES = {
    "clustered": "cluster",
    "heteroskedastic": "robust",
    "nonrobust": "unadjusted",
    "homoskedastic": "unadjusted",
    "HAC": "hac",
}
_COVARIANCES: dict[str, type[Sandwich | Bootstrap]] = {
    kind.name: kind
    for kind in (Clustered, HAC, DriscollKraay, LongRun, Robust, Unadjusted, Bootstrap)
}


@dataclass(frozen=True)
class GMMSteps:
    steps: int


@dataclass(frozen=True)
class Quantiles:
    """``every`` shares one partition; ``q`` is the one that a fit reports."""

    q: float
    every: tuple[float, ...]


Groups: TypeAlias = pd.Series | Mapping[Any, Hashable] | None
Seed = int | np.random.Generator | None
Settings = GMMSteps | Quantiles | LongRunMethod | None  # of one model's estimator


@dataclass(frozen=True, kw_only=True)
class FitRequest:
    """The arguments that every model's ``fit`` takes, as they were given."""

    n_groups: Any = None
    penalty: Any = None
    groups: Groups = None
    ic: str = "icl"
    ic_penalty: float | None = None
    refine: bool = False
    cov_type: str = "cluster"
    cov_kwds: Mapping[str, Any] | None = None
    bias_correction: str | None = None
    gmm_steps: int = 1
    rng: Seed = 0
    n_jobs: int = 1
    progress: bool | None = None


@dataclass(frozen=True)
class FitOptions:
    """Validated options; the models' ``fit`` methods document them."""

    n_groups: tuple[int, ...] | None
    penalty: tuple[float, ...] | None
    ic: str
    ic_penalty: float | None
    refine: bool
    covariance: Sandwich | Bootstrap
    bias_correction: str | None
    rng: int
    n_jobs: int
    progress: bool | None
    settings: Settings

    @property
    def clusters(self) -> tuple[Array, ...]:
        """Codes by row; none where the clusters are the entities."""
        return self.covariance.codes if isinstance(self.covariance, Clustered) else ()

    @property
    def moment_variance(self) -> str | None:
        """How GMM estimates its optimal weights, in keeping with the covariance."""
        return {"unadjusted": None, "robust": "robust"}.get(self.covariance.name, "cluster")

    @property
    def features(self) -> dict[str, object]:
        """For the table of capabilities."""
        covariance = self.covariance
        return {
            "bias_correction": self.bias_correction is not None,
            "analytical": self.bias_correction == "analytical",
            "clusters": isinstance(covariance, Clustered) and covariance.by is not None,
            "bootstrap": isinstance(covariance, Bootstrap),
            "wild": isinstance(covariance, Bootstrap) and covariance.method == "wild",
            "long-run": isinstance(covariance, LongRun),
            "by rows": isinstance(covariance, (Robust, HAC)) and f"cov_type={covariance.name!r}",
            "driscoll-kraay": isinstance(covariance, DriscollKraay),
            "refine": self.refine,
        }

    @classmethod
    def read(
        cls, request: FitRequest, settings: Settings, criteria: Collection[str]
    ) -> "FitOptions":
        """``criteria`` are those that the classifier has."""
        counts = request.n_groups
        grid = request.penalty
        ic = request.ic
        rho = request.ic_penalty
        if counts is not None:
            counts = {
                _checks.integer("n_groups", k, 1) for k in _checks.as_list("n_groups", counts)
            }
        if grid is not None:
            grid = {_checks.non_negative("penalty", c) for c in _checks.as_list("penalty", grid)}
        _checks.one_of("ic", ic, criteria)
        _checks.flag("refine", request.refine)
        _checks.one_of("progress", request.progress, (None, True, False))
        _checks.one_of(
            "bias_correction", request.bias_correction, (None, "jackknife", "analytical")
        )
        if not isinstance(request.n_jobs, (int, np.integer)) or request.n_jobs == 0:
            raise ValueError("n_jobs must be a number of workers, or -1 for every core.")
        return cls(
            n_groups=counts and tuple(sorted(counts)),
            penalty=grid and tuple(sorted(grid)),
            ic=ic if rho is None else "paper",
            ic_penalty=None if rho is None else _checks.non_negative("ic_penalty", rho),
            refine=bool(request.refine),
            covariance=read_covariance(request.cov_type, dict(request.cov_kwds or {})),
            bias_correction=request.bias_correction,
            rng=read_seed(request.rng),
            n_jobs=int(request.n_jobs),
            progress=request.progress,
            settings=settings,
        )


def read_covariance(cov_type: object, keywords: dict[str, Any]) -> Sandwich | Bootstrap:
    """Clusters only get their name here; their codes need the data."""
    kind = _COVARIANCES[read_cov_type(cov_type, _COVARIANCES)]
    takes = ["clusters"] if kind is Clustered else [item.name for item in fields(kind)]
    for key in keywords:
        if key not in takes:
            raise ValueError(
                f"cov_type={kind.name!r} has no option {key!r} in cov_kwds; it takes "
                f"{_checks.listing(takes) or 'none'}."
            )
    if (clusters := keywords.pop("clusters", None)) is not None:
        names = (
            clusters if isinstance(clusters, (list, tuple)) and len(clusters) < 3 else [clusters]
        )
        keywords["by"] = " and ".join(n if isinstance(n, str) else "given labels" for n in names)
    if "kernel" in keywords:
        keywords["kernel"] = read_kernel(keywords["kernel"])
    if keywords.get("bandwidth") is not None:
        keywords["bandwidth"] = _checks.non_negative("bandwidth", keywords["bandwidth"])
    if "reps" in keywords:
        keywords["reps"] = _checks.repetitions("reps", keywords["reps"], 2)
    _checks.one_of("method", keywords.get("method", "pairs"), ("pairs", "wild"))
    for name in ("debiased", "reclassify"):
        _checks.flag(name, keywords.get(name, True))
    return kind(**keywords)


def read_cov_type(name: Any, choices: Collection[str]) -> str:
    kind = _COV_ALIASES.get(str(name), name)
    _checks.one_of("cov_type", kind, choices)
    return kind


def read_kernel(name: Any) -> str:
    _checks.one_of("kernel", name, KERNELS)
    return KERNELS[name]


def read_seed(rng: Any) -> int:
    if isinstance(rng, (int, np.integer)):
        return _checks.integer("rng", rng)
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except TypeError:
        raise TypeError(f"rng must be a seed or a numpy Generator, not {rng!r}.") from None
