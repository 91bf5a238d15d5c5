"""What the benchmark commands share: arguments, trials and Markdown tables."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

SHIPPED = Path(__file__).resolve().parents[1] / "skrand" / "datasets" / "data"
SHARED = Path(__file__).resolve().parents[2] / "shared" / "trials" / "data"
REAL = {
    "nsw": ("re78", "treat == 1", "age educ black hisp marr nodegree re74 re75"),
    "epilepsy": ("seizures", "treat == 1", "log_base log_age"),
    "indo_rct": ("pancreatitis", "treat == 1", "age risk male sod pep recpanc"),
    "jobs2": ("depress2", "treat == 1", "depress1 econ_hard age female nonwhite educ"),
    "actg175": ("cd420", "treat == 1", "age wtkg karnof cd40 cd80"),
    "electric": ("post_test", "treat == 1", "pre_test grade"),
    "hillstrom": ("visit", "arm != 'none'", "recency history newbie channel"),
    "social_pressure": ("voted", "arm != 'control'", "voted2004 female birth_year hhsize"),
}


def arguments(description: str, draws: int, *filters: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--draws", type=int, default=draws, help="assignments for each cell")
    parser.add_argument("--jobs", type=int, default=-1, help="processes")
    if "only" in filters:
        parser.add_argument("--only", default="", help="run the cells whose name holds this text")
    if "skip" in filters:
        parser.add_argument("--skip", nargs="*", default=[], help="estimators to leave out")
    return parser.parse_args()


def trial(name: str) -> pd.DataFrame | None:
    """Return a real trial, or None if its licence keeps it out of the repository."""
    for folder in (SHIPPED, SHARED):
        for path in folder.glob(f"{name}.csv*"):
            return pd.read_csv(path, keep_default_na=False, na_values=[""])
    print(f"Skipped: {name}.csv is not in ../shared/trials/data.")
    return None


def real_trial(name: str) -> tuple[pd.DataFrame, np.ndarray, np.ndarray] | None:
    """Return a trial's covariates, its outcome, and whether each unit was treated."""
    if (data := trial(name)) is None:
        return None
    outcome, treated, covariates = REAL[name]
    return data[covariates.split()], data[outcome].to_numpy(float), data.eval(treated).to_numpy()


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
