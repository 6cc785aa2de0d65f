import numpy as np
import pytest

import panelgroups.formula.api as smf
from panelgroups import PanelDataError, simulate
from tests.helpers import KEYS, same_partition


@pytest.fixture(scope="module")
def large():
    return simulate.su_shi_phillips(1, 200_000, 3).data.assign(code=np.arange(600_000) // 2)


def test_all_pairs_of_many_entities_are_refused(large):
    with pytest.raises(PanelDataError, match="GB of memory.*neighbors=20"):
        smf.pagfl("y ~ x1", large, **KEYS).fit(neighbors="all")


@pytest.mark.parametrize(
    "formula, options, remedy",
    [("y ~ x1 + C(code)", {}, "absorb="), ("y ~ x1", {"absorb": "code"}, "coarser")],
)
def test_a_nearly_unique_category_is_refused(large, formula, options, remedy):
    with pytest.raises(PanelDataError, match=f"300,000.*GB of memory.*{remedy}"):
        smf.classo(formula, large, **KEYS, **options)


def test_the_start_from_a_subsample_ignores_order_labels_and_units():
    truth = simulate.su_shi_phillips(1, 2500, 30)
    changed = truth.data.sample(frac=1, random_state=0) * [-1, 1, 1e6, 1e-6, 1]
    first, second = (smf.classo(truth.formula, d, **KEYS).fit(3) for d in (truth.data, changed))
    assert same_partition(first.groups, second.groups.iloc[::-1])
    assert simulate.accuracy(first.groups, truth.groups) > 0.97
