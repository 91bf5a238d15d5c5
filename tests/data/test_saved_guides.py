"""Tables of visits, counts and scores, saved as people do, give the clean result or say why not."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import skrand

rng, N = np.random.default_rng(0), 120
UNITS = pd.DataFrame(
    {
        "site": rng.choice(["Zürich", "Malmö"], N),
        "arm": np.tile(["placebo", "drug"], N // 2),
        "early": rng.gamma(9, 1, N).round(2),
        "late": np.where(rng.random(N) < 0.2, np.nan, rng.gamma(9, 1, N).round(2)),
        "days": rng.exponential(90, N).round(1),
        "relapsed": rng.random(N) < 0.7,
    }
)
COUNTS = pd.DataFrame({"arm": ["placebo", "drug"], "units": [3052, 3033], "rate": [0.049, 0.04]})
QUESTIONS = {
    "visits": (
        UNITS[["site", "arm", "early", "late"]],
        lambda t: skrand.ModelAssisted(missing="dropout").fit(t, ["early", "late"], "arm").result_,
    ),
    "hazard": (
        UNITS[["site", "arm", "relapsed", "days"]],
        lambda t: skrand.HazardRatio().fit(t, "days", "arm", event="relapsed").result_,
    ),
    "percentile": (
        UNITS[["site", "arm", "days"]],
        lambda t: skrand.QuantileEffect().fit(t, "days", "arm").result_,
    ),
    "targeting": (
        UNITS[["site", "arm", "early", "days"]],
        lambda t: skrand.targeting_effects("early", t, "days", "arm").qini,
    ),
    "counts": (
        COUNTS,
        lambda t: skrand.effects_from_summary(t["arm"], units=t["units"], mean=t["rate"]),
    ),
    "ranks": (
        UNITS[["site", "arm", "days"]],
        lambda t: skrand.WinProbability().fit(t, "days", "arm").result_,
    ),
}
questions = pytest.mark.parametrize(("table", "ask"), QUESTIONS.values(), ids=list(QUESTIONS))
readers = pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv], ids=["pandas", "polars"])


@questions
def test_the_clean_result(table, ask):
    text = table.to_csv(index=False, sep=";", decimal=",").replace("placebo", "PLACEBO")
    data = ("Trial 7\n" + text.replace("True", "TRUE").replace("False", "FALSE")).encode("cp1252")
    for read in (
        pd.read_csv(io.BytesIO(data), sep=";", decimal=",", encoding="cp1252", skiprows=1),
        pl.read_csv(data, separator=";", decimal_comma=True, encoding="utf8-lossy", skip_rows=1),
    ):
        assert_allclose(ask(read).conf_int, ask(table).conf_int)


@questions
@readers
def test_decimal_commas_and_empty_rows_are_named(table, ask, read):
    with pytest.raises(ValueError, match=r"row 0.*commas mark decimals"):
        ask(read(io.BytesIO(table.to_csv(index=False, decimal=",").encode())))
    text = table.to_csv(index=False, lineterminator="\n") + "," * (table.shape[1] - 1) + "\n"
    with pytest.raises(ValueError, match=f"missing.* row {len(table)}"):
        ask(read(io.BytesIO(text.encode())))


@pytest.mark.parametrize("name", ["visits", "hazard", "percentile", "targeting"])
@readers
def test_a_wrong_separator_and_a_title_are_named(name, read):
    table, ask = QUESTIONS[name]
    with pytest.raises(ValueError, match="separator"):
        ask(read(io.BytesIO(table.to_csv(index=False, sep=";").encode())))
    title = "Trial 7" + "," * (table.shape[1] - 1) + "\n"
    with pytest.raises(ValueError, match="header"):
        ask(read(io.BytesIO((title + table.to_csv(index=False)).encode())))


@pytest.mark.parametrize(("read", "marker"), [(pd.read_csv, "."), (pl.read_csv, "NA")])
def test_a_marker_for_a_missed_visit_is_named(read, marker):
    table, ask = QUESTIONS["visits"]
    row = table["late"].isna().argmax()
    with pytest.raises(ValueError, match=f"'late'.*'{marker}'.*row {row}.*marks a missing value"):
        ask(read(io.BytesIO(table.to_csv(index=False, na_rep=marker).encode())))


def test_visits_that_a_pivot_named_by_numbers():
    wide = UNITS[["early", "late", "arm"]].set_axis([4, 8, "arm"], axis=1)
    with pytest.raises(ValueError, match=r"y lists 4, 8.*rename\(columns=str\)"):
        skrand.DifferenceInMeans(missing="dropout").fit(wide, [4, 8], "arm")
