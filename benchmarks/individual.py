"""Coverage and R^2 of working models for individual effects: python -m benchmarks.individual."""

from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks.common import arguments, header, row
from benchmarks.populations import assignment
from skrand import GLM, ImputedOutcomes, IndividualEffects, make_effect_pipeline, simulate
from skrand.datasets import make_heterogeneous


def population(outcome: str, share: float, n: int = 600) -> tuple[Any, Any, Any]:
    """Draw light-tailed outcomes whose effects follow none of the working models."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-1.5, 1.5, size=(n, 2))
    curve = np.sin(2 * X[:, 0]) + X[:, 0] * X[:, 1] / 2
    if outcome == "continuous":
        control = X[:, 0] ** 2 + X[:, 1] + rng.normal(size=n)
        treated = control + 1 + curve
    else:
        control = rng.random(n) < expit(X[:, 1] - 1)
        treated = control | (rng.random(n) < expit(0.5 + curve))
    return X, np.column_stack([control, treated]).astype(float), assignment(n, share)


def explained(n_draws: int) -> None:
    X, outcomes, z = make_heterogeneous(random_state=8994)
    effects = outcomes[:, 1] - outcomes[:, 0]
    rng = np.random.default_rng(0)
    assignments = [rng.permutation(z) for _ in range(n_draws)]
    header("covariates", "paper", "`adjustment=None`", '`adjustment="auto"`')
    for name, paper, steps in (
        ("original", 0.50, []),
        ("imputed", 0.71, [ImputedOutcomes(GLM("poisson"))]),
    ):
        cells = []
        for adjustment in (None, "auto"):
            pipeline = make_effect_pipeline(*steps, IndividualEffects(adjustment=adjustment))
            fits = (pipeline.fit(X, outcomes[range(len(z)), z], z).predict(X) for z in assignments)
            cells.append(
                np.mean([1 - ((effects - fit) ** 2).sum() / (effects**2).sum() for fit in fits])
            )
        row(name, f"{paper:.2f}", *(f"{cell:.2f}" for cell in cells))


def main() -> None:
    options = arguments(__doc__, draws=2000)
    cases = [
        (f"{family}, {share:.0%} treated", family, population(outcome, share))
        for family, outcome in (
            ("normal", "continuous"),
            ("ternary", "binary"),
            ("bernoulli", "binary"),
        )
        for share in (0.5, 0.2)
    ]
    cases.append(
        ("normal, the paper's population", "normal", make_heterogeneous(random_state=8994))
    )
    print("Coverage in % of the worst-covered coefficient (fits without a root).")
    header("family", '`adjustment="auto"`', "`None`", "cross-fitted `GLM()`")
    for name, family, data in cases:
        cells = []
        for adjustment in ("auto", None, GLM()):
            estimator = IndividualEffects(family, adjustment=adjustment)
            table = simulate(
                estimator, *data, n_draws=options.draws, random_state=0, n_jobs=options.jobs
            )
            failed = table["failed"][0]
            cells.append(f"{100 * table['coverage'].min():.1f}" + f" ({failed})" * bool(failed))
        row(name, *cells)
    explained(options.draws // 4)


if __name__ == "__main__":
    main()
