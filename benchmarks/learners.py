"""Flexible learners and model selection: python -m benchmarks.learners."""

from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import Lasso
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

from benchmarks.common import arguments, header, row, trial
from benchmarks.populations import assignment
from skrand import (
    DifferenceInMeans,
    ImputedOutcomes,
    ModelAssisted,
    ModelAssistedCV,
    make_effect_pipeline,
    simulate,
)
from skrand.datasets import load_nsw, make_heterogeneous

LEARNERS = {
    "extra trees": (ModelAssisted(ExtraTreesRegressor(10)), 5),
    "one nearest neighbour": (ModelAssisted(KNeighborsRegressor(1)), 5),
    "boosting": (
        ModelAssisted(HistGradientBoostingRegressor(max_iter=15, learning_rate=0.3, max_bins=32)),
        5,
    ),
    "lasso, 500 covariates": (ModelAssisted(Lasso(0.25)), 500),
    "a tree in `ImputedOutcomes`": (
        make_effect_pipeline(ImputedOutcomes(DecisionTreeRegressor()), ModelAssisted()),
        5,
    ),
    "`ModelAssistedCV`": (ModelAssistedCV(), 5),
}


def coverage(**options: Any) -> None:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 500))
    y = 2 * np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] + X[:, 3] + rng.normal(size=400) / 2
    header("learner", "coverage", "RMSE over unadjusted")
    for name, (estimator, p) in LEARNERS.items():
        table = simulate(
            [estimator, DifferenceInMeans()], X[:, :p], y, assignment(400, 0.5), **options
        )
        row(name, f"{100 * table['coverage'][0]:.1f}", f"{table['rmse'][0] / table['rmse'][1]:.2f}")


def selection(**options: Any) -> None:
    epilepsy: Any = trial("epilepsy")
    cases = {
        "the paper's heterogeneous": make_heterogeneous(random_state=8994),
        "NSW earnings": load_nsw(return_X_y_z=True),
        "epilepsy, raw baseline count": (
            epilepsy[["base", "age"]],
            epilepsy["seizures"],
            epilepsy["treat"],
        ),
    }
    header("population", "`ModelAssistedCV`", "best candidate", "worst candidate")
    for name, (X, outcomes, z) in cases.items():
        y = outcomes[range(len(z)), z] if outcomes.ndim == 2 else outcomes
        tried = ModelAssistedCV(random_state=0).fit(X, y, z).cv_results_
        candidates = {
            label: ModelAssisted(model) for label, model in zip(tried["name"], tried["model"])
        }
        table = simulate({"CV": ModelAssistedCV()} | candidates, X, outcomes, z, **options)
        chosen, *rest = table["rmse"] / table["rmse"][1]
        ends = (f"{rest[j]:.2f} ({tried['name'][j]})" for j in (np.argmin(rest), np.argmax(rest)))
        row(name, f"{chosen:.2f}", *ends)


if __name__ == "__main__":
    given = arguments(__doc__, 1000, "only")
    if given.only in "coverage":
        coverage(n_draws=given.draws, random_state=0, n_jobs=given.jobs)
    if given.only in "selection":
        print("\nRMSE over the unadjusted RMSE.")
        selection(n_draws=given.draws * 3 // 10, random_state=0, n_jobs=given.jobs)
