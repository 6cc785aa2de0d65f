"""Labels that the user supplies."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.core.assignment import Entities, names_of
from panelgroups.core.options import FitOptions
from panelgroups.data.frame.labels import encode
from panelgroups.data.panel.sample import Sample
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.classifiers.base import Classifier
from panelgroups.inference.bootstrap import Bootstrap


def with_known(sample: Sample, groups: Any) -> Sample:
    """The sample in which a unit that has been told its group counts as classified."""
    panel = sample.panel
    if groups is None or panel.unclassifiable is None:
        return sample
    labelled = np.bincount(panel.unit, Entities.of(sample).by_entity("groups", groups).notna()) > 0
    return replace(sample, panel=panel.with_unclassifiable(panel.unclassifiable & ~labelled))


def known_labels(
    groups: Any, sample: Sample, options: FitOptions, classifier: Classifier
) -> tuple[Array, tuple[Hashable, ...]]:
    """A code per unit, and the label of each code."""
    if options.penalty is not None or not classifier.is_default:
        raise ValueError(
            "groups= skips the classification, so penalty and the classifier's other options "
            "cannot be combined with it. Leave them out."
        )
    if isinstance(options.covariance, Bootstrap) and options.covariance.reclassify:
        raise ValueError("reclassify=True is not supported with groups=: the groups are known.")
    classified = sample.classified
    given = Entities.of(sample).by_entity("groups", groups)[classified]
    coded = encode("groups", pd.Series(given.to_numpy()))
    codes = coded.codes
    unit = sample.panel.unit[classified]
    if (codes < 0).any():
        raise PanelDataError(
            f"groups has no label for {listing(given.index[codes < 0])}. Label every entity, "
            "or leave those out of the data."
        )
    labels = np.zeros(sample.panel.n_units, np.int64)
    labels[unit] = codes
    split = np.unique(unit[labels[unit] != codes])
    if len(split):
        raise PanelDataError(
            f"groups splits {listing(sample.units[split])}, but classify_by allows one label per "
            "nest. Give its entities the same label."
        )
    if options.n_groups not in (None, (labels.max() + 1,)):
        raise ValueError(f"groups has {labels.max() + 1} groups, which n_groups contradicts.")
    return sample.panel.placed(labels), names_of(coded.labels)
