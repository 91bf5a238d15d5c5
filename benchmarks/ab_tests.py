"""Large A/B tests beside tea-tasting, with one covariate: python -m benchmarks.ab_tests."""

import tempfile
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pyarrow.dataset as ds
import tea_tasting as tt

from benchmarks.common import header, row
from benchmarks.speed import seconds
from skrand import DifferenceInMeans, ModelAssisted


def log(n, n_outcomes=1):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=n), rng.integers(2, size=n)
    outcomes = {f"y{j}": 10 + x + 0.01 * z + rng.normal(size=n) for j in range(n_outcomes)}
    return pl.DataFrame({"x": x, "variant": z} | outcomes), list(outcomes)


def theirs(table, outcomes, covariate="x"):
    result = tt.Experiment({name: tt.Mean(name, covariate) for name in outcomes}).analyze(table)
    return [result[name].effect_size for name in outcomes]


def ours(table, outcomes, estimator=ModelAssisted):
    return estimator().fit(table, outcomes, "variant").effect_


def race(name, outcomes, my_sources, their_sources):
    """Time each of skrand's sources against the faster of tea-tasting's."""
    for table in my_sources.values():
        expected = theirs(next(iter(their_sources.values())), outcomes, None)
        np.testing.assert_allclose(ours(table, outcomes, DifferenceInMeans), expected, 1e-8)
    works = [partial(ours, table, outcomes) for table in my_sources.values()]
    times = seconds(*works, *(partial(theirs, table, outcomes) for table in their_sources.values()))
    best, back_end = min(zip(times[len(works) :], their_sources))
    for source, time in zip(my_sources, times):
        row(f"{name}{source}", f"{time:.2f} s", f"{best:.2f} s ({back_end})", f"{best / time:.2f}")


def main():
    header("work", "skrand", "tea-tasting", "skrand's speed over tea-tasting's")
    table, outcomes = log(10_000_000)
    text = table.with_columns(pl.col("variant").replace_strict({0: "control", 1: "new"}))
    wide, many = log(2_000_000, 20)
    for name, frame, names in (
        ("Polars frame, 1e7 rows", table, outcomes),
        ("the same, with arms as text", text, outcomes),
        ("20 outcomes, 2e6 rows", wide, many),
    ):
        race(
            name,
            names,
            {"": frame},
            {"Polars": frame, "DuckDB": duckdb.from_arrow(frame.to_arrow())},
        )
    with tempfile.TemporaryDirectory() as folder:
        table.write_parquet(path := Path(folder) / "log.parquet")
        lazy = {"Polars": pl.scan_parquet(path), "DuckDB": duckdb.read_parquet(str(path))}
        race("Parquet, 1e7 rows, through ", outcomes, lazy | {"PyArrow": ds.dataset(path)}, lazy)


if __name__ == "__main__":
    main()
