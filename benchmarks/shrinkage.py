"""What GLM(shrinkage="auto") does to coverage and width: python -m benchmarks.shrinkage.

Random small experiments, then real trials whose outcomes are held fixed. Nothing was tuned on them.
"""

import numpy as np
from joblib import Parallel, delayed
from scipy.special import expit

from benchmarks.common import REAL, arguments, header, real_trial, row
from skrand import GLM, DifferenceInMeans, ModelAssisted, simulate

N_CASES = 60


def random_case(number):
    rng = np.random.default_rng([15, number])
    n = rng.choice([40, 60, 100, 200, 400])
    p = rng.choice([1, 3, 6, 12, 20, 30])
    X = rng.normal(size=(n, p)) + rng.choice([0, 0.7]) * rng.normal(size=(n, 1))
    signal = X @ (rng.normal(size=p) * (rng.random(p) < rng.choice([0.3, 1])) + 1e-3)
    signal *= rng.choice([0, 0.3, 0.7, 1.5]) / signal.std()
    signal = signal[:, None] + [0, 0.3] + np.outer(X[:, 0], [0, rng.choice([0, 0.5])])
    family = rng.choice(["gaussian", "gaussian", "binomial", "poisson"])
    noise = rng.normal(size=(n, 1))
    outcomes = {
        "gaussian": signal + noise,
        "binomial": 1.0 * (rng.random((n, 1)) < expit(signal)),
        "poisson": np.floor(np.exp(1.5 + 0.3 * signal + 0.4 * noise)),
    }[family]
    return X, outcomes, np.arange(n) < n * rng.choice([0.3, 0.5]), str(family)


def measure(X, outcomes, z, family, draws):
    """Return the coverage and relative width of the shrunk, default and HC2 intervals."""
    estimators = [DifferenceInMeans(), ModelAssisted(GLM(family, shrinkage="auto"))]
    if min(z.sum(), len(z) - z.sum()) > X.shape[1] + 2:
        estimators += [ModelAssisted(), ModelAssisted(variance="hc2")]
    table = simulate(estimators, X, outcomes, z, n_draws=draws, random_state=0, progress=False)
    assert not table["failed"][:2].any()
    found = np.array([table["coverage"], table["width"] / table["width"][0]])
    return np.pad(found, ((0, 0), (0, 4 - len(estimators))), constant_values=np.nan)


def judged(X, outcomes, z, family, draws):
    """A case whose coverage looks doubtful is measured again, on many more assignments."""
    found = measure(X, outcomes, z, family, draws)
    return found if found[0, 1] >= 0.94 else measure(X, outcomes, z, family, 8 * draws)


def main():
    options = arguments(__doc__, 200)
    run = Parallel(options.jobs)
    names = ("unadjusted", "shrunk", "default", "HC2")
    found = np.array(run(delayed(judged)(*random_case(k), options.draws) for k in range(N_CASES)))
    every = found[~np.isnan(found[:, 0, 2])]
    header(
        "interval",
        "cases",
        "least coverage",
        "under 93%",
        "greatest width",
        f"mean width, {len(every)} cases",
    )
    for j, name in enumerate(names):
        coverage, width = found[~np.isnan(found[:, 0, j]), :, j].T
        row(
            name,
            len(width),
            f"{coverage.min():.1%}",
            (coverage < 0.93).sum(),
            f"{width.max():.2f}",
            f"{every[:, 1, j].mean():.2f}",
        )
    trials = {name: data for name in REAL if (data := real_trial(name)) and len(data[1]) < 3000}
    header("trial", *names)
    for name, result in zip(
        trials, run(delayed(judged)(*x, "gaussian", options.draws) for x in trials.values())
    ):
        row(name, *(f"{coverage:.1%} ({width:.2f})" for coverage, width in result.T))


if __name__ == "__main__":
    main()
