"""Width saved on real trials, and each estimand's speed: python -m benchmarks.estimands."""

from functools import partial

import numpy as np

from benchmarks.common import header, row, trial
from benchmarks.speed import experiment, seconds
from skrand import ComplierEffect, ModelAssisted, RatioOfMeans, SurvivalEffect

CASES = [
    (
        "jobs2",
        ComplierEffect(),
        "depress2",
        "treat",
        {"received": "comply"},
        "depress1 econ_hard age female nonwhite",
    ),
    (
        "colon",
        SurvivalEffect(horizon=1826, control="obs"),
        "days",
        "arm",
        {"event": "death"},
        "age obstruct adhere nodes node4 extent surg",
    ),
    (
        "hillstrom",
        RatioOfMeans(control="none"),
        "spend",
        "arm",
        {"denominator": "visit"},
        "recency history mens womens newbie channel",
    ),
]


def main():
    header("trial", "estimator", "width saved, for each arm")
    for name, estimator, y, z, column, covariates in CASES:
        if (data := trial(name)) is not None:
            given = {role: data[values] for role, values in column.items()}
            plain, adjusted = (
                np.ptp(estimator.fit(X, data[y], data[z], **given).result_.conf_int, axis=1)
                for X in (None, data[covariates.split()])
            )
            row(
                name,
                f"`{type(estimator).__name__}`",
                ", ".join(f"{x:.1%}" for x in 1 - adjusted / plain),
            )

    header("a million rows, 20 covariates", "time over the linear fit's")
    X, y, z = experiment(1_000_000, 20)
    chance = np.random.default_rng(1).random(1_000_000)
    for estimator, outcome, column in (
        (RatioOfMeans(), y, {"denominator": np.floor(4 * chance)}),
        (ComplierEffect(), y, {"received": z * (chance < 0.6)}),
        (SurvivalEffect(horizon=3), np.exp(y), {"event": chance < 0.7}),
    ):
        mine, linear = seconds(
            partial(estimator.fit, X, outcome, z, **column), partial(ModelAssisted().fit, X, y, z)
        )
        row(f"`{type(estimator).__name__}`", f"{mine / linear:.1f}")


if __name__ == "__main__":
    main()
