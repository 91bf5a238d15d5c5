"""WinProbability against R, SciPy, closed forms and invariances."""

import json
import math

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import skrand
from skrand import WinProbability
from skrand.exceptions import ValidityWarning
from tests.trials import ABSENT, SHARED, trial

LEVELS = ["poor", "fair", "good"]
CODES, Z = np.array([2, 0, 0, 1, 0, 1, 2, 2, 1, 0, 2, 1]), np.repeat([0, 1], 6)
TEXT = [LEVELS[j] for j in CODES]


def data(n=120, arms=2):
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(n, 2)), np.arange(n) % arms
    return X, np.rint(X[:, :1] + 0.5 * z[:, None] + rng.normal(size=(n, 2))), z


def numbers(fit):
    result = getattr(fit, "result_", fit)
    return np.column_stack([result.effect, result.std_error, result.conf_int, result.p_value])


def brute(y1, y0, w1=None, w0=None):
    return np.average(np.average(np.sign(y1[:, None] - y0) + 1, 1, w0), weights=w1) / 2


def references():
    if not SHARED.exists():
        return [pytest.param(None, marks=pytest.mark.skip(ABSENT))]
    found = json.loads((SHARED / "trials" / "ref" / "ranks_and_times.json").read_text())["entries"]
    return [pytest.param(e, id=e["id"]) for e in found if e["method"] == "win_probability"]


@pytest.mark.parametrize("entry", references())
def test_r(entry):
    rows = trial(entry["id"].split("/")[0])
    rows = rows.query(entry["query"]) if entry["query"] else rows
    rows = rows[rows[entry["treatment"]].isin([0, 1])]
    X, strata = (entry[key] and rows[entry[key]] for key in ("covariates", "strata"))
    fit = WinProbability().fit(X, rows[entry["outcome"]], rows[entry["treatment"]], strata=strata)
    # R adds the adjustment to the probability, not to its log odds.
    assert_allclose(fit.effect_, entry["estimate"], atol=1e-8 if X is None else 3e-4)
    assert_allclose(fit.std_error_, entry["std.error"], rtol=1e-8 if X is None else 0.02)


def test_brunner_and_munzel_on_the_log_odds():
    _, y, z = data(41)
    y = y[:, 0]
    fit, p = WinProbability().fit(None, y, z), brute(y[z == 1], y[z == 0])
    test = stats.brunnermunzel(y[z == 0], y[z == 1])
    assert_allclose([fit.effect_, (p - 0.5) / fit.std_error_], [p, test.statistic])
    assert_allclose(2 * stats.t.sf(abs(test.statistic), fit.df_), test.pvalue)
    margin = stats.t.ppf(0.975, fit.df_) * fit.std_error_ / (p * (1 - p))
    assert_allclose(fit.conf_int_, expit(logit(p) + np.array([-margin, margin])))
    odds = WinProbability(scale="odds").fit(None, np.exp(9 * y), z)
    assert_allclose(np.log([odds.effect_, *odds.conf_int_]), logit([p, *fit.conf_int_]))
    assert_allclose(odds.p_value_, fit.p_value_)
    assert_allclose(fit.result_.tested(fit.conf_int_[0], "greater").p_value, 0.025)
    with pytest.raises(ValueError, match="no possible win probability"):
        fit.result_.tested(0)
    assert "mean" not in fit.summary().columns and not hasattr(fit, "arm_means_")


def test_weights_and_the_truth():
    X, y, z = data()
    w = np.exp(X[:, 1]) * (np.arange(120) % 7 > 0)
    fit = WinProbability().fit(None, y[:, 0], z, sample_weight=w)
    assert_allclose(fit.effect_, brute(y[z == 1, 0], y[z == 0, 0], w[z == 1], w[z == 0]))
    table = skrand.simulate(WinProbability(), None, y, z, sample_weight=w, n_draws=2)
    assert_allclose(table["truth"], brute(y[:, 1], y[:, 0], w, w))


