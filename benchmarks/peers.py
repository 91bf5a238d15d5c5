"""The same estimates, as a user of each other package would compute them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import least_squares
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression


def standardised(predict: Callable[[Any, Any], Any], X: Any, y: Any, z: Any) -> float:
    """Contrast the mean predictions of ``predict(X of an arm, y of that arm)``."""
    control, treated = (predict(X[z == arm], y[z == arm]).mean() for arm in (0, 1))
    return treated - control


def sklearn_linear(X: Any, y: Any, z: Any) -> float:
    return standardised(lambda *arm: LinearRegression().fit(*arm).predict(X), X, y, z)


def sklearn_logistic(X: Any, y: Any, z: Any) -> float:
    model = LogisticRegression(C=np.inf, solver="newton-cholesky")
    return standardised(lambda *arm: model.fit(*arm).predict_proba(X)[:, 1], X, y, z)


def statsmodels_logistic(X: Any, y: Any, z: Any) -> float:
    X = sm.add_constant(X)

    def predict(rows: Any, outcomes: Any) -> Any:
        return sm.GLM(outcomes, rows, sm.families.Binomial()).fit(cov_type="HC0").predict(X)

    return standardised(predict, X, y, z)


def glum(family: str, X: Any, y: Any, z: Any) -> float:
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family=family, alpha=0)
    return standardised(lambda *arm: model.fit(*arm).predict(X), X, y, z)


def scipy_curve(X: Any, y: Any, z: Any) -> float:
    X = sm.add_constant(X)

    def predict(rows: Any, outcomes: Any) -> Any:
        def jacobian(theta: Any) -> Any:
            return np.column_stack([np.ones(len(rows)), rows * np.exp(rows @ theta[1:])[:, None]])

        start = np.zeros(X.shape[1] + 1)
        theta = least_squares(lambda t: t[0] + np.exp(rows @ t[1:]) - outcomes, start, jacobian).x
        return theta[0] + np.exp(X @ theta[1:])

    return standardised(predict, X, y, z)


def fixest(X: Any, y: Any, z: Any) -> Callable[[], tuple[float, float]]:
    """Return the fit. Building the centred data frame is left out of its time.

    pyfixest multiplies the HC3 variance by N / (N - rank), so it agrees to four digits only.
    """
    import pyfixest

    names = [f"x{j}" for j in range(X.shape[1])]
    frame = pd.DataFrame(X - X.mean(axis=0), columns=names).assign(y=y, z=z)

    def work() -> tuple[float, float]:
        fit = pyfixest.feols(f"y ~ z * ({' + '.join(names)})", frame, vcov="HC3")
        return fit.coef()["z"], fit.se()["z"]

    return work


def statsmodels_formula(frame: pd.DataFrame, covariates: str) -> tuple[float, float]:
    """Return the average effect and its HC3 error, from z interacted with a formula's terms."""
    fit = smf.ols(f"y ~ z * ({covariates})", frame).fit(cov_type="HC3")
    # Text cannot be centred, so the effect is z's coefficient plus its interactions at the means.
    means = dict(zip(fit.model.exog_names, fit.model.exog.mean(axis=0))) | {"": 1.0}
    weights = np.array([means[name[2:]] if name[0] == "z" else 0 for name in fit.model.exog_names])
    return weights @ fit.params.to_numpy(), np.sqrt(weights @ fit.cov_HC3 @ weights)


def interacted(X: Any, z: Any) -> Any:
    centred = X - X.mean(axis=0)
    return np.column_stack([np.ones(len(z)), z, centred, centred * z[:, None]])


def delicatessen(X: Any, y: Any, z: Any) -> float:
    from delicatessen import MEstimator
    from delicatessen.estimating_equations import ee_regression

    matrix = interacted(X, z)
    fit = MEstimator(
        lambda theta: ee_regression(theta, matrix, y, "linear"), [0.0] * matrix.shape[1]
    )
    fit.estimate()
    return fit.theta[1]


def doubleml(X: Any, y: Any, z: Any) -> tuple[float, float, float]:
    """Return the effect and its limits, from linear outcome models and a constant propensity."""
    from doubleml import DoubleMLData, DoubleMLIRM

    data = DoubleMLData.from_arrays(X, y, z)
    fit = DoubleMLIRM(data, LinearRegression(), DummyClassifier(), n_folds=5).fit()
    return fit.coef[0], *fit.confint().iloc[0]


def statsmodels_loop(X: Any, y: Any, z: Any, n_draws: int) -> float:
    """Return the observed statistic, after computing those of the re-drawn assignments."""
    rng = np.random.default_rng(0)
    assignments = [z, *(rng.permutation(z) for _ in range(n_draws))]
    statistics = [sm.OLS(y, interacted(X, z)).fit(cov_type="HC3").tvalues[1] for z in assignments]
    return statistics[0]
