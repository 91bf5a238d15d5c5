"""What a program can see of skrand: names, arguments, attributes, and numbers on clean data.

``reference/released.json`` holds ``snapshot()`` as the released commit gives it. To make it again,
run this file with that commit first on the path.
"""

import inspect
import json
from functools import partial

import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import skrand
from skrand import GLM, DifferenceInMeans, ModelAssisted, NonlinearLeastSquares
from skrand.inference.table import Table

N = 240
DESIGNS = {
    "complete": {},
    "strata": {"strata": np.arange(N) // 80},
    "pairs": {"strata": np.arange(N) // 2},
    "clusters": {"clusters": np.arange(N) // 4},
    "blocked clusters": {"clusters": np.arange(N) // 4, "strata": np.arange(N) // 80},
}
VARIANCES = "neyman", "published", "hc0", "hc1", "hc2", "hc3", "jackknife", "sharp"


def data(design="complete", outcome="continuous", arms=2):
    rng = np.random.RandomState(0)  # its stream is the same in every NumPy
    X = rng.normal(size=(N, 3))
    z = DESIGNS[design].get("clusters", np.arange(N)) % arms
    signal = 0.5 * X[:, 0] - 0.3 * X[:, 1] + 0.3 * z
    y = 6 + signal + rng.normal(size=N)
    return X, {"continuous": y, "binary": y > 6, "count": np.round(y)}[outcome] * 1.0, z


def two_means(theta, X, y, z):
    return np.column_stack([(z == 0) * (y - theta[0]), (z == 1) * (y - theta[1])])


def squares(theta, X, y, z):
    return (y - theta[0] - theta[1] * z) ** 2


def fits():
    """Yield a name, an estimator, and the arguments of ``data``."""
    tree = DecisionTreeRegressor(max_depth=2, min_samples_leaf=10)
    imputer = skrand.ImputedOutcomes([GLM("poisson"), tree], random_state=0)
    for design in DESIGNS:
        estimators = {
            "plain": DifferenceInMeans(),
            "linear": ModelAssisted(),
            "pooled": ModelAssisted(interaction=False, population="super"),
            "tree": ModelAssisted(tree, random_state=0),
            "folds": ModelAssisted(cross_fit=3, random_state=1),
            "imputed": skrand.ModelImputed(GLM("poisson"), scale="ratio"),
            "individual": skrand.IndividualEffects(),
            "z": skrand.ZEstimator(two_means, [0, 0]),
            "pipeline": skrand.make_effect_pipeline(imputer, ModelAssisted()),
        }
        yield from ((f"{name}, {design}", e, (design,)) for name, e in estimators.items())
    for variance in VARIANCES:
        yield variance, ModelAssisted(variance=variance, random_state=0), ()
    for scale in ("log", "logit", "ratio", "odds_ratio", "lift"):
        yield scale, ModelAssisted(GLM("binomial"), scale=scale), ("complete", "binary")
    others = {
        "least squares": ModelAssisted(NonlinearLeastSquares()),
        "negative binomial": ModelAssisted(GLM("negative_binomial")),
        "ridge": ModelAssisted(make_pipeline(StandardScaler(), Ridge())),
        "ols": ModelAssisted(LinearRegression(), scale=lambda m1, m0: m1 / m0),
        "based": skrand.ModelBased(GLM("poisson"), interaction=False, scale="log"),
        "forest imputed": skrand.ModelImputed(tree, random_state=0),
        "selected": skrand.ModelAssistedCV([GLM(), tree], random_state=0),
        "selected by default": skrand.ModelAssistedCV(random_state=0),
        "m": skrand.MEstimator(squares, [0, 0], effect=lambda theta: theta[1]),
    }
    yield from ((name, e, ("complete", "count")) for name, e in others.items())
    yield "logistic", ModelAssisted(LogisticRegression(tol=1e-10)), ("complete", "binary")
    yield "three arms", ModelAssisted(), ("complete", "continuous", 3)


def of_fit(estimator, arguments):
    X, y, z = data(*arguments)
    fit = estimator.fit(X, y, z, **DESIGNS[arguments[0] if arguments else "complete"])
    last = fit[-1] if isinstance(fit, skrand.EffectPipeline) else fit
    names = [name for name in dir(last) if name.endswith("_") and not name.startswith("_")]
    values = {name: getattr(fit, name, None) for name in names}
    if hasattr(last, "joint_test"):
        values |= {"joint_test": fit.joint_test(), "score": fit.score(X, y, z)}
    if hasattr(last, "predict"):
        values["predict"] = fit.predict(X[:2])
    table = fit.summary()
    return values | {f"summary {name}": table[name] for name in table.columns}


def of_table(function, *arguments, **options):
    table = function([DifferenceInMeans(), ModelAssisted()], *arguments, **options)
    return {name: table[name] for name in table.columns}


def of_test(estimator, design):
    options = DESIGNS[design] | {"n_draws": 20, "random_state": 0}
    result = skrand.randomization_test(estimator, *data(design), **options)
    names = "statistic", "p_value", "exact", "n_draws", "n_failed", "null_distribution"
    return {name: getattr(result, name) for name in names}


def calls():
    """Return functions, by name, that each give a dictionary of results."""
    found = {name: partial(of_fit, estimator, arguments) for name, estimator, arguments in fits()}
    found["compare"] = partial(of_table, skrand.compare, *data())
    found["simulate"] = partial(of_table, skrand.simulate, *data(), n_draws=10, random_state=0)
    for design in DESIGNS:
        found[f"test, {design}"] = partial(of_test, ModelAssisted(), design)
        found[f"plain test, {design}"] = partial(of_test, DifferenceInMeans(), design)
    return found


def plain(value):
    """Return numbers as nested lists; anything else is known by its presence alone."""
    try:
        return np.asarray(value, dtype=float).tolist() if value is not None else None
    except (TypeError, ValueError):
        return None


def signatures():
    modules = skrand, skrand.datasets, skrand.plot, skrand.exceptions
    public = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    found = {}
    for name, member in (public | {"Table": Table}).items():
        functions = {name: member} if inspect.isfunction(member) else {}
        if inspect.isclass(member):
            found[name] = []
            for key, method in inspect.getmembers(member, inspect.isfunction):
                if method.__module__.startswith("skrand") and (key[0] != "_" or key == "__init__"):
                    functions[f"{name}.{key}"] = method
        for key, function in functions.items():
            parameters = inspect.signature(function).parameters.values()
            found[key] = [[p.name, p.kind.name, repr(p.default)] for p in parameters]
    return found


def snapshot():
    results = {name: {k: plain(v) for k, v in call().items()} for name, call in calls().items()}
    return {"signatures": signatures(), "results": results}


if __name__ == "__main__":
    sections = (
        f'"{title}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in part.items()) + "\n}"
        for title, part in snapshot().items()
    )
    print("{" + ",\n".join(sections) + "}")
