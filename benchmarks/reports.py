"""Error rates of looks, pairs and margins: python -m benchmarks.reports."""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed

from benchmarks.common import header, row
from skrand import DifferenceInMeans, ModelAssisted

N = 1200
ROW = np.arange(N)
LOOKS = [240, 480, 720, 960, 1200]


def study(design: str, outcome: str, n_draws: int) -> list[str]:
    """No unit has an effect. Draws are assigned in five waves, one for each look."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    draw = ROW // (10 if design == "120 clusters" else 1)
    X = rng.normal(size=(N, 3))
    y = X[:, 0] + 0.5 * rng.normal(size=N)[draw] + 0.5 * rng.normal(size=N)
    y = {"normal": y, "skewed": np.exp(y), "rare": 1.0 * (y > 2)}[outcome]
    estimator = DifferenceInMeans() if design == "unadjusted" else ModelAssisted()
    waves = np.arange(draw[-1] + 1).reshape(len(LOOKS), -1)

    def fit(z: np.ndarray, n: int = N):
        clusters = draw[:n] if draw[-1] + 1 < N else None
        return estimator.fit(X[:n], y[:n], z[:n], clusters=clusters).result_

    errors = []
    for _ in range(n_draws):
        two, four = (rng.permuted(waves % k, axis=1).ravel()[draw] for k in (2, 4))
        results = [fit(two, n).sequential(N, looks=LOOKS[: k + 1]) for k, n in enumerate(LOOKS)]
        stopped = any(np.prod(result.conf_int) > 0 for result in results)
        pairs = fit(four).contrast("pairwise").corrected()
        last = fit(two)
        sides = (last.tested(0, side).p_value.item() < 0.025 for side in ("greater", "less"))
        errors.append([stopped, pairs.p_value.min() < 0.05, *sides])
    looks, family, *sides = np.mean(errors, axis=0)
    return [design, outcome, *(f"{100 * x:.1f}" for x in (looks, family, max(sides)))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1500)
    draws = parser.parse_args().draws
    header("fit", "outcome", "five looks", "six pairs, max-t", "a margin, worse side")
    designs, outcomes = ("unadjusted", "adjusted", "120 clusters"), ("normal", "skewed", "rare")
    for cells in Parallel(-1)(delayed(study)(x, y, draws) for x in designs for y in outcomes):
        row(*cells)


if __name__ == "__main__":
    main()
