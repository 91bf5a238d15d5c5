import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

from skrand import GLM, NonlinearLeastSquares
from skrand.exceptions import SeparationWarning
from tests.populations import experiment

EXACT = {"solver": "newton-cholesky", "tol": 1e-12}


@pytest.mark.parametrize(
    ("family", "peer", "outcome"),
    [
        ("gaussian", LinearRegression(), "continuous"),
        ("binomial", LogisticRegression(C=np.inf, **EXACT), "binary"),
        ("poisson", PoissonRegressor(alpha=0, **EXACT), "count"),
    ],
)
def test_weighted_glm_equals_scikit_learn(family, peer, outcome):
    X, y, z = experiment(outcome=outcome)
    ours, theirs = GLM(family).fit(X, y, 1 + z), peer.fit(X, y, 1 + z)
    assert_allclose(
        [ours.intercept_, *ours.coef_], np.append(theirs.intercept_, theirs.coef_), 1e-7
    )


def test_an_ill_conditioned_polynomial_is_fitted_exactly():
    x = np.linspace(1, 3, 200)
    X = x[:, None] ** np.arange(1, 6)
    assert_allclose(GLM().fit(X, (x - 2) ** 5).predict(X), (x - 2) ** 5, atol=1e-5)


def test_counts_without_extra_variance_give_the_poisson_fit():
    X, y = np.arange(40.0)[:, None], 5 + np.arange(40) % 2
    fit = GLM("negative_binomial").fit(X, y)
    assert fit.dispersion_ == 0
    assert_allclose(fit.coef_, GLM("poisson").fit(X, y).coef_)


def test_separation_warns_and_keeps_the_mean():
    X = np.linspace(-1, 2, 30)[:, None]
    with pytest.warns(SeparationWarning):
        fit = GLM("binomial").fit(X, X[:, 0] > 0)
    assert_allclose(fit.predict(X).mean(), (X > 0).mean())


@pytest.mark.parametrize(("mean", "curve", "shift"), [("exp", np.exp, -20), ("logistic", expit, 0)])
def test_exact_least_squares_equals_scipy(mean, curve, shift):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 2))
    y = curve(0.5 + X @ [1, -0.5]) + 0.05 * rng.normal(size=500)
    y = np.clip(y, 0, None if shift else 1) + shift

    def function(theta, X):
        return curve(theta[0] + X @ theta[1:])

    def jacobian(theta, X):
        value = function(theta, X)
        return (
            np.column_stack([np.ones(len(X)), X]) * (value if shift else value - value**2)[:, None]
        )

    peer = least_squares(
        lambda t: t[0] + function(t[1:], X) - y, [shift, 0.5, 1, -0.5], xtol=1e-14, ftol=1e-14
    )
    for model in (
        NonlinearLeastSquares(mean, shrinkage=0),
        NonlinearLeastSquares(mean, shrinkage=0, theta0=[0, 0.5, 0]),
        NonlinearLeastSquares(function, theta0=[0, 0.5, 0]),
        NonlinearLeastSquares(function, theta0=[0, 0.5, 0], jacobian=jacobian),
    ):
        assert_allclose([model.fit(X, y).intercept_, *model.coef_], peer.x, atol=1e-6)


def test_heavy_shrinkage_gives_the_glm():
    X, y, _ = experiment(outcome="count")
    fit = NonlinearLeastSquares(shrinkage=1e12, fit_intercept=False).fit(X, y)
    assert_allclose(fit.predict(X), GLM("poisson").fit(X, y).predict(X), 1e-6)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (GLM("gamma"), "family='gamma'"),
        (NonlinearLeastSquares("sine"), "mean='sine'"),
        (NonlinearLeastSquares(shrinkage=-1), "shrinkage must"),
        (NonlinearLeastSquares(theta0=[0]), "theta0 needs 4"),
        (NonlinearLeastSquares(jacobian=np.dot), "only when mean is a function"),
        (NonlinearLeastSquares(np.dot), "needs theta0"),
        (NonlinearLeastSquares(np.dot, theta0=[0], shrinkage=1), "shrinkage applies only"),
        (NonlinearLeastSquares(lambda theta, X: X * theta, theta0=[0]), r"shape \(120,\)"),
    ],
)
def test_bad_arguments(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*experiment()[:2])
