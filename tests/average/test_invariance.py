"""Changes to the input that must change nothing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from skrand import GLM, ModelAssisted, ModelBased, ModelImputed, NonlinearLeastSquares
from skrand.numerics import rows
from tests.populations import experiment, results

pytestmark = pytest.mark.filterwarnings("ignore::skrand.exceptions.ExtrapolationWarning")

every_estimator = pytest.mark.parametrize(
    ("estimator", "outcome"),
    [
        (ModelAssisted(), "continuous"),
        (ModelAssisted(interaction=False), "continuous"),
        (ModelAssisted(GLM("negative_binomial"), scale="log"), "count"),
        (ModelAssisted(NonlinearLeastSquares()), "count"),
        (ModelAssisted(NonlinearLeastSquares("logistic")), "binary"),
        (ModelImputed(GLM("binomial"), scale="logit"), "binary"),
        (ModelBased(GLM("poisson"), scale="log"), "count"),
    ],
    ids=str,
)
seeds = st.integers(0, 10_000)


@every_estimator
@given(seed=seeds)
def test_row_order(estimator, outcome, seed):
    X, y, z = experiment(outcome=outcome, seed=seed)
    order = np.random.default_rng(seed).permutation(len(y))
    before = results(estimator.fit(X, y, z))
    assert_allclose(results(estimator.fit(X[order], y[order], z[order])), before, 1e-7)


@every_estimator
@given(seed=seeds, labels=st.permutations(["a", "b", "zz"]))
def test_relabelled_arms(estimator, outcome, seed, labels):
    X, y, z = experiment(180, outcome=outcome, arms=3, seed=seed)
    before = estimator.set_params(control=None).fit(X, y, z).contrast({2: 1, 1: -1})
    estimator.set_params(control=labels[1]).fit(X, y, np.array(labels)[z])
    position = list(estimator.arms_).index(labels[2]) - 1
    assert_allclose(estimator.conf_int_[position], before.conf_int, 1e-6)
    estimator.set_params(control=None)


@every_estimator
@given(seed=seeds, powers=st.lists(st.integers(-9, 9), min_size=3, max_size=3))
def test_rescaled_shifted_duplicated_and_constant_columns(estimator, outcome, seed, powers):
    X, y, z = experiment(outcome=outcome, seed=seed)
    X = (X + 1e8) - 1e8  # so that the shift itself loses no digit
    before = results(estimator.fit(X, y, z))
    constant = np.full((len(y), 1), 10.0 ** powers[0] / 3)
    for changed in (
        X * 10.0 ** np.array(powers),
        X + 1e8,
        np.hstack([X, X]),
        np.hstack([constant, X]),
    ):
        assert_allclose(results(estimator.fit(changed, y, z)), before, 1e-6)


@given(seed=seeds, power=st.integers(-12, 12))
def test_units_of_the_outcome(seed, power):
    X, y, z = experiment(seed=seed)
    before, after = (ModelAssisted().fit(X, values, z) for values in (y, (y + 1e6) * 10.0**power))
    assert_allclose(after.conf_int_ / 10.0**power, before.conf_int_, atol=1e-7)
    assert_allclose(after.variance_reduction_, before.variance_reduction_, 1e-6)


@every_estimator
@pytest.mark.parametrize("design", ["complete", "strata", "clusters"])
def test_many_blocks_on_threads_equal_one_block(estimator, outcome, design, monkeypatch):
    X, y, z = experiment(80_000, 2, outcome)
    groups = np.arange(len(y)) % 50
    options = {
        "complete": {},
        "strata": {"strata": groups},
        "clusters": {"clusters": groups * 2 + z},
    }
    whole = results(estimator.fit(X, y, z, **options[design]))
    monkeypatch.setattr(rows, "_BLOCK_VALUES", 1)
    with threadpool_limits(2):
        blocked = results(estimator.fit(X, y, z, **options[design]))
    assert_allclose(blocked[:4], whole[:4], rtol=0, atol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_a_model_without_covariates_removes_no_variance(seed):
    """The baseline follows the same rules as the fit, also for a unit that is alone in its cell."""
    rng = np.random.default_rng(seed)
    strata = np.append(np.arange(96) % 4, [4] * 4 * (seed % 2)).astype(int)
    z = np.append(np.arange(96) // 4 % 2, [0, 1, 1, 1][: len(strata) - 96]).astype(int)
    y = rng.normal(size=len(z)) * np.where(strata == 4, 3, 1)
    fit = ModelAssisted().fit(np.empty((len(z), 0)), y, z, strata=strata)
    assert_allclose(fit.variance_reduction_, 0, atol=1e-9)
    assert "cost precision" not in repr(fit.summary())