@pytest.mark.parametrize("scale", ["probability", "odds"])
@pytest.mark.parametrize("sizes", [(2, 2), (3, 3), (2, 9), (12, 30)])
def test_no_overlap(sizes, scale):
    z = np.repeat([0, 1], sizes)
    with pytest.warns(ValidityWarning, match="do not overlap"):
        up, down = (
            WinProbability(scale=scale).fit(None, s * np.arange(len(z)), z) for s in (1, -1)
        )
    assert up.p_value_ == down.p_value_ >= 2 / math.comb(len(z), sizes[0]) - 1e-12
    assert down.effect_ == down.conf_int_[0] == up.std_error_ == 0 < down.conf_int_[1] < np.inf
    assert "nan" not in str(up.summary()) + str(
        up.result_.corrected().sequential(99, looks=[len(z)])
    )
    if scale == "probability":
        assert_allclose(up.conf_int_, 1 - down.conf_int_[::-1])
        assert (up.conf_int_[0] > 0.5) == (up.p_value_ < 0.05)
        assert_allclose(up.result_.tested(0.5).p_value, up.p_value_)
    if scale == "probability" and sizes[0] == 12:
        assert_allclose(up.conf_int_, stats.binomtest(12, 12).proportion_ci(method="wilson"))


@pytest.mark.filterwarnings("ignore::skrand.exceptions.ValidityWarning")
def test_the_exact_test_is_the_floor_in_pairs_too():
    z, pair = np.tile([0, 1], 5), np.arange(10) // 2
    for y in pair + 10 * z, pair + 0.5 * z:  # apart, or alike in every pair
        assert WinProbability().fit(None, y, z, strata=pair).p_value_ >= 2 / 32 - 1e-12
    test = skrand.randomization_test(WinProbability(), None, np.arange(6), np.arange(6) // 3)
    assert_allclose(test.p_value, 0.1)


@pytest.mark.parametrize("adjusted", [False, True])
def test_all_ties(adjusted):
    X, _, z = data()
    with pytest.warns(ValidityWarning, match="standard error is zero"):
        fit = WinProbability().fit(X if adjusted else None, np.full(120, 3.0), z)
    assert (fit.effect_, fit.p_value_) == (0.5, 1)
    assert 0.45 < fit.conf_int_[0] < 0.5 < fit.conf_int_[1] < 0.55


def dictionary(levels, codes=CODES):
    return pa.DictionaryArray.from_arrays(pa.array(codes), levels, ordered=True)


@pytest.mark.parametrize(
    "y",
    [
        pd.Categorical(TEXT, LEVELS, ordered=True),
        pd.Series(pd.Categorical.from_codes(CODES, [9, 5, 1], ordered=True)),
        pd.Series(pd.cut(CODES, 3)),
        pl.Series(TEXT, dtype=pl.Enum(LEVELS)),
        dictionary(LEVELS),
        pa.chunked_array([dictionary([9, 5, 1])]),
        pd.Series(pd.arrays.ArrowExtensionArray(dictionary(LEVELS))),
        pd.Categorical(CODES, [2, 0, 1]),  # unordered, so its numbers count
    ],
)
def test_ordered_outcomes(y):
    expected = numbers(WinProbability().fit(None, CODES, Z))
    assert_allclose(numbers(WinProbability().fit(None, y, Z)), expected)


@pytest.mark.parametrize(
    "source",
    [
        lambda frame: frame,
        pa.table,
        lambda frame: pa.table(frame).to_reader(max_chunksize=5),
        lambda frame: polars_of(frame),
        lambda frame: polars_of(frame).lazy(),
    ],
)
def test_ordered_outcomes_by_name_with_gaps(source):
    gaps = np.where(np.arange(12) == 3, -1, CODES)
    frame = pd.DataFrame({"z": Z})
    frame["a"] = pd.Categorical.from_codes(gaps, LEVELS, ordered=True)
    frame["b"] = pd.Categorical.from_codes(gaps[::-1], [9, 5, 1], ordered=True)
    y = np.where(gaps < 0, np.nan, gaps)
    expected = WinProbability(missing="drop").fit(None, np.column_stack([y, y[::-1]]), Z)
    fit = WinProbability(missing="drop").fit(source(frame), ["a", "b"], "z")
    assert_allclose(numbers(fit), numbers(expected))
    with pytest.raises(ValueError, match="missing"):
        WinProbability().fit(source(frame), "a", "z")


def polars_of(frame):
    columns = {"z": pl.Series(Z)}
    for name in "ab":
        text = [LEVELS[j] if j >= 0 else None for j in frame[name].cat.codes]
        columns[name] = pl.Series(text, dtype=pl.Enum(LEVELS))
    return pl.DataFrame(columns)


def test_an_order_must_be_declared_and_means_do_not_read_it():
    for y in TEXT, pd.Categorical(TEXT), pl.Series(TEXT, dtype=pl.Categorical):
        with pytest.raises(ValueError, match="ordered=True"):
            WinProbability().fit(None, y, Z)
    mixed = pa.chunked_array([dictionary(LEVELS, CODES[:6]), dictionary(LEVELS[::-1], CODES[6:])])
    with pytest.raises(ValueError, match="different orders"):
        WinProbability().fit(None, mixed, Z)
    y = pd.Categorical(TEXT, LEVELS, ordered=True)
    with pytest.raises(ValueError, match="must be numeric"):
        skrand.DifferenceInMeans().fit(None, y, Z)
    table = pa.table({"y": dictionary([9, 5, 1]), "z": Z}).to_reader()
    assert_allclose(skrand.DifferenceInMeans().fit(table, "y", "z").effect_, -8 / 3)
    assert skrand.simulate(WinProbability(), None, y, Z, n_draws=2, random_state=0)["truth"] == 0.5
    with pytest.raises(ValueError, match="only some"):
        skrand.simulate([WinProbability(), skrand.DifferenceInMeans()], None, y, Z)


def test_three_arms_are_ranked_in_pairs():
    X, y, z = data(arms=3)
    fit = WinProbability().fit(None, y[:, 0], z)
    for k in 1, 2:
        own = (z == 0) | (z == k)
        assert_allclose(
            numbers(fit)[[k - 1]], numbers(WinProbability().fit(None, y[own, 0], z[own]))
        )
    assert fit.result_.cov[0, 1] > 0
    assert_allclose(fit.contrast({0: 1, 2: -1}).conf_int, 1 - fit.conf_int_[1, ::-1])
    several = WinProbability().fit(X, y, z)
    assert 0.2 < several.score(X, y, z) < 0.8
    for weights in "pairwise", {2: 1, 1: -1}, {1: 2, 0: -2}:
        with pytest.raises(ValueError, match=r"not transitive.*control="):
            several.result_.contrast(weights)
    with pytest.raises(ValueError, match="control="):
        several.result_.contrast([1, -1], over="outcome").contrast({2: 1, 1: -1})
    with pytest.raises(ValueError, match="no value of its own"):
        fit.result_.arms()


@pytest.mark.parametrize("over", ["outcome", "subgroup"])
def test_only_an_average_is_a_probability(over):
    X, y, z = data()
    result = WinProbability().fit(X, y, z).result_
    if over == "subgroup":
        result = skrand.subgroup_effects(WinProbability(), X, y[:, 0], z, by=X[:, 1] > 0)
    odds = logit(result.effect)
    assert_allclose(result.contrast([0.5, 0.5], over=over).effect, expit(odds.mean()))
    ratio = result.contrast("pairwise", over=over)
    assert_allclose(np.log(ratio.effect), np.diff(odds))
    assert "ratio of win odds" in str(ratio).splitlines()[0]
    for weights in [1, 1], {"mean": [0.5, 0.5], "change": [-1, 1]}:
        with pytest.raises(ValueError, match="must sum to 1"):
            result.contrast(weights, over=over)


def test_outcomes_that_mirror_each_other_have_a_correlation_of_minus_one():
    X, y, z = data()
    cov = WinProbability().fit(X, y[:, :1] * [1, -1], z).result_.cov
    assert_allclose(cov, cov[0, 0] * np.array([[1, -1], [-1, 1]]))


def test_arthritis_at_three_visits():
    rows, visits = trial("arthritis"), ["month1", "month3", "month5"]
    ordered = rows.astype(dict.fromkeys(visits, pd.CategoricalDtype(range(1, 6), ordered=True)))
    fit = WinProbability(missing="drop").fit(ordered, visits, "treat")
    assert_allclose(
        numbers(fit), numbers(WinProbability(missing="drop").fit(rows, visits, "treat"))
    )
    assert fit.result_.contrast([1 / 3] * 3, over="outcome").conf_int[0, 0] > 0.5


def test_arms_that_barely_overlap_are_not_adjusted():
    rng, z = np.random.default_rng(287), np.arange(40) % 2
    x = rng.normal(size=(40, 1))
    y = x[:, 0] + 3 * z + 0.2 * rng.normal(size=40)
    adjusted, plain = (WinProbability().fit(X, y, z) for X in (x, None))
    assert [adjusted.effect_, adjusted.std_error_] == pytest.approx(
        [plain.effect_, plain.std_error_]
    )
    assert "without adjustment" in str(adjusted.summary().notes)
