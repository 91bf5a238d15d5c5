"""Intervals and p-values for many entries at once."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from skrand import DifferenceInMeans
from skrand.inference.multiplicity import LargestNormal

Z = np.arange(300) % 2
Y = np.random.default_rng(0).normal(size=(300, 6)).cumsum(axis=1) + 0.35 * Z[:, None] * [
    1,
    2,
    0,
    3,
    1,
    0,
]


def result(y=Y, **options):
    return DifferenceInMeans(**options).fit(None, y, Z).result_


@pytest.mark.parametrize(("size", "rho"), [(2, 0.9), (5, 0), (20, 0.5), (100, 0.3), (100, 0.95)])
@pytest.mark.parametrize("p", [0.2, 0.01, 5e-4])
def test_equal_correlations_against_quadrature(size, rho, p):
    c, root, rest = stats.norm.isf(p / 2), rho**0.5, (1 - rho) ** 0.5

    def inside(u):
        each = stats.norm.cdf((c - root * u) / rest) - stats.norm.cdf((-c - root * u) / rest)
        return each**size * stats.norm.pdf(u)

    expected = 1 - integrate.quad(inside, -9, 9, limit=200)[0]
    found = LargestNormal(rho + (1 - rho) * np.eye(size)).adjusted(p)
    assert_allclose(found, expected, rtol=0.06 if size > 5 else 1e-3)


@pytest.mark.parametrize("y", [Y, np.exp(Y / 2)], ids=["normal", "skewed"])
def test_max_t_p_values_agree_with_the_intervals(y):
    for j, p in enumerate(result(y).corrected().p_value):
        if 1e-6 < p < 0.99:
            limits = result(y, confidence_level=1 - p).corrected().conf_int[j]
            assert np.abs(limits).min() < 1e-6 * np.ptp(limits)


def test_it_is_deterministic_and_leaves_the_original():
    plain = result()
    before = plain.conf_int.copy()
    assert_array_equal(plain.corrected().conf_int, result().corrected().conf_int)
    assert_array_equal(plain.conf_int, before)
    assert_allclose(result(Y[:, 0]).corrected().conf_int, result(Y[:, 0]).conf_int)


@pytest.mark.filterwarnings("ignore:The standard error is zero")
@pytest.mark.parametrize(
    "extra",
    [Y[:, 2], 3 - 2 * Y[:, 0], 0 * Z, 0 * Z + 7],
    ids=["copy", "mirror", "zero", "constant"],
)
def test_a_repeated_or_constant_outcome_changes_nothing(extra):
    plain, more = result(), result(np.column_stack([Y, extra]))
    assert_allclose(more.corrected().conf_int[:6], plain.corrected().conf_int, 1e-6)
    assert_allclose(more.corrected().p_value[:6], plain.corrected().p_value, 1e-6)
    assert_allclose(more.joint_test()[:3], plain.joint_test()[:3], 1e-6)


def test_holm_and_fdr():
    plain = result()
    order, ranks = np.argsort(plain.p_value), np.arange(1, 7)
    holm, fdr, p = plain.corrected("holm"), plain.corrected("fdr"), np.sort(plain.p_value)
    assert_allclose(holm.p_value[order], [min(max(p[:k] * (7 - ranks[:k])), 1) for k in ranks])
    assert_allclose(fdr.p_value[order], [min(p[k:] * 6 / ranks[k:]) for k in range(6)])
    assert_allclose(holm.conf_int, result(confidence_level=1 - 0.05 / 6).conf_int)
    found = (fdr.p_value <= 0.05).sum()
    assert 1 < found < 6
    assert_allclose(fdr.conf_int, result(confidence_level=1 - 0.05 * found / 6).conf_int)
    with pytest.raises(ValueError, match="method='sidak'"):
        plain.corrected("sidak")
