"""The reader of format version 1, which turns it into a document of version 2. It is frozen.

Version 1 is a list of nodes. Each is a tagged value, or a record under the name of the class that
it was written from, and refers only to earlier nodes. The last is the result.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from panelgroups.io.shapes import Budget, Damage, size_of
from panelgroups.io.values import RECIPES, build

Fields = dict[str, Any]

# Fields that version 2 has gained, with the values that say the same as their absence.
_LATER_FIELDS: dict[str, dict[str, Any]] = {
    "Spec": {"noise": None, "n_group_factors": 0, "cce": False},
    "Terms": {"membership": []},
    "Panel": dict.fromkeys(
        ["lag_ranks", "traits", "variances", "variance_df", "partial_autocorrelations"]
    ),
    "Names": {"traits": []},
    "Candidate": {"mixture": None},
    "Search": {"variance_df": float("inf")},
    "Estimate": {"mixture": None, "df": None},
}
_METHODS = {
    "CLasso": ("plain", "classo"),
    "PAGFL": ("plain", "pagfl"),
    "GroupedKMeans": ("plain", "kmeans"),
    "GroupedQuantReg": ("quantile", "grouped_quantreg"),
    "CointegratedCLasso": ("cointegration", "coint"),
    "GroupedECM": ("error correction", "ecm"),
    "AdditiveCLasso": ("additive", "additive"),
}
_GROUPED = (
    "GroupedResults",
    "GroupedGMMResults",
    "GroupedLikelihoodResults",
    "CointegrationResults",
    "ECMResults",
    "QuantileResults",
    "DaskResults",
)
_CLASSIFIERS = {
    "CLassoClassifier": "classo",
    "KMeansClassifier": "kmeans",
    "FusionClassifier": "fusion",
    "CheckLossKMeans": "quantile kmeans",
}
_WINDOW = {"kernel": "bartlett", "bandwidth": None}
_COVARIANCE_DEFAULTS: dict[str, Fields] = {
    "hac": _WINDOW,
    "driscoll-kraay": _WINDOW,
    "long-run": {**_WINDOW, "debiased": True},
    "bootstrap": {"reclassify": None},
}


@dataclass(frozen=True, eq=False)
class _Record:
    type: str
    fields: Fields


def migrate(nodes: list[Any], array: Callable[[int], np.ndarray], budget: Budget) -> Fields:
    return _Migration(budget).results(_read(nodes, array, budget))


def _read(nodes: list[Any], array: Callable[[int], np.ndarray], budget: Budget) -> object:
    built: list[object] = []
    sizes: list[float] = []  # with every shared part counted each time that it is referred to

    def resolve(value: Any, charged: bool) -> Any:
        if isinstance(value, list):
            return [resolve(item, charged) for item in value]
        if not isinstance(value, dict):
            return value
        if charged:
            budget.spend(sizes[value["node"]])
        return built[value["node"]]

    for node in nodes:
        before, value = budget.left, cast(object, None)
        if node["type"] == "array":
            value = array(node["file"])
        elif node["type"] == "scope":
            values = {name: resolve(item, True) for name, item in node["data"].items()}
            value = _Record(
                "scope",
                {"values": values, "numpy_aliases": node["numpy"], "not_stored": node["absent"]},
            )
        elif node["type"] in RECIPES:
            value = build(node["type"], resolve(node["parts"], True))
        else:
            value = _Record(node["type"], {n: resolve(v, False) for n, v in node["fields"].items()})
        built.append(value)
        sizes.append(before - budget.left + size_of(value))
    return built[-1]


class _Migration:
    def __init__(self, budget: Budget) -> None:
        self._budget = budget

    def _of(self, node: Any, *types: str, **renamed: str) -> Fields:
        """A record's fields, with ``new="old"`` for each that has another name now."""
        if not isinstance(node, _Record) or node.type not in types:
            raise Damage(f"a {types[0]} is missing")
        self._budget.spend(64 * len(node.fields))
        names = {old: new for new, old in renamed.items()}
        later = _LATER_FIELDS.get(types[0], {})
        return later | {names.get(name, name): value for name, value in node.fields.items()}

    def results(self, node: Any) -> Fields:
        kind = getattr(node, "type", None)
        if kind in ("NetworkResults", "GroupInteractionResults"):
            return self._peers(node)
        if kind == "QuantileProcess":
            return {"kind": "quantiles", **self._fits(node.fields["fits"])}
        if kind == "AdditiveResults":
            return {
                "kind": "additive",
                **self._fits(node.fields["parts"]),
                "settled": node.fields["settled"],
            }
        if kind == "PartialEffects":
            old = node.fields
            effects = {
                "estimates": old["params"].to_numpy(copy=True),
                "cov": old["cov"],
                "terms": old["terms"],
            }
            return {"kind": "partial effects", **self._fits([old["fit"]]), **effects}
        return {"kind": "grouped", **self._fits([node])}

    def _fits(self, nodes: list[Any]) -> Fields:
        fits = [self._of(node, *_GROUPED) for node in nodes]
        model, sample = self._model(fits[0]["model"])
        return {"model": model, "fits": [self._fit(fit, sample) for fit in fits]}

    def _model(self, node: Any) -> tuple[Fields, object]:
        """The model, and the node of its sample if that is unchanged."""
        old, (kind, name) = self._of(node, *_METHODS), _METHODS[node.type]
        source = self._of(old["source"], "Source", "DaskSource")
        spec = self._of(source["spec"], "Spec")
        spec["terms"] = self._of(spec["terms"], "Terms")
        method = {
            "kind": kind,
            "name": name,
            "specification": spec,
            "n_factors": old["n_factors"],
            "noise": None,
        }
        own = {"coint": ["n_integrated_factors"], "ecm": ["lags", "rank"]}.get(name, [])
        method |= {field: old[field] for field in own}
        sample, unchanged = self._sample(old["sample"]), old["sample"]
        if name == "additive":
            method["functions"] = old["terms"]
        elif old["unclassifiable"].any():  # a new fit of this model keeps these entities
            sample, unchanged = self._sample(old["usable"]), None
            units = sample["panel"]["unit_of_entity"]
            sample["panel"]["is_idle"] = old["unclassifiable"][np.unique(units, True)[1]]
        reading: Fields = {
            "left_out": None,
            "omitted_columns": [],
            "time_axis": self._axis(source.get("axis")),
            "as_version_1": True,
        }
        data = {
            "frame": source["frame"],
            "variables": self._of(source["scope"], "scope"),
            "reading": reading,
        }
        on_dask = old["source"].type == "DaskSource"
        return {
            "formula": old["formula"],
            "method": method,
            "on_dask": on_dask,
            "data": data,
            "sample": sample,
        }, unchanged

    def _axis(self, node: Any) -> Fields | None:
        return node and {**self._of(node, "TimeAxis", calendar="unit"), "known_steps": None}

    def _sample(self, node: Any) -> Fields:
        sample = self._of(
            node,
            "Sample",
            "MomentSample",
            frame_index="index",
            frame_rows="rows",
            previous_outcome="level",
            entity_spreads="spreads",
        )
        panel = self._of(
            sample["panel"],
            "Panel",
            "MomentPanel",
            outcome="y",
            grouped="x",
            individual="own",
            step="time",
            entity_starts="starts",
            unit_of_entity="unit",
            period_steps="periods",
            is_endogenous="endogenous",
        )
        panel |= {
            "kind": "moments" if "grams" in panel else "rows",
            "is_idle": None,
            "omitted": None,
        }
        names = self._of(sample["names"], "Names", individual="own")
        curves = [
            self._of(curve, "Curve", term="code", regressor="x", time_axis="axis")
            for curve in names["curves"]
        ]
        names |= {
            "curves": [c | {"time_axis": self._axis(c["time_axis"])} for c in curves],
            "omitted": [],
        }
        if panel["kind"] == "moments":
            sample["frame_index"] = len(sample["frame_index"])
        return sample | {"panel": panel, "names": names, "basis": None}

    def _fit(self, old: Fields, model_sample: object) -> Fields:
        classifier, search = old["classifier"], self._of(old["search"], "Search")
        if classifier is not None:
            classifier = self._of(classifier, *_CLASSIFIERS) | {
                "kind": _CLASSIFIERS[classifier.type]
            }
        search["candidates"] = [
            self._of(item, "Candidate", assignment="labels", unit_coefficients="coefs")
            for item in search["candidates"]
        ]
        for item in search["candidates"]:
            item["assignment"] = {"labels": item["assignment"], "probabilities": None}
        estimate = self._of(old["estimate"], "Estimate", coefficients="pooled")
        estimate["coefficients"] = self._of(
            estimate["coefficients"],
            "Pooled",
            by_group="centers",
            shared_effects="effects",
            is_identified="identified",
            error_scale="scale",
            predictor="index",
        )
        estimate |= {
            "draws": estimate["draws"] and self._of(estimate["draws"], "Draws"),
            "probabilities": None,
        }
        return {
            "sample": None if old["sample"] is model_sample else self._sample(old["sample"]),
            "classifier": classifier,
            "given_groups": classifier is None,
            "options": self._options(old["options"]),
            "search": search,
            "chosen": old["position"],
            "estimate": estimate,
            "digest": None,
        }

    def _options(self, node: Any) -> Fields:
        options = self._of(node, "FitOptions", seed="rng")
        kind, keywords, settings = map(options.pop, ("cov_type", "cov_kwds", "settings"))
        if kind == "cluster":
            keywords = {"codes": keywords.get("clusters", []), "by": keywords.get("cluster_names")}
        estimator = None
        if "gmm_steps" in settings:
            estimator = {"kind": "gmm", "steps": settings["gmm_steps"]}
        elif "q" in settings:
            estimator = {
                "kind": "quantiles",
                "reported": settings["q"],
                "all": settings["quantiles"],
            }
        elif settings:
            estimator = {"kind": "long-run", **settings}
            estimator["method"] = estimator.pop("name")
        covariance = {"kind": kind, **_COVARIANCE_DEFAULTS.get(kind, {}), **keywords}
        return options | {"covariance": covariance, "estimator": estimator}

    def _peers(self, node: Any) -> Fields:
        model = self._of(node.fields["model"], "NetworkInteraction", "GroupInteraction")
        data = self._of(model["source"], "NodeSource", variables="scope")
        data |= {
            "terms": self._of(data["terms"], "Terms"),
            "variables": self._of(data["variables"], "scope"),
            "as_version_1": True,
        }
        nodes = self._of(
            model["sample"],
            "Nodes",
            outcome="y",
            regressors="x",
            outcome_name="outcome",
            frame_rows="rows",
            frame_index="index",
        )
        estimate = self._of(node.fields["estimate"], "PeerEstimate")
        document = {
            "formula": model["formula"],
            "data": data,
            "nodes": nodes | {"terms": data["terms"]["grouped"]},
            "links": model["links"] and self._of(model["links"], "Links", class_codes="code"),
            "estimate": estimate | {"instruments": node.fields.get("instruments", [])},
            "digest": None,
        }
        if node.type == "NetworkResults":
            return {"kind": "network", **document}
        return {
            "kind": "group interaction",
            **document,
            "groups": model["group"],
            "normalize": model.get("normalize", True),
        }
