"""Each form of input gives the clean table's result, or an error that names the cause."""

import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor

from skrand import DifferenceInMeans, ModelAssisted
from skrand.exceptions import LeverageWarning
from tests.populations import experiment, results

X, y, z = experiment()
X, y = (4 * X).round(), (4 * y).round()
STRATA = np.arange(120) % 2
LEVELS = np.array(["north", "south", "west"])[np.arange(120) % 3]
CLEAN = results(ModelAssisted().fit(X, y, z, strata=STRATA))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def pandas(array):
    return pd.DataFrame(array).rename(columns=str) if array.ndim == 2 else pd.Series(array)


FORMS = {
    "lists": np.ndarray.tolist,
    "float32": lambda a: a.astype(np.float32),
    "integers": lambda a: a.astype(np.int16),
    "objects": lambda a: a.astype(object),
    "read-only": read_only,
    "fortran": np.asfortranarray,
    "masked": np.ma.array,
    "pandas": pandas,
    "nullable": lambda a: pandas(a).convert_dtypes(),
    "arrow": lambda a: pandas(a).convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda a: pandas(a).astype("category") if a.ndim == 1 else a,
    "frames": lambda a: pd.DataFrame(a),
    "polars": lambda a: pl.DataFrame(a) if a.ndim == 2 else pl.Series(a),
    "polars frames": pl.DataFrame,
    "sparse": lambda a: sparse.coo_array(a) if a.ndim == 2 else a,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_containers(form):
    fit = ModelAssisted().fit(form(X), form(y), form(z), strata=form(STRATA))
    assert_allclose(results(fit), CLEAN)
    assert_allclose(fit.predict(form(X)).mean(), fit.effect_)


@pytest.mark.parametrize(
    "form", [np.array, pd.Series, pl.Series, lambda a: pd.Series(a, dtype="boolean")]
)
def test_booleans(form):
    expected = ModelAssisted().fit((X[:, :1] > 0) * 1.0, (y > 20) * 1.0, z)
    columns = (X[:, :1] > 0) if form is np.array else form(X[:, 0] > 0)
    assert_allclose(
        results(ModelAssisted().fit(columns, form(y > 20), form(z > 0))), results(expected)
    )


@pytest.mark.parametrize(
    ("labels", "control"),
    [
        (z + 1, None),
        (z * 2.5 - 1, None),
        (1 - z, 1),
        (np.where(z, "active", "Placebo"), None),
        (np.where(z, "zinc", " CONTROL").tolist(), None),
        (np.where(z, "a", "b"), "b"),
        (pd.Categorical(np.where(z, "drug", "control"), ["unused", "drug", "control"]), None),
        (pd.Series(z).astype(pd.CategoricalDtype([2, 1, 0])), None),
        (
            pl.Series(np.where(z, "drug", "control")).cast(pl.Enum(["drug", "unused", "control"])),
            None,
        ),
    ],
)
def test_treatment_labels(labels, control):
    fit = ModelAssisted(control=control).fit(X, y, labels, strata=np.where(STRATA, "A", "B"))
    assert_allclose(results(fit), CLEAN)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("model", [None, DecisionTreeRegressor(max_depth=2)])
@pytest.mark.filterwarnings("ignore:These are the rows")
def test_covariates_are_encoded(frame, model):
    gaps = np.arange(120) % 7 == 0
    table = frame(
        {
            "region": LEVELS,
            "joined": np.datetime64("2020-01-01", "ms") + X[:, 0].astype("timedelta64[D]"),
            "score": np.where(gaps, np.nan, X[:, 2]),
            "blank": np.full(120, np.nan),
        }
    )
    filled = np.where(gaps, X[~gaps, 2].mean(), X[:, 2])
    clean = np.column_stack([LEVELS[:, None] == np.unique(LEVELS), X[:, 0], filled, gaps])
    fit, expected = (
        ModelAssisted(model, random_state=0).fit(data, y, z) for data in (table, clean)
    )
    assert_allclose(results(fit), results(expected))
    assert_allclose(fit.predict(table), expected.predict(clean))
    notes = " ".join(fit.summary().notes)
    for words in (
        "'region' became indicators",
        "'joined' holds dates",
        "18 missing",
        "'blank' is empty",
    ):
        assert words in notes


def test_a_level_in_one_arm_only():
    levels = np.where((z == 1) & (np.arange(120) < 20), "east", LEVELS)
    fits = []
    for name in ("east", "zenith"):
        with pytest.warns(LeverageWarning, match=f"'region={name}'.*no arm was adjusted"):
            fits.append(
                ModelAssisted().fit(pd.DataFrame({"region": levels}).replace("east", name), y, z)
            )
    assert_allclose(results(fits[0]), results(fits[1]))
    assert_allclose(fits[0].std_error_, DifferenceInMeans().fit(None, y, z).std_error_, 0.1)


def changed(values, first):
    return [first, *values.tolist()[1:]]


def column(values):
    return {"X": pd.DataFrame({"c": values})}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"z": np.where(z, "a", "b")}, "which of z's labels is the control: 'a', 'b'"),
        ({"z": changed(np.where(z, "treated", "control"), "Treated ")}, "'Treated ' and 'treated'"),
        ({"z": y + X[:, 0] / 7, "y": z}, "swapped"),
        ({"z": changed(z, None)}, "z is missing .* 1 of 120"),
        ({"y": changed(y, np.nan)}, "y is missing .* 1 of 120"),
        ({"y": pd.array(changed(y, None), "Float64")}, "y is missing"),
        ({"y": np.ma.masked_equal(y, y[0])}, "y is missing"),
        ({"y": y.astype(str)}, "y must be numeric"),
        ({"strata": changed(LEVELS, "")}, "strata is missing"),
        ({"clusters": pl.Series(changed(np.arange(120), None))}, "clusters is missing"),
        ({"strata": np.where(z, LEVELS, "north")}, "has no unit in arm 0.*2 of 3 strata"),
        ({"clusters": LEVELS}, "treatment varies inside 3 clusters: 'north'"),
        ({"clusters": z}, "only one cluster"),
        ({"clusters": np.arange(120) // 30 * 2 + z, "strata": STRATA}, "stratum varies inside"),
        ({"X": pd.DataFrame(X), "y": pd.Series(y)[::-1]}, "indexes of X and y differ"),
        (column(["1,5", "2,5"] * 60), "'c' holds numbers stored as text"),
        (column(["12%", "7%"] * 60), "'c' holds numbers stored as text"),
        (column(changed(X[:, 0], "n/a")), "'c' holds numbers stored as text"),
        (column(["2020-01-05"] * 119 + ["unknown"]), r"dates stored as text \('unknown'\)"),
        (column(["1", "2", "3"] * 39 + ["4", "5", "10+"]), r"numbers stored as text \('10\+'\)"),
        ({"y": ["1", "2", "3"] * 39 + ["4", "5", "<1"]}, r"text \('<1'\)"),
        ({"y": 10**18 + y.astype(int)}, "Subtract a constant"),
        ({"strata": 1e18 + 256.0 * STRATA}, "cannot tell neighbouring identifiers apart"),
        ({"clusters": np.arange(120) // 2}, r"both arms.*groupby\(unit\)"),
        (column(["09.04.2020", "13.03.2020"] * 60), "'c' holds dates stored as text"),
        (column(["9 Apr 2020", "March 13, 2020"] * 60), "'c' holds dates stored as text"),
        (column(["caf\u00e9", "cafe\u0301"] * 60), "Spell them alike"),
        (column([f"user-{j}" for j in range(120)]), "'c' .* identifier"),
        (column(changed(LEVELS, "North")), "'North' and 'north'"),
        (column(y), "'c' of X is the outcome"),
        (column(np.where(z, "yes", "no")), "'c=yes' of X is the treatment"),
        ({"X": X[:, 0]}, "Reshape"),
    ],
)
def test_errors_name_the_cause(change, message):
    with pytest.raises(ValueError, match=message):
        ModelAssisted().fit(**{"X": X, "y": y, "z": z} | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"z": np.arange(20_000) % 101}, "limit is 100 arms"),
        ({"X": sparse.csr_array((20_000, 10**6))}, "1,000,000 encoded columns.*limit is 5,000"),
        (column(pd.Categorical(np.arange(20_000) % 6000)), "6,000 from column 'c'"),
    ],
)
def test_limits_refuse_before_allocating(change, message):
    data = dict(zip("Xyz", experiment(20_000))) | change
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        ModelAssisted().fit(**data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


IDS = [10**18 + int(s) for s in STRATA]


@pytest.mark.parametrize(
    "ids",
    [
        IDS,
        [Decimal(x) for x in IDS],
        [x * 10**10 + x for x in IDS],
        [float(IDS[0]) if x == IDS[0] else x for x in IDS],
        pd.Series(IDS, dtype="UInt64"),
        pd.Series(IDS, dtype=object),
        pl.Series(IDS, dtype=pl.Int128),
        pl.Series([Decimal(x) for x in IDS]),
        np.array(IDS, dtype="datetime64[ns]"),
        pd.Series(pd.to_datetime(IDS, utc=True)),
        list(pd.to_datetime(IDS)),
    ],
    ids=lambda ids: f"{type(ids).__name__} of {getattr(ids, 'dtype', type(ids[1]).__name__)}",
)
def test_long_identifiers_stay_distinct(ids):
    assert_allclose(results(ModelAssisted().fit(X, y, z, strata=ids)), CLEAN)


@pytest.mark.parametrize("model", [None, Ridge()])
def test_an_outcome_far_from_zero(model):
    near, far = (ModelAssisted(model).fit(X, y + shift, z) for shift in (0, 1.7e12))
    assert_allclose(far.conf_int_, near.conf_int_, atol=0.005 * near.std_error_)


DAYS = pd.Series(pd.Timestamp("2021-01-01") + pd.to_timedelta(X[:, 0], "D"))
MONTHS = pd.Series(pd.period_range("2001-01", periods=120, freq="M"))


@pytest.mark.parametrize(
    ("given", "dates"),
    [
        (DAYS.astype(str), DAYS),
        (DAYS.dt.strftime("%Y-%m-%dT%H:%M:%S+02:00"), DAYS),
        (DAYS.astype(str).where(X[:, 1] > -3), DAYS.where(X[:, 1] > -3)),
        (DAYS.dt.to_period("D"), DAYS),
        (MONTHS, MONTHS.dt.start_time),
        (MONTHS.astype(str), MONTHS.dt.start_time),
    ],
)
def test_iso_text_and_periods_are_dates(given, dates):
    fit, expected = (ModelAssisted().fit(days.to_frame("day"), y, z) for days in (given, dates))
    assert_allclose(results(fit), results(expected))
    assert_allclose(
        fit.predict(given.to_frame("day")[:3]), expected.predict(dates.to_frame("day")[:3])
    )


@pytest.mark.parametrize("names", [["a", "b", "c"], [0, 1, 2], ["a", "b", 1]], ids=str)
def test_predictions_check_the_names_and_order_of_columns(names):
    frame, tree = pd.DataFrame(X, columns=names), DecisionTreeRegressor(max_depth=2)
    fit = ModelAssisted().fit(frame, y, z)
    assert_allclose(fit.predict(frame).mean(), fit.effect_)
    with pytest.raises(ValueError, match="feature names should match"):
        fit.predict(frame[names[::-1]])
    with pytest.raises(ValueError, match="3 features"):
        ModelAssisted().fit(frame[names[0]], y, z).predict(frame)
    fits = [
        ModelAssisted(model, interaction=False, random_state=0).fit(frame, y, z)
        for model in (tree, make_pipeline(tree))
    ]
    assert_allclose(results(fits[0]), results(fits[1]))
