"""Judge the default interval over re-drawn assignments of random experiments.

    python -m benchmarks.audit [FIRST LAST]

A case that misses in over 5 of 100 assignments, or looks doubtful otherwise, is judged on 800 new
ones. It fails for
    coverage   under 92%; a warning is no excuse
    tail       over 6.5% of the intervals on one side of the truth
    bias       over half of both the estimate's spread and its standard error
    width      over 1.6 times the middle 95% of the estimates; 2.5 times if there is an effect,
               whose variation between units no data can show
    refusal    an error, or no estimate or limit, on over a tenth of the assignments
An estimate that takes few values is not judged on bias or width, which its steps distort.
"""

import argparse
import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from benchmarks.cases import case, unasked
from benchmarks.common import header, row


class Verdict(NamedTuple):
    faults: list
    coverage: float = np.nan
    width: float = np.nan
    detail: str = ""


def study(found, rng, n_draws):
    assert np.isfinite(found.truth), found.name
    rows, reason = [], "no estimate"
    for _ in range(n_draws):
        try:
            result = found.fit(rng)
        except ValueError as error:
            reason = str(error)
            continue
        if not np.isnan([result.effect[-1], *result.conf_int[-1]]).any():
            rows.append([result.effect[-1], result.std_error[-1], *result.conf_int[-1]])
    if len(rows) < 0.9 * n_draws:
        return Verdict(["refusal"], detail=reason[:120])
    effect, error, low, high = np.transpose(rows)
    above, below = np.mean(low > found.truth + 1e-9), np.mean(high < found.truth - 1e-9)
    bias = width = np.nan
    if len(np.unique(effect)) > 10:
        bias = (effect.mean() - found.truth) / max(effect.std(), np.median(error))
        width = np.median(high - low) / np.ptp(np.quantile(effect, [0.025, 0.975]))
    checks = {
        "coverage": above + below > 0.08,
        "tail": max(above, below) > 0.065,
        "bias": abs(bias) > 0.5,
        "width": width > (1.6 if found.null else 2.5),
    }
    detail = f"above {above:.1%}, below {below:.1%}, bias {bias:+.2f} sd, width {width:.2f}"
    faults = [name for name in checks if checks[name]]
    return Verdict(faults, 1 - above - below, width if found.null else np.nan, detail)


def judge(number):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found, rng = case(number), np.random.default_rng(number)
        verdict = study(found, rng, 100)
        doubtful = verdict.faults or verdict.coverage < 0.945
        return found.estimand, found.name, study(found, rng, 800) if doubtful else verdict


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("last", type=int, nargs="?", default=199)
    options, verdicts = parser.parse_args(), defaultdict(list)
    if unasked():
        raise SystemExit(f"benchmarks/cases.py has no question for {unasked()}.")
    numbers = range(options.first, options.last + 1)
    results = Parallel(-1, return_as="generator")(delayed(judge)(number) for number in numbers)
    for number, (estimand, name, verdict) in zip(numbers, results):
        verdicts[estimand].append(verdict)
        if verdict.faults:
            print(f"{number}: {', '.join(verdict.faults)} | {name} | {verdict.detail}", flush=True)
    verdicts["all"] = [verdict for each in verdicts.values() for verdict in each]
    header("estimator", "cases", "hold", "mean coverage", "median width")
    for name, each in verdicts.items():
        faults, coverage, width, _ = zip(*each)
        figures = f"{np.nanmean(coverage):.1%}", f"{np.nanmedian(width):.2f}"
        row(name, len(each), faults.count([]), *figures)


if __name__ == "__main__":
    main()
