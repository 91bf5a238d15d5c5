"""What the benchmark commands share: arguments, trials and Markdown tables."""

import argparse
from pathlib import Path

import pandas as pd

SHIPPED = Path(__file__).resolve().parents[1] / "skrand" / "datasets" / "data"
SHARED = Path(__file__).resolve().parents[2] / "shared" / "trials" / "data"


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
        if (path := folder / f"{name}.csv").exists():
            return pd.read_csv(path)
    print(f"Skipped: {name}.csv is not in ../shared/trials/data.")
    return None


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
