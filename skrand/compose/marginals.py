"""Join analyses of the same units that each take other factors as the treatment."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skrand.design.covariance import Covariance, Mapped
from skrand.design.design import Design
from skrand.inference.estimates import Estimates
from skrand.inference.joining import Joint, join_subgroups, said_once
from skrand.numerics import Array


class Marginal(NamedTuple):
    """The effects of one factor, or the interactions of two."""

    name: str
    estimates: Estimates
    design: Design
    influence: Array  # (entries, units)
    weights: Array  # (entries, arms)


def join_marginals(marginals: Sequence[Marginal]) -> Estimates:
    """Give the marginals their correlation. Each keeps its own covariance and intervals."""
    design, base = marginals[0].design, marginals[0].estimates.setting
    scores = np.concatenate([_scores(marginal, base.population) for marginal in marginals])
    # The marginals share their draws, and so the degrees of freedom of a joint test.
    df = max(float(np.nanmax(marginal.estimates.df)) for marginal in marginals)
    df = min(df, design.draws.sum() - len(design.draws))
    joint = Covariance((scores @ scores.T)[None], np.array([df], dtype=float))
    parts, names = [_alone(x.estimates) for x in marginals], [x.name for x in marginals]
    joined = join_subgroups(parts, names, Joint(joint), base)
    setting = joined.setting._replace(
        estimand=said_once([x.setting.estimand for x in parts], names, "for"),
        findings=said_once([x.setting.findings for x in parts], names, "for"),
    )
    entries = tuple(entry._replace(subgroup="") for entry in joined.entries)
    return replace(joined, entries=entries, setting=setting)


def _alone(estimates: Estimates) -> Estimates:
    """Keep the entries and their own covariance: no arms are common to all the marginals."""
    spread = estimates.covariance
    if isinstance(spread, Mapped):
        assert isinstance(spread.base, Covariance)
        spread = spread.base.transform(spread.rows)
    return replace(estimates, covariance=spread, arms=None)


def _scores(marginal: Marginal, population: str) -> Array:
    """Return each draw's influence, less what the strata's levels contribute to it.

    ``joint_covariance`` centres all estimates in the cells of one design. Here each marginal has
    cells of its own, and a stratum's level left in would pass for noise that the marginals share.
    """
    design = marginal.design
    stratum = design.strata_of_draws()
    cell, small = stratum * design.n_arms + design.draw_arm, design.small[stratum]
    mass = design.or_ones(design.mass)
    scores = []
    for values, weights in zip(marginal.influence, marginal.weights):
        sizes = mass * (values != 0)  # a dropped row has no share in its cell's total
        if design.cluster is not None:
            values, sizes = (np.bincount(design.cluster, x) for x in (values, sizes))
        share = _divided(sizes, np.bincount(cell, sizes)[cell])
        # A lone draw is its cell's mean, so a small stratum loses only its overall level.
        pull = weights[design.draw_arm] * share
        level = _divided(np.bincount(stratum, pull * values), np.bincount(stratum, pull**2))
        within = _divided(values - share * np.bincount(cell, values)[cell], np.sqrt(1 - share))
        if population == "super":  # the strata's sizes are random too
            within += (np.bincount(stratum, values) / np.bincount(stratum))[stratum]
        scores.append(np.where(small, values - pull * level[stratum], within))
    return np.array(scores)


def _divided(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
