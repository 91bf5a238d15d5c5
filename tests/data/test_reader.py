"""One reader: a stream gets the checks, the design and the encoding of the same table in memory."""

import pickle
from dataclasses import replace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.preprocessing import StandardScaler

from skrand import ModelAssisted, check_assignment
from skrand.data import parsed
from skrand.data.covariates import Encoder
from skrand.data.reading import read_experiment

N = 600
ROW = np.arange(N)
_rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "x": _rng.normal(size=N),
        "shop": _rng.choice(["a", "b", "c"], N),
        "y": _rng.normal(size=N),
        "z": ROW % 2,
        "site": np.array(["north", "south", "east"])[ROW % 60 // 20],
        "user": [f"user {j}" for j in ROW % 60],
        "w": _rng.choice([0, 1, 2.5], N),
    }
)
ROLES = {"y": "y", "z": "z", "strata": "site", "clusters": "user", "sample_weight": "w"}


@pytest.fixture(autouse=True)
def in_turn():
    with dask.config.set({"scheduler": "sync", "dataframe.convert-string": False}):
        yield


def streamed(table, reads=None):
    """Cut a table, or a function that gives it anew at each pass, into three partitions."""
    read = table if callable(table) else lambda: table

    def whole():
        if reads is not None:
            reads.append(1)
        return read()

    once, like = dask.delayed(whole)(), TABLE if callable(table) else table
    parts = [once.iloc[rows] for rows in (slice(100), slice(100, 300), slice(300, None))]
    return dd.from_delayed(parts, meta=like[:0], verify_meta=False)


def assert_same_design(found, expected):
    for name in ("counts", "draws", "masses", "squares", "assigned", "loadings"):
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-12, err_msg=name)
    for name in ("clustered", "weighted", "partial", "stratified"):
        assert getattr(found, name) == getattr(expected, name), name


def totals(experiment):
    rows = experiment.rows(experiment.encoded()[1])
    return rows.sum(lambda block: block.weighted(block.y) @ np.asarray(block.X))


@pytest.mark.parametrize("left_out", [(), ("clusters",), ("strata",), ("sample_weight",)], ids=str)
@pytest.mark.parametrize(
    "lost",
    [
        ROW % 7 == 0,
        TABLE.site == "north",
        (TABLE.site == "east") & (TABLE.z == 1),
        TABLE.shop == "b",
    ],
    ids=["some", "a stratum", "a cell", "a level"],
)
def test_rows_leave_a_stream_as_they_leave_a_table(lost, left_out):
    table = TABLE.assign(y=TABLE.y.mask(lost), x=TABLE.x.mask(lost, np.inf))
    table = table.drop(columns=[ROLES[role] for role in left_out])
    given = {role: name for role, name in ROLES.items() if role not in left_out}
    held, stream = (read_experiment(x, given, allow_missing=True) for x in (table, streamed(table)))
    assert_same_design(stream.design, held.design)
    assert stream.has_gaps and not stream.with_outcome(np.isnan).has_gaps
    expected, found = (x.counted().observed() for x in (held, stream))
    assert_same_design(found.design, expected.design)
    assert found.whole is stream and not found.has_gaps
    assert found.encoded()[0].names == expected.encoded()[0].names
    assert_allclose(totals(found), totals(expected), 1e-9)


def test_no_pass_is_made_when_no_row_leaves():
    reads, table = [], TABLE.assign(w=TABLE.w + 1, gappy=TABLE.y.mask(ROW == 500))
    given = ROLES | {"y": ["y", "gappy"]}
    both = read_experiment(streamed(table, reads), given, several=True, allow_missing=True)
    first = both.outcome(0)
    assert first.counted().observed() is first and len(reads) == 1
    assert both.outcome(1).observed().design.n_units == N - 1


def swapped(name, first=0, second=301):
    values = TABLE[name].to_numpy().copy()
    assert values[first] != values[second]
    values[[first, second]] = values[[second, first]]
    return TABLE.assign(**{name: values})


@pytest.mark.parametrize(
    "later",
    [
        TABLE[1:],
        TABLE.assign(z=1 - TABLE.z),
        TABLE.assign(x=-TABLE.x),
        TABLE.assign(x=np.nextafter(TABLE.x, 9)),
        TABLE.assign(shop=np.roll(TABLE.shop, 1)),
        TABLE.assign(site=np.roll(TABLE.site, 20)),
        TABLE.assign(w=np.roll(TABLE.w, 1)),
        *map(swapped, ("x", "y", "user")),
    ],
)
def test_a_pass_that_differs_is_refused(later):
    versions = iter([TABLE, later])
    experiment = read_experiment(streamed(lambda: next(versions)), ROLES)
    with pytest.raises(ValueError, match="changed between passes"):
        totals(experiment)


def test_a_pass_in_another_order_is_not_refused():
    rng, table = np.random.default_rng(0), TABLE.assign(shop=TABLE.shop.mask(ROW < 100))
    versions = iter([table, table.iloc[rng.permutation(N)]])
    found = totals(read_experiment(streamed(lambda: next(versions)), ROLES))
    assert_allclose(found, totals(read_experiment(table, ROLES)))


def late(name, change):
    return TABLE.assign(**{name: TABLE[name].where(ROW < 300, TABLE[name].map(change))})


