"""Flexible learners and model selection: python -m benchmarks.learners."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import Lasso
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

from benchmarks.common import REAL, arguments, header, row, trial
from benchmarks.populations import assignment
from skrand import (
    DifferenceInMeans,
    ImputedOutcomes,
    ModelAssisted,
    ModelAssistedCV,
    make_effect_pipeline,
    simulate,
)
from skrand.data.reading import read_experiment
from skrand.datasets import load_nsw, make_heterogeneous, make_no_effect
from skrand.exceptions import SkrandWarning
from skrand.models.automatic import boosting, shrunk_glm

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

# The other trials with covariates, and the columns of any design.
TRIALS = REAL | {
    "antidepressant": ("week6", "treat == 1", "female baseline"),
    "arthritis": ("month5", "treat == 1", "male age baseline"),
    "awards": ("bagrut", "treat == 1", "girl siblings immigrant father_ed mother_ed lagscore"),
    "bladder": ("event", "treat == 1", "recurrent"),
    "colon": ("death", "arm != 'obs'", "age male obstruct adhere nodes differ extent surg"),
    "gss_welfare": ("too_much", "treat == 1", "age female educ polviews"),
    "ibs_dose": ("pain_relief", "dose > 0", "gender"),
    "progresa": ("pri2000s", "treat == 1", "t1994 pri1994s avgpoverty pobtot1994 villages"),
}
DESIGNS = {"awards": {"clusters": "school"}, "electric": {"strata": "pair"}}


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


def tables() -> Iterator[tuple[str, Any, Any, Any, dict[str, Any]]]:
    for make, seed in ((make_heterogeneous, 8994), (make_no_effect, 18)):
        X, outcomes, z = make(random_state=seed)
        yield f"`{make.__name__}`", X, outcomes[range(len(z)), z], z, {}
    for name, (outcome, treated, covariates) in TRIALS.items():
        if (data := trial(name)) is not None:
            data = data.dropna(subset=outcome)
            data = data.sample(min(len(data), 10_000), random_state=0)
            design = {role: data[column] for role, column in DESIGNS.get(name, {}).items()}
            yield name, data[covariates.split()], data[outcome], data.eval(treated), design


def widths() -> None:
    warnings.simplefilter("ignore", SkrandWarning)
    header("trial", "units", "over the shrunk GLM", "over boosting")
    for name, X, y, z, design in tables():
        experiment, means = read_experiment(X, {"y": y, "z": z}), []
        for model in ("auto", shrunk_glm(experiment), boosting(experiment.design)):
            fits = (ModelAssisted(model, random_state=k).fit(X, y, z, **design) for k in range(2))
            means.append(np.mean([np.diff(fit.conf_int_) for fit in fits]))
        row(name, f"{len(y):,}", *(f"{means[0] / other:.3f}" for other in means[1:]))


def redrawn(estimator: Any, **options: Any) -> None:
    """Cover a constant effect, for which no variance has room to spare."""
    rng, unit = np.random.default_rng(0), np.arange(480)
    X = rng.normal(size=(480, 3))
    X = X[X[:, 2].argsort()]  # so that pairs and clusters are alike
    signal = np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 0] / 2 + X[:, 2] / 2
    signal += rng.normal(size=480) / 2 + rng.normal(size=30).repeat(16) / 3
    designs = {
        "complete": (unit % 2, {}),
        "pairs": (unit % 2, {"strata": unit // 2}),
        "30 clusters": (unit // 16 % 2, {"clusters": unit // 16}),
    }
    header("design", "skewed", "binary")
    for name, (z, design) in designs.items():
        outcomes = np.exp(0.8 * signal), 1.0 * (signal > 1)
        found = (simulate(estimator, X, y, z, **design, **options) for y in outcomes)
        row(name, *(f"{100 * table['coverage'][0]:.1f}" for table in found))


if __name__ == "__main__":
    given = arguments(__doc__, 1000, "only")
    if given.only in "coverage":
        coverage(n_draws=given.draws, random_state=0, n_jobs=given.jobs)
    if given.only in "selection":
        print("\nRMSE over the unadjusted RMSE.")
        selection(n_draws=given.draws * 3 // 10, random_state=0, n_jobs=given.jobs)
    if given.only in "widths":
        print('\nThe width of the interval with model="auto".')
        widths()
    redraws = {"n_draws": given.draws // 5, "random_state": 0, "n_jobs": given.jobs}
    if given.only in "auto":
        print('\nCoverage with model="auto".')
        redrawn(ModelAssisted("auto"), **redraws)
    if given.only in "repeats":
        print("\nCoverage with a full-grown tree and n_repeats=3.")
        redrawn(ModelAssisted(DecisionTreeRegressor(), n_repeats=3), **redraws)
