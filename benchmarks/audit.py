"""The default interval's coverage over re-drawn assignments of random experiments.

    python -m benchmarks.audit [FIRST LAST]

A case holds if at least 92% of its intervals cover, and at most a tenth of its fits are refused.
One that looks doubtful after 120 assignments is judged on 1,000 new ones.
"""

import argparse
import warnings
from collections import defaultdict

import numpy as np
from joblib import Parallel, delayed

from benchmarks.cases import case
from benchmarks.common import header, row


def coverage(found, rng, n_draws):
    design, hits = found.design, []
    for z in design.redraw(rng, n_draws):
        given = found.observe(z, rng) | {"strata": design.stratum, "clusters": design.cluster}
        try:
            low, high = found.estimator.fit(found.X, z=z, **given).conf_int_
        except ValueError:
            continue
        hits.append(low <= found.truth <= high)
    return np.mean(hits) if len(hits) >= 0.9 * n_draws else np.nan


def judge(number):
    found, rng = case(number), np.random.default_rng(number)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rate = coverage(found, rng, 120)
        return found.name, rate if rate >= 0.93 else coverage(found, rng, 1000)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("last", type=int, nargs="?", default=179)
    options, rates = parser.parse_args(), defaultdict(list)
    numbers = range(options.first, options.last + 1)
    results = Parallel(-1, return_as="generator")(delayed(judge)(number) for number in numbers)
    for number, (name, rate) in zip(numbers, results):
        rates[name.split()[0]].append(rate)
        if not rate >= 0.92:
            print(f"{number}: {name}: {'refused' if np.isnan(rate) else f'{rate:.1%}'}", flush=True)
    header("estimand", "cases", "hold", "median coverage", "least")
    for name, values in rates.items():
        held = np.sum(np.array(values) >= 0.92)
        row(name, len(values), held, f"{np.nanmedian(values):.1%}", f"{np.nanmin(values):.1%}")


if __name__ == "__main__":
    main()
