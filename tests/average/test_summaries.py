import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skrand import DifferenceInMeans, effects_from_summary
from skrand.exceptions import ValidityWarning
from tests.trials import trial

SCALES = "difference", "ratio", "lift", "log", "logit", "odds_ratio", lambda a, b: a**2 - b**2
GOOD = {"z": ["control", "new"], "units": [200, 100], "mean": [0.1, 0.2]}


def random_rows(seed, binary):
    """One stratum or many, of pairs up to hundreds, with rare, common or no events."""
    rng = np.random.default_rng(seed)
    shape = rng.choice([1, 1, 2, 5, 30]), rng.integers(2, 5)
    most = rng.choice([2, 4, 30, 900], (shape[0] if seed % 2 else 1, 1))
    cells = rng.integers(1, most, shape) * rng.choice([1, 1, 6], shape[1]) + (shape[0] == 1)
    stratum, z = np.divmod(np.arange(cells.size).repeat(cells.ravel()), shape[1])
    rates = rng.choice([0, 0.02, 0.1, 0.1, 0.5, 0.5, 0.9, 1], shape[1])
    y = rng.random(len(z)) < rates[z] if binary else rng.normal(20 + z + stratum % 3, 1 + z)
    return pd.DataFrame({"y": y * 1.0, "z": z, "s": stratum, "day": rng.integers(3, size=len(z))})


def outcome_of(call):
    """Return a result or an error's message, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except ValueError as error:
            result = str(error)
    return result, [str(x.message) for x in caught]


def both(rows, sd, **options):
    table = rows.groupby(["day", "s", "z"]).y.agg(["size", "mean", "std"]).reset_index()
    given = {"units": table["size"], "mean": table["mean"], "sd": table["std"] if sd else None}
    return (
        outcome_of(lambda: effects_from_summary(table.z, **given, strata=table.s, **options)),
        outcome_of(lambda: DifferenceInMeans(**options).fit(rows, "y", "z", strata="s").result_),
    )


def assert_same(found, expected, names=("effect", "cov", "df", "conf_int", "p_value")):
    assert found.labels.tolist() == expected.labels.tolist()
    for name in names:
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-6, 1e-10, err_msg=name)


@pytest.mark.parametrize("seed", range(150))
def test_rates_agree_with_their_rows(seed):
    scale = SCALES[seed % 7] if seed % 3 else "difference"
    options = {"scale": scale, "confidence_level": 0.9, "control": 1}
    (found, warned), (expected, due) = both(random_rows(seed, True), seed % 5 == 0, **options)
    assert warned == due
    if isinstance(expected, str):
        assert found.split(" has mean")[0] == expected.split(" has mean")[0]
    else:
        assert_same(found, expected)


@pytest.mark.parametrize("seed", range(40))
def test_means_agree_with_their_rows(seed):
    (found, _), (expected, _) = both(random_rows(seed, False), True, scale=SCALES[seed % 4])
    assert_same(found, expected, ("effect", "cov", "df"))


def test_rounding_does_not_pass_for_clusters():
    """These rows' effective numbers of units and of draws differ in the last bit."""
    (found, _), (expected, _) = both(random_rows(808, True), False)
    assert_same(found, expected)


def test_skew_of_rates_is_allowed_for():
    z, y = np.repeat([0, 0, 1, 1], [19000, 1000, 1140, 60]), [0, 1, 0, 1]
    rows = pd.DataFrame({"z": z, "y": np.repeat(y, [19000, 1000, 1140, 60]), "s": 0, "day": 0})
    (found, _), (expected, _) = both(rows, False)
    assert_same(found, expected)
    assert found.conf_int.mean() > found.effect[0] + 1e-9


def test_welch():
    found = effects_from_summary([0, 1], units=[11, 40], mean=[3, 4.5], sd=[2, 1])
    assert_allclose(found.p_value, stats.ttest_ind_from_stats(3, 2, 11, 4.5, 1, 40, False).pvalue)
    assert "skew" in repr(found)


