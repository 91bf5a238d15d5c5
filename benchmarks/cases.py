"""Random experiments whose potential outcomes are all known.

Each crosses a registered estimand with a design, a complication, a table, a model and an effect.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import Ridge
from sklearn.tree import DecisionTreeRegressor

import skrand
from skrand.design.design import Design
from skrand.estimators.base import REGISTERED

# Draws in each stratum, treated draws in it, and strata.
LAYOUTS = {
    "complete": [(200, 100, 1), (500, 150, 1), (1500, 750, 1)],
    "holdout": [(2000, 200, 1)],
    "strata": [(80, 24, 6), (120, 60, 4)],
    "pairs": [(2, 1, 100), (2, 1, 300)],
    "small blocks": [(3, 1, 100), (6, 3, 80)],
    "tiny centres": [(180, 90, 1), (600, 200, 1)],  # of three; the strata are merged afterwards
    "clusters": [(60, 30, 1), (150, 50, 1)],
    "blocked clusters": [(2, 1, 50), (6, 2, 30)],
}
COMPLICATIONS = "none", "none", "weights", "drop", "reweight", "dropout", "subgroup"
TABLES = "clean", "clean", "gaps", "rare label", "code", "long tail", "many levels", "useless"
MODELS = {
    "none": None,
    "linear": skrand.GLM(),
    "ridge": Ridge(),
    "shrunk": skrand.GLM(shrinkage="auto"),
    "tree": DecisionTreeRegressor(max_depth=2, min_samples_leaf=15),
}


@dataclass
class Case:
    estimand: str
    name: str
    truth: float
    null: bool  # whether no unit has an effect, so that an exact interval would be possible
    fit: Callable  # from a generator to the result under a new assignment


def choose(rng, *options):
    return options[rng.integers(len(options))]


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
    elif name == "many levels":
        X["town"] = [f"t{j}" for j in rng.integers(min(n // 15, 30), size=n)]
    elif name == "useless":
        X = X.assign(**{f"w{j}": rng.normal(size=n) for j in range(6)})
    return name, X


def outcomes(signal, rng, *kinds):
    """Return a kind of outcome, and its value for each signal."""
    kind, n = choose(rng, *kinds or ("normal", "binary", "rare", "skewed")), signal.shape[1]
    noise, chance = rng.normal(size=n), rng.random(n)
    if kind in ("binary", "rare"):
        return kind, 1.0 * (chance < expit(signal - (1 if kind == "binary" else np.log(n / 40))))
    skewed = np.exp(0.5 * signal + 0.7 * noise)
    return kind, {"normal": signal + noise, "skewed": skewed, "whole": np.floor(4 * skewed)}[kind]


def times(signal, rng):
    time = np.ceil(100 * rng.weibull(1.3, signal.shape[1]) * np.exp(0.6 * signal))
    end = np.ceil(rng.exponential(choose(rng, 120, 400), signal.shape[1]))
    return {"y": np.minimum(time, end), "event": time <= end}


# A question returns its description, the estimator's arguments, and (arms, units) columns.
def mean(signal, x, rng):
    kind, y = outcomes(signal, rng)
    scale = choose(rng, "difference", "lift") if kind in ("binary", "skewed") else "difference"
    return kind, {"scale": scale}, {"y": y}


def ratio(signal, x, rng):
    spread, n = choose(rng, 0.3, 1.0), len(x)
    orders = np.floor(np.exp(0.4 * signal + spread * rng.normal(size=n)) + rng.random(n))
    revenue = orders * np.exp(2 + 0.2 * signal + 0.5 * rng.normal(size=n))
    columns = {"y": revenue, "denominator": orders}
    return f"denominator's spread {spread}", {"scale": choose(rng, "difference", "lift")}, columns


def complier(signal, x, rng):
    (kind, y), share, always = outcomes(signal, rng), choose(rng, 0.4, 0.7), choose(rng, 0, 0.15)
    keenness = expit(x[:, 0] + 1.4 * rng.normal(size=len(x)))
    dose = np.array([keenness > 1 - always, keenness > 1 - always - share])
    return kind, {}, {"y": np.where(dose, y[1], y[0]), "received": dose}


def survival(signal, x, rng):
    measure = choose(rng, "restricted_mean", "probability")
    return "censored", {"horizon": choose(rng, 40, 80), "measure": measure}, times(signal, rng)


def hazard(signal, x, rng):
    return "censored", {"scale": "log"}, times(signal, rng)


def quantile(signal, x, rng):
    kind, y = outcomes(signal, rng, "normal", "skewed", "whole")
    return kind, {"quantile": choose(rng, 0.5, 0.8)}, {"y": y}


def win(signal, x, rng):
    kind, y = outcomes(signal, rng, "skewed", "whole", "binary")
    return kind, {}, {"y": y}


def slope(signal, x, rng):
    kind, y = outcomes(signal, rng, "normal", "skewed")
    return kind, {"modifiers": ["t"]}, {"y": y}


QUESTIONS = {
    "ModelAssisted": mean,
    "RatioOfMeans": ratio,
    "ComplierEffect": complier,
    "SurvivalEffect": survival,
    "HazardRatio": hazard,
    "QuantileEffect": quantile,
    "WinProbability": win,
    "IndividualEffects": slope,
}
TURNS = [*QUESTIONS, "ModelAssisted", "ModelAssisted"]


def unasked():
    """Return the registered estimands that no question reaches."""
    return set(REGISTERED.values()) - {REGISTERED[getattr(skrand, name)] for name in QUESTIONS}


def build(name, model, **options):
    if name == "IndividualEffects":
        return skrand.IndividualEffects(adjustment=model, random_state=0, **options)
    if name == "ModelAssisted" and model is None:
        return skrand.DifferenceInMeans(**options)
    return getattr(skrand, name)(model, random_state=0, **options)


def case(number):
    rng, name = np.random.default_rng([8, number]), TURNS[number % len(TURNS)]
    layout, draw, design = draw_design(rng)
    x, complication = rng.normal(size=(len(draw), 3)), choose(rng, *COMPLICATIONS)
    (table, X), model = draw_table(x, rng), choose(rng, *MODELS)
    if complication == "dropout" and name != "ModelAssisted":
        complication = "reweight"
    if model == "none" and (complication == "reweight" or name == "IndividualEffects"):
        model = "linear"
    X, table = (None, "no") if model == "none" else (X.assign(t=x[:, 2]), table)
    group, spread = (draw // 3, 1.0) if layout == "tiny centres" else (draw, 0.4)
    base = x @ [0.7, 0.4, 0.3] + spread * rng.normal(size=group[-1] + 1)[group]
    effects = {"none": 0, "constant": 0.4, "varying": 0.3 + 0.4 * x[:, 1]}
    signal = np.array([base, base + effects[effect := choose(rng, "none", *effects)]])
    kind, options, potential = QUESTIONS[name](signal, x, rng)
    losing = complication in ("drop", "reweight", "dropout")
    estimator = build(name, MODELS[model], missing=complication if losing else "raise", **options)

    fixed = {"strata": design.stratum, "clusters": design.cluster}
    inside, early = rng.random(len(x)) < 0.5, signal + 0.5 * rng.normal(size=len(x))
    weights = {
        "weights": np.exp(0.4 * x[:, 1] + 0.4 * rng.normal(size=len(x))),
        "subgroup": 1.0 * inside,
    }
    target = {role: values.T for role, values in potential.items()}
    truth = skrand.simulate(
        build(name, skrand.GLM() if X is not None else None, **options),
        X,
        target.pop("y"),
        design.arm,
        n_draws=10,
        random_state=0,
        sample_weight=weights.get(complication),
        **fixed,
        **target,
    )["truth"][-1]

    def fit(rng):
        z = design.redraw(rng, 1)[0]
        given = fixed | {role: np.where(z, *values[::-1]) for role, values in potential.items()}
        y, first = given.pop("y"), np.where(z, *early[::-1])
        if layout == "tiny centres":
            given["strata"] = skrand.merge_strata(group, z)
        if losing:
            cause = {"drop": 0, "reweight": x[:, 2], "dropout": first}[complication]
            y = np.where(rng.random(len(z)) < expit(1.5 + 0.6 * z * cause), y, np.nan)
        if complication == "subgroup":
            return skrand.subgroup_effects(estimator, X, y, z, by=inside, **given)
        y = np.column_stack([10 + first, y]) if complication == "dropout" else y
        return estimator.fit(X, y, z, sample_weight=weights.get(complication), **given).result_

    about = ", ".join([kind, *map(str, options.values())])
    parts = f"{layout}, N = {len(x)}", complication, f"{table} table", model, f"effect {effect}"
    return Case(name, f"{name} ({about}); {'; '.join(parts)}", truth, effect == "none", fit)
