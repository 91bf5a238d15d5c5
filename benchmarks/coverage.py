"""Coverage of the default 95% intervals with no effect: python -m benchmarks.coverage."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import statsmodels.api as sm
from joblib import Parallel, delayed
from sklearn.tree import DecisionTreeRegressor

from benchmarks import peers
from benchmarks.common import arguments, header, row
from benchmarks.populations import Population, populations
from skrand import (
    GLM,
    DifferenceInMeans,
    ImputedOutcomes,
    ModelAssisted,
    ModelAssistedCV,
    NonlinearLeastSquares,
    make_effect_pipeline,
    simulate,
)

DEFAULTS = "linear", "GLM", "least squares", "pipeline", "cross-fitted", "CV"
OTHERS = "linear, hc2", "paper's variance", "statsmodels HC2", "DoubleML"
# Cross-validation takes as long as all the rest, so it runs where selection has most room to err.
CV_ROWS = "N = 40,", "N = 100,", "count", "epilepsy", "re78, 15%"


def estimators(y: Any) -> dict[str, Any]:
    binary = np.isin(y, (0, 1)).all()
    glm = GLM("binomial" if binary else "poisson" if y.min() >= 0 else "gaussian")
    return {
        "Welch": DifferenceInMeans(variance="hc2"),
        "linear": ModelAssisted(),
        "GLM": ModelAssisted(glm),
        "least squares": ModelAssisted(NonlinearLeastSquares("logistic" if binary else "exp")),
        "pipeline": make_effect_pipeline(ImputedOutcomes(glm), ModelAssisted()),
        "cross-fitted": ModelAssisted(DecisionTreeRegressor(max_depth=3, min_samples_leaf=3)),
        "CV": ModelAssistedCV(),
        "linear, hc2": ModelAssisted(variance="hc2"),
        "paper's variance": ModelAssisted(glm, variance="published"),
    }


def peer_limits(name: str, population: Population, n_draws: int) -> Any:
    _, X, y, z = population
    rng, limits = np.random.default_rng(0), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(n_draws):
            z = rng.permutation(z)
            if name == "DoubleML":
                with suppress(ValueError):  # it refuses an arm without events
                    limits.append(peers.doubleml(X, y, z)[1:])
            else:
                fit = sm.OLS(y, peers.interacted(X, z)).fit(cov_type="HC2", use_t=True)
                limits.append(fit.conf_int()[1])
    return np.transpose(limits)


def cell(name: str, population: Population, n_draws: int) -> tuple[float, float]:
    """Return the coverage, in which a failed fit of skrand's is a miss, and the median width."""
    if name == "CV" and not any(text in population.name for text in CV_ROWS):
        return np.nan, np.nan
    if name in ("statsmodels HC2", "DoubleML"):
        lower, upper = peer_limits(name, population, n_draws // (20 if name == "DoubleML" else 4))
    else:
        estimator = estimators(population.y)[name]
        table = simulate(
            estimator, *population[1:], n_draws=n_draws, random_state=0, progress=False
        )
        lower, upper = table.draws["lower"], table.draws["upper"]
    return np.mean((lower <= 0) & (upper >= 0)), np.nanmedian(upper - lower)


def main() -> None:
    options = arguments(__doc__, 2000, "only", "skip")
    chosen = [population for population in populations() if options.only in population.name]
    names = ["Welch", *(name for name in DEFAULTS + OTHERS if name not in options.skip)]
    results = Parallel(n_jobs=options.jobs, return_as="generator", batch_size=1)(
        delayed(cell)(name, population, options.draws) for population in chosen for name in names
    )
    print("Coverage in % (median width over Welch's). Bold: below both 93.5 and Welch's coverage.")
    header("population", *names)
    for population in chosen:
        (welch, width), *rest = (next(results) for _ in names)
        cells = [f"{100 * welch:.1f}"]
        for coverage, own in rest:
            mark = "**" if coverage < min(0.935, welch) else ""
            text = f"{mark}{100 * coverage:.1f}{mark} ({own / width:.2f})"
            cells.append("" if np.isnan(coverage) else text)
        row(population.name, *cells)


if __name__ == "__main__":
    main()
