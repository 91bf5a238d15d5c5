"""The batched randomization test beside loops of fits: python -m benchmarks.randomization."""

from functools import partial

import numpy as np
from scipy import stats

from benchmarks.common import header, row
from benchmarks.speed import experiment, seconds
from skrand import DifferenceInMeans, ModelAssisted, assign, randomization_test

N, DRAWS, LOOPED = 2000, 2000, 100  # the loops make fewer draws, and are scaled up
UNIT = np.arange(N)
DESIGNS = {
    "20 strata": {"strata": UNIT // 100},
    "pairs": {"strata": UNIT // 2},
    "200 clusters": {"clusters": UNIT // 10},
}


def loop(estimator, X, y, assignments, design):
    return [estimator.fit(X, y, z, **design).effect_ for z in assignments]


def welch(a, b, axis):
    variance = a.var(axis, ddof=1) / a.shape[axis] + b.var(axis, ddof=1) / b.shape[axis]
    return (a.mean(axis) - b.mean(axis)) / np.sqrt(variance)


def report(name, peer, test, other):
    mine, interval, theirs = seconds(test, test().confidence_interval, other)
    row(
        name,
        peer,
        f"{mine:.2f} s",
        f"{theirs * DRAWS / LOOPED / mine:.1f}",
        f"{interval / mine:.1f}",
    )


def main():
    header("2,000 draws", "peer", "skrand", "times faster", "interval's time over the test's")
    X, y, _ = experiment(N, 2)
    options = {"n_draws": DRAWS, "random_state": 0, "progress": False}
    for name, design in DESIGNS.items():
        assignments = [assign(N, random_state=seed, **design) for seed in range(LOOPED)]
        for kind, estimator in (("unadjusted", DifferenceInMeans()), ("linear", ModelAssisted())):
            test = partial(randomization_test, estimator, X, y, assignments[0], **design, **options)
            report(
                f"{kind}, 2,000 rows, {name}",
                "a loop of fits",
                test,
                partial(loop, estimator, X, y, assignments, design),
            )
    _, y, z = experiment(90_000, 1)
    test = partial(randomization_test, DifferenceInMeans(), None, y, z, **options)
    scipys = partial(
        stats.permutation_test, (y[z == 1], y[z == 0]), welch, n_resamples=LOOPED, batch=20
    )
    np.testing.assert_allclose(test().statistic, scipys().statistic)
    report("unadjusted, 90,000 rows", "SciPy's `permutation_test`", test, scipys)


if __name__ == "__main__":
    main()
