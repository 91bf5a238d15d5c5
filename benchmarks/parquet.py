"""Fit from Parquet files far larger than the workers' memory: python -m benchmarks.parquet."""

import resource
import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.distributed import Client, LocalCluster

from benchmarks.common import header, row
from skrand import ModelAssisted

WORKERS, LIMIT, ROWS = 2, 600e6, 150_000
COLUMNS = [f"x{j}" for j in range(20)]


def write(folder: Path) -> tuple[int, int]:
    """Write files until they hold four times the workers' memory; return rows and bytes."""
    rng, count, size = np.random.default_rng(0), 0, 0
    while size < 4 * WORKERS * LIMIT:
        X, z = rng.random((len(COLUMNS), ROWS)), rng.permutation(ROWS) % 2
        y = rng.random(ROWS) < 0.1 + 0.6 * X[0] + 0.01 * z
        path = folder / f"{count:04}.parquet"
        frame = pd.DataFrame(X.T, columns=COLUMNS).assign(y=y, z=z)
        frame.to_parquet(path, compression=None, use_dictionary=False)
        count, size = count + 1, size + path.stat().st_size
    return count * ROWS, size


def peak_memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def main() -> None:
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=WORKERS, memory_limit=LIMIT, **options) as cluster,
        Client(cluster) as client,
    ):
        n_rows, size = write(Path(folder))
        print(f"{n_rows:,} rows in {size / 1e9:.1f} GB; {WORKERS} workers of {LIMIT / 1e6:.0f} MB.")
        data, workers = dd.read_parquet(folder), set(client.nthreads())
        start = time.perf_counter()
        fit = ModelAssisted().fit(data[COLUMNS], data["y"], data["z"])
        seconds, peaks = time.perf_counter() - start, client.run(peak_memory)
    assert abs(fit.effect_ - 0.01) < 4 * fit.std_error_, "the true effect is 0.01"
    assert set(peaks) == workers, "a worker was restarted"
    header("seconds", "rows a second", "peak worker memory")
    row(f"{seconds:.0f}", f"{n_rows / seconds:,.0f}", f"{max(peaks.values()) / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
