"""Do the plans keep their word? python -m benchmarks.planning [--only TEXT]

The parts are "power", "plans", "balance", "peeking" and "blocks".
"""

import time
import warnings

import numpy as np
from joblib import Parallel, delayed
from sklearn.ensemble import HistGradientBoostingRegressor

from benchmarks.common import arguments, header, real_trial, row, trial
from skrand import (
    DifferenceInMeans,
    ModelAssisted,
    assign,
    check_assignment,
    make_blocks,
    solve_power,
)

BOOSTED = HistGradientBoostingRegressor(
    max_iter=12, learning_rate=0.25, max_leaf_nodes=6, max_bins=32
)
ESTIMATORS = {
    "unadjusted": DifferenceInMeans(),
    "linear": ModelAssisted(),
    "boosted": ModelAssisted(BOOSTED, cross_fit=2),
}
PARTS = 8


def rate(work, draws, jobs, *given):
    """Average ``work(rng, *given)`` over many draws."""

    def some(seed):
        rng = np.random.default_rng([3, seed])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return np.mean([work(rng, *given) for _ in range(draws // PARTS)], axis=0)

    return np.mean(Parallel(jobs)(delayed(some)(seed) for seed in range(PARTS)), axis=0)


def detects(rng, estimator, X, y, plan, groups):
    """Run the plan on units, or whole clusters, drawn from the past data."""
    clusters = None
    if groups is None:
        rows = rng.choice(len(y), plan.n_units, replace=False)
    else:
        chosen = [groups[j] for j in rng.integers(len(groups), size=plan.n_clusters)]
        rows = np.concatenate(chosen)
        clusters = np.repeat(range(len(chosen)), list(map(len, chosen)))
    z = assign(len(rows), clusters=clusters, random_state=rng)
    return estimator.fit(X[rows], y[rows] + plan.effect * z, z, clusters=clusters).p_value_ < 0.05


def power(draws, jobs):
    header("past data", "estimator", "planned units", "power reached, of 80%")
    for name, effect in (("actg175", 25), ("jobs2", 0.2), ("nsw", 2300)):
        if data := real_trial(name):
            X, y, z = data[0].to_numpy(float), *data[1:]
            y = y - z * (y[z].mean() - y[~z].mean())  # as if none had been treated
            for kind, estimator in ESTIMATORS.items():
                plan = solve_power(estimator, X, y, effect=effect, power=0.8)
                row(
                    name,
                    kind,
                    plan.n_units,
                    f"{rate(detects, draws, jobs, estimator, X, y, plan, None):.1%}",
                )
    if (data := trial("awards")) is not None:
        X = data[["girl", "father_ed", "lagscore"]].to_numpy(float)
        y = data["awarded"].to_numpy(float)
        groups = list(data.groupby("school").indices.values())
        for kind, estimator in list(ESTIMATORS.items())[:2]:
            plan = solve_power(
                estimator, X, y, effect=2.5, power=0.8, clusters=data["school"].to_numpy()
            )
            reached = rate(detects, draws, jobs, estimator, X, y, plan, groups)
            row(
                "awards, by school",
                kind,
                f"{plan.n_units} in {plan.n_clusters} clusters",
                f"{reached:.1%}",
            )


def random_plan(rng, kind):
    """Return a function that draws outcomes for an assignment of draws, and the plan's terms."""
    share = rng.choice([0.1, 0.2, 0.5, 0.8, 0.9] if "cluster" not in kind else [0.3, 0.5, 0.7])
    scale, up = rng.choice(["difference", "ratio"]), rng.random() < 0.5
    base, sigma, icc = rng.uniform(0.005, 0.06), rng.uniform(0.6, 1.5), rng.uniform(0.05, 0.4)
    factor = rng.uniform(2, 5) ** (1 if up else -1)
    if kind in ("skewed", "skewed, adjusted"):
        factor **= 0.4
    scale = "difference" if kind == "few clusters" else str(scale)
    mean = np.exp(sigma**2 / 2)

    def draw(rng, z):
        sizes = rng.integers(10, 40, len(z)) if "cluster" in kind else np.ones(len(z), dtype=int)
        cluster = np.repeat(range(len(z)), sizes)
        times, x = np.where(z, factor, 1.0), rng.lognormal(0, sigma, len(cluster))
        if "rare" in kind:
            rates = base * times
            if "cluster" in kind:  # the correlation within clusters is the same in both arms
                rates = rng.beta(rates * 4 / icc, (1 - rates) * 4 / icc)
            return x, 1.0 * (rng.random(len(x)) < rates[cluster]), cluster
        if kind == "few clusters":
            y = rng.normal(np.log(times), icc**0.5)[cluster] + rng.normal(size=len(x))
            return x, y, cluster
        y = x * (rng.lognormal(-icc / 2, icc**0.5, len(z))[cluster] if kind != "skewed" else 1)
        times = times[cluster]
        return x, y * times if scale == "ratio" else y + mean * (times - 1), cluster

    shift = (base if "rare" in kind else mean) * (factor - 1)
    effect = np.log(factor) if kind == "few clusters" else factor if scale == "ratio" else shift
    estimator = (ModelAssisted if "adjusted" in kind else DifferenceInMeans)(scale=scale)
    return draw, estimator, {"effect": effect, "shares": [1 - share, share]}


def finds(rng, draw, estimator, plan, shares):
    z = assign(plan.n_clusters or plan.n_units, shares=shares, random_state=rng)
    x, y, cluster = draw(rng, z)
    try:
        fit = estimator.fit(x[:, None], y, z[cluster], clusters=plan.n_clusters and cluster)
    except ValueError:  # a ratio to an arm without events
        return False
    return fit.p_value_ < 0.05


def plans(draws, jobs):
    header("outcome", "scale", "treated", "effect", "draws", "seconds", "promised", "reached")
    kinds = "rare", "skewed", "skewed, adjusted", "few clusters", "skewed clusters", "rare clusters"
    rng, gaps = np.random.default_rng(0), ([], [])
    for kind in kinds * 6:
        draw, estimator, terms = random_plan(rng, kind)
        x, y, cluster = draw(rng, np.zeros(4000 if "cluster" in kind else 100_000, dtype=int))
        start, clusters = time.perf_counter(), cluster if "cluster" in kind else None
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            plan = solve_power(estimator, x[:, None], y, power=0.8, clusters=clusters, **terms)
        seconds = time.perf_counter() - start
        reached = rate(finds, draws, jobs, draw, estimator, plan, terms["shares"])
        gaps[bool(warned)].append(100 * (reached - plan.power))
        row(
            kind + " (warned)" * bool(warned),
            estimator.scale,
            f"{terms['shares'][1]:.0%}",
            f"{plan.effect:.3g}",
            plan.n_clusters or plan.n_units,
            f"{seconds:.1f}",
            f"{plan.power:.1%}",
            f"{reached:.1%}",
        )
    for each, words in zip(gaps, ("without", "with")):
        if each:
            print(f"\n{len(each)} {words} a warning: {min(each):+.1f} to {max(each):+.1f} points.")


def alarms(rng, X, design):
    return (
        check_assignment(X, assign(len(X), random_state=rng, **design), **design)["p_value"][0]
        < 0.05
    )


def balance(draws, jobs):
    header("design", "balance test rejects")
    rng, unit = np.random.default_rng(0), np.arange(3000)
    X = np.column_stack(
        [rng.lognormal(size=3000), rng.random(3000) < 0.05, rng.normal(size=(300, 3))[unit // 10]]
    )
    cluster = np.repeat(np.arange(12), rng.integers(5, 30, 12))
    for name, n, design in (
        ("complete, 3,000 units", 3000, {}),
        ("1,500 pairs", 3000, {"strata": unit // 2}),
        ("100 units in 5 strata", 100, {"strata": unit[:100] % 5}),
        ("12 clusters", len(cluster), {"clusters": cluster}),
        ("60 clusters in pairs", 600, {"clusters": unit[:600] // 10, "strata": unit[:600] // 20}),
    ):
        row(name, f"{rate(alarms, draws, jobs, X[:n], design):.1%}")


def ever_rejects(rng, values, share, n):
    y = rng.choice(values, n)
    z = rng.random(n) < share
    found = np.zeros(2, dtype=bool)
    for size in range(n // 100, n + 1, n // 100):
        result = DifferenceInMeans().fit(None, y[:size], z[:size]).result_
        if result.p_value[0] < 0.05:  # the sequential interval is the wider
            found |= [True, result.sequential(n).p_value[0] < 0.05]
    return found


def peeking(draws, jobs):
    header("outcome", "treated", "one-look interval ever excludes zero", "sequential")
    outcomes = {
        "normal": np.random.default_rng(0).normal(size=100_000),
        "1% binary": np.arange(100) == 0,
    }
    if (data := trial("hillstrom")) is not None:
        outcomes["Hillstrom's spend"] = data["spend"].to_numpy()
    for name, values in outcomes.items():
        for share in (0.5, 0.1):
            row(
                name,
                f"{share:.0%}",
                *(f"{x:.1%}" for x in rate(ever_rejects, draws // 2, jobs, values, share, 20_000)),
            )


def width(rng, y, strata):
    return np.ptp(
        DifferenceInMeans()
        .fit(None, y, assign(len(y), strata=strata, random_state=rng), strata=strata)
        .conf_int_
    )


def blocks(draws, jobs):
    header("trial", "width saved by pairs", "by blocks of four")
    for name in ("actg175", "jobs2"):
        if data := real_trial(name):
            plain, *blocked = (
                rate(width, 80, jobs, data[1], strata)
                for strata in (None, make_blocks(data[0]), make_blocks(data[0], size=4))
            )
            row(name, *(f"{1 - each / plain:.0%}" for each in blocked))
    X = np.random.default_rng(0).normal(size=(100_000, 10))
    start = time.perf_counter()
    make_blocks(X)
    print(f"\n100,000 units with 10 covariates take {time.perf_counter() - start:.1f} seconds.")


if __name__ == "__main__":
    options = arguments(__doc__, 1000, "only")
    for part in (power, plans, balance, peeking, blocks):
        if options.only in part.__name__:
            part(options.draws, options.jobs)
