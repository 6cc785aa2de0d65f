import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from panelgroups import simulate

# Tests compare fits to the last bit, so none may be interpreted and the next one compiled.
os.environ.setdefault("PANELGROUPS_COMPILE", "1")


@pytest.fixture(scope="session")
def read_data():
    folder = os.environ.get("PANELGROUPS_DATA")
    if not folder:
        pytest.skip("set PANELGROUPS_DATA to the folder of replication data")
    return lambda name: pd.read_csv(Path(folder) / name)


@pytest.fixture
def truth():
    return simulate.su_shi_phillips(1, 45, 30, rng=1)


@pytest.fixture
def ragged(truth):
    """Unbalanced and shuffled, with gaps, weights, a common regressor and categories."""
    rng = np.random.default_rng(2)
    data = truth.data.sample(frac=0.8, random_state=3)
    data["w"] = rng.normal(size=len(data)) + 0.5 * data["x1"]
    data["weight"] = rng.uniform(0.5, 2, len(data))
    data["sector"] = rng.choice(list("abcd"), len(data))
    data["region"] = data["entity"] % 9
    data["y"] += 0.7 * data["w"] + np.sin(data["time"]) + (data["sector"] == "b")
    return data


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if (pyplot := sys.modules.get("matplotlib.pyplot")) is not None:
        pyplot.close("all")
