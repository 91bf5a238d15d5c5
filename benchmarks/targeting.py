"""Targeting over re-drawn assignments, and beside EconML: python -m benchmarks.targeting."""

import argparse
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import special
from sklearn.ensemble import HistGradientBoostingRegressor

from benchmarks.common import header, row
from benchmarks.speed import experiment, seconds, traced
from skrand import EffectLearner, ModelAssisted, policy_value, targeting_effects
from skrand.design.design import Design

N = 1000
ROW = np.arange(N)
DESIGNS = {
    "complete": (ROW % 2, {}),
    "unequal strata": (1 * (ROW % 4 <= 2 * (ROW // 500)), {"strata": ROW // 500}),
    "pairs": (ROW % 2, {"strata": ROW // 2}),
    "40 clusters": (ROW // 25 % 2, {"clusters": ROW // 25}),
}
SHARES = np.array([0.1, 0.3])


def study(design: str, outcome: str, n_draws: int) -> list[Any]:
    """Return each kind of estimate's least coverage, and a learned ranking's false findings."""
    warnings.simplefilter("ignore")
    rng, (arm, groups) = np.random.default_rng(0), DESIGNS[design]
    X, chance = rng.normal(size=(N, 5)), rng.random(N)
    base = 0.7 * X[:, 1] + 0.5 * rng.normal(size=N)[groups.get("clusters", ROW)]
    signal = np.array([base, base + 0.2 + 0.3 * X[:, 0]])
    noisy = signal + rng.normal(size=N)
    y = {
        "normal": noisy,
        "rare": 1.0 * (chance < special.expit(signal - 3.3)),
        "skewed": np.exp(noisy),
    }[outcome]
    score, effects = X[:, 0] + rng.normal(size=N), y[1] - y[0]
    t = effects[np.argsort(-score)]
    curve = np.cumsum(t) / (ROW + 1) - t.mean()
    truths = [
        t.reshape(5, -1).mean(axis=1),
        np.mean(curve * (ROW + 1) / N),
        np.cumsum(t)[(SHARES * N).astype(int) - 1] / N,
        np.mean(effects * (score > 0)),
        curve.mean(),
    ]
    covered, rejected = [], []
    for z in Design.of(arm, 2, groups.get("strata"), groups.get("clusters")).redraw(rng, n_draws):
        report = targeting_effects(score, X, y[z, ROW], z, **groups)
        rule = policy_value(score > 0, X, y[z, ROW], z, **groups)
        found = report.groups, report.qini, report.gain(SHARES), rule, report.autoc
        covered.append(
            [(x.conf_int[:, 0] <= v) & (v <= x.conf_int[:, 1]) for x, v in zip(found, truths)]
        )
        constant = y[0] + z * (outcome != "rare")
        learned = targeting_effects(EffectLearner(), X, constant, z, random_state=rng, **groups)
        rejected.append(learned.qini.p_value < 0.05)
    rates = [np.mean(each, axis=0).min() for each in zip(*covered)]
    return [design, outcome, *(f"{x:.1%}" for x in (*rates, np.mean(rejected)))]


def beside_econml() -> None:
    from econml.dr import DRLearner
    from sklearn.dummy import DummyClassifier

    learner = HistGradientBoostingRegressor(max_iter=50, early_stopping=False, random_state=0)
    final = HistGradientBoostingRegressor(max_iter=50, max_depth=3, random_state=0)
    header("seed", "error in unit effects, over DRLearner's", "time, over DRLearner's")
    for seed in range(3):
        rng = np.random.default_rng(seed)
        (X, new), z = rng.normal(size=(2, 100_000, 10)), rng.permutation(100_000) % 2
        effects, truth = (0.5 * (x[:, 0] > 0) + 0.3 * x[:, 1] for x in (X, new))
        y = np.sin(2 * X[:, 2]) + X[:, 3] * X[:, 4] + z * effects + rng.normal(size=len(z))
        start = time.process_time()
        ours = EffectLearner(final, adjustment=learner, random_state=0).fit(X, y, z)
        middle = time.process_time()
        theirs = DRLearner(
            model_propensity=DummyClassifier(),
            model_regression=learner,
            model_final=final,
            random_state=0,
        ).fit(y, z, X=X, inference=None)
        ratio = (middle - start) / (time.process_time() - middle)
        errors = [
            np.sqrt(np.mean((x - truth) ** 2)) for x in (ours.predict(new), theirs.effect(new))
        ]
        row(seed, f"{errors[0] / errors[1]:.2f}", f"{ratio:.2f}")


def speed() -> None:
    header("rows", "covariates", "time, over a linear fit's", "peak bytes a row")
    for n, p in ((100_000, 20), (1_000_000, 20), (1_000_000, 5)):
        X, y, z = experiment(n, p)
        work = partial(targeting_effects, X[:, 0] + X[:, 1] ** 2, X, y, z)
        ours, fit = seconds(work, partial(ModelAssisted().fit, X, y, z))
        row(f"{n:,}", p, f"{ours / fit:.1f}", f"{traced(work)[1] / n:,.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["coverage", "econml", "speed"])
    parser.add_argument("--draws", type=int, default=600)
    options = parser.parse_args()
    if options.only in (None, "coverage"):
        header("design", "outcome", "groups", "Qini", "gains", "rule", "AUTOC", "learned: rejects")
        cases = [(design, y) for design in DESIGNS for y in ("normal", "rare", "skewed")]
        for cells in Parallel(-1)(delayed(study)(*case, options.draws) for case in cases):
            row(*cells)
    if options.only in (None, "econml"):
        beside_econml()
    if options.only in (None, "speed"):
        speed()


if __name__ == "__main__":
    main()
