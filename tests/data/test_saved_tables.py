"""A table saved as people save it gives the clean result, or an error that names the cause."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skrand import ModelAssisted
from tests.populations import results

rng, N = np.random.default_rng(0), 200
TABLE = pd.DataFrame(
    {
        "site": rng.choice(["Zürich", "Malmö"], N),
        "enrolled": pd.Timestamp("2024-01-08") + pd.to_timedelta(rng.integers(300, size=N), "D"),
        "severity": rng.normal(0, 9, N).round(2),
        "arm": np.tile(["placebo", "drug"], N // 2),
        "responded": rng.random(N) < 0.4,
    }
)
TEXT = TABLE.to_csv(index=False, lineterminator="\n")
readers = pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv], ids=["pandas", "polars"])


def fit(table):
    return ModelAssisted().fit(table, "responded", "arm", strata="site")


def saved(**options):
    return TABLE.to_csv(index=False, **options)


def with_cell(column, value):
    table = TABLE.astype({"enrolled": str}).astype(object)
    table.loc[7, column] = value
    return table.to_csv(index=False)


@readers
@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        "\ufeff" + TEXT.replace("\n", "\r\n"),
        TEXT.replace("True", "TRUE").replace("False", "FALSE"),
        TEXT.replace("placebo", "PLACEBO"),
        saved(date_format="%Y-%m-%dT%H:%M:%SZ"),
    ],
    ids=["plain", "Windows", "upper-case flags", "upper-case control", "times"],
)
def test_the_clean_result(read, text):
    assert_allclose(results(fit(read(io.BytesIO(text.encode())))), results(fit(TABLE)))


def test_a_legacy_encoding_with_decimal_commas():
    data = saved(sep=";", decimal=",").encode("cp1252")
    tables = (
        pd.read_csv(io.BytesIO(data), sep=";", decimal=",", encoding="cp1252"),
        pl.read_csv(data, separator=";", decimal_comma=True, encoding="utf8-lossy"),
    )
    for table in tables:
        assert_allclose(results(fit(table)), results(fit(TABLE)))


@readers
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (saved(sep=";"), "right separator"),
        (saved(decimal=","), "'severity' holds numbers stored as text .*row 0"),
        (saved(float_format=lambda x: f"{abs(x)}{'-' * int(x < 0)}"), "'severity' holds numbers"),
        (saved(date_format="%d/%m/%Y"), "'enrolled' holds dates stored as text .*row 0"),
        (TEXT.replace("responded", "Responded"), "Did you mean 'Responded'"),
        (TEXT + ",,,,\n", "z is missing .* row 200.*blank lines"),
        (with_cell("severity", "#DIV/0!"), r"'severity' .*\('#DIV/0!'\), first at row 7"),
        (with_cell("enrolled", "unknown"), r"'enrolled' .*\('unknown'\), first at row 7"),
        (with_cell("arm", "Drug "), "'drug' and 'Drug '"),
        (with_cell("site", "Malmo\u0308"), r"'Malmo\\u0308'"),
    ],
    ids=lambda value: value[:20] if "\n" not in value else "",
)
def test_the_error(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        fit(read(io.BytesIO(text.encode())))


@readers
def test_one_empty_cell_of_a_covariate_is_a_note_and_no_warning(read):
    notes = " ".join(fit(read(io.BytesIO(with_cell("severity", None).encode()))).summary().notes)
    assert "'severity missing'), so no arm was adjusted" in notes
