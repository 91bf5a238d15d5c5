"""Stream clustered rows from Parquet under a memory cap: python -m benchmarks.parquet."""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import sklearn

from benchmarks.common import header, row
from skrand import ModelAssisted

USERS, FILE_ROWS, CAP, EFFECT = 1_000_000, 2_000_000, 2e9, 0.01


def write(folder: Path, n_rows: int) -> list[str]:
    """Write a log in which each user's rows are scattered over all the files."""
    rng = np.random.default_rng(0)
    habit = rng.normal(size=USERS)
    arm = rng.integers(2, size=USERS, dtype=np.int8)
    for number in range(n_rows // FILE_ROWS):
        user = rng.integers(USERS, size=FILE_ROWS)
        x = rng.standard_normal(FILE_ROWS, np.float32)
        y = x + habit[user] + EFFECT * arm[user] + rng.standard_normal(FILE_ROWS, np.float32)
        table = pa.table({"user": user, "arm": arm[user], "x": x, "y": y})
        pq.write_table(table, folder / f"{number:04}.parquet", use_dictionary=False)
    return sorted(map(str, folder.iterdir()))


def fit(files: list[str]) -> tuple[float, float]:
    """Return the seconds and this process's peak resident memory."""
    start = time.perf_counter()
    with sklearn.config_context(working_memory=100):  # so that the smaller log is streamed too
        found = ModelAssisted().fit(ds.dataset(files), "y", "arm", clusters="user")
    assert abs(found.effect_ - EFFECT) < 4 * found.std_error_
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return time.perf_counter() - start, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000_000)
    header("rows", "users", "seconds", "rows a second", "peak memory")
    with tempfile.TemporaryDirectory() as folder:
        files = write(Path(folder), parser.parse_args().rows)
        for some in (files[: max(len(files) // 10, 1)], files):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, peak = pool.submit(fit, some).result()
            n_rows = len(some) * FILE_ROWS
            row(
                f"{n_rows:,}",
                f"{USERS:,}",
                f"{seconds:.0f}",
                f"{n_rows / seconds:,.0f}",
                f"{peak / 1e9:.2f} GB",
            )
            assert peak < CAP, "the fit needed more than 2 GB"


if __name__ == "__main__":
    main()
