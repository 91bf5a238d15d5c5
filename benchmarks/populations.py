"""Populations in which the treatment has no effect, for the coverage study."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from benchmarks.common import trial


class Population(NamedTuple):
    name: str
    X: Any
    y: Any
    z: Any


# Units, share treated and covariates. The first three have one covariate per five treated units.
SHAPES = (40, 0.5, 4), (100, 0.15, 3), (200, 0.3, 12), (2000, 0.15, 10)
OUTCOMES = "continuous", "skewed", "binary", "rare", "count"
NSW = "age educ black hisp marr nodegree re74 re75"
TRIALS = (
    ("epilepsy", "seizures", "log_base log_age", None),
    ("nsw", "re78", NSW, None),
    ("nsw", "re78", NSW, 0.15),
    ("nsw", "employed78", NSW, None),
    ("indo_rct", "pancreatitis", "age risk male sod pep recpanc", None),
    ("electric", "post_test", "pre_test grade", None),
    ("progresa", "t2000", "t1994 pri1994s avgpoverty pobtot1994 villages", None),
    ("actg175", "cd420", "age wtkg karnof cd40 cd80 symptom", 0.25),
)


def assignment(n: int, share: float) -> Any:
    return (np.arange(n) < round(share * n)).astype(int)


def synthetic(outcome: str, n: int, share: float, p: int) -> Population:
    """Draw outcomes whose mean no candidate model gets exactly right."""
    rng = np.random.default_rng([OUTCOMES.index(outcome), n])
    X, noise = rng.normal(size=(n, p)), rng.normal(size=n)
    signal = X[:, :3].sum(axis=1) / np.sqrt(3) + 0.3 * (X[:, 0] ** 2 - 1)
    y = {
        "continuous": signal + noise,
        "skewed": np.exp(0.6 * signal + 0.6 * noise),
        "binary": rng.random(n) < expit(1.5 * signal),
        "rare": rng.random(n) < expit(signal - 3),
        "count": rng.poisson(np.exp(1 + 0.5 * signal + 0.4 * noise)),
    }[outcome]
    name = f"{outcome}, N = {n}, {share:.0%}, p = {p}"
    return Population(name, X, y.astype(float), assignment(n, share))


def populations() -> Iterator[Population]:
    """Yield the synthetic populations, then real outcomes under complete randomization."""
    for shape in SHAPES:
        for outcome in OUTCOMES:
            yield synthetic(outcome, *shape)
    for name, outcome, covariates, share in TRIALS:
        if (data := trial(name)) is not None:
            z = data["treat"].to_numpy() if share is None else assignment(len(data), share)
            X = data[covariates.split()].to_numpy(dtype=float)
            yield Population(f"{name} {outcome}, {z.mean():.0%}", X, data[outcome].to_numpy(), z)
