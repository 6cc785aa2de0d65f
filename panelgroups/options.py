"""The options of ``fit``, checked once."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from panelgroups import _checks
from panelgroups._dependence import KERNELS

_COV_ALIASES = {
    "clustered": "cluster",
    "heteroskedastic": "robust",
    "nonrobust": "unadjusted",
    "homoskedastic": "unadjusted",
    "HAC": "hac",
}
_COV_KEYS = {
    "cluster": ("clusters",),
    "hac": ("kernel", "bandwidth"),
    "driscoll-kraay": ("kernel", "bandwidth"),
    "long-run": ("kernel", "bandwidth", "debiased"),
    "robust": (),
    "unadjusted": (),
    "bootstrap": ("reps", "method", "reclassify"),
}


@dataclass(frozen=True)
class FitOptions:
    """Validated options; the models' ``fit`` methods document them."""

    n_groups: tuple[int, ...] | None = None
    penalty: tuple[float, ...] | None = None
    ic: str = "icl"
    ic_penalty: float | None = None
    refine: bool = False
    cov_type: str = "cluster"
    cov_kwds: dict[str, Any] = field(default_factory=dict)
    bias_correction: str | None = None
    rng: int = 0
    n_jobs: int = 1
    progress: bool | None = None
    settings: dict[str, Any] = field(default_factory=dict)  # of one model's estimator

    @property
    def moment_variance(self) -> str | None:
        """How GMM estimates its optimal weights, in keeping with the covariance."""
        return {"unadjusted": None, "robust": "robust"}.get(self.cov_type, "cluster")

    @classmethod
    def read(cls, given: dict[str, Any], settings: dict[str, Any]) -> "FitOptions":
        known = [item.name for item in fields(cls)][:-1]
        _checks.known_keys("fit()", given, [*known, "groups", "gmm_steps"])
        if "gmm_steps" in given:
            raise ValueError("gmm_steps needs instruments, written as [x ~ z] in the formula.")
        options = {**vars(cls()), **given, "settings": settings}
        if options["n_groups"] is not None:
            counts = _checks.as_list("n_groups", options["n_groups"])
            options["n_groups"] = tuple(sorted({_checks.integer("n_groups", k, 1) for k in counts}))
        if options["penalty"] is not None:
            grid = _checks.as_list("penalty", options["penalty"])
            options["penalty"] = tuple(sorted({_checks.non_negative("penalty", c) for c in grid}))
        _checks.one_of("ic", options["ic"], ("icl", "paper"))
        if options["ic_penalty"] is not None:
            options["ic_penalty"] = _checks.non_negative("ic_penalty", options["ic_penalty"])
            options["ic"] = "paper"
        _checks.flag("refine", options["refine"])
        _checks.one_of("progress", options["progress"], (None, True, False))
        _checks.one_of(
            "bias_correction", options["bias_correction"], (None, "jackknife", "analytical")
        )
        if not isinstance(options["n_jobs"], (int, np.integer)) or options["n_jobs"] == 0:
            raise ValueError("n_jobs must be a number of workers, or -1 for every core.")
        kind = read_cov_type(options["cov_type"], _COV_KEYS)
        options["cov_type"], options["cov_kwds"] = kind, _read_cov_kwds(kind, options["cov_kwds"])
        options["rng"] = read_seed(options["rng"])
        return cls(**options)


def _read_cov_kwds(kind: str, given: Mapping[str, Any] | None) -> dict[str, Any]:
    keywords = dict(given or {})
    for key in keywords:
        if key not in _COV_KEYS[kind]:
            takes = _checks.listing(_COV_KEYS[kind]) or "none"
            raise ValueError(
                f"cov_type={kind!r} has no option {key!r} in cov_kwds; it takes {takes}."
            )
    if "kernel" in keywords:
        keywords["kernel"] = read_kernel(keywords["kernel"])
    if keywords.get("bandwidth") is not None:
        keywords["bandwidth"] = _checks.non_negative("bandwidth", keywords["bandwidth"])
    _checks.flag("debiased", keywords.get("debiased", True))
    if kind == "bootstrap":
        keywords["reps"] = _checks.integer("reps", keywords.get("reps", 999), 2)
        _checks.one_of("method", keywords.setdefault("method", "pairs"), ("pairs", "wild"))
        _checks.flag("reclassify", keywords.get("reclassify", True))
    return keywords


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
