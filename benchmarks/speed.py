"""Time and peak memory beside other packages: python -m benchmarks.speed [--only TEXT]."""

import argparse
import gc
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import peers
from benchmarks.common import header, row
from skrand import GLM, ModelAssisted, NonlinearLeastSquares, randomization_test

Work = Callable[[], Any]


def experiment(n: int, p: int, outcome: str = "linear") -> tuple[Any, Any, Any]:
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(n, p)), rng.permutation(n) % 2
    index = X @ rng.normal(size=p) / np.sqrt(p) + 0.1 * z
    if outcome == "logistic":
        return X, (rng.random(n) < expit(index)).astype(float), z
    return X, (2 + np.exp(index / 2) if outcome == "exp" else index) + rng.normal(size=n), z


def seconds(*works: Work) -> list[float]:
    """Return each one's median time. They take turns, so a busy spell slows them alike."""
    times: list[list[float]] = [[] for _ in works]
    for turn in range(7):
        for work, found in zip(works, times):
            if turn >= 3 and sum(found) > 10:
                continue
            start, count = time.perf_counter(), 0
            while time.perf_counter() - start < 0.2:
                work()
                count += 1
            found.append((time.perf_counter() - start) / count)
    return [float(np.median(found)) for found in times]


def traced(work: Work) -> tuple[Any, int]:
    """Return the result, and the peak of the memory that Python and NumPy allocate for it."""
    gc.collect()
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def fitting(estimator: Any, *data: Any, error: bool = False, **design: Any) -> Work:
    def work() -> Any:
        fit = estimator.fit(*data, **design)
        return (fit.effect_, fit.std_error_) if error else fit.effect_

    return work


def tested(estimator: Any, X: Any, y: Any, z: Any, n_draws: int) -> float:
    options = {"n_draws": n_draws, "random_state": 0, "progress": False}
    return randomization_test(estimator, X, y, z, **options).statistic


def looped(estimator: Any, X: Any, y: Any, z: Any, n_draws: int) -> float:
    """Return the observed statistic, after fitting the re-drawn assignments one by one."""
    rng = np.random.default_rng(0)
    for _ in range(n_draws):
        estimator.fit(X, y, rng.permutation(z))
    fit = estimator.fit(X, y, z)
    return fit.effect_ / fit.std_error_