def test_an_arm_of_zeros_gets_half_an_event():
    y = np.concatenate([np.zeros(75), [3, 8, 20, 5, 9]])
    rows = pd.DataFrame({"z": np.arange(80) // 40, "y": y, "s": 0, "day": 0})
    (found, _), (expected, _) = both(rows, True)
    assert_same(found, expected, ("effect", "cov", "df"))


@pytest.mark.parametrize("strata", [None, [0, 0, 1, 1]])
def test_billions(strata):
    n, rates = 4 * 10**10, np.array([0.1, 0.1001])
    found = effects_from_summary([0, 1] * 2, units=[n] * 4, mean=[*rates] * 2, strata=strata)
    error = np.sqrt(rates @ (1 - rates) / (2 * n))
    assert_allclose(found.conf_int[0], 1e-4 + stats.norm.ppf([0.025, 0.975]) * error, 1e-8)


def test_few_events_among_billions():
    found, expected = (
        effects_from_summary([0, 1], units=[n, n], mean=[4 / n, 12 / n], scale="ratio")
        for n in (10**10, 10**6)
    )
    assert_allclose(found.conf_int, expected.conf_int, 1e-4)


def test_rounded_rates():
    exact = effects_from_summary([0, 1], units=[133, 58], mean=[13 / 133, 21 / 58])
    rounded = effects_from_summary([0, 1], units=[133, 58], mean=[0.098, 0.362])
    assert_allclose(rounded.effect, 0.264)
    assert_allclose(rounded.conf_int, exact.conf_int, atol=0.001)


def test_no_variance_warns():
    with pytest.warns(ValidityWarning, match="standard error is zero"):
        effects_from_summary([0, 1], units=[5, 5], mean=[2, 3], sd=[0, 0])


@pytest.mark.parametrize("kind", ["numpy", "pandas", "nullable", "polars"])
def test_containers_and_empty_rows(kind):
    make = {"numpy": np.array, "pandas": pd.Series, "nullable": pd.array}.get(kind)
    make = make or pytest.importorskip("polars").Series
    found = effects_from_summary(
        make(["new", "control", "new"]), units=make([100, 200, 0]), mean=make([0.2, 0.1, None])
    )
    assert_same(found, effects_from_summary(**GOOD))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sd": [1, -1]}, "not negative, but row 1 has -1"),
        ({"sd": [1, None]}, "sd must .* row 1 is missing"),
        ({"sd": [1, 1], "units": [9, 1]}, "sd of one unit"),
        ({"mean": [10, 20]}, "rates between 0 and 1, but row 0 has 10"),
        ({"mean": [0.1, None]}, "mean must .* row 1 is missing"),
        ({"mean": ["10%", "20%"]}, "mean must be numeric"),
        ({"units": ["200", "1,000"]}, "units must be numeric.*'1,000'"),
        ({"units": [200, 99.5]}, "whole numbers.*99.5"),
        ({"units": [200, -100]}, "whole numbers"),
        ({"units": [200, np.inf]}, "whole numbers"),
        ({"units": [200, None]}, "row 1 is missing"),
        ({"units": [200, 0]}, "'new' has no units"),
        ({"units": [200, 1]}, "only one unit"),
        ({"units": [200]}, "unequal lengths"),
        ({"units": 200}, "a list or a column"),
        ({"units": {"control": 200, "new": 100}}, "a list or a column"),
        ({"z": ["a", "b"]}, "control="),
        ({"z": ["control", None]}, "z is missing"),
        ({"strata": [1, 2]}, "has no unit in arm"),
        ({"mean": [0, 0.2], "scale": "ratio"}, "no events in 200 units"),
        ({"units": pd.Series([100, 200], ["new", "control"])}, "indexed by the arms"),
        ({"units": pd.Series([9, 9], [1, 0]), "mean": pd.Series([0, 1])}, "indexes .* differ"),
        ({"confidence_level": 95}, "confidence_level"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        effects_from_summary(**GOOD | change)


def test_migraine():
    table = trial("migraine_counts")
    n, events = table.patients, table.pain_free
    found = effects_from_summary(table.dose, units=n, mean=events / n)
    y = np.concatenate([np.arange(size) < k for size, k in zip(n, events)])
    assert_same(found, DifferenceInMeans().fit(None, y, table.dose.repeat(n)).result_)
    assert_allclose(found.effect[-1], 21 / 58 - 13 / 133)


def test_udacity():
    table = trial("udacity_counts")
    with pytest.raises(ValueError, match="row 23 is missing"):
        effects_from_summary(table.arm, units=table.clicks, mean=table.enrollments / table.clicks)
    days = table.dropna()
    found = effects_from_summary(days.arm, units=days.clicks, mean=days.enrollments / days.clicks)
    assert_allclose([found.effect[0], found.std_error[0]], [-0.0206, 0.0044], atol=5e-5)
