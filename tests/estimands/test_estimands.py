"""Ratios, compliers and censored times get every design, learner and tool from the shared path."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.tree import DecisionTreeRegressor

from skrand import (
    GLM,
    ArmKFold,
    ComplierEffect,
    DifferenceInMeans,
    ImputedOutcomes,
    ModelAssisted,
    RatioOfMeans,
    SurvivalEffect,
    compare,
    make_effect_pipeline,
    randomization_test,
    subgroup_effects,
)
from skrand.exceptions import ValidityWarning
from tests.populations import experiment, results

UNIT = np.arange(240)
X, y, _ = experiment(240)
Z, RNG = UNIT // 2 % 2, np.random.default_rng(1)
DESIGNS = {
    "complete": {},
    "unequal strata": {"strata": np.where(Z, UNIT > 80, UNIT > 140)},
    "clusters": {"clusters": UNIT // 2},
    "paired clusters": {"clusters": UNIT // 2, "strata": UNIT // 4},
    "weights": {"sample_weight": 1 + UNIT % 5},
}
ESTIMANDS = [
    (RatioOfMeans(), {"denominator": RNG.poisson(np.exp(X[:, 0] / 2))}),
    (ComplierEffect(), {"received": RNG.random(240) < 0.1 + 0.6 * Z}),
    (SurvivalEffect(horizon=6), {"event": RNG.random(240) < 0.7}),
]
every_estimand = pytest.mark.parametrize(
    ("estimator", "column"), ESTIMANDS, ids=["ratio", "complier", "survival"]
)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("model", [None, Ridge(), DecisionTreeRegressor(max_depth=1)], ids=str)
def test_each_reduces_to_the_average_effect(model, design):
    def fitted(estimator, outcome=y, **column):
        estimator.set_params(model=model, random_state=0)
        return results(estimator.fit(X, outcome, Z, **DESIGNS[design], **column))

    plain = fitted(ModelAssisted())
    assert_allclose(fitted(RatioOfMeans(), denominator=np.ones(240)), plain, 1e-7)
    assert_allclose(fitted(ComplierEffect(), received=Z), plain, 1e-7)
    assert_allclose(fitted(ComplierEffect(interval="wald"), received=Z > 0), plain, 1e-7)
    capped = fitted(ModelAssisted(), np.minimum(y, 6))
    assert_allclose(fitted(SurvivalEffect(horizon=6), event=np.ones(240)), capped, 1e-6)


def test_uncensored_survival_past_a_tied_time_is_a_rate():
    time = y.round()
    fit = SurvivalEffect(horizon=5, measure="probability").fit(None, time, Z, event=np.ones(240))
    assert_allclose(results(fit), results(DifferenceInMeans().fit(None, time > 5, Z)))


@every_estimand
def test_every_tool_takes_it(estimator, column):
    fit, half = clone(estimator).fit(X, y, Z, **column), UNIT < 120
    table = pd.DataFrame(X).rename(columns=str).assign(y=y, z=Z, **column)
    names = {role: role for role in column}
    assert_allclose(compare([estimator], table, "y", "z", **names)["lower"], fit.conf_int_[0])
    groups = subgroup_effects(estimator, X, y, Z, by=half, **column)
    own = clone(estimator).fit(X[half], y[half], Z[half], **{k: v[half] for k, v in column.items()})
    assert_allclose(groups.conf_int[1], own.conf_int_)
    assert np.ptp(groups.corrected().conf_int[1]) > np.ptp(own.conf_int_)
    test = randomization_test(estimator, X, y, Z, n_draws=199, random_state=0, **column)
    assert abs(test.p_value - fit.p_value_) < 0.1 and not test.n_failed
    pipeline = make_effect_pipeline(ImputedOutcomes(GLM()), clone(estimator)).fit(
        table, "y", "z", **names
    )
    assert abs(pipeline.effect_ - fit.effect_) < fit.std_error_
    with sklearn.config_context(enable_metadata_routing=True):
        grid, folds = {"model": [Ridge(1), Ridge(1e9)]}, ArmKFold(2, random_state=0)
        search = GridSearchCV(estimator, grid, cv=folds).fit(
            X, np.maximum(6 - 2 * X[:, 1] + y / 5, 0), z=Z, **column
        )
    assert search.best_estimator_.model.alpha == 1


@pytest.mark.parametrize("design", DESIGNS)
def test_the_denominators_units_do_not_matter(design):
    orders = ESTIMANDS[0][1]["denominator"]
    fits = [
        RatioOfMeans(GLM("poisson"), scale="lift").fit(
            X, y * orders, Z, denominator=orders * k, **DESIGNS[design]
        )
        for k in (1, 1000)
    ]
    assert_allclose(results(fits[0]), results(fits[1]), 1e-6)


def test_ratios_of_several_outcomes_and_arms():
    orders, z = ESTIMANDS[0][1]["denominator"], UNIT % 3
    fit = RatioOfMeans().fit(None, np.column_stack([y, y**2]), z, denominator=orders)
    assert_allclose(fit.arm_means_[1], np.bincount(z, y**2) / np.bincount(z, orders))


@pytest.mark.parametrize("shift", np.linspace(-1.5, 1.5, 7))
@pytest.mark.parametrize("skewed", [False, True])
def test_anderson_rubin_excludes_zero_when_the_intention_to_treat_test_rejects(shift, skewed):
    z = UNIT % 5 == 0
    outcome, dose = (np.exp(y - 5) if skewed else y) + shift * z, z * (UNIT % 3)
    fit, plain = (
        ComplierEffect().fit(X, outcome, z, received=dose),
        ModelAssisted().fit(X, outcome, z),
    )
    assert_allclose(fit.p_value_, plain.p_value_)
    assert (fit.conf_int_.prod() > 0) == (plain.p_value_ < 0.05)
    assert "Intention to treat" in str(fit.summary()) and "no defiers" in str(fit.summary())


def test_anderson_rubins_limits_are_where_the_test_is_on_its_edge():
    received = ESTIMANDS[1][1]["received"]
    for limit in ComplierEffect(variance="neyman").fit(X, y, Z, received=received).conf_int_:
        assert_allclose(
            ModelAssisted(variance="neyman").fit(X, y - limit * received, Z).p_value_, 0.05
        )


def test_weak_or_reversed_compliance():
    fit = ComplierEffect().fit(None, y, Z, received=UNIT == 2)
    assert np.isinf(fit.conf_int_).all() and "unbounded" in str(fit.summary())
    with pytest.warns(ValidityWarning, match="Compliance is weak"):
        ComplierEffect(interval="wald").fit(None, y, Z, received=UNIT == 2)
    with pytest.warns(ValidityWarning, match="control arm received more"):
        ComplierEffect().fit(None, y, Z, received=1 - Z)


def test_survival_reports_events_and_takes_a_structured_array():
    event = ESTIMANDS[2][1]["event"]
    fit = SurvivalEffect(horizon=6).fit(X, y, Z, event=event)
    assert_allclose(fit.summary()["events"], np.bincount(Z, event & (y <= 6)))
    packed = np.rec.fromarrays([event, y], names=["died", "days"])
    assert_allclose(results(SurvivalEffect(horizon=6).fit(X, packed, Z)), results(fit))
    with pytest.raises(ValueError, match="Use SurvivalEffect"):
        ModelAssisted().fit(X, packed, Z)
    with pytest.raises(TypeError, match="Use HazardRatio or SurvivalEffect"):
        ModelAssisted().fit(X, y, Z, event=event)


@pytest.mark.parametrize("measure", ["restricted_mean", "probability"])
def test_survival_without_events_has_an_honest_interval(measure):
    fit = SurvivalEffect(horizon=1, measure=measure).fit(None, y, Z, event=0 * Z)
    assert fit.p_value_ == 1 and 0.02 < fit.conf_int_[1] < 0.1


@pytest.mark.parametrize(
    ("estimator", "column", "message"),
    [
        (RatioOfMeans(), {}, "needs denominator="),
        (RatioOfMeans(), {"denominator": Z}, "denominators of arm 0 sum to zero"),
        (RatioOfMeans(), {"denominator": y - 5}, "denominator must be at least 0"),
        (RatioOfMeans(variance="jackknife"), {"denominator": y**2}, "not supported"),
        (ComplierEffect(), {"received": 0 * Z}, "no compliers"),
        (ComplierEffect(scale="ratio"), {"received": Z}, "not supported by ComplierEffect"),
        (ComplierEffect(), {"received": X[:, 0]}, "'x0' of X is the outcome"),
        (
            SurvivalEffect(horizon=50),
            {"event": 0 * Z},
            f"largest usable horizon is {min(y[Z == 0].max(), y[Z == 1].max())}",
        ),
        (SurvivalEffect(horizon=None), {"event": Z}, "horizon must be a positive number"),
        (SurvivalEffect(horizon=5), {"event": Z + 1}, "1 for an event and 0"),
    ],
)
def test_errors(estimator, column, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(X, y, Z, **column)
