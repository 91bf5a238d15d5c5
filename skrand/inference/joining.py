"""Join the effects of several outcomes or subgroups, each of which keeps its own interval."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from skrand.data.columns import listing
from skrand.data.experiment import Experiment
from skrand.design.covariance import Covariance
from skrand.design.influence import from_columns
from skrand.design.variance import covariance
from skrand.exceptions import Finding
from skrand.inference.effects import Effects, Entry, Setting
from skrand.inference.intervals import Pivot, Wald
from skrand.numerics import Array


@dataclass(frozen=True)
class Pivots:
    """Several pivots, one after another, and then in ``order``."""

    parts: tuple[Pivot, ...]
    order: Array

    @property
    def df(self) -> Array:
        return np.concatenate([part.df for part in self.parts])[self.order]

    def limits(self, critical: Array) -> Array:
        ends = np.cumsum([len(part.df) for part in self.parts])[:-1]
        each = zip(self.parts, np.split(critical[np.argsort(self.order)], ends))
        return np.concatenate([part.limits(own) for part, own in each])[self.order]

    def evidence(self) -> Array:
        return np.concatenate([part.evidence() for part in self.parts])[self.order]


def design_covariance(experiment: Experiment, influence: Array, population: str) -> Covariance:
    """Return the design's covariance of estimates, from a row of unit influence for each."""
    rows = experiment.rows(influence.T).map(from_columns)
    return covariance(experiment.design, rows, "welch", population)


def labelled(effects: Effects, outcome: str = "", subgroup: str = "") -> Effects:
    entries = tuple(
        entry._replace(outcome=outcome or entry.outcome, subgroup=subgroup or entry.subgroup)
        for entry in effects.entries
    )
    return replace(effects, entries=entries)


def unavailable(like: Effects, finding: Finding) -> Effects:
    """Return entries without estimates, in place of a fit that could not be made."""
    blank = np.full(len(like), np.nan)
    nothing = np.zeros((0, len(like), len(like)))
    entries = tuple(Entry(entry.term, entry.outcome) for entry in like.entries)
    setting = like.setting._replace(findings=(finding,))
    pivot = Wald(blank, 0.0, blank, blank)
    return Effects(
        entries, blank, blank, blank, Covariance(nothing, np.empty(0)), pivot, like.axis, setting
    )


def join(
    parts: Sequence[Effects],
    names: Sequence[str],
    kind: str,
    joint: Covariance | None,
    base: Setting,
) -> Effects:
    """Join the results for each "outcome" or each "subgroup".

    ``joint`` gives the correlation between the parts; None means that they are independent.
    """
    parts = [labelled(part, **{kind: name}) for part, name in zip(parts, names)]
    entries = [entry for part in parts for entry in part.entries]
    outcomes = list(dict.fromkeys(entry.outcome for entry in entries))
    order = np.argsort([outcomes.index(entry.outcome) for entry in entries], kind="stable")

    spread = _side_by_side([part.covariance for part in parts])
    if joint is not None:
        matched = _matched(joint, [part.covariance.matrix for part in parts])
        inside = block_diag(*(np.ones((len(part),) * 2) for part in parts))
        if kind == "subgroup":
            spread = _within_design(spread, joint).plus(matched.matrix * (1 - inside))
        else:  # outcomes share their units, and so the design's degrees of freedom
            spread = matched.plus((spread.matrix - matched.matrix) * inside)
    value, null, error = (
        np.concatenate([getattr(part, name) for part in parts])[order]
        for name in ("value", "null", "error")
    )
    settings = [part.setting for part in parts]
    sentences = _merged([[Finding(text) for text in s.estimand] for s in settings], names, kind)
    setting = base._replace(
        estimand=tuple(finding.message for finding in sentences),
        method=" or ".join(dict.fromkeys(s.method for s in settings)),
        smallest_arm=min(s.smallest_arm for s in settings),
        findings=_merged([s.findings for s in settings], names, kind),
    )
    pivot = Pivots(tuple(part.pivot for part in parts), order)
    spread = spread.transform(np.eye(len(order))[order])
    ordered = tuple(entries[j] for j in order)
    return Effects(ordered, value, null, error, spread, pivot, parts[0].axis, setting)


def _side_by_side(spreads: Sequence[Covariance]) -> Covariance:
    ends = np.cumsum([spread.size for spread in spreads])
    parts = [
        np.pad(spread.parts, [(0, 0), *[(end - spread.size, ends[-1] - end)] * 2])
        for spread, end in zip(spreads, ends)
    ]
    return Covariance(np.concatenate(parts), np.concatenate([spread.dfs for spread in spreads]))


def _within_design(spread: Covariance, joint: Covariance) -> Covariance:
    """Let subgroups keep their own degrees of freedom, up to what the design has in all.

    Their parts alone weigh these. A covariance between them would shrink the variance of a
    difference, and make each part seem a larger share of it than it is.
    """
    own, whole = (each.dfs[np.isfinite(each.dfs)].sum() for each in (spread, joint))
    dfs = spread.dfs * whole / own if own > whole > 0 else spread.dfs
    return replace(spread, dfs=dfs, expected=spread.parts)


def _matched(joint: Covariance, blocks: Sequence[Array]) -> Covariance:
    """Map a covariance so that its diagonal blocks are the given ones."""
    ends, maps = np.cumsum([len(block) for block in blocks]), []
    for block, end in zip(blocks, ends):
        own = slice(end - len(block), end)
        maps.append(_root(block, 0.5) @ _root(joint.matrix[own, own], -0.5).T)
    return joint.transform(block_diag(*maps))


def _root(matrix: Array, power: float) -> Array:
    """Return the scales times the correlation's symmetric root, or the inverses of both."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 0))
    inverse = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
    values, vectors = np.linalg.eigh(matrix * inverse * inverse[:, None])
    kept = values > 1e-10
    root = vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T
    return root * (scale if power > 0 else inverse)[:, None]


def _merged(
    each: Sequence[Sequence[Finding]], names: Sequence[str], kind: str
) -> tuple[Finding, ...]:
    """Say each thing once, and name the parts that it concerns unless it concerns all."""
    concerned: dict[Finding, list[str]] = {}
    for findings, name in zip(each, names):
        for finding in dict.fromkeys(findings):
            concerned.setdefault(finding, []).append(name)
    return tuple(
        finding
        if len(some) == len(names)
        else finding._replace(message=f"{kind.capitalize()} {listing(some)}: {finding.message}")
        for finding, some in concerned.items()
    )