@pytest.mark.parametrize(
    "table",
    [
        late("user", lambda x: x.replace(" ", "  ")),
        late("site", str.upper),
        late("shop", str.upper),
        TABLE.assign(user=[j % 60 if j < 300 else str(j % 60) for j in ROW]),
        TABLE.assign(z=TABLE.z ^ (ROW == 477)),
        TABLE.assign(site=TABLE.site.mask(ROW == 477, "north")),
        TABLE.assign(z=TABLE.z * (TABLE.site != "east")),
        TABLE.assign(w=0.0),
        TABLE.assign(shop=[f"id{j}" for j in ROW]),
    ],
)
def test_a_fault_that_spans_batches_gets_the_message_of_the_table(table):
    messages = []
    for source in (table, streamed(table)):
        with pytest.raises(ValueError) as caught:
            read_experiment(source, ROLES).encoded()
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize(
    "values",
    [
        [f"{1900 + j // 12}-{j % 12 + 1:02}" for j in ROW],
        pd.date_range("2024-01-01", periods=N, freq="min").time,
    ],
    ids=["months", "times"],
)
def test_labels_too_many_for_levels_may_be_dates(values):
    table = TABLE[["y", "z"]].assign(when=values)
    expected = ModelAssisted().fit(table.assign(when=ROW), "y", "z").std_error_
    for source in (table, streamed(table)):
        assert_allclose(ModelAssisted().fit(source, "y", "z").std_error_, expected, 1e-5)


def test_one_arm_can_be_checked_in_a_stream():
    table = TABLE[["x", "z"]].assign(z=0)
    found, expected = (
        check_assignment(x, "z", shares=[0.5, 0.5]) for x in (streamed(table), table)
    )
    assert found.notes == expected.notes and not found.attrs["passed"]


@pytest.mark.parametrize(
    "work",
    [
        lambda x: x.held("The jackknife"),
        lambda x: x.subset(ROW[:9]),
        lambda x: x.derived(x.y),
        lambda x: x.screen_table(),
        lambda x: x.rows(keep=ROW > 0),
    ],
)
def test_a_stream_refuses_what_needs_its_rows(work):
    with pytest.raises(ValueError, match=r"needs the rows in memory.*working_memory"):
        work(read_experiment(streamed(TABLE), ROLES))


@pytest.mark.parametrize("role", ["denominator", "received", "event", "sample_weight"])
def test_a_column_may_be_missing_only_with_every_outcome(role):
    y, z, values = np.ones((8, 2)), ROW[:8] % 2, np.where(ROW[:8] == 3, np.nan, 1)

    def read():
        given = {"y": y, "z": z, role: values}
        return read_experiment(None, given, several=True, allow_missing=True)

    y[3, 0] = np.nan
    with pytest.raises(ValueError, match=f"{role} is missing.*row 3"):
        read()
    y[3, 1] = np.nan
    if role == "sample_weight":
        with pytest.raises(ValueError, match="sample_weight is missing"):
            read()
    else:
        assert_array_equal(read().columns[role], values)


def test_covariates_are_parsed_once(monkeypatch):
    calls, original = [], parsed.read_columns
    monkeypatch.setattr(parsed, "read_columns", lambda X: calls.append(1) or original(X))
    experiment = read_experiment(TABLE, ROLES)
    for each in (experiment, replace(experiment, y=-experiment.y), experiment.subset(ROW[:99])):
        each.encoded(), each.encoded(drop_first=True), each.screen_table()
    assert len(calls) == 1
    assert replace(experiment, X=TABLE[["w"]]).encoded()[0].names == ["w"]
    assert_array_equal(pickle.loads(pickle.dumps(experiment)).encoded()[1], experiment.encoded()[1])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.from_pandas])
def test_a_subset_is_encoded_as_if_it_were_read_alone(frame):
    first = ROW < 300
    table = TABLE[["y", "z"]].assign(
        gaps=TABLE.x.mask(ROW % 5 == 0),
        later_gaps=TABLE.x.where(first),
        level=TABLE.shop.where(first, "d").mask(ROW % 9 == 0),
        declared=pd.Categorical(np.where(first, ROW % 3, 7).astype(str)),
        empty=TABLE.shop.mask(first),
        day=np.where(first, [f"2024-01-{j % 28 + 1:02}" for j in ROW], "never"),
    )
    subset = read_experiment(frame(table), {"y": "y", "z": "z"}).subset(ROW[first])
    (found, matrix), (expected, alone) = subset.encoded(), Encoder.fit(subset.X)
    assert (found.names, found.notes) == (expected.names, expected.notes)
    assert_allclose(matrix, alone, 1e-14)


@pytest.mark.parametrize("lazily", [False, True])
@pytest.mark.parametrize("X", [TABLE[["x", "shop"]], TABLE[["x", "w"]].to_numpy(copy=True)])
def test_a_step_that_works_in_place_cannot_change_the_encoding(X, lazily):
    experiment = read_experiment(X, {"y": TABLE.y, "z": TABLE.z})
    StandardScaler(copy=False).fit_transform(experiment.encoded(lazily)[1])
    assert_array_equal(experiment.encoded(lazily)[1][:, 0], TABLE.x)
