"""Coverage under the designs of real trials: python -m benchmarks.designs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from benchmarks.common import arguments, header, row, trial
from skrand import DifferenceInMeans, ModelAssisted, simulate
from skrand.datasets import make_heterogeneous

# Name, trial, outcome, covariates, treatment, strata and clusters.
DESIGNS = (
    ("pairs", "electric", "post_test", "pre_test", "treat", "pair", None),
    ("large and small strata", "indo_rct", "pancreatitis", "age risk sod", "treat", "site", None),
    ("four arms in strata", "actg175", "cd420", "age cd40 symptom", "arms", "strat", None),
    ("clusters", "awards", "bagrut", "girl lagscore", "treat", None, "school"),
    ("clusters in strata", "awards", "bagrut", "girl lagscore", "treat", "school_type", "school"),
    ("clusters in pairs", "awards", "bagrut", "girl lagscore", "treat", "pair", "school"),
)


def with_effects(X: Any, y: Any, z: Any) -> Any:
    """Add effects that grow with the last covariate and with the arm."""
    modifier = (X[:, -1] - X[:, -1].mean()) / X[:, -1].std()
    return y[:, None] + np.outer(y.std() * (0.3 + modifier / 2), np.arange(z.max() + 1))


def structure(data: Any, *columns: str | None) -> tuple[Any, Any, Any, dict[str, Any]]:
    outcome, covariates, treatment, strata, clusters = columns
    named = {"strata": strata, "clusters": clusters}
    design = {key: data[name].factorize()[0] for key, name in named.items() if name}
    X = data[str(covariates).split()].to_numpy(dtype=float)
    return X, data[outcome].to_numpy(dtype=float), data[treatment].to_numpy(), design


def finite(X: Any, outcomes: Any, z: Any, design: dict[str, Any], n_draws: int) -> list[float]:
    """Return the worst contrast's coverage, without and with adjustment."""
    estimators = [DifferenceInMeans(), ModelAssisted()]
    table = simulate(
        estimators, X, outcomes, z, **design, n_draws=n_draws, random_state=0, progress=False
    )
    return table["coverage"].reshape(2, -1).min(axis=1).tolist()


def resampled(population: str, stratified: bool, n_draws: int) -> float:
    """Draw new units each time, from a population whose average effect is 1."""
    rng = np.random.default_rng(0)
    covered = 0
    estimator = ModelAssisted(population=population)
    for _ in range(n_draws):
        X, z = rng.normal(size=(300, 2)), np.empty(300)
        strata = X[:, 0] > 0 if stratified else None
        z[np.argsort(strata, kind="stable") if stratified else np.arange(300)] = np.arange(300) % 2
        y = X.sum(axis=1) + z * (1 + 2 * X[:, 0]) + rng.normal(size=300)
        low, high = estimator.fit(X, y, z, strata=strata).conf_int_
        covered += low <= 1 <= high
    return covered / n_draws


def cells(n_draws: int) -> Iterator[tuple[str, list[Any]]]:
    for name, source, *columns in DESIGNS:
        if (data := trial(source)) is not None:
            X, y, z, design = structure(data, *columns)
            tasks = [delayed(finite)(X, o, z, design, n_draws) for o in (y, with_effects(X, y, z))]
            yield f"{name} ({source})", tasks


def main() -> None:
    options = arguments(__doc__, draws=2000)
    header("design", "no effect, unadjusted", "linear", "varying effects, unadjusted", "linear")
    for name, tasks in cells(options.draws):
        row(name, *(f"{100 * value:.1f}" for value in np.ravel(Parallel(options.jobs)(tasks))))

    header("units re-sampled", '`"super"`', '`"finite"`')
    for name, stratified in (("complete", False), ("stratified", True)):
        row(
            name,
            *(f"{100 * resampled(p, stratified, options.draws):.1f}" for p in ("super", "finite")),
        )

    header("the paper's population", '`"sharp"` coverage', 'width over `"neyman"`')
    for name, estimator in (("unadjusted", DifferenceInMeans), ("linear", ModelAssisted)):
        pair = [estimator(variance="sharp"), estimator(variance="neyman")]
        data = make_heterogeneous(random_state=8994)
        table = simulate(pair, *data, n_draws=options.draws, random_state=0, n_jobs=options.jobs)
        row(
            name,
            f"{100 * table['coverage'][0]:.1f}",
            f"{table['width'][0] / table['width'][1]:.3f}",
        )


if __name__ == "__main__":
    main()
