"""The two simulation tables of Qu, Du and Li: python -m benchmarks.paper."""

from typing import Any

import numpy as np

from benchmarks.common import arguments, header, row
from skrand import (
    GLM,
    DifferenceInMeans,
    ImputedOutcomes,
    ModelAssisted,
    ModelBased,
    ModelImputed,
    NonlinearLeastSquares,
    make_effect_pipeline,
    simulate,
)
from skrand.datasets import make_heterogeneous, make_no_effect

LOG = {"scale": "log", "variance": "neyman"}
POISSON = GLM("poisson")
NEGBIN = GLM("negative_binomial")
SQUARES = NonlinearLeastSquares("exp")


def two_steps(model: Any) -> Any:
    return make_effect_pipeline(ImputedOutcomes(model), ModelAssisted(**LOG))


ESTIMATORS = {
    "Poisson, no interaction": ModelAssisted(POISSON, interaction=False, **LOG),
    "Poisson, based": ModelBased(POISSON, **LOG),
    "Poisson, assisted": ModelAssisted(POISSON, **LOG),
    "negative binomial, based": ModelBased(NEGBIN, **LOG),
    "negative binomial, imputed": ModelImputed(NEGBIN, **LOG),
    "negative binomial, assisted": ModelAssisted(NEGBIN, **LOG),
    "squared loss, assisted": ModelAssisted(SQUARES, **LOG),
    "imputed Poisson, then linear": two_steps(POISSON),
    "imputed negative binomial, then linear": two_steps(NEGBIN),
    "imputed squared loss, then linear": two_steps(SQUARES),
    "linear, no interaction": ModelAssisted(interaction=False, **LOG),
    "linear": ModelAssisted(**LOG),
    "unadjusted": DifferenceInMeans(**LOG),
}

# The paper's bias, SD, RMSE, estimated standard error and coverage, in the order above.
HETEROGENEOUS = [
    (0.080, 2.246, 2.248, 3.261, 0.9708),
    (7.691, 1.225, 7.788, 1.560, 0.0000),
    (0.255, 1.336, 1.360, 1.591, 0.9435),
    (4.523, 0.644, 4.569, 0.928, 0.0000),
    (2.238, 0.987, 2.447, 1.322, 0.6420),
    (0.093, 1.814, 1.817, 2.390, 0.9477),
    (0.121, 0.785, 0.794, 0.950, 0.9640),
    (0.322, 1.164, 1.207, 1.352, 0.9497),
    (0.227, 1.472, 1.490, 1.828, 0.9479),
    (0.108, 0.778, 0.786, 0.945, 0.9651),
    (0.090, 2.282, 2.284, 3.324, 0.9780),
    (0.104, 2.197, 2.199, 2.817, 0.9502),
    (0.053, 2.308, 2.308, 3.305, 0.9728),
]
NO_EFFECT = [
    (-0.008, 0.645, 0.645, 0.638, 0.9449),
    (-0.006, 0.584, 0.584, 0.581, 0.9463),
    (-0.008, 0.647, 0.647, 0.633, 0.9425),
    (-0.006, 0.576, 0.576, 0.572, 0.9460),
    (-0.008, 0.630, 0.630, 0.615, 0.9397),
    (-0.008, 0.661, 0.661, 0.649, 0.9433),
    (0.004, 0.413, 0.413, 0.413, 0.9500),
    (-0.007, 0.580, 0.580, 0.580, 0.9460),
    (-0.007, 0.593, 0.593, 0.590, 0.9443),
    (-0.001, 0.410, 0.410, 0.409, 0.9495),
    (-0.011, 0.788, 0.788, 0.780, 0.9501),
    (-0.011, 0.789, 0.789, 0.778, 0.9487),
    (-0.007, 1.093, 1.093, 1.086, 0.9479),
]


def figures(population: Any, n_draws: int, n_jobs: int) -> Any:
    """Return a row for each estimator, scaled by the root of N as in the paper."""
    table = simulate(ESTIMATORS, *population, n_draws=n_draws, random_state=0, n_jobs=n_jobs)
    if table["failed"].any():
        print(f"{table['failed'].sum()} fits failed.")
    scaled = [np.sqrt(1000) * table[name] for name in ("bias", "sd", "rmse", "mean_std_error")]
    return np.column_stack([*scaled, table["coverage"]])


def main() -> None:
    options = arguments(__doc__, draws=10_000)
    tables = (make_heterogeneous, 8994, HETEROGENEOUS), (make_no_effect, 18, NO_EFFECT)
    for make, seed, published in tables:
        ours = figures(make(random_state=seed), options.draws, options.jobs)
        others = [
            figures(make(random_state=k), options.draws // 100, options.jobs)
            for k in range(100, 120)
        ]
        low, high = np.min(others, axis=0), np.max(others, axis=0)
        print(f"\n{make.__name__}({seed}): skrand (paper), and the range over seeds 100 to 119.")
        header(
            "estimator",
            "bias",
            "SD",
            "RMSE",
            "standard error",
            "coverage",
            "SD, other seeds",
            "coverage, other seeds",
        )
        for j, name in enumerate(ESTIMATORS):
            cells = [f"{mine:z.2f} ({theirs:z.2f})" for mine, theirs in zip(ours[j], published[j])]
            row(name, *cells, *(f"{low[j, k]:.2f} to {high[j, k]:.2f}" for k in (1, 4)))
        gaps = np.abs(ours[:, [1, 3]] / np.array(published)[:, [1, 3]] - 1).max(axis=0)
        print(f"\nLargest gap from the paper: SD {gaps[0]:.1%}, standard error {gaps[1]:.1%}.")


if __name__ == "__main__":
    main()
