"""What a program can see of skrand: names, arguments, attributes, and numbers on clean data.

``reference/released.json`` holds what commit ef87705 gives, and ``released_ed1e76f.json`` what that
one does. To make either again, run this file with the commit first on the path, and its hash as the
argument.
"""

import inspect
import json
import sys
from functools import cache, partial

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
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
# The methods that the manual shows, and get_n_splits, which scikit-learn calls.
SHOWN = """__init__ fit fit_transform transform summary predict predict_outcomes predict_interval
predict_proba score contrast corrected sequential joint_test equality_test wald_test confidence_set
heterogeneity_test split get_feature_names_out to_pandas to_polars get_n_splits""".split()  # noqa: SIM905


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


# What follows came with ed1e76f.

ATTRIBUTES = """effect_ std_error_ p_value_ df_ conf_int_ arms_ arm_means_ arm_means_cov_
variance_reduction_ outcome_names_ compliance_ coef_ coef_names_ cov_ r2_bounds_ intercept_
dispersion_""".split()  # noqa: SIM905
COVARIATES = ["x0", "x1", "x2"]
TIMED = {"y": "time", "event": "event"}


@cache
def trial(design="complete", arms=2):
    """Return a frame with a column for every role, and ample events."""
    X, y, z = data(design, arms=arms)
    rng = np.random.RandomState(1)
    u = rng.uniform(size=(8, N))
    time, end = -np.log(u[0]) * np.exp(0.4 * X[:, 0] + 0.3 * z), 0.3 + 4 * u[1]
    columns = {
        "z": z,
        "y": y,
        "second": 0.5 * y + X[:, 2] + rng.normal(size=N),
        "binary": (y > 6) * 1.0,
        "count": np.round(y),
        "visits": 1 + np.floor(3 * u[2] + (X[:, 2] > 0)),
        "took": (u[3] < 0.15 + 0.65 * (z > 0)) * 1.0,
        "time": np.minimum(time, end),
        "event": (time <= end) * 1.0,
        "weight": 0.5 + u[4],
        "zeros": np.where(u[5] < 0.1, 0, 0.5 + u[4]),
        "lost": np.where(u[6] < 0.1 + 0.1 * (X[:, 0] > 0), np.nan, y),
        "group": np.where(np.arange(N) // 8 % 2, "young", "old"),
        "site": np.array(["north", "south", "west"])[(3 * u[7]).astype(int)],
        "gaps": np.where(u[2] < 0.15, np.nan, X[:, 1]),
        "label": np.array(["placebo", "high", "low"])[z],
    }
    return pd.DataFrame(dict(zip(COVARIATES, X.T)) | columns)


def read(design, y="y", z="z", X=COVARIATES, arms=2, named=False, **roles):
    """Return a call's positional and keyword arguments, as arrays or as names of columns."""
    table, y = trial(design, arms), list(y) if isinstance(y, tuple) else y
    if named:
        used = [*X, *np.atleast_1d(y), z, *roles.values()]
        frame = table[list(dict.fromkeys(map(str, used)))].assign(**DESIGNS[design])
        return (frame, y, z), roles | {name: name for name in DESIGNS[design]}
    roles = {role: table[name].to_numpy(copy=True) for role, name in roles.items()}
    return tuple(table[name].to_numpy(copy=True) for name in (X, y, z)), roles | DESIGNS[design]


def members(value, names, prefix=""):
    return {prefix + name: getattr(value, name) for name in names.split()}


def of_effects(result, prefix=""):
    return members(result, "labels effect std_error p_value df conf_int cov", prefix)


def of_wald(test, prefix):
    return members(test, "statistic p_value df df_denominator", f"{prefix} ")


def cells(table, prefix=""):
    return {f"{prefix}columns": table.columns} | {prefix + k: table[k] for k in table.columns}


def layout(models):
    """Return the nesting of ``models_`` as text, with a dot for each model."""
    return f"[{''.join(map(layout, models))}]" if isinstance(models, list) else "."


def fitted(estimator, design, **options):
    arguments, roles = read(design, **options)
    fit = estimator.fit(*arguments, **roles)
    last = fit[-1] if isinstance(fit, skrand.EffectPipeline) else fit
    found = {name: getattr(last, name) for name in ATTRIBUTES if hasattr(last, name)}
    found |= members(fit.result_, "labels cov", "result_.")
    found["summary columns"] = fit.summary().columns
    if hasattr(last, "models_"):
        found["models_"] = layout(last.models_)
    if hasattr(last, "joint_test"):
        found |= of_wald(fit.joint_test(), "joint_test")
    if hasattr(last, "score"):
        found["score"] = attempt(fit.score, *arguments, **roles)
    for name in ("predict", "predict_outcomes", "predict_interval", "predict_proba"):
        if hasattr(last, name):
            found[name] = attempt(getattr(fit, name), arguments[0][:2])
    if hasattr(last, "cv_results_"):
        results = last.cv_results_
        for j, own in enumerate(results if isinstance(results, list) else [results]):
            found |= {f"cv {j} {k}": own[k] for k in ("name", "variance", "score", "rank")}
        found["best_model_"] = layout(last.best_model_)
    if hasattr(last, "wald_test"):
        found |= of_wald(fit.wald_test(), "wald_test")
    if hasattr(last, "heterogeneity_test"):
        found |= of_wald(fit.heterogeneity_test(), "heterogeneity_test")
    return found


def attempt(method, *arguments, **options):
    """A method that the release refuses promises nothing, and may come to work."""
    try:
        return method(*arguments, **options)
    except (ValueError, AttributeError) as error:
        return error


def followed_up(estimator, design, **options):
    arguments, roles = read(design, **options)
    fit = estimator.fit(*arguments, **roles)
    result = fit.result_
    found = of_effects(result) | cells(fit.summary(), "summary ")
    found["to_pandas"] = list(result.to_pandas().columns)
    later = {method: result.corrected(method) for method in ("max-t", "holm", "fdr")}
    if "clusters" not in roles and len(fit.arms_) == 2:  # it needs 100 draws in each arm
        later["sequential"] = result.sequential(1000)
        later["both"] = result.sequential(1000).corrected()
    for name, effects in later.items():
        found |= members(effects, "conf_int p_value", f"{name} ")
    return found


def contrasted(estimator, design, **options):
    arguments, roles = read(design, arms=3, **options)
    result = estimator.fit(*arguments, **roles).contrast([0, 1, -1])
    return members(result, "effect std_error conf_int p_value df statistic")


def subgroups(estimator, design, **options):
    arguments, roles = read(design, by="group", **options)
    result = skrand.subgroup_effects(estimator, *arguments, **roles)
    found = of_effects(result) | members(result.corrected("holm"), "conf_int p_value", "holm ")
    found |= of_wald(result.joint_test(), "joint_test")
    return found | of_wald(result.equality_test(), "equality_test")


def tested(estimator, design, test=None, interval=False, **options):
    arguments, roles = read(design, **options)
    settings = {"n_draws": 39 if interval else 8, "random_state": 3} | (test or {})
    result = skrand.randomization_test(estimator, *arguments, **roles, **settings)
    found = members(result, "statistic p_value alternative exact n_draws n_failed")
    if interval:
        return found | {"confidence_interval": result.confidence_interval()}
    return found | {"null_distribution": result.null_distribution}


def simulated(estimators, design, **options):
    arguments, roles = read(design, **options)
    table = skrand.simulate(estimators, *arguments, **roles, n_draws=4, random_state=2)
    return cells(table) | {"draws": table.draws["effect"], "draws columns": table.draws.columns}


def compared(estimators, design, **options):
    arguments, roles = read(design, **options)
    return cells(skrand.compare(estimators, *arguments, **roles))


def transformed(imputer, design):
    arguments, roles = read(design)
    found = {"fit_transform": imputer.fit_transform(*arguments, **roles)[:3]}
    found |= {"transform": imputer.transform(arguments[0][:2]), "arms_": imputer.arms_}
    return found | {"models_": layout(imputer.models_), "names": imputer.get_feature_names_out()}


def regressed(model, y, weighted=False):
    (X, y, _), roles = read("complete", y, sample_weight="zeros")
    model.fit(X, y, **(roles if weighted else {}))
    found = {name: getattr(model, name) for name in ATTRIBUTES if hasattr(model, name)}
    return found | {"predict": model.predict(X[:2])}


def planned(estimator, design=None, y="y", **options):
    arguments = (read(design, y)[0][:2]) if design else ()
    plan = skrand.solve_power(estimator, *arguments, **DESIGNS[design or "complete"], **options)
    return members(plan, "effect n_units power std_error n_clusters units_saved")


def digits(labels):
    return {"labels": " ".join(map(str, labels))}


def assigned(design, **options):
    return digits(skrand.assign(N, **DESIGNS[design], **options, random_state=5))


def blocked(columns, size):
    return digits(skrand.make_blocks(trial()[columns][:50], size=size))


def split(design):
    (X, y, z), roles = read(design)
    fold = np.empty(N, dtype=int)
    for k, (_, held) in enumerate(skrand.ArmKFold(3, random_state=4).split(X, y, z=z, **roles)):
        fold[held] = k
    return digits(fold)


def checked(design, **options):
    (X, y, z), roles = read(design, "lost", **options)
    shares = [1 / options.get("arms", 2)] * options.get("arms", 2)
    table = skrand.check_assignment(X, z, y=y, shares=shares, **roles)
    return cells(table) | {"passed": table.attrs["passed"]}


def bounded(**options):
    result = skrand.attrition_bounds(*read("complete", "lost")[0][1:], **options)
    return members(result, "lower upper std_error conf_int")


def loaded(loader):
    X, y, z = loader(return_X_y_z=True)
    found = members(ModelAssisted().fit(X, y, z), "effect_ std_error_")
    return found | {"shape": np.shape(X), "frame": list(loader(as_frame=True).frame.columns)}


def designed(design):
    """Yield a name, a function, its estimator and its options; all run under this design."""
    # Neighbours are the same in every scikit-learn, whereas a tree may break ties otherwise.
    learner, linear, plain = KNeighborsRegressor(10), ModelAssisted, DifferenceInMeans
    ratio, complier = skrand.RatioOfMeans, skrand.ComplierEffect
    survival, individual = partial(skrand.SurvivalEffect, horizon=1.5), skrand.IndividualEffects
    per_visit, took, timed = {"denominator": "visits"}, {"received": "took"}, TIMED
    both, weighted = {"y": ("y", "second")}, {"sample_weight": "weight"}
    frame = {"X": ["x0", "gaps", "site"], "z": "label", "named": True}
    imputer = skrand.ImputedOutcomes([GLM(), learner], random_state=0)
    selector = skrand.ModelAssistedCV([GLM(), learner], cv=3, random_state=0)
    fits = {
        "ratio": (ratio(), per_visit),
        "ratio, lift": (ratio(learner, scale="lift", random_state=0), per_visit),
        "complier": (complier(), took),
        "complier, wald": (complier(interval="wald", population="super"), took | weighted),
        "restricted mean": (survival(), timed),
        "survival probability": (survival(measure="probability", scale="ratio"), timed),
        "weighted": (linear(), weighted),
        "weighted plain": (plain(population="super"), weighted),
        "weighted logistic": (linear(GLM("binomial")), weighted | {"y": "binary"}),
        "zero weights": (linear(), {"sample_weight": "zeros"}),
        "dropped": (linear(missing="drop"), {"y": "lost"}),
        "dropped plain": (plain(missing="drop"), {"y": "lost"}),
        "reweighted": (linear(missing="reweight"), {"y": "lost"}),
        "two outcomes": (linear(), both),
        "two outcomes, folds": (linear(learner, cross_fit=3, random_state=7), both),
        "pooled folds": (linear(cross_fit=True, interaction=False, random_state=2), {}),
        "shrunk": (linear(GLM(shrinkage="auto"), random_state=0), {}),
        "logistic": (linear(GLM("binomial"), scale="odds_ratio"), {"y": "binary"}),
        "based": (skrand.ModelBased(GLM("poisson"), random_state=0), {"y": "count"}),
        "jackknife": (linear(variance="jackknife", random_state=0), {}),
        "frame": (linear(), frame),
        "selected": (selector, {}),
        "pipeline": (skrand.make_effect_pipeline(StandardScaler(), linear()), weighted),
        "individual": (individual(), {}),
        "individual, unadjusted": (individual(adjustment=None), {}),
        "individual, learner": (individual(adjustment=learner, random_state=0), {}),
        "m": (skrand.MEstimator(squares, [0, 0], names=["level", "gain"]), {}),
    }
    yield from ((name, fitted, *case) for name, case in fits.items())
    yield "follow-up", followed_up, linear(), both
    yield "subgroups", subgroups, linear(), {}
    yield "plain subgroups", subgroups, plain(scale="ratio"), both
    yield "ratio subgroups", subgroups, ratio(), per_visit
    yield "test of a constant", tested, linear(), {"test": {"null": 0.2}}
    yield "test of a logistic fit", tested, linear(GLM("binomial")), {"y": "binary"}
    yield "test of a ratio", tested, ratio(), per_visit
    yield "inverted test", tested, linear(), {"interval": True}
    yield "simulate", simulated, [plain(), linear(cross_fit=2)], both
    yield "imputer", transformed, imputer, {}
    if design != "pairs":
        yield "three arms", fitted, linear(), frame | {"arms": 3}
        yield "contrast", contrasted, linear(), {}
        yield "test of one arm", tested, linear(), {"arms": 3, "test": {"treated": 2}}
    if design != "complete":
        return
    fits = {
        "ratio by name": (ratio(scale="ratio"), frame | per_visit | weighted),
        "ratio, three arms": (ratio(interaction=False), per_visit | {"arms": 3}),
        "complier by name": (complier(), frame | took),
        "complier, folds": (complier(learner, random_state=1), took),
        "survival by name": (survival(), frame | timed | {"arms": 3}),
        "survival, folds": (survival(learner, random_state=1), timed),
        "survival, weighted": (survival(), timed | weighted),
        "zero weights, folds": (linear(learner, random_state=1), {"sample_weight": "zeros"}),
        "dropped, folds": (linear(learner, missing="drop", random_state=1), {"y": "lost"}),
        "dropped, two outcomes": (linear(missing="drop"), {"y": ("lost", "second")}),
        "reweighted plain": (plain(missing="reweight"), {"y": "lost"} | weighted),
        "frame, folds": (linear(Ridge(), random_state=1), frame | both),
        "control": (linear(control="low", confidence_level=0.9), frame | {"arms": 3}),
        "shrunk logistic": (
            linear(GLM("binomial", shrinkage="auto"), random_state=0),
            {"y": "binary"},
        ),
        "imputed": (skrand.ModelImputed(GLM("poisson")), weighted | {"y": ("count", "visits")}),
        "selected, two outcomes": (selector, both),
        "selected by default": (skrand.ModelAssistedCV(random_state=0), {}),
        "imputing pipeline": (skrand.make_effect_pipeline(imputer, linear()), {}),
        "ratio pipeline": (skrand.make_effect_pipeline(StandardScaler(), ratio()), per_visit),
        "individual by name": (individual(population="super"), frame),
        "ternary": (individual("ternary"), {"y": "binary", "X": ["x2"]}),
        "z": (skrand.ZEstimator(two_means, [0, 0], effect=lambda t: t[1] / t[0]), {}),
    }
    yield from ((name, fitted, *case) for name, case in fits.items())
    yield "follow-up, three arms", followed_up, linear(scale="lift"), {"arms": 3}
    yield "follow-up, complier", followed_up, complier(), took
    yield "follow-up, ratio", followed_up, ratio(), per_visit
    yield "follow-up, survival", followed_up, survival(), timed
    yield "contrast of ratios", contrasted, ratio(scale="ratio"), per_visit
    yield "subgroups by name", subgroups, linear(), frame | {"arms": 3}
    yield "subgroups, folds", subgroups, linear(learner, random_state=0), {}
    yield "subgroups, weighted", subgroups, linear(), weighted
    yield "subgroups, dropped", subgroups, linear(missing="drop"), {"y": "lost"}
    yield "complier subgroups", subgroups, complier(), took
    yield "survival subgroups", subgroups, survival(), timed
    yield "test, one-sided", tested, plain(), {"test": {"alternative": "less"}}
    yield "test, folds", tested, linear(learner), {}
    yield "test, weighted", tested, linear(), weighted
    yield "test, dropped", tested, linear(missing="drop"), {"y": "lost"}
    yield "test by name", tested, linear(), frame
    yield "test of two outcomes", tested, linear(), both
    yield "test of three arms", tested, linear(), {"arms": 3}
    yield "test of counts", tested, linear(GLM("poisson"), scale="ratio"), {"y": "count"}
    yield "test of survival", tested, survival(), timed
    yield "test of individual effects", tested, individual(), {}
    yield "inverted plain test", tested, plain(), {"interval": True}
    yield "test of compliers", tested, complier(), took | {"test": {"null": 0.2}}
    yield "simulate no effect", simulated, {"a": linear(scale="ratio")}, frame | {"arms": 3}
    yield "simulate individual effects", simulated, individual(), both
    yield "compare by name", compared, [plain(), linear()], frame | weighted
    yield "compare ratios", compared, {"a": ratio(), "b": ratio(interaction=False)}, per_visit


def later_calls():
    """Return functions, by name, that each give a dictionary of results."""
    found = {}
    for design in DESIGNS:
        for name, function, estimator, options in designed(design):
            found[f"{name}, {design}"] = partial(function, estimator, design, **options)
        found[f"assign, {design}"] = partial(assigned, design)
        found[f"split, {design}"] = partial(split, design)
        found[f"check, {design}"] = partial(checked, design)
        found[f"power, {design}"] = partial(planned, None, design, effect=0.3, power=0.8)
    loaders = (getattr(skrand.datasets, f"load_{n}") for n in ("epilepsy", "indomethacin", "nsw"))
    found |= {loader.__name__: partial(loaded, loader) for loader in loaders}
    lift, logistic = DifferenceInMeans(scale="lift"), ModelAssisted(GLM("binomial"))
    frame = {"X": ["x0", "gaps", "site"], "z": "label", "named": True, "arms": 3}
    return found | {
        "assign shares": partial(assigned, "strata", arms=list("abc"), shares=[0.5, 0.3, 0.2]),
        "pairs": partial(blocked, COVARIATES, 2),
        "blocks": partial(blocked, ["x0", "gaps", "site"], 4),
        "check by name": partial(checked, "complete", **frame),
        "power of sd": partial(planned, None, sd=2, effect=0.5, n_units=300, shares=[0.7, 0.3]),
        "power of lift": partial(planned, lift, rate=0.2, n_units=5000, power=0.9),
        "power, logistic": partial(planned, logistic, "complete", "binary", effect=0.1, power=0.8),
        "trimming": bounded,
        "worst case": partial(bounded, method="worst_case", bounds=(0, 12), confidence_level=0.9),
        "gaussian": partial(regressed, GLM(), "y", weighted=True),
        "binomial": partial(regressed, GLM("binomial", shrinkage="auto"), "binary"),
        "poisson": partial(regressed, GLM("poisson", shrinkage="auto"), "count", weighted=True),
        "negative binomial": partial(regressed, GLM("negative_binomial"), "time"),
        "least squares": partial(regressed, NonlinearLeastSquares(), "count"),
    }


def exact(value):
    """Return text as it is and numbers to nine digits, in nested lists; a refusal is None."""
    if value is None or isinstance(value, Exception):
        return None
    value = np.asarray(value).tolist()
    if isinstance(value, list):
        return [exact(each) for each in value]
    return value if isinstance(value, str) else float(f"{value:.9g}")


def is_public(name):
    """Results are returned, not built, so their constructors are not public."""
    *_, owner, member = "", *name.split(".")
    if not owner[:1].isupper():
        return True
    return member in SHOWN and not (member == "__init__" and owner in ("Effects", "Table"))


def signatures():
    modules = skrand, skrand.datasets, skrand.plot, skrand.exceptions
    public = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    found = {}
    for name, member in (public | {"Table": Table}).items():
        functions = {name: member} if inspect.isfunction(member) else {}
        if inspect.isclass(member):
            found[name] = []
            for key, method in inspect.getmembers(member, inspect.isfunction):
                if method.__module__.startswith("skrand") and is_public(f"{name}.{key}"):
                    functions[f"{name}.{key}"] = method
        for key, function in functions.items():
            parameters = inspect.signature(function).parameters.values()
            found[key] = [[p.name, p.kind.name, repr(p.default)] for p in parameters]
    return found


def snapshot(commit):
    found, convert = (later_calls(), exact) if commit == "ed1e76f" else (calls(), plain)
    results = {name: {k: convert(v) for k, v in call().items()} for name, call in found.items()}
    return {"signatures": signatures(), "results": results}


if __name__ == "__main__":
    dumps = partial(json.dumps, separators=(",", ":"))
    sections = (
        f'"{title}": {{\n' + ",\n".join(f'"{k}": {dumps(v)}' for k, v in part.items()) + "\n}"
        for title, part in snapshot(sys.argv[1]).items()
    )
    print("{" + ",\n".join(sections) + "}")
