"""Random experiments whose potential outcomes are all known: design, table, model and estimand."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import Ridge
from sklearn.tree import DecisionTreeRegressor

import skrand
from skrand.design.design import Design

ESTIMANDS = "average", "ratio", "complier", "survival", "weighted", "missing"
# Draws in each stratum, treated draws in it, and strata.
LAYOUTS = {
    "complete": [(200, 100, 1), (500, 150, 1), (1500, 750, 1)],
    "holdout": [(2000, 200, 1)],
    "strata": [(80, 24, 6), (120, 60, 4)],
    "pairs": [(2, 1, 100), (2, 1, 300)],
    "small blocks": [(3, 1, 100), (6, 3, 80)],
    "clusters": [(60, 30, 1), (150, 50, 1)],
    "blocked clusters": [(2, 1, 50), (6, 2, 30)],
}
TABLES = "clean", "gaps", "rare label", "code", "long tail", "useless"
MODELS = {
    "none": None,
    "linear": skrand.GLM(),
    "ridge": Ridge(),
    "shrunk": skrand.GLM(shrinkage="auto"),
    "tree": DecisionTreeRegressor(max_depth=2, min_samples_leaf=15),
}


@dataclass
class Case:
    name: str
    estimator: object
    X: object
    design: Design
    truth: float
    observe: Callable  # from an assignment and a generator to the arguments of fit


def draw_design(rng):
    name = str(rng.choice(list(LAYOUTS)))
    size, treated, n_strata = LAYOUTS[name][rng.integers(len(LAYOUTS[name]))]
    draw = np.arange(size * n_strata)
    if "clusters" in name:
        draw = np.repeat(draw, 1 + rng.negative_binomial(3, 0.35, len(draw)))
    stratum = draw // size
    extra = (stratum % 2) * (treated // 2) * (name == "strata")  # shares that differ
    arm = (draw % size < treated + extra) * 1
    return name, draw, Design.of(arm, 2, stratum, draw if "clusters" in name else None)


def draw_table(x, rng):
    name, n = str(rng.choice(TABLES)), len(x)
    X = pd.DataFrame({"u": x[:, 0], "v": x[:, 1]})
    if name == "gaps":
        X["u"] = X["u"].where(rng.random(n) > 0.25)
    elif name == "rare label":
        X["region"] = rng.choice(["east", "west", None], n)
        X.loc[rng.choice(n, 3), "region"] = ["north", "north", "abroad"]
    elif name == "code":
        X.loc[rng.choice(n, rng.integers(1, 5)), "v"] = -999
    elif name == "long tail":
        X["v"] = np.exp(1.2 * X["v"])
    elif name == "useless":
        X = X.assign(**{f"w{j}": rng.normal(size=n) for j in range(6)})
    return name, X


def pick(potential, z):
    return np.where(z, potential[1], potential[0])


def gap(potential, weights=None):
    return np.diff(np.average(potential, axis=1, weights=weights))[0]


def outcomes(signal, rng):
    """Return a kind of outcome, and its value for each signal."""
    kind = str(rng.choice(["normal", "binary", "skewed"]))
    n = signal.shape[1]
    noise, chance = rng.normal(size=n), rng.random(n)
    if kind == "binary":
        return kind, 1.0 * (chance < expit(signal - 1))
    return kind, signal + noise if kind == "normal" else np.exp(0.5 * signal + 0.7 * noise)


def average(signal, x, rng, model):
    kind, y = outcomes(signal, rng)
    return kind, assisted(model), gap(y), lambda z, _: {"y": pick(y, z)}


def weighted(signal, x, rng, model):
    kind, y = outcomes(signal, rng)
    w = np.exp(0.4 * x[:, 1] + rng.choice([0.2, 0.6]) * rng.normal(size=len(x)))
    return kind, assisted(model), gap(y, w), lambda z, _: {"y": pick(y, z), "sample_weight": w}


def missing(signal, x, rng, model):
    kind, y = outcomes(signal, rng)
    how = "drop" if model is None else "reweight"
    slope = 0.6 * (how == "reweight")

    def observe(z, rng):
        seen = rng.random(len(z)) < expit(1.5 + slope * z * x[:, 2])
        return {"y": np.where(seen, pick(y, z), np.nan)}

    return f"{kind}, {how}", assisted(model, missing=how), gap(y), observe


def ratio(signal, x, rng, model):
    spread, n = rng.choice([0.3, 1.0]), len(x)
    rate = np.exp(0.4 * signal + spread * rng.normal(size=n))
    orders = np.floor(rate + rng.random(n))
    revenue = orders * np.exp(2 + 0.2 * signal + 0.5 * rng.normal(size=n))
    ratios = revenue.sum(axis=1) / orders.sum(axis=1)
    scale = str(rng.choice(["difference", "lift"]))
    truth = ratios[1] - ratios[0] if scale == "difference" else ratios[1] / ratios[0] - 1
    return (
        f"{'skewed' if spread > 0.5 else 'mild'} denominator, {scale}",
        skrand.RatioOfMeans(model, scale=scale, random_state=0),
        truth,
        lambda z, _: {"y": pick(revenue, z), "denominator": pick(orders, z)},
    )


def complier(signal, x, rng, model):
    kind, y = outcomes(signal, rng)
    share = rng.choice([0.08, 0.3, 0.7])
    always = rng.choice([0, 0.15])
    keenness = expit(x[:, 0] + 1.4 * rng.normal(size=len(x)))
    dose = np.array([keenness > 1 - always, keenness > 1 - always - share])
    y = np.where(dose, y[1], y[0])
    return (
        f"{kind}, compliance {gap(dose):.2f}",
        skrand.ComplierEffect(model, random_state=0),
        gap(y) / gap(dose),
        lambda z, _: {"y": pick(y, z), "received": pick(dose, z)},
    )


def survival(signal, x, rng, model):
    times = np.ceil(100 * rng.weibull(1.3, len(x)) * np.exp(0.6 * signal))
    horizon = float(rng.choice([40, 100]))
    follow_up = rng.choice([70, 400])
    measure = str(rng.choice(["restricted_mean", "probability"]))
    truth = gap(np.minimum(times, horizon) if measure == "restricted_mean" else times > horizon)

    def observe(z, rng):
        time, lost = pick(times, z), rng.exponential(follow_up, len(z))
        return {"y": np.minimum(time, lost), "event": time <= lost}

    estimator = skrand.SurvivalEffect(model, horizon=horizon, measure=measure, random_state=0)
    return (
        f"{measure}, {'heavy' if follow_up < 100 else 'light'} censoring",
        estimator,
        truth,
        observe,
    )


def assisted(model, **options):
    if model is None:
        return skrand.DifferenceInMeans(**options)
    return skrand.ModelAssisted(model, random_state=0, **options)


def case(number):
    """Return a case; the estimands take turns."""
    rng = np.random.default_rng([7, number])
    estimand = ESTIMANDS[number % len(ESTIMANDS)]
    layout, draw, design = draw_design(rng)
    x = rng.normal(size=(len(draw), 3))
    table, X = draw_table(x, rng)
    model = str(rng.choice(list(MODELS)))
    base = x @ [0.7, 0.4, 0.3] + 0.4 * rng.normal(size=draw[-1] + 1)[draw]
    effect = [0, 0.4, 0.3 + 0.4 * x[:, 1]][rng.integers(3)]
    make = {f.__name__: f for f in (average, ratio, complier, survival, weighted, missing)}[
        estimand
    ]
    kind, estimator, truth, observe = make(np.array([base, base + effect]), x, rng, MODELS[model])
    name = f"{estimand} ({kind}); {layout}, N = {len(draw)}; {table} table; {model}"
    X = None if model == "none" else X.assign(t=x[:, 2])
    return Case(name, estimator, X, design, truth, observe)
