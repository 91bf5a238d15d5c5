"""Real trials and R's results on them. Three ship with skrand; the others may not be copied."""

import json
from functools import cache
from importlib.resources import files
from pathlib import Path

import pandas as pd
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
SHIPPED = "nsw", "epilepsy", "indo_rct"
OTHERS = "actg175", "awards", "electric", "progresa", "women_policy"
ABSENT = "needs the trials in ../shared, whose licences keep them out of this repository"


@cache
def trial(name):
    if name in SHIPPED:
        return pd.read_csv(files("skrand.datasets") / "data" / f"{name}.csv")
    if not SHARED.exists():
        pytest.skip(ABSENT)
    (path,) = (SHARED / "trials" / "data").glob(f"{name}.csv*")
    return pd.read_csv(path, keep_default_na=False, na_values=[""])


def entries(*methods, where=lambda entry: True):
    """Parametrize a test over R's results for these methods."""
    paths = [Path(__file__).parent / "reference" / f"{name}.json" for name in SHIPPED]
    cases = [pytest.param(None, id="other trials", marks=pytest.mark.skip(ABSENT))]
    if SHARED.exists():
        paths, cases = paths + [SHARED / "trials" / "ref" / f"{name}.json" for name in OTHERS], []
    for path in paths:
        for entry in json.loads(path.read_text())["entries"]:
            if entry["method"] in methods and entry["status"] == "ok" and where(entry):
                cases.append(pytest.param(entry, id=entry["id"]))
    return pytest.mark.parametrize("entry", cases)


def estimands(method, where=lambda entry: True):
    """Parametrize a test over R's results for one of the other estimands."""
    cases = [pytest.param(None, id="other trials", marks=pytest.mark.skip(ABSENT))]
    if SHARED.exists():
        found = json.loads((SHARED / "trials" / "ref" / "estimands.json").read_text())["entries"]
        cases = [pytest.param(e, id=e["id"]) for e in found if e["method"] == method and where(e)]
    return pytest.mark.parametrize("entry", cases)


def roles(entry, *names):
    """Return the columns that an entry names as its outcome, treatment and so on."""
    data = rows_of(entry)
    return [data[entry[name]] if entry[name] else None for name in names]


def rows_of(entry):
    data = trial(entry["id"].split("/")[0])
    if entry["filter"]["query"]:
        data = data.query(entry["filter"]["query"])
    data = data.dropna(subset=entry["filter"]["dropna"])
    assert len(data) == entry["n"]
    return data


def fit_entry(estimator, entry):
    """Fit the rows, columns and design of an entry."""
    data = rows_of(entry)
    X = data[entry["covariates"]].astype(dict.fromkeys(entry["categorical"], "category"))
    return estimator.set_params(control=entry["control"]).fit(
        X,
        data[entry["outcome"]],
        data[entry["treatment"]],
        strata=data[entry["block"]] if entry["block"] else None,
        clusters=data[entry["cluster"]] if entry["cluster"] else None,
    )


def contrast_of(fit, entry):
    return fit.contrast({entry["treated"]: 1, entry["control"]: -1})
