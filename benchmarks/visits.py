"""Coverage of missing="dropout" when leaving depends on earlier visits, and its cost in rows."""

import time
import tracemalloc
import warnings

import numpy as np
from scipy.special import expit

from benchmarks.common import arguments, header, row
from skrand import GLM, DifferenceInMeans, ModelAssisted

# Units, units in a stratum, and units in a cluster.
DESIGNS = {
    "complete, 60": (60, 60, 1),
    "complete, 300": (300, 300, 1),
    "4 strata, 240": (240, 60, 1),
    "20 strata, 320": (320, 16, 1),
    "pairs, 200": (200, 2, 1),
    "30 clusters of 10": (300, 300, 10),
    "32 clusters in 4 strata": (320, 80, 10),
}
ESTIMATORS = {
    "linear": ModelAssisted(missing="dropout"),
    "no X": DifferenceInMeans(missing="dropout"),
    "poisson": ModelAssisted(GLM("poisson"), missing="dropout"),
    "drop": ModelAssisted(missing="drop"),
}


def population(n, per_stratum, per_cluster, rng):
    """Return X, three visits under control, and the design. Few strata differ in their loss."""
    stratum, cluster = np.arange(n) // per_stratum, np.arange(n) // per_cluster
    X, level = rng.normal(size=(n, 2)), stratum % 2 - 0.5 * (per_stratum < n)
    shock = 0.5 * rng.normal(size=(n, 3))[cluster] * (per_cluster > 1)
    y = 0.6 * X[:, :1] + level[:, None] + np.cumsum(0.7 * rng.normal(size=(n, 3)) + shock, axis=1)
    design = {"strata": stratum} if per_stratum < n else {}
    design |= {"clusters": cluster} if per_cluster > 1 else {}
    return X, y, level * (per_stratum > 2), design


def trial(y, level, per_stratum, per_cluster, rng):
    """Add an effect of 0.3 a visit. The treated leave when low, and the controls when high."""
    halves = np.tile([0, 1], (len(y) // per_stratum, per_stratum // per_cluster // 2))
    z = rng.permuted(halves, axis=1).ravel().repeat(per_cluster)
    seen, gone = y + 0.3 * np.outer(z, [1, 2, 3]) + 20, np.zeros(len(y), dtype=bool)
    for t in (1, 2):
        gone |= rng.random(len(y)) < expit(-1.7 + 0.6 * (1 - 2 * z) * y[:, t - 1] + level)
        seen[gone, t] = np.nan
    return seen, z


def coverage(name, estimator, draws):
    (n, *sizes), rng, found = DESIGNS[name], np.random.default_rng(0), []
    X, y, level, design = population(n, *sizes, rng)
    for _ in range(draws):
        seen, z = trial(y, level, *sizes, rng)
        fit = ESTIMATORS[estimator].fit(None if estimator == "no X" else X, seen, z, **design)
        mean = fit.result_.contrast({fit.outcome_names_[j]: 0.5 for j in (1, 2)}, over="outcome")
        (low, high), (least, most) = fit.conf_int_[2], mean.conf_int[0]
        found.append([low < 0.9 < high, least < 0.75 < most, fit.effect_[2], fit.std_error_[2]])
    last, both, effect, error = np.array(found).T
    numbers = last.mean(), both.mean(), effect.mean() - 0.9, (error**2).mean() ** 0.5 / effect.std()
    row(name, estimator, *(f"{x:.3f}" for x in numbers))


def cost(n):
    rng = np.random.default_rng(0)
    X, y, level, _ = population(n, n, 1, rng)
    seen, z = trial(y, level, n, 1, rng)
    tracemalloc.start()
    start = time.process_time()
    ESTIMATORS["linear"].fit(X, seen, z)
    seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    row(f"{n:,}", f"{seconds:.2f}", f"{peak / 1e6:.0f}")


if __name__ == "__main__":
    options = arguments(__doc__, 1000, "only", "skip")
    warnings.simplefilter("ignore")
    header("design", "estimator", "last visit", "mean of two", "bias", "error / SD")
    for name in (name for name in DESIGNS if options.only in name):
        for estimator in (x for x in ESTIMATORS if x not in options.skip):
            coverage(name, estimator, options.draws)
    if options.only in "cost":
        header("rows", "seconds", "peak MB")
        for n in (100_000, 1_000_000):
            cost(n)
