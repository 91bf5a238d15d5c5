"""Changes that must change no result, over designs, tables and models drawn together."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import Ridge

from skrand import (
    GLM,
    DifferenceInMeans,
    ImputedOutcomes,
    ModelAssisted,
    NonlinearLeastSquares,
    make_effect_pipeline,
)
from tests.populations import results

pytestmark = pytest.mark.filterwarnings("ignore::skrand.exceptions.SkrandWarning")

LINEAR = [
    DifferenceInMeans(),
    ModelAssisted(),
    ModelAssisted(interaction=False),
    make_effect_pipeline(ImputedOutcomes(GLM()), ModelAssisted()),
]
CURVED = [ModelAssisted(GLM("poisson")), ModelAssisted(NonlinearLeastSquares())]
many = settings(max_examples=60)


@st.composite
def experiments(draw):
    """Return a messy table, a skewed outcome, the arms and the design."""
    rng = np.random.default_rng(draw(st.integers(0, 2**30)))
    size, clustered = draw(st.sampled_from([2, 3, 30, 120])), draw(st.booleans())
    unit = np.repeat(np.arange(120), rng.integers(1, 6, 120) if clustered else 1)
    n, x = len(unit), rng.normal(size=(2, len(unit)))
    X, few = pd.DataFrame({"a": x[0], "b": x[1], "c": rng.choice(list("pqr"), n)}), rng.choice(n, 3)
    for fault in draw(st.sets(st.sampled_from(["gaps", "rare label", "code", "flag"]))):
        if fault == "gaps":
            X.loc[rng.random(n) < 0.2, ["b", "c"]] = None
        elif fault == "flag":
            X["flag"] = np.isin(np.arange(n), few)
        else:
            X.loc[few[1:], "a" if fault == "code" else "c"] = 999 if fault == "code" else "z"
    z = (unit % size < max(size // 3, 1)) * 1
    design = {"strata": unit // size} | ({"clusters": unit} if clustered else {})
    return X, np.exp(1 + 0.4 * x[0] + 0.6 * rng.normal(size=n) + 0.2 * z), z, design


def fitted(estimator, X, y, z, design, **options):
    estimator = clone(estimator)
    prefix = "modelassisted__" if hasattr(estimator, "steps") else ""
    estimator.set_params(**{prefix + name: value for name, value in options.items()})
    return estimator.fit(X, y, z, **design)


def assert_same(first, second):
    assert_allclose(results(first), results(second), 1e-5, 1e-5 * first.std_error_)


@many
@given(
    experiments(),
    st.sampled_from([*LINEAR, *CURVED, ModelAssisted(Ridge())]),
    st.sampled_from(["difference", "log"]),
)
def test_swapping_the_control_mirrors_the_result(data, estimator, scale):
    first, second = (fitted(estimator, *data, scale=scale, control=arm) for arm in (0, 1))
    assert_allclose(first.conf_int_, -second.conf_int_[::-1], atol=1e-5 * first.std_error_)
    assert_allclose(first.p_value_, second.p_value_, 1e-4)


@many
@given(experiments(), st.sampled_from(LINEAR + CURVED), st.randoms(use_true_random=False))
def test_rows_columns_units_and_labels_do_not_matter(data, estimator, random):
    X, y, z, design = data
    rows, columns = random.sample(range(len(y)), len(y)), random.sample(list(X), X.shape[1])
    changed = X.assign(a=X.a * -1e4 + 3, b=X.b / 1e5, c=X.c.replace({"p": "zz", "z": "a"}))
    renamed = {name: [f"id{-code}" for code in codes[rows]] for name, codes in design.items()}
    other = changed.iloc[rows][columns], y[rows], np.where(z, "drug", "placebo")[rows], renamed
    assert_same(fitted(estimator, *data), fitted(estimator, *other))


@many
@given(experiments(), st.sampled_from(LINEAR), st.sampled_from([-5, 1e3, 1e7]))
def test_shifting_the_outcome_changes_no_difference(data, estimator, shift):
    X, y, z, design = data
    assert_same(fitted(estimator, *data), fitted(estimator, X, y + shift, z, design))
