"""Join the effects of several outcomes or subgroups, each of which keeps its own interval."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, cast

import numpy as np

from skrand.design.covariance import Blocks, Covariance
from skrand.exceptions import Finding, listing
from skrand.inference.estimates import Arms, Estimates
from skrand.inference.intervals import Pivot, Pivots, Wald
from skrand.inference.setting import Entry, Setting
from skrand.numerics import Array


class Joint(NamedTuple):
    """What gives the parts their correlation. None means that subgroups are independent."""

    effects: Covariance | None
    arms: Covariance | None = None


def unavailable(like: Estimates, finding: Finding) -> Estimates:
    """Return entries without estimates, in place of a fit that could not be made."""
    blank = np.full(len(like), np.nan)
    nothing = Covariance(np.zeros((0, len(like), len(like))), np.empty(0))
    entries = tuple(Entry(entry.term, entry.outcome) for entry in like.entries)
    setting = like.setting._replace(findings=(finding,), n_events=None)
    pivot = Wald(blank, 0.0, blank, blank)
    arms = like.arms and _Unavailable(like.arms, len(like), finding)
    return Estimates(entries, blank, blank, blank, nothing, pivot, like.axis, setting, arms=arms)


@dataclass(frozen=True)
class _Unavailable:
    like: Arms
    n_entries: int
    finding: Finding

    @property
    def labels(self) -> Sequence[object]:
        return self.like.labels

    def own(self, setting: Setting) -> Estimates:
        return unavailable(self.like.own(setting), self.finding)

    def pivot(self, weights: Array, setting: Setting) -> Pivot:
        blank = np.full(self.n_entries // weights.shape[1] * len(weights), np.nan)
        return Wald(blank, 0.0, blank, blank)


@dataclass(frozen=True)
class _JoinedArms:
    parts: Sequence[Arms]
    names: Sequence[str]
    join: Callable[..., Estimates]
    joint: Covariance | None  # of the arms' own values
    runs: Array  # the order in which the parts' runs stand

    @property
    def labels(self) -> Sequence[object]:
        return self.parts[0].labels

    def own(self, setting: Setting) -> Estimates:
        if self.joint is None and self.join is join_outcomes:
            raise ValueError("arms() is not supported for so many outcomes. Fit fewer at a time.")
        parts = [part.own(setting) for part in self.parts]
        return self.join(parts, self.names, Joint(self.joint), setting)

    def pivot(self, weights: Array, setting: Setting) -> Pivot | None:
        parts = tuple(part.pivot(weights, setting) for part in self.parts)
        order = (self.runs[:, None] * len(weights) + np.arange(len(weights))).ravel()
        return None if None in parts else Pivots(cast(tuple[Pivot, ...], parts), order)


def join_outcomes(
    parts: Sequence[Estimates], names: Sequence[str], both: Joint, base: Setting
) -> Estimates:
    """``both`` gives their correlation and, as they share their units, the degrees of freedom."""
    joint = cast(Covariance, both.effects)
    matched = _matched(joint, parts)
    rest = np.zeros((joint.size,) * 2)
    for part, own in zip(parts, _runs(parts)):
        rest[own, own] = part.covariance.matrix - matched.parts[:, own, own].sum(axis=0)
    return _joined(parts, names, "outcome", np.arange(joint.size), matched.plus(rest), both, base)


def join_subgroups(
    parts: Sequence[Estimates], names: Sequence[str], both: Joint, base: Setting
) -> Estimates:
    joint = both.effects
    outcomes: dict[str, int] = {}
    ranks = [outcomes.setdefault(x.outcome, len(outcomes)) for part in parts for x in part.entries]
    order, runs = np.argsort(ranks, kind="stable"), _runs(parts)
    blocks = [cast(Covariance, part.covariance) for part in parts]
    matrix, share = np.zeros((len(order),) * 2), 1.0
    if joint is not None:
        matrix = _matched(joint, parts).matrix
        # Subgroups keep their own degrees of freedom, up to what the design has in all.
        own, whole = sum(map(_finite_df, blocks)), _finite_df(joint)
        share = whole / own if own > whole > 0 else 1.0
    for block, run in zip(blocks, runs):
        matrix[run, run] = block.matrix
    blocks = [Covariance(block.parts, block.dfs * share) for block in blocks]
    places = np.argsort(order)
    spread = Blocks(matrix[np.ix_(order, order)], blocks, [places[run] for run in runs])
    return _joined(parts, names, "subgroup", order, spread, both, base)


def _finite_df(covariance: Covariance) -> float:
    return covariance.dfs[np.isfinite(covariance.dfs)].sum()


def _runs(parts: Sequence[Estimates]) -> list[slice]:
    ends = np.cumsum([len(part) for part in parts]).tolist()
    return [slice(end - len(part), end) for part, end in zip(parts, ends)]


def _joined(
    parts: Sequence[Estimates],
    names: Sequence[str],
    kind: Literal["outcome", "subgroup"],
    order: Array,
    spread: Covariance | Blocks,
    joint: Joint,
    base: Setting,
) -> Estimates:
    entries = [
        entry._replace(outcome=name) if kind == "outcome" else entry._replace(subgroup=name)
        for part, name in zip(parts, names)
        for entry in part.entries
    ]
    value, null, error = np.hstack([(x.value, x.null, x.error) for x in parts])[:, order]
    settings = [part.setting for part in parts]
    setting = base._replace(
        estimand=said_once([s.estimand for s in settings], names, kind),
        method=" or ".join(dict.fromkeys(s.method for s in settings)),
        n_events=base.n_events and sum(s.n_events or 0 for s in settings),
        smallest_arm=min(s.smallest_arm for s in settings),
        findings=said_once([s.findings for s in settings], names, kind),
    )
    pivot = Pivots(tuple(part.pivot for part in parts), order)
    ordered = tuple(entries[j] for j in order)
    joined = Estimates(ordered, value, null, error, spread, pivot, parts[0].axis, setting)
    each = [part.arms for part in parts if part.arms is not None]
    if len(each) < len(parts):
        return joined
    join, size = join_outcomes if kind == "outcome" else join_subgroups, len(each[0].labels) - 1
    return replace(joined, arms=_JoinedArms(each, names, join, joint.arms, order[::size] // size))


def _matched(joint: Covariance, parts: Sequence[Estimates]) -> Covariance:
    """Map a covariance so that its diagonal blocks are the parts' own."""
    found = (joint.parts[:, own, own].sum(axis=0) for own in _runs(parts))
    maps = [
        _root(x.covariance.matrix, 0.5) @ _root(block, -0.5).T for x, block in zip(parts, found)
    ]
    return joint.by_blocks(maps)


def _root(matrix: Array, power: float) -> Array:
    """Return the scales times the correlation's symmetric root, or the inverses of both."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 0))
    inverse = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
    values, vectors = np.linalg.eigh(matrix * inverse * inverse[:, None])
    kept = values > 1e-10
    root = vectors[:, kept] * values[kept] ** power @ vectors[:, kept].T
    return root * (scale if power > 0 else inverse)[:, None]


def said_once(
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
