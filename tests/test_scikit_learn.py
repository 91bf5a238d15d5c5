"""The estimators keep scikit-learn's conventions."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.utils import estimator_html_repr
from sklearn.utils.estimator_checks import parametrize_with_checks

import skrand
from skrand import GLM, ImputedOutcomes, ModelAssisted, NonlinearLeastSquares, make_effect_pipeline
from tests.populations import experiment


def arms(y):
    return None if y is None else np.arange(np.shape(np.asarray(y))[0]) % 2


class Assigns:
    """Supplies z, which scikit-learn's checks do not know about."""

    def fit(self, X, y):
        return super().fit(X, y, arms(y))


class Scores(Assigns):
    def score(self, X, y):
        return super().score(X, y, arms(y))


class Plain(Scores, skrand.DifferenceInMeans): ...


class Assisted(Scores, skrand.ModelAssisted): ...


class Imputed(Scores, skrand.ModelImputed): ...


class Based(Scores, skrand.ModelBased): ...


class Selected(Scores, skrand.ModelAssistedCV): ...


class Quantile(Scores, skrand.QuantileEffect): ...


class Individual(Scores, skrand.IndividualEffects): ...


class Wins(Scores, skrand.WinProbability): ...


class Learner(Scores, skrand.EffectLearner): ...


class Supplies:
    """Supplies z and the estimand's own column."""

    def fit(self, X, y):
        return super().fit(X, self.outcome(y), arms(y), **self.column(y))

    def score(self, X, y):
        return super().score(X, self.outcome(y), arms(y), **self.column(y))

    def outcome(self, y):
        return y

    def column(self, y):
        role = self._recipe().estimand.roles[0]
        return {role: 1 if y is None else arms(y) + 1 if role != "event" else arms(y) * 0 + 1}


class Ratio(Supplies, skrand.RatioOfMeans): ...


class Complier(Supplies, skrand.ComplierEffect): ...


class Survival(Supplies, skrand.SurvivalEffect):
    def outcome(self, y):
        return np.abs(y) if np.asarray(y).dtype.kind == "f" else y


class Hazard(Supplies, skrand.HazardRatio):
    outcome = Survival.outcome


class Named(Assigns):
    def __str__(self):  # a function's address would differ between test processes
        return type(self).__name__


class Z(Named, skrand.ZEstimator): ...


class M(Named, skrand.MEstimator): ...


class Imputer(Assigns, ImputedOutcomes):
    def fit_transform(self, X, y):
        return super().fit_transform(X, y, arms(y))


def residual(theta, X, y, z):
    return (y - theta[0])[:, None]


def squares(theta, X, y, z):
    return (y - theta[0]) ** 2


def expected_failures(estimator):
    failures = {}
    if isinstance(estimator, Plain | Individual | Z | M):
        failures["check_estimators_empty_data_messages"] = "X may have no columns"
    if isinstance(estimator, Individual):
        failures["check_array_api_input"] = "its columns are collinear, which is refused"
    if isinstance(estimator, Plain):
        failures["check_fit1d"] = failures["check_fit2d_predict1d"] = "only X's length is used"
    return failures


@pytest.mark.filterwarnings("ignore::skrand.exceptions.SkrandWarning")
@parametrize_with_checks(
    [
        GLM(),
        GLM(shrinkage="auto"),
        GLM("poisson", shrinkage="auto"),
        GLM("poisson"),
        GLM("negative_binomial"),
        NonlinearLeastSquares(),
        Plain(),
        Assisted(Ridge()),
        Imputed(Ridge()),
        Based(Ridge()),
        Selected([Ridge()], cv=2),
        Individual(adjustment=None),
        Learner(Ridge(), adjustment=Ridge()),
        Z(residual, (0,)),
        M(squares, (0,)),
        Imputer(Ridge()),
        Wins(Ridge()),
        Ratio(Ridge()),
        Complier(Ridge()),
        Survival(Ridge(), horizon=3),
        Quantile(Ridge()),
        Hazard(Ridge()),
    ],
    expected_failed_checks=expected_failures,
)
def test_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "estimator",
    [
        ModelAssisted(GLM("negative_binomial")),
        ModelAssisted(NonlinearLeastSquares(), cross_fit=2, random_state=0),
        skrand.ModelBased(Ridge()),
        skrand.ModelAssistedCV(random_state=0),
        skrand.IndividualEffects(),
        make_effect_pipeline(ImputedOutcomes([GLM("poisson")]), ModelAssisted()),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_clone_pickle_names_and_untouched_arguments(estimator):
    X, y, z = experiment(outcome="count")
    data = pd.DataFrame(X, columns=list("abc")), pd.Series(y), z
    saved, fit = copy.deepcopy(data), clone(estimator)
    fit.fit(*data)
    for before, after in zip(saved, data):
        assert_array_equal(before, after)
    assert repr(fit) == repr(estimator)
    assert not hasattr(getattr(fit, "model", None), "coef_")
    assert list(fit.feature_names_in_) == list("abc")
    restored = pickle.loads(pickle.dumps(fit))
    assert_allclose(restored.predict(data[0]), fit.predict(data[0]))
    assert str(restored.summary()) == str(fit.summary())
    assert type(fit).__name__ in estimator_html_repr(fit)


def test_nested_parameters():
    pipeline = make_effect_pipeline(ImputedOutcomes(GLM()), ModelAssisted(Ridge()))
    pipeline.set_params(imputedoutcomes__models__family="poisson", modelassisted__model__alpha=3)
    pipeline.fit(*experiment(outcome="count"))
    assert (pipeline[0].models_[0][0].family, pipeline.models_[0].alpha) == ("poisson", 3)
