"""Hidden states, against the peers and against sums over every path."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import panelgroups
import panelgroups.formula.api as smf
from benchmarks.states import PEERS, moving, peer_fit, rival_panel
from benchmarks.trajectory_cases import read
from panelgroups.core.fit import fit_of
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.mixture.chain import ChainSlopes
from tests.helpers import KEYS


@pytest.mark.parametrize("name", PEERS)
def test_the_peers_maxima(name):
    if (data := read(PEERS[name][0])) is None:
        pytest.skip("set PANELGROUPS_DATA to the folder of replication data")
    fit = peer_fit(name, data, cov_type="unadjusted")
    assert fit.llf == pytest.approx(PEERS[name][-1], abs=0.01)
    if name == "Wages on experience, 2":
        theirs = [
            [1.041853, 0.038968, 0.135138, 0.444532],
            [1.722314, 0.041879, 0.069345, 0.322811],
        ]
        errors = [[0.029133, 0.003628, 0.026762], [0.030894, 0.004620, 0.019936]]
        assert (np.abs(fit.group_params - np.array(theirs)) < 0.02 * fit.group_bse).all(axis=None)
        np.testing.assert_allclose(fit.group_bse.iloc[:, :3], errors, rtol=0.05)
        np.testing.assert_allclose(1 / fit.durations, [0.046270, 0.008463], atol=8e-5)
        np.testing.assert_allclose(np.diag(fit.transition_bse), [0.008236, 0.003999], rtol=0.05)
        assert fit.initial_shares[1] == pytest.approx(0.614825, abs=5e-4)
    if name == "Health, 3":
        np.testing.assert_allclose(
            np.diag(fit.transition_matrix), [0.936764, 0.908999, 0.965271], atol=5e-5
        )
        np.testing.assert_allclose(
            np.diag(fit.transition_bse), [0.002865, 0.003104, 0.003537], rtol=0.05
        )
    if name == "Marijuana, 3":
        assert "moving from state 3 to 1; use=1 in state 3" in " ".join(str(fit.summary()).split())
        assert fit.transition_bse.isna().sum(axis=None) == 1


@pytest.fixture(scope="module")
def ragged():
    """With gaps, missing outcomes and a second outcome."""
    data = moving(2, 0, 60, 5, stay=0.7)
    rng = np.random.default_rng(1)
    data["count"] = rng.poisson(1 + 2 * data["state"])
    data["y"] = data["y"].mask(rng.random(len(data)) < 0.1)
    data["z"] = np.cos(data["entity"])
    data["weight"] = 1 + data["entity"] % 3
    return data[rng.random(len(data)) > 0.2]


def rich(data, **options):
    families = ["gaussian", "poisson"]
    model = smf.markov(
        ["y ~ x", "count ~ 1"],
        data,
        **KEYS,
        family=families,
        initial="z",
        transitions="time + z",
        **options,
    )
    return model.fit(2, n_init=2)


def test_the_likelihood_is_the_sum_over_all_paths(ragged):
    fit = rich(ragged)
    coefs = fit.group_params
    moves = fit.transition_params["estimate"].to_numpy().reshape(2, 3)
    total = 0
    for entity, rows in ragged.groupby("entity"):
        z = rows["z"].iloc[0]
        times = np.arange(rows["time"].min(), rows["time"].max() + 1)
        paths = np.array(list(product((0, 1), repeat=len(times))))
        logs = stats.bernoulli.logpmf(
            paths[:, 0], special.expit(fit.initial_params["estimate"] @ [1, z])
        )
        for at, time in enumerate(times[1:]):
            leaves = special.expit(moves @ [1, time, z])[paths[:, at]]
            logs += np.log(np.where(paths[:, at] == paths[:, at + 1], 1 - leaves, leaves))
        seen = paths[:, rows["time"] - times[0]]
        level, slope, sigma, rate = (column[seen] for column in coefs.to_numpy().T)
        logs += np.nansum(
            stats.norm.logpdf(rows["y"], level + slope * rows["x"].to_numpy(), sigma), axis=1
        )
        logs += stats.poisson.logpmf(rows["count"], np.exp(rate)).sum(axis=1)
        total += special.logsumexp(logs)
        np.testing.assert_allclose(
            fit.group_probabilities[2][entity], special.softmax(logs) @ seen, atol=1e-8
        )
        assert fit.likeliest_path[entity].tolist() == (seen[logs.argmax()] + 1).tolist()
    assert fit.llf == pytest.approx(total)


def test_the_information_is_the_likelihoods_curvature(ragged):
    views = fit_of(rich(ragged, sampling_weights="weight", common="z")).views
    model = views.problem.model
    three = model.latent.reordered(views.params, np.array([0, 1, 1]))
    at = ChainSlopes(model, model.e_step(three))
    step = np.cos(np.arange(len(at.gradient)))
    slopes = ChainSlopes(model, model.e_step(at.moved(0.1 * step)))
    up, down = (model.e_step(slopes.moved(s * step)) for s in (1e-5, -1e-5))
    assert (up.log_likelihood - down.log_likelihood) / 2e-5 == pytest.approx(
        slopes.gradient @ step, rel=1e-4
    )
    change = ChainSlopes(model, down).gradient - ChainSlopes(model, up).gradient
    np.testing.assert_allclose(change / 2e-5, slopes.observed @ step, rtol=1e-4, atol=1e-5)


def test_order_labels_units_and_repeats_never_matter(ragged):
    fit = rich(ragged, sampling_weights="weight")
    copies = [ragged[ragged["weight"] > k].eval(f"entity = 100 * {k} - entity") for k in range(3)]
    other = rich(pd.concat(copies).sample(frac=1, random_state=0).eval("y = 1000 * y"))
    ours, theirs = (each.group_params["y:Intercept"].sort_values().index for each in (fit, other))
    np.testing.assert_allclose(
        other.group_params.loc[theirs] / [1000, 1000, 1000, 1],
        fit.group_params.loc[ours],
        atol=1e-4,
    )
    np.testing.assert_allclose(
        other.transition_matrix.loc[theirs, theirs],
        fit.transition_matrix.loc[ours, ours],
        atol=1e-4,
    )
    np.testing.assert_allclose(other.group_shares[theirs], fit.group_shares[ours], atol=1e-4)


def test_one_state_is_the_pooled_regression(ragged):
    fit = smf.markov("count ~ x", ragged, **KEYS, family="poisson").fit(1)
    theirs = sm.Poisson.from_formula("count ~ x", ragged).fit(
        disp=False,
        cov_type="cluster",
        cov_kwds={"groups": ragged["entity"], "use_correction": False},
    )
    np.testing.assert_allclose(
        [*fit.params, *fit.bse, fit.llf], [*theirs.params, *theirs.bse, theirs.llf], rtol=1e-6
    )
    assert "States:" in str(fit.summary()) and fit.long_run_shares.tolist() == [1]


def test_a_long_series_does_not_underflow():
    data = moving(2, 0, 1, 5000)
    fit = smf.markov("y ~ x", data, **KEYS).fit(2, n_init=1)
    np.testing.assert_allclose(np.diag(fit.transition_matrix), 0.8, atol=0.05)
    assert fit.bse.between(0.005, 0.1).all()


def test_forecasts_carry_the_state_forward(tmp_path):
    data = moving(2, 0, 100, 5)
    smf.markov("y ~ 1", data, **KEYS, transitions="C(time)").fit(2).save(tmp_path / "fit.pg")
    by_period = panelgroups.load(tmp_path / "fit.pg")
    np.testing.assert_allclose(
        by_period.transitions_by().groupby("from").mean(), by_period.transition_matrix
    )
    fit = by_period.refit(transitions=None)
    matrix = fit.transition_matrix.to_numpy()
    expected = (
        fit.group_probabilities.xs(4, level="time")
        @ matrix
        @ matrix
        @ fit.group_params["Intercept"].to_numpy()
    )
    np.testing.assert_allclose(fit.forecast(steps=2)["mean"].xs(6, level="time"), expected)
    np.testing.assert_allclose(fit.long_run_shares @ matrix, fit.long_run_shares)
    assert fit.classify(data).equals(fit.groups)
    assert fit.plot_paths().axes[0].images and fit.plot_flows().axes[0].collections
    drawn = fit.refit(cov_type="bootstrap", cov_kwds={"reps": 40})
    np.testing.assert_allclose(drawn.transition_bse, fit.transition_bse, rtol=0.6)
    assert drawn.bootstrap_shares.index.equals(fit.groups.index)


@pytest.mark.parametrize(
    "rival, found",
    [
        ("states", None),
        ("fixed groups", "fixed groups"),
        ("continuum", "continuum"),
        ("lag", "dynamics"),
    ],
)
def test_only_true_states_survive(rival, found):
    fit = smf.markov("y ~ x", rival_panel(rival, 0, 150), **KEYS).fit([2], n_init=1)
    challenge = fit.refit(n_groups=[1, 2]).challenge()
    assert challenge.verdict == ("explained" if found else "survives")
    assert found in challenge.rivals or not (found or challenge.rivals)


def test_bad_input_names_its_cause(ragged):
    with pytest.raises(PanelDataError, match="No entity has two periods"):
        smf.markov("y ~ x", ragged.groupby("entity").head(1), **KEYS)
    with pytest.raises(PanelDataError, match="initial= are missing for 3"):
        smf.markov(
            "y ~ x", ragged.assign(z=ragged["z"].mask(ragged["entity"] == 3)), **KEYS, initial="z"
        )
    with pytest.warns(panelgroups.IdentificationWarning, match="missing for .* move"):
        holed = moving(1, 0, 20, 4).assign(z=lambda data: data["x"].mask(data["time"] == 2))
        smf.markov("y ~ 1", holed, **KEYS, transitions="z").fit(1)
