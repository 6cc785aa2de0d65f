"""The tools of the models beyond the regression."""

import numpy as np
import pytest
import statsmodels.formula.api as statsmodels_smf
from numpy.testing import assert_allclose

import panelgroups
import panelgroups.formula.api as smf
from benchmarks.estimated_groups import adoption, counts
from benchmarks.responses import shocked
from panelgroups.exceptions import BiasWarning, PanelDataError
from tests.helpers import KEYS


def classes(data, **options):
    return smf.mixture(
        "y ~ x", data, **KEYS, **{"family": "poisson", "entity_effects": False} | options
    )


def test_an_event_studys_errors_allow_for_uncertain_membership():
    def fits(gap):
        model = smf.event_study("y ~ 1", adoption(gap, 0), **KEYS, treatment="d")
        found = model.fit(2)
        return found, model.fit(groups=found.groups)

    found, given = fits(8.0)
    assert_allclose(found.average_effects_bse, given.average_effects_bse, rtol=1e-3)
    found, given = fits(1.1)
    assert (found.average_effects_bse > 1.2 * given.average_effects_bse).all()
    assert "uncertain membership" in " ".join(str(found.summary()).split())
    assert found.group_probabilities.idxmax(axis=1).tolist() == found.groups.tolist()
    assert 0.3 < found.entropy < 0.8 and given.entropy == 1


def test_projections_say_when_their_groups_are_too_close_to_take_as_known():
    def model(impact):
        data = shocked([(0.3, 0.5), (0.3, impact)], 0, (60, 40))
        return smf.local_projections("y ~ shock", data, **KEYS, shock="shock", horizons=1)

    with pytest.warns(BiasWarning, match="expected to be misplaced"):
        assert "misplaced" in str(model(0.85).fit(2).summary())
    assert "misplaced" not in str(model(3.0).fit(2).summary())


def test_the_bootstrap_of_classes_agrees_with_the_sandwich_and_draws_clusters(tmp_path):
    data = counts(1.5, 0, 200)
    options = {"cov_type": "bootstrap", "n_init": 2}
    fit = classes(data).fit(2, cov_kwds={"reps": 150}, **options)
    assert_allclose(fit.bse, classes(data).fit(2, n_init=2).bse, rtol=0.35)
    assert (fit.bootstrap_shares.idxmax(axis=1) == fit.groups).mean() > 0.97
    other = data.assign(entity=-data["entity"]).iloc[::-1]
    assert_allclose(
        classes(other).fit(2, cov_kwds={"reps": 150}, n_jobs=2, **options).bse, fit.bse, rtol=1e-4
    )
    fit.save(tmp_path / "fit.pg")
    assert panelgroups.load(tmp_path / "fit.pg").conf_int().equals(fit.conf_int())
    copies = data.loc[data.index.repeat(4)].assign(original=lambda rows: rows["entity"])
    copies["entity"] = 4 * copies["entity"] + np.tile(np.arange(4), len(data))
    clustered = classes(copies).fit(2, cov_kwds={"reps": 150, "clusters": "original"}, **options)
    assert_allclose(clustered.bse, fit.bse, rtol=0.35)


@pytest.mark.parametrize(
    "options, spread",
    [({}, False), ({}, True), ({"entity_effects": True, "family": "negbin"}, False)],
)
@pytest.mark.filterwarnings("ignore::panelgroups.IdentificationWarning")
def test_classes_place_their_own_entities_as_the_fit_did(options, spread):
    data = counts(1.5, 0, 150)
    fit = classes(data, **options).fit(2, n_init=2, spread=spread)
    new = data.assign(entity=data["entity"] + 1000)
    assert (fit.classify(new).to_numpy() == fit.groups.to_numpy()).mean() > 0.99
    with pytest.raises(PanelDataError, match="'y' must be"):
        fit.classify(new.assign(y=-1))


def test_sets_from_the_likelihood_leave_out_no_more_than_alpha():
    fit = classes(counts(1.0, 0, 150)).fit(2, n_init=2)
    chances = fit.group_probabilities
    single = fit.conf_set_membership(0.1, simultaneous=False).table
    assert single.equals(chances > 0.1)
    joint = fit.conf_set_membership(0.1).table.to_numpy()
    left_out = chances.to_numpy()[~joint].sum()
    assert left_out <= 0.1 < left_out + chances.to_numpy()[joint].min()
    by_group = np.transpose([fit.predict(group=k) for k in (1, 2)])
    assert_allclose(
        np.sum(by_group * np.repeat(chances.to_numpy(), 6, axis=0), axis=1), fit.predict()
    )


def test_one_class_has_statsmodels_aic():
    data = counts(1.0, 0, 50)
    fit = classes(data).fit(1)
    assert fit.df_model == 2
    assert fit.aic == pytest.approx(statsmodels_smf.poisson("y ~ x", data).fit(disp=0).aic)
