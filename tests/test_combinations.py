"""Every registered estimand works with every design, complication, model and source."""

import itertools
import re

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import skrand
from skrand.estimators.base import REGISTERED, EffectEstimator
from tests.combinations import FACTORS, cells, pairs, possible, refusals, table
from tests.test_docs import ROOT

N = 576
ROW = np.arange(N)
CELLS = cells()
ARGUMENTS = {"SurvivalEffect": {"horizon": 5.0}, "ModelAssistedCV": {"cv": 2}}
ARGUMENTS["HazardRatio"] = {"scale": "log"}
# Swapping the control turns both of a complier effect's differences round.
UNSIGNED = {"ComplierEffect"}
MODELS = {
    "shrunk": skrand.GLM(shrinkage="auto"),
    "auto": "auto",
    "learner": DecisionTreeRegressor(max_depth=2, min_samples_leaf=10, random_state=0),
    "inner pipeline": make_pipeline(StandardScaler(), Ridge()),
}
SOURCES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow stream": lambda frame: pa.table(frame).to_reader(max_chunksize=100),
    "streamed": lambda frame: pl.from_pandas(frame).lazy(),
    "dask": lambda frame: dd.from_pandas(frame, npartitions=2),
}


def design_of(name, k):
    """Return each row's arm, and the design's columns."""
    draw = ROW // 4 if "clusters" in name else ROW
    groups = {"clusters": draw} if "clusters" in name else {}
    if name == "unequal strata":
        return np.where(ROW < N // 2, ROW % k, ROW % (k + 1) % k), {"strata": ROW // (N // 2)}
    if name in ("pairs", "blocked clusters"):
        groups["strata"] = draw // (k if name == "pairs" else 2 * k)
    return draw % k, groups


def columns_of(cell, roles):
    """Return the covariates, and every other column by the argument that takes it."""
    rng, (arm, given) = np.random.default_rng(0), design_of(cell["design"], cell["arms"])
    X = rng.normal(size=(N, 2))
    y = np.exp(1.5 + 0.3 * X[:, :1] + 0.1 * arm[:, None] + 0.3 * rng.normal(size=(N, 2)))
    if cell["missing"] != "raise" and cell["call"] != "simulate":
        y[rng.random((N, 2)) < 0.1] = np.nan
    extra = {
        "denominator": rng.integers(4, size=N),
        "received": rng.random(N) < 0.1 + 0.6 * (arm == 1) + 0.8 * (arm == 2),
        "event": rng.random(N) < 0.8,
    }
    given |= {role: extra[role] for role in roles} | {"z": np.array(list("abc"))[arm]}
    if cell["weights"] != "none":
        kept = (rng.random(N) > 0.1) | (cell["weights"] != "some zero")
        given["sample_weight"] = rng.uniform(0.5, 2, N) * kept
    if cell["call"] == "subgroup_effects":
        given["by"] = rng.random(N) < 0.5
    return X, y[:, : cell["outcomes"]], given


def estimator_of(cell, control):
    name, model = cell["estimator"], MODELS.get(cell["model"])
    options = {"missing": cell["missing"], "control": control, "random_state": 0}
    estimator = getattr(skrand, name)(**options, **ARGUMENTS.get(name, {}))
    candidate = skrand.GLM() if model in (None, "auto") else model
    takes = {"model": model, "models": [candidate], "adjustment": model or "auto"}
    estimator.set_params(**{k: takes[k] for k in takes.keys() & estimator.get_params().keys()})
    if cell["model"] != "effect pipeline":
        return estimator
    # Two arms' predictions are as many columns as two covariates can tell apart.
    step = StandardScaler() if name == "IndividualEffects" else skrand.ImputedOutcomes(skrand.GLM())
    return skrand.make_effect_pipeline(step, estimator)


def run(cell, control):
    """Return the estimate and limits of each entry that compares arms a and b."""
    estimator = estimator_of(cell, control)
    X, y, given = columns_of(cell, REGISTERED[getattr(skrand, cell["estimator"])].roles)
    if cell["call"] == "simulate" and "received" in given:  # in each arm, the control's first
        takers = [1, 7, 9] if control == "a" else [7, 1, 9]
        given["received"] = ROW[:, None] % 10 < takers[: cell["arms"]]
    if cell["source"] != "arrays":
        frame, given = in_one_table(X, given | {"y": y})
        X, y = SOURCES[cell["source"]](frame), given.pop("y")
    z, call = given.pop("z"), getattr(skrand, cell["call"], None)
    if cell["call"] == "randomization_test":
        treated = "b" if control == "a" else "a"
        test = call(estimator, X, y, z, treated=treated, n_draws=2, random_state=0, **given)
        assert not test.n_failed
        return np.abs(np.append(test.statistic, test.null_distribution))
    if cell["call"] == "simulate":
        found = call(estimator, X, y, z, n_draws=2, random_state=0, **given).draws
        assert np.isfinite(found["truth"]).all()
    else:
        result = (
            call(estimator, X, y, z, **given) if call else estimator.fit(X, y, z, **given).result_
        )
        assert np.isfinite(result.cov).all() and np.isfinite(result.corrected("holm").p_value).all()
        found = result.to_pandas()
    kept = ["c vs" not in term for term in found["term"]]
    return np.array([found[name] for name in ("lower", "effect", "upper")])[:, kept]


def in_one_table(X, given):
    """Return a frame with all the columns, and the names that each argument takes."""
    columns, names = {"u": X[:, 0], "v": X[:, 1]}, {}
    for role, values in given.items():
        own = (
            {role: values}
            if values.ndim == 1
            else {f"{role}{j}": x for j, x in enumerate(values.T)}
        )
        columns, names[role] = columns | own, role if values.ndim == 1 else list(own)
    return pd.DataFrame(columns), names


@pytest.mark.filterwarnings("ignore::skrand.exceptions.SkrandWarning")
@pytest.mark.parametrize("cell", CELLS, ids=lambda cell: ", ".join(str(cell[k]) for k in FACTORS))
def test_a_cell_mirrors_or_is_on_the_list_of_refusals(cell, monkeypatch):
    monkeypatch.setattr("skrand.models.plans.boosting", lambda design: MODELS["learner"])  # quicker
    memory = 0.001 if cell["source"] == "streamed" else 1024
    with sklearn.config_context(working_memory=memory), dask.config.set(scheduler="sync"):
        if refused := refusals(cell):
            with pytest.raises(ValueError, match="|".join(each.message for each in refused)):
                run(cell, "a")
            return
        first, second = run(cell, "a"), run(cell, "b")
    assert np.isfinite(first).all()
    if first.ndim == 2:
        assert (np.diff(first, axis=0) > 0).all()
        second = second if cell["estimator"] in UNSIGNED else -second[::-1]
        second = second + (cell["estimator"] == "WinProbability")  # p turns into 1 - p
    assert_allclose(first, second, 1e-5, 1e-7)


def test_every_pair_of_values_is_run_or_refused_for_itself():
    works = set().union(*(pairs(cell) for cell in CELLS if not refusals(cell)))
    tried = set().union(*map(pairs, CELLS))
    for names in itertools.combinations(FACTORS, 2):
        for values in itertools.product(*(FACTORS[name] for name in names)):
            if possible(pair := dict(zip(names, values))):
                assert pairs(pair) <= tried
                streamed = pair.get("source") in ("streamed", "dask")
                assert pairs(pair) <= works or refusals(pair) or streamed, pair


def test_every_estimator_of_an_effect_is_registered():
    public = (getattr(skrand, name) for name in skrand.__all__)
    estimators = {x for x in public if isinstance(x, type) and issubclass(x, EffectEstimator)}
    assert estimators - set(REGISTERED) == {skrand.ZEstimator, skrand.MEstimator}


def test_the_manual_lists_these_refusals():
    page = (ROOT / "docs" / "estimators.md").read_text("utf-8")
    assert re.search(r"\| refused \|.*?(?=\n\n|\n$)", page, re.DOTALL)[0] == table()
