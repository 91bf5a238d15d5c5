"""The effect is modelled on some columns, and all of them adjust."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skrand import IndividualEffects, ModelAssisted, simulate
from skrand.exceptions import ValidityWarning

RNG = np.random.default_rng(0)
Z = RNG.permutation(np.arange(400) % 2)
X = pd.DataFrame({"city": RNG.choice(list("abc"), 400), "age": RNG.normal(size=400)})
X["spend"] = RNG.normal(size=400)
Y = (10 * X["age"] + 2 * Z * X["spend"] + RNG.normal(size=400)).to_numpy()


def test_the_other_columns_still_adjust():
    fit = IndividualEffects(modifiers=["spend"]).fit(X, Y, Z)
    alone = IndividualEffects().fit(X[["spend"]], Y, Z)
    assert fit.coef_names_ == ["intercept", "spend"]
    assert (fit.std_error_ < alone.std_error_ / 4).all()
    assert abs(fit.coef_[1] - 2) < 3 * fit.std_error_[1]
    assert_allclose(fit.predict(X), fit.coef_[0] + fit.coef_[1] * X["spend"])
    assert np.isfinite(fit.score(X, Y, Z))


@pytest.mark.parametrize("table", [X, X.to_numpy(), pl.from_pandas(X)])
def test_positions_keep_their_order(table):
    fit = IndividualEffects(modifiers=[2, 0], adjustment=None).fit(table, Y, Z)
    expected = IndividualEffects(adjustment=None).fit(X[["spend", "city"]], Y, Z)
    assert fit.coef_names_[1] in ("spend", "x2")
    assert_allclose(fit.predict_interval(table), expected.predict_interval(X[["spend", "city"]]))


def test_no_modifier_gives_the_average_effect():
    fit = IndividualEffects(modifiers=[]).fit(X, Y, Z)
    assert_allclose(fit.predict(X), ModelAssisted().fit(X, Y, Z).effect_)


def test_a_crowded_adjustment_does_not_flatten_the_slope():
    wide = np.column_stack([X["spend"], np.random.default_rng(1).normal(size=(400, 25))])[:80]
    fit = IndividualEffects(modifiers=[0]).fit(wide, Y[:80], Z[:80])
    plain = IndividualEffects(modifiers=[0], variance="hc3").fit(wide, Y[:80], Z[:80])
    assert_allclose(fit.coef_, plain.coef_)


@pytest.mark.parametrize("modifiers", [["spent"], [3], ["age", 1], [True, False, True], [0.5]])
def test_bad_modifiers_are_refused(modifiers):
    with pytest.raises((ValueError, TypeError), match="modifiers"):
        IndividualEffects(modifiers=modifiers).fit(X, Y, Z)


def test_a_family_takes_columns_by_name():
    def family(key):
        def v(theta, X):
            return theta[0] + theta[1] * X[key]

        return IndividualEffects((v, lambda theta, X: v(theta, X) ** 2 / 2), theta0=[0, 0])

    linear = IndividualEffects(modifiers="spend").fit(X, Y, Z)
    assert_allclose(family("spend").fit(X, Y, Z).predict(X), linear.predict(X), atol=1e-5)
    with pytest.warns(ValidityWarning, match="2: age, 3: spend"):
        family(np.s_[:, 2]).fit(X, Y, Z)


def test_a_constant_effect_has_a_true_slope_of_zero():
    rng = np.random.default_rng(0)
    for X, y in zip(rng.normal(size=(8, 200, 1)), rng.normal(size=(8, 200))):
        table = simulate(IndividualEffects(), X, np.c_[y, y + 0.4], np.arange(200) % 2, n_draws=2)
        assert table["truth"] == pytest.approx([0.4, 0], abs=1e-12)
