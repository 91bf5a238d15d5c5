"""Many slopes, where the arms weigh their units differently."""

import pickle

import numpy as np
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose

from skrand import GLM, IndividualEffects, ModelAssisted, policy_value, simulate

rng = np.random.default_rng(0)
STRATA = np.arange(600) // 300
Z = 1 * (np.arange(600) % 300 < np.where(STRATA, 225, 75))
X = rng.normal(size=(600, 30))
Y = X[:, 0] + 3 * STRATA + rng.normal(size=600)


@pytest.mark.parametrize(("model", "y"), [(None, Y), (GLM("poisson"), np.floor(np.exp(Y / 3)))])
def test_the_default_has_no_bias_where_the_textbook_fit_has(model, y):
    def redrawn(**options):
        estimator = ModelAssisted(model, **options)
        return simulate(estimator, X, y, Z, strata=STRATA, n_draws=200, random_state=0)

    textbook, default = redrawn(variance="hc3"), redrawn()
    assert textbook["bias"][0] > textbook["sd"][0]
    assert abs(default["bias"][0]) < 0.4 * default["sd"][0]
    assert default["coverage"][0] > 0.93


def test_outcomes_fitted_together_or_streamed_are_corrected_alike():
    each = [ModelAssisted().fit(X, y, Z, strata=STRATA) for y in (Y, Y**2)]
    assert "corrected for the units' leverage" in " ".join(str(each[0].summary()).split())
    both = ModelAssisted().fit(X, np.column_stack([Y, Y**2]), Z, strata=STRATA)
    assert_allclose(both.conf_int_, [fit.conf_int_ for fit in each])
    table = pl.DataFrame(X).with_columns(y=Y, z=Z, s=STRATA).lazy()
    with sklearn.config_context(working_memory=0):
        streamed = ModelAssisted().fit(table, "y", "z", strata="s")
    assert_allclose(streamed.conf_int_, each[0].conf_int_)


def test_equal_shares_keep_the_textbook_estimate():
    given = {"strata": STRATA, "sample_weight": np.exp(X[:, 1] / 2)}
    fits = (ModelAssisted(variance=name) for name in ("auto", "hc3"))
    assert_allclose(*(fit.fit(X, Y, np.arange(600) % 2, **given).effect_ for fit in fits))


def test_every_route_to_the_average_effect_is_corrected_alike():
    expected = pickle.loads(pickle.dumps(ModelAssisted().fit(X, Y, Z, strata=STRATA))).effect_
    i = np.arange(600).repeat(3)
    everyone = policy_value(np.ones(600, int), X, Y, Z, baseline=0, strata=STRATA)
    found = [
        ModelAssisted().fit(X[i], Y[i], Z[i], strata=STRATA[i], clusters=i).effect_,
        IndividualEffects(modifiers=[]).fit(X, Y, Z, strata=STRATA).result_.effect[0],
        everyone.effect[0],
    ]
    assert_allclose(found, expected)


@pytest.mark.filterwarnings("ignore::skrand.exceptions.ValidityWarning")
@pytest.mark.parametrize("missing", ["reweight", "dropout"])
def test_a_few_missing_outcomes_leave_the_correction(missing):
    y, model = np.floor(np.exp(Y / 3)), GLM("poisson")
    full, textbook = (
        ModelAssisted(model, variance=name).fit(X, y, Z, strata=STRATA).effect_
        for name in ("auto", "hc3")
    )
    y[::150] = np.nan
    found = ModelAssisted(model, missing=missing).fit(X, y, Z, strata=STRATA).effect_
    assert abs(found - full) < abs(textbook - full) / 3


def test_the_control_does_not_decide_the_correction():
    place = np.arange(600) % 300
    z = np.where(place < 90, 0, np.where(place < np.where(STRATA, 135, 255), 1, 2))
    first, second = (ModelAssisted(control=k).fit(X[:, :5], Y, z, strata=STRATA) for k in (0, 1))
    assert_allclose(first.effect_[0], -second.effect_[0])
