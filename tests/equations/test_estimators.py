import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skrand import GLM, DifferenceInMeans, MEstimator, ZEstimator, simulate
from skrand.datasets import load_nsw
from tests.populations import experiment, least_coverage, results


def two_means(theta, X, y, z):
    return np.column_stack([(z == 0) * (y - theta[0]), (z == 1) * (y - theta[1])])


def difference(**options):
    return ZEstimator(two_means, [0, 0], effect=lambda theta: theta[1] - theta[0], **options)


def columns(X, z):
    return np.column_stack([np.ones(len(z)), z, X])


def poisson_loss(theta, X, y, z):
    return np.exp(columns(X, z) @ theta) - y * (columns(X, z) @ theta)


def poisson_score(theta, X, y, z):
    return columns(X, z) * (np.exp(columns(X, z) @ theta) - y)[:, None]


def poisson_jacobians(theta, X, y, z):
    return np.einsum("ij,ik,i->ijk", columns(X, z), columns(X, z), np.exp(columns(X, z) @ theta))


def poisson_jacobian(theta, X, y, z):
    return poisson_jacobians(theta, X, y, z).mean(axis=0)


@pytest.mark.parametrize("share", [0.1, 0.5])
def test_two_means_give_neymans_error(share):
    y, z = experiment(200)[1], np.arange(200) < 200 * share
    variances = np.array([y[z].var(ddof=1), y[~z].var(ddof=1)]) / [z.sum(), (~z).sum()]
    for variance in ("auto", "neyman", "jackknife"):
        fit = difference(variance=variance).fit(None, y, z)
        assert_allclose(
            [fit.effect_, fit.std_error_**2], [y[z].mean() - y[~z].mean(), variances.sum()]
        )
    odds = (1 - share) / share
    published = difference(variance="published").fit(None, y, z)
    assert_allclose(published.std_error_**2, variances @ [odds, 1 / odds])


@pytest.mark.parametrize("design", ["strata", "pairs", "clusters"])
@pytest.mark.parametrize("population", ["finite", "super"])
def test_two_means_follow_the_design(design, population):
    _, y, z = experiment()
    order = np.argsort(z, kind="stable").argsort()
    groups = {
        "strata": {"strata": np.arange(120) % 3},
        "pairs": {"strata": order % 60},
        "clusters": {"clusters": order // 4},
    }
    fit = difference(population=population).fit(None, y, z, **groups[design])
    plain = DifferenceInMeans(population=population).fit(None, y, z, **groups[design])
    assert_allclose(results(fit)[:2], results(plain)[:2], 1e-6)


@pytest.mark.parametrize(
    "estimator",
    [
        ZEstimator(poisson_score, np.zeros(10)),
        ZEstimator(poisson_score, np.zeros(10), jacobian=poisson_jacobian),
        ZEstimator(poisson_score, np.zeros(10), jacobian=poisson_jacobians),
        MEstimator(poisson_loss, np.zeros(10)),
        MEstimator(poisson_loss, np.zeros(10), gradient=poisson_score),
    ],
    ids=["numerical", "mean jacobian", "unit jacobians", "loss", "gradient"],
)
def test_derivatives_are_accurate_with_earnings_in_dollars(estimator):
    X, y, z = load_nsw(return_X_y_z=True)
    glm = GLM("poisson").fit(np.column_stack([z, X]), y)
    theta = np.append(glm.intercept_, glm.coef_)
    scores, bread = poisson_score(theta, X, y, z), np.linalg.inv(poisson_jacobian(theta, X, y, z))
    meat = sum((z == k).mean() * np.cov(scores[z == k].T) for k in (0, 1))
    estimator.fit(X, y, z)
    assert_allclose(estimator.coef_, theta, 1e-6)
    assert_allclose(estimator.std_error_, np.sqrt(np.diag(bread @ meat @ bread.T) / len(y)), 1e-5)


def test_wald_tests_and_sets():
    names = ["one", "z", "a", "b", "c"]
    fit = ZEstimator(poisson_score, np.zeros(5), names=names).fit(*experiment(outcome="count"))
    v, value = np.eye(5)[:, 2:4], np.array([0.3, 0.1])
    distance = fit.coef_[2:4] - value
    statistic = distance @ np.linalg.solve(fit.cov_[2:4, 2:4], distance)
    assert_allclose(fit.wald_test(v, value)[:3], [statistic, stats.chi2.sf(statistic, 2), 2])
    assert fit.wald_test(["a", "b"], value) == fit.wald_test(v, value)
    assert_allclose(fit.wald_test(v[:, [0, 1, 0]], value[[0, 1, 0]]), fit.wald_test(v, value))
    region, (low, high) = fit.confidence_set("z"), fit.conf_int_[1]
    assert low + 1e-6 in region and high - 1e-6 in region and high + 1e-6 not in region
    assert list(fit.summary()["term"]) == names
    with pytest.raises(ValueError, match="one row for each parameter"):
        fit.wald_test([1, 0])


def test_intervals_cover_the_root_over_all_potential_outcomes():
    X, y, z = experiment(400, 1, "count")
    outcomes = np.column_stack([y, y + (X[:, 0] > 0)])
    estimator = ZEstimator(poisson_score, [1, 0, 0], jacobian=poisson_jacobian)
    table = simulate(estimator, X, outcomes, z, n_draws=200, random_state=0)
    stacked = np.column_stack([np.repeat([0, 1], 400), np.tile(X, (2, 1))])
    assert_allclose(table["truth"][1:], GLM("poisson").fit(stacked, outcomes.T.ravel()).coef_)
    assert (table["coverage"] >= least_coverage(200)).all()


def writes(theta, X, y, z):
    y -= theta
    return y[:, None]


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (
            ZEstimator(lambda t, X, y, z: two_means(t, X, y, z).T, [0, 0]),
            r"shape \(120, 2\).*\(2, 120\)",
        ),
        (MEstimator(lambda t, X, y, z: ((y - t) ** 2).sum(), [0]), r"loss must return.*\(120,\)"),
        (ZEstimator(lambda t, X, y, z: (y**2 + t**2)[:, None], [1]), "No root"),
        (ZEstimator(lambda t, X, y, z: (y * np.exp(t))[:, None], [1]), "No root"),
        (MEstimator(lambda t, X, y, z: y * t, [0]), "No root"),
        (ZEstimator(lambda t, X, y, z: np.outer(y - t.sum(), [1, 2]), [0, 0]), "singular"),
        (MEstimator(lambda t, X, y, z: np.abs(y - t), [0]), "smooth|Smooth"),
        (MEstimator(lambda t, X, y, z: np.abs(y.round() - t), [5]), "smooth|Smooth"),
        (MEstimator(lambda t, X, y, z: -((y - t) ** 2), [0]), "No root|maximum"),
        (ZEstimator(two_means, [0, 0], jacobian=lambda *_: -np.eye(2)), "jacobian disagrees"),
        (
            MEstimator(
                lambda t, X, y, z: (y - t) ** 2, [0], gradient=lambda t, X, y, z: (t - y)[:, None]
            ),
            "gradient disagrees",
        ),
        (ZEstimator(two_means, [0, np.nan]), "theta0"),
        (ZEstimator(two_means, [0, 0], names=["a"]), "2 distinct names"),
        (ZEstimator(two_means, [0, 0], variance="hc3"), "variance='hc3'"),
        (ZEstimator(writes, [0]), "read-only"),
    ],
)
def test_errors_give_the_cause(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(*experiment())
