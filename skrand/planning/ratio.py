"""Test the arms' sizes against the plan, overall and within the strata."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from skrand.data.arms import order_arms
from skrand.data.labelled import by_label
from skrand.exceptions import Finding, ValidityWarning, listing
from skrand.numerics import Array
from skrand.planning.shares import read_shares

_AMPLE = 50  # draws expected in every arm, for Pearson's law to hold far into its tail
_SUMMABLE = 10  # the same, for a stratum to join a sum over many


class SampleRatio(NamedTuple):
    p_value: float
    findings: list[Finding]


def sample_ratio(labels: list[object], draws: Array, shares: Any, alarm: float) -> SampleRatio:
    """Test counts by stratum and arm. An arm that was planned and has no units counts."""
    shares = by_label(shares, labels)
    arms = _planned_arms(labels, shares)
    planned = read_shares(shares, arms)
    counts = np.zeros((len(draws), len(arms)), dtype=np.intp)
    counts[:, [arms.index(label) for label in labels]] = draws
    totals, p_value = counts.sum(axis=0), _p_value(counts, planned)
    findings = [Finding(f"Assigned: {_against_plan(arms, totals, planned)}.")]
    if p_value >= alarm:
        return SampleRatio(p_value, findings)
    reordered = np.sort(planned)[totals.argsort().argsort()]
    if not isinstance(shares, Mapping) and _p_value(counts, reordered) >= alarm:
        message = (
            f"The shares fit the arms only in another order. The list was read in the order "
            f"{listing(arms)}; the sizes fit {dict(zip(arms, reordered.tolist()))}. If that was "
            "the plan, pass it as a dict by label. If not, the arms were swapped."
        )
        findings.append(Finding(message, ValidityWarning))
    elif len(counts) > 1:
        worst = counts[_exact(counts, planned).argmin()]
        message = f"The stratum furthest from the plan has {_against_plan(arms, worst, planned)}."
        findings.append(Finding(f"{message} Check strata with shares of their own one by one."))
    return SampleRatio(p_value, findings)


def _p_value(counts: Array, shares: Array) -> float:
    """Give half the level to the totals, and a quarter each to the worst stratum and to all."""
    if counts[:, shares == 0].any():
        return 0.0
    counts, shares = counts[:, shares > 0], shares[shares > 0]
    totals, least = counts.sum(axis=0, keepdims=True), counts.sum(axis=1) * shares.min()
    overall = _pearson(totals, shares) if least.sum() >= _AMPLE else _exact(totals, shares).item()
    if len(counts) == 1:
        return overall
    worst = _exact(counts, shares).min() * len(counts)
    return float(min(1, 2 * overall, 4 * worst, 4 * _pearson(counts[least >= _SUMMABLE], shares)))


def _pearson(counts: Array, shares: Array) -> float:
    expected = counts.sum(axis=1, keepdims=True) * shares
    df = max(len(counts) * (len(shares) - 1), 1)
    return float(special.chdtrc(df, ((counts - expected) ** 2 / expected).sum()))


def _exact(counts: Array, shares: Array) -> Array:
    """Return each row's smallest binomial tail, times the number of distinct tails."""
    n = counts.sum(axis=1, keepdims=True)
    tails = np.minimum(stats.binom.cdf(counts, n, shares), stats.binom.sf(counts - 1, n, shares))
    return np.minimum(tails.min(axis=1) * (2 * len(shares) if len(shares) > 2 else 2), 1)


def _against_plan(arms: list[object], counts: Array, shares: Array) -> str:
    each = zip(arms, counts, shares * counts.sum())
    return ", ".join(f"{n:,} in arm {arm!r} ({plan:,.0f} planned)" for arm, n, plan in each)


def _planned_arms(labels: list[object], shares: Any) -> list[object]:
    if isinstance(shares, Mapping):
        return list(dict.fromkeys([*labels, *shares]))
    if set(labels) <= set(range(np.size(shares))):
        return list(range(np.size(shares)))
    arms = labels + ["(no units)"] * (np.size(shares) - len(labels))
    if np.ptp(shares) and (len(arms) > len(labels) or not _has_control(labels)):
        raise ValueError(
            f"Cannot tell which share goes with which of the labels {listing(labels)}. Pass "
            "shares as a dict by label."
        )
    return arms


def _has_control(labels: list[object]) -> bool:
    try:
        return bool(order_arms(labels, None))
    except ValueError:
        return False
