import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skrand import DifferenceInMeans, ModelAssisted, assign, effects_from_summary, solve_power
from tests.populations import experiment

RATIO = DifferenceInMeans(scale="ratio")
PLANS = [
    {"rate": 0.6, "effect": -0.02, "null": -0.05, "alternative": "greater"},
    {"rate": 0.03, "effect": 0, "null": 0.04, "alternative": "less"},
    {"rate": 0.1, "effect": 0.02, "null": (-0.08, 0.08), "alternative": "equivalent"},
    {"rate": 0.3, "effect": 0.15, "null": 0.05, "alternative": "two-sided"},
    {"estimator": RATIO, "rate": 0.2, "effect": 1, "null": 1.5, "alternative": "less"},
    {
        "estimator": RATIO,
        "rate": 0.4,
        "effect": 1.1,
        "null": (0.7, 1.4),
        "alternative": "equivalent",
    },
]


def clears(limits, null, alternative):
    above, below = limits[..., 0] > np.min(null), limits[..., 1] < np.max(null)
    ways = {"greater": above, "less": below, "equivalent": above & below}
    return ways.get(alternative, above | below)


def assert_share(successes, power, doubt=0.0):
    error = np.sqrt(power * (1 - power) / len(successes) + doubt**2)
    assert abs(np.mean(successes) - power) < 3.5 * error


def test_non_inferiority_of_rates():
    plan = solve_power(**PLANS[0], power=0.8)
    each = stats.norm.ppf([0.975, 0.8]).sum() ** 2 * (0.6 * 0.4 + 0.58 * 0.42) / 0.03**2
    assert_allclose(plan.n_units / 2, each, 1e-3)
    assert "that the difference is above -0.05, if it is -0.02" in " ".join(repr(plan).split())


def test_a_margin_shifts_the_noncentral_t():
    shift = solve_power(sd=20, effect=0, null=1, alternative="less", n_units=4000)
    assert_allclose(shift.power, stats.nct.sf(stats.t.ppf(0.975, 3998), 3998, 1000**0.5 / 20))


@pytest.mark.parametrize("n", [8, 12, 25])
def test_equivalence_in_small_samples(n):
    a, b = np.random.default_rng(0).normal(size=(2, 20_000, n))
    limits = np.transpose(stats.ttest_ind(a, b, axis=1, equal_var=False).confidence_interval())
    given = {"null": (-1, 1), "alternative": "equivalent"}
    plan = solve_power(sd=1, effect=0, n_units=2 * n, **given)
    assert_allclose(plan.power, clears(limits, **given).mean(), atol=0.02)


@pytest.mark.parametrize("given", PLANS)
def test_the_three_solutions_agree(given):
    plan = solve_power(**given, power=0.8)
    assert solve_power(**given, n_units=plan.n_units - 1).power < 0.8 <= plan.power + 1e-9
    found = solve_power(**given | {"effect": None}, n_units=plan.n_units, power=plan.power)
    assert_allclose(found.effect, given["effect"], atol=2e-3)


@pytest.mark.parametrize("given", PLANS)
def test_rates_against_fits(given):
    plan, rng = solve_power(**given, power=0.8), np.random.default_rng(0)
    scale, rate, n = "ratio" if "estimator" in given else "difference", given["rate"], plan.n_units
    rates = rate, rate * given["effect"] if scale == "ratio" else rate + given["effect"]
    units = np.array([n // 2, n - n // 2])
    means = rng.binomial(units, rates, (500, 2)) / units
    fits = [effects_from_summary([0, 1], units=units, mean=x, scale=scale) for x in means]
    limits = np.array([fit.conf_int[0] for fit in fits])
    assert_share(clears(limits, given["null"], given["alternative"]), plan.power)


@pytest.mark.parametrize("clustered", [False, True])
def test_past_data_against_fits(clustered):
    rng = np.random.default_rng(0)

    def draw(n):
        X, cluster = rng.normal(size=(n, 1)), np.arange(n) // 5
        y = X[:, 0] + rng.normal(size=n) + 0.5 * rng.normal(size=n)[cluster] * clustered
        return X, y, {"clusters": cluster} if clustered else {"strata": np.arange(n) % 3}

    X, y, design = draw(10_000)
    given = {"null": (-0.4, 0.4), "alternative": "equivalent"}
    plan, limits = solve_power(None, X, y, effect=0, power=0.8, **design, **given), []
    for _ in range(300):
        X, y, design = draw(plan.n_units)
        z = assign(plan.n_units, random_state=rng, **design)
        limits.append(ModelAssisted().fit(X, y, z, **design).result_.conf_int[0])
    # The plan itself varies with the past data, from which it estimates the adjustment's gain.
    assert_share(clears(np.array(limits), **given), plan.power, doubt=0.025)
    assert plan.units_saved > 0


def test_scales_that_are_the_same_question():
    sizes = [
        solve_power(
            DifferenceInMeans(scale=scale),
            rate=0.3,
            effect=effect,
            null=null,
            power=0.9,
            alternative="greater",
        ).n_units
        for scale, effect, null in [("ratio", 1, 0.9), ("lift", 0, -0.1), ("log", 0, np.log(0.9))]
    ]
    assert len(set(sizes)) == 1


def test_the_wrong_side_has_no_power():
    X, y, _ = experiment(400)
    assert solve_power(None, X, y, effect=-1, alternative="greater", n_units=200).power < 0.025


def test_a_margin_beyond_the_possible_rates():
    given = {"rate": 0.03, "null": -0.05, "alternative": "greater", "power": 0.8}
    assert_allclose(solve_power(**given, n_units=200).power, 0.8, atol=0.05)
    with pytest.raises(ValueError, match="as far as the mean can go"):
        solve_power(**given, n_units=20_000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"null": 0.05}, "-0.02 is above 0.05.*signs"),
        ({"null": -0.02}, "No number of units"),
        ({"null": -5}, "Five points"),
        ({"null": (-1, 1)}, "one finite number"),
        ({"null": np.nan}, "one finite number"),
        ({"null": "0.05"}, "one finite number"),
        ({"alternative": "larger"}, "not supported"),
        ({"alternative": "equivalent"}, "a pair"),
        ({"alternative": "equivalent", "null": (0.1, -0.1)}, "low below high"),
        ({"estimator": RATIO, "effect": 1}, "no possible ratio"),
        ({"alternative": "equivalent", "null": (-0.1, 0.1), "effect": None, "n_units": 50}, "more"),
    ],
)
def test_bad_margins(change, message):
    with pytest.raises(ValueError, match=message):
        solve_power(**PLANS[0] | change, power=0.8)
