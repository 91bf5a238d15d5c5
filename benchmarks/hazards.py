"""HazardRatio with five covariates: growth of time and memory, and speed against lifelines."""

import argparse
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.common import header, row
from skrand import HazardRatio


def trial(n: int, whole_days: bool) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(n, 5)), rng.integers(2, size=n)
    days = rng.exponential(365 * np.exp(X @ np.full(5, 0.3) + 0.2 * z))
    end = rng.uniform(100, 1000, n)
    seen = np.minimum(days, end)
    columns = {"days": np.ceil(seen) if whole_days else seen, "arm": z, "died": days <= end}
    return pd.DataFrame(X, columns=list("abcde")).assign(**columns)


def ours(table: pd.DataFrame) -> None:
    HazardRatio().fit(table, "days", "arm", event="died")


def cox(table: pd.DataFrame) -> None:
    from lifelines import CoxPHFitter

    CoxPHFitter().fit(table, "days", "died")


def seconds(fit: Callable[[pd.DataFrame], None], table: pd.DataFrame, repeats: int) -> float:
    """Return the least processor time, after a small fit that pays for the imports."""
    fit(table[:500])
    found = []
    for _ in range(repeats):
        start = time.process_time()
        fit(table)
        found.append(time.process_time() - start)
    return min(found)


def megabytes(table: pd.DataFrame) -> float:
    tracemalloc.start()
    ours(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 300_000, 1_000_000])
    parser.add_argument("--times", nargs="+", choices=["days", "untied"])
    parser.add_argument("--alone", action="store_true", help="leave out lifelines")
    options = parser.parse_args()
    header("times", "rows", "seconds", "peak MB", "lifelines' seconds", "ratio")
    for kind in options.times or ["days", "untied"]:
        for n in options.rows:
            table = trial(n, kind == "days")
            own, peer = seconds(ours, table, 3), ["", ""]
            if not options.alone:
                other = seconds(cox, table, 1)
                peer = [f"{other:.2f}", f"{other / own:.1f}"]
            row(kind, f"{n:,}", f"{own:.3f}", f"{megabytes(table):.0f}", *peer)


if __name__ == "__main__":
    main()
