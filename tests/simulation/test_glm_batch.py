"""The batch of GLM fits gives what full fits give, or NaN."""

import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from skrand import GLM, ModelAssisted
from skrand.design.design import Design
from skrand.exceptions import LeverageWarning, SeparationWarning
from skrand.inference.scales import read_scale
from skrand.models.families import Binomial, Family, NegativeBinomial, Poisson
from skrand.simulation.glm_batch import glm_batch

N = 240
UNIT = np.arange(N)
FAMILIES = {"binomial": Binomial(), "poisson": Poisson()}
POWERS = {"hc0": 0, "hc2": 1, "hc3": 2}
# Each unit's stratum and arm. No design has its strata in order.
DESIGNS = {
    "complete": (None, (UNIT % 3 == 0) * 1),
    "three arms": (None, UNIT % 3),
    "unequal strata": (UNIT % 2, (UNIT // 2 % (2 + UNIT % 2) == 0) * 1),
    "pairs": (UNIT % 120, UNIT // 120),
    "pairs and a block": (np.minimum(UNIT % 120, 40), UNIT // 120),
    "triples": (UNIT % 80, UNIT // 80),
}


def population(family, n=N):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 2))
    index = X @ [0.7, -0.4]
    y = rng.random(n) < expit(index) if family == "binomial" else rng.poisson(np.exp(index))
    return X, y.astype(float)


def redrawn(z, strata, count):
    rng, assignments = np.random.default_rng(1), np.tile(z, (count, 1))
    for members in [z >= 0] if strata is None else np.unique(strata)[:, None] == strata:
        assignments[:, members] = rng.permuted(assignments[:, members], axis=1)
    return assignments


def sure_draws(X, y, z, family, strata=None, scale="difference", variance="hc3", count=60):
    """Check every draw that the batch answers against a full fit, and tell which those are."""
    design, scaled = Design.of(z, z.max() + 1, strata), read_scale(scale)
    batch = glm_batch(design, X, POWERS[variance], scaled, FAMILIES[family])
    assignments = redrawn(z, strata, count)
    effects, covariance = batch(assignments, y[None])
    assert effects.shape == (count, 1, z.max())
    sure = ~np.isnan(effects).any(axis=(1, 2))
    estimator = ModelAssisted(GLM(family), scale=scale, variance=variance)
    for arm, (effect,), spread in zip(assignments[sure], effects[sure], covariance[sure]):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", LeverageWarning)
            warnings.simplefilter("error", SeparationWarning)
            result = estimator.fit(X, y, arm, strata=strata).result_
        if scale in ("ratio", "odds_ratio", "lift"):  # they are inferred on the log scale
            spread = spread * np.outer(np.exp(effect), np.exp(effect))
            effect = np.exp(effect) - (scale == "lift")
        assert_allclose(effect, result.effect, rtol=1e-7, atol=1e-9)
        assert_allclose(spread, result.cov, rtol=1e-6, atol=1e-7 * result.cov.max())
    return sure


@pytest.mark.parametrize("variance", POWERS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("design", DESIGNS)
def test_designs(design, family, variance):
    strata, z = DESIGNS[design]
    assert sure_draws(*population(family), z, family, strata, variance=variance, count=5).all()


@pytest.mark.parametrize("scale", ["log", "logit", "ratio", "odds_ratio", "lift"])
def test_scales(scale):
    assert sure_draws(*population("binomial"), UNIT % 3, "binomial", scale=scale, count=5).all()


def test_repeated_constant_and_distant_columns():
    X, y = population("poisson")
    X = np.column_stack([X * [1e-6, 1e4] + [0, 1e7], X[:, 0], np.full(N, 0.1)])
    assert sure_draws(X, 1000 * y, UNIT % 2, "poisson", count=5).all()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("trouble", ["few units", "rare events", "rare gaps", "rare level"])
def test_hard_draws_are_left_to_a_full_fit(family, trouble):
    X, y = population(family, 14 if trouble == "few units" else 60)
    unit = np.arange(len(y))
    if trouble == "rare level":
        X, y = np.column_stack([X, unit < 5]), np.where(unit < 5, unit % 2, y)
    elif trouble == "few units":
        y = (unit % 3 > 0) * 1.0
    else:
        y = (unit < 4) * 1.0 if trouble == "rare events" else (unit >= 4) * 1.0
    sure = sure_draws(X, y, unit % 2, family, count=150)
    assert sure.any() and not sure.all()


def test_a_plain_mean_outside_the_scale_is_left_to_a_full_fit():
    X, y = population("poisson")
    sure = sure_draws(X, y / y.mean() * 0.9, UNIT % 2, "poisson", scale="logit")
    assert sure.any() and not sure.all()


@pytest.mark.parametrize("trouble", ["separated", "above", "below", "constant", "exact", "missing"])
def test_outcomes_without_an_ordinary_fit(trouble):
    X, y = population("binomial")
    outcomes = {
        "separated": (X[:, 0] > 0) * 1.0,
        "above": np.append(y[1:], 1.01),
        "below": np.append(y[1:], -0.01),
        "constant": np.full(N, 0.5),
        "exact": expit(X[:, 0]),
        "missing": np.append(y[1:], np.nan),
    }
    assert not sure_draws(X, outcomes[trouble], UNIT % 2, "binomial").any()


def test_other_cases_have_no_batch():
    X, z, difference = population("poisson")[0], UNIT % 2, read_scale("difference")
    for design in (Design.of(z, 2, cluster=UNIT % 40), Design.of(z, 2, mass=1.0 + UNIT)):
        assert glm_batch(design, X, 2, difference, Poisson()) is None
    for family in (Family(), NegativeBinomial()):
        assert glm_batch(Design.of(z, 2), X, 2, difference, family) is None
    assert glm_batch(Design.of(z, 2), X, 2, read_scale(lambda a, b: a / b), Poisson()) is None


def test_many_assignments_take_little_memory_and_keep_their_order():
    (X, y), z = population("binomial", 2000), np.arange(2000) % 2
    batch = glm_batch(Design.of(z, 2), X, 2, read_scale("difference"), Binomial())
    assignments = redrawn(z, None, 1000)
    tracemalloc.start()
    effects, _ = batch(assignments, y[None])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < assignments.size * 8 / 2
    fit = ModelAssisted(GLM("binomial")).fit(X, y, assignments[-1])
    assert_allclose(effects[-1].item(), fit.effect_, rtol=1e-7)
