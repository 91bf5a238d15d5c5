"""Many slopes, where the arms weigh their units differently."""

import numpy as np
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose

from skrand import GLM, ModelAssisted, simulate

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