def races() -> Iterator[tuple[str, str, Work, Work, float]]:
    """Yield the work, the peer, both callables, and how closely their results must agree."""
    linear, logistic = ModelAssisted(), ModelAssisted(GLM("binomial"))
    name, data = "linear, N = 1e6, p = 20", experiment(1_000_000, 20)
    yield (
        name,
        "pyfixest, interacted, HC3",
        fitting(linear, *data, error=True),
        peers.fixest(*data),
        1e-4,
    )
    yield (
        name,
        "glum in each arm, no interval",
        fitting(linear, *data),
        partial(peers.glum, "normal", *data),
        1e-5,
    )
    name = "logistic, N = 1e6, p = 20"
    data = experiment(1_000_000, 20, "logistic")
    ours = fitting(logistic, *data)
    yield (
        name,
        "scikit-learn newton-cholesky in each arm, no interval",
        ours,
        partial(peers.sklearn_logistic, *data),
        1e-3,
    )
    yield (
        name,
        "statsmodels GLM in each arm, HC0",
        ours,
        partial(peers.statsmodels_logistic, *data),
        1e-7,
    )
    yield name, "glum in each arm, no interval", ours, partial(peers.glum, "binomial", *data), 1e-3
    name, data = "linear, N = 1,000, p = 2", experiment(1000, 2)
    ours = fitting(linear, *data)
    yield (
        name,
        "scikit-learn in each arm, no interval",
        ours,
        partial(peers.sklearn_linear, *data),
        1e-9,
    )
    yield name, "delicatessen", ours, partial(peers.delicatessen, *data), 1e-5
    crossed = fitting(ModelAssisted(cross_fit=5, random_state=0), *data)
    yield f"{name}, 5 folds", "DoubleML", crossed, lambda: peers.doubleml(*data)[0], 0.2
    X, y, z = data
    site = np.random.default_rng(1).choice(["north", "south", "west"], len(y))
    frame = pd.DataFrame({"x0": X[:, 0], "x1": X[:, 1], "site": site, "y": y, "z": z})
    yield (
        "linear, N = 1,000, a pandas frame with a text column",
        "statsmodels' formula, interacted, HC3",
        fitting(linear, frame, "y", "z", error=True),
        partial(peers.statsmodels_formula, frame, "x0 + x1 + site"),
        1e-9,
    )
    data = experiment(1000, 2, "logistic")
    yield (
        "logistic, N = 1,000, p = 2",
        "statsmodels GLM in each arm, HC0",
        fitting(logistic, *data),
        partial(peers.statsmodels_logistic, *data),
        1e-7,
    )
    data = experiment(1_000_000, 20, "exp")
    curve = fitting(ModelAssisted(NonlinearLeastSquares()), *data)
    yield (
        "`NonlinearLeastSquares`, N = 1e6, p = 20",
        "SciPy `least_squares` with a Jacobian, no interval",
        curve,
        partial(peers.scipy_curve, *data),
        1e-4,
    )
    data = experiment(1000, 2)
    yield (
        "`randomization_test`, linear, N = 1,000, 10,000 draws",
        "a statsmodels HC3 loop",
        partial(tested, linear, *data, 10_000),
        partial(peers.statsmodels_loop, *data, 10_000),
        1e-9,
    )
    data = experiment(1000, 2, "logistic")
    yield (
        "`randomization_test`, logistic, N = 1,000, 1,000 draws",
        "a loop of skrand's fits",
        partial(tested, logistic, *data, 1000),
        partial(looped, logistic, *data, 1000),
        1e-7,
    )


def sizes() -> Iterator[tuple[str, Any, dict[str, Any]]]:
    n = 1_000_000
    X, y, z = experiment(n, 20)
    yield "N = 1e6, p = 20", (X, y, z), {}
    yield "10,000 strata", (X, y, z), {"strata": np.random.default_rng(1).integers(10_000, size=n)}
    for name, count in (("100,000 clusters", 100_000), ("20 clusters of 50,000", 20)):
        clusters = np.random.default_rng(1).permutation(n) % count
        yield name, (X, y, clusters % 2), {"clusters": clusters}
    yield "p = 200", experiment(n, 200), {}
    yield "N = 1e7", experiment(10 * n, 20), {}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the rows whose name holds this text")
    only = parser.parse_args().only
    warnings.filterwarnings("ignore", module="pyfixest|statsmodels|doubleml|glum")

    header("work", "peer", "skrand", "times faster", "times less memory")
    for name, peer, ours, theirs, tolerance in races():
        if only in f"{name} {peer}":
            ours()  # imports and caches are no part of a fit
            mine, my_peak = traced(ours)
            other, their_peak = traced(theirs)
            np.testing.assert_allclose(mine, other, tolerance, err_msg=f"{name}: {peer}")
            my_time, their_time = seconds(ours, theirs)
            row(
                name,
                peer,
                f"{1000 * my_time:,.{int(my_time < 0.01)}f} ms",
                f"{their_time / my_time:.1f}",
                f"{their_peak / my_peak:.1f}",
            )

    if only in "sizes":
        header("linear fit", "seconds", "multiple of `X.T @ X`", "peak memory", "share of X's size")
        for name, data, design in sizes():
            work, X = fitting(ModelAssisted(), *data, **design), data[0]
            peak = traced(work)[1]
            fit, product = seconds(work, partial(np.matmul, X.T, X))
            row(
                name,
                f"{fit:.2f}",
                f"{fit / product:.1f}",
                f"{peak / 1e6:,.0f} MB",
                f"{peak / X.nbytes:.2f}",
            )


if __name__ == "__main__":
    main()
