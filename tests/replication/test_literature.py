"""The usual model of each real panel gives a sane answer with default options."""

import warnings

import pytest

from benchmarks.literature import STUDIES
from panelgroups import IdentificationWarning


@pytest.mark.parametrize("name", STUDIES)
def test_converges_within_the_range_of_its_members(name):
    if (data := STUDIES[name].data()) is None:
        pytest.skip("set PANELGROUPS_DATA to the folder of replication data")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = STUDIES[name].fit(data)
    assert fit.converged
    assert fit.group_params.notna().all(axis=None)
    own, margin = fit.entity_params.groupby(fit.groups), 3 * fit.group_bse
    outside = (fit.group_params < own.min() - margin) | (fit.group_params > own.max() + margin)
    assert not outside.any(axis=None) or IdentificationWarning in {w.category for w in caught}
