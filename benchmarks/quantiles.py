"""Time and memory of QuantileEffect as the rows grow, beside SciPy's bootstrap of a median.

The bootstrap is timed on --draws resamples, and scaled to 999.
"""

import pickle
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

from benchmarks.common import arguments, header, row
from skrand import QuantileEffect


def seconds(work: Callable[[], object], repeats: int) -> float:
    """Return the least processor time, which other programs disturb less than the clock's."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def peak(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def difference(treated: np.ndarray, control: np.ndarray, axis: int) -> np.ndarray:
    return np.median(treated, axis=axis) - np.median(control, axis=axis)


def main() -> None:
    draws, rng = arguments(__doc__, 40).draws, np.random.default_rng(0)
    header("rows", "covariates", "seconds", "peak MB", "pickle kB", "bootstrap seconds", "ratio")
    for n in (100_000, 1_000_000):
        X, z = rng.normal(size=(n, 5)), rng.permutation(n) % 2
        y = np.exp(0.5 * X[:, 0] + 0.1 * z + rng.normal(size=n))
        options = {"n_resamples": draws, "batch": 10, "method": "percentile"}
        bootstrap = partial(stats.bootstrap, (y[z == 1], y[z == 0]), difference, **options)
        peer = seconds(bootstrap, 1) * 999 / draws
        for covariates in (None, X):
            fit = partial(QuantileEffect().fit, covariates, y, z)
            own, size = seconds(fit, 3), len(pickle.dumps(fit().result_))
            figures = f"{own:.3f}", f"{peak(fit) / 1e6:.0f}", f"{size / 1e3:.0f}", f"{peer:.1f}"
            row(f"{n:,}", 0 if covariates is None else 5, *figures, f"{peer / own:.0f}")


if __name__ == "__main__":
    main()
