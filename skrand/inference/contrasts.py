"""Other views of a result: each arm's own value, and weighted sums of the entries."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from skrand.data.labelled import by_label
from skrand.design.covariance import Mapped
from skrand.exceptions import Finding, listing
from skrand.inference.estimates import Estimates
from skrand.inference.intervals import Pivot, Sums
from skrand.inference.options import check_choice
from skrand.inference.scales import Axis
from skrand.inference.setting import Entry, Setting
from skrand.numerics import Array


@dataclass(frozen=True)
class Labelled:
    """``Arms`` of which only the labels are known."""

    labels: Sequence[object]
    no_values: str  # why they have no values of their own
    no_sums: str = ""  # if so, why their comparisons with the control say nothing of one another
    scalable: bool = True  # whether a multiple of one comparison has a meaning

    def own(self, setting: Setting) -> Estimates:
        raise ValueError(self.no_values)

    def pivot(self, weights: Array, setting: Setting) -> None:
        summed = np.count_nonzero(weights, axis=1) > 1
        scaled = np.abs(weights).max(axis=1) != 1
        if self.no_sums and (summed if self.scalable else summed | scaled).any():
            raise ValueError(self.no_sums)


def own_values(found: Estimates) -> Estimates:
    _check_untested(found, "arms")
    if found.arms is None:
        raise ValueError(
            "arms() needs the result of a fit that compares a value of each arm with the "
            "control's, and this is none. Call it on the fit's result_, before contrast()."
        )
    own, setting = found.arms.own(found.setting._replace(findings=())), found.setting
    estimand, findings = (
        tuple(x for x in said if not x.on_effect) for said in (setting.estimand, setting.findings)
    )
    title = f"Each arm's {own.axis.words}, as assigned"
    setting = setting._replace(title=title, estimand=estimand, findings=findings)
    own = replace(own, setting=setting, schedule=found.schedule).noting(after=own.setting.findings)
    return own.corrected(found.correction) if found.correction else own


def contrast(found: Estimates, weights: Any, over: str = "arm") -> Estimates:
    check_choice("over", over, ("arm", "outcome", "subgroup"))
    _check_untested(found, "contrast")
    if found.axis.compared and (endless := np.isinf(found.value)).any():
        raise ValueError(
            f"The arms do not overlap in {listing(found.labels[endless])}, so the log odds are "
            "infinite and enter no contrast. Fit without these, or merge subgroups."
        )
    result = _over_arms(found, weights) if over == "arm" else _over_parts(found, weights, over)
    title = found.setting.title.replace(" against arm ", ", from the comparisons with arm ")
    title = title if title.startswith("Contrasts") else f"Contrasts. {title}"
    title = title.replace(f": {found.axis.words}", f": {result.axis.words}")
    sentence = (
        f"Contrasts: weighted sums over the {over}s" + ", of the log odds" * found.axis.logistic
    )
    sentence += ", of the logs; an average is a geometric one." if found.axis.exponentiated else "."
    estimand = (*found.setting.estimand, Finding(sentence))
    return replace(result, setting=result.setting._replace(title=title, estimand=estimand))


def _check_untested(found: Estimates, name: str) -> None:
    if found.hypothesis is not None:
        raise ValueError(f"The margin belongs to these entries. Call {name}() before tested().")


def _over_arms(found: Estimates, weights: Any) -> Estimates:
    if found.arms is None:
        raise ValueError(
            "A contrast over arms needs entries that compare one value of each arm with the "
            "control's, and these do not. Call it on the fit's result_, before arms() or another "
            "contrast of arms; or refit with another control=."
        )
    names, vectors = _read(weights, found.arms.labels, "arm", found.setting.arm_order)
    if (np.abs(vectors.sum(axis=1)) >= 1e-9 * np.abs(vectors).sum(axis=1)).any():
        raise ValueError(
            f"A contrast needs a weight for each of the arms {listing(found.arms.labels)}, and "
            "they must sum to zero without all being zero. arms() gives the arms' own values."
        )
    vectors = vectors[:, 1:]
    firsts = found.entries[:: vectors.shape[1]]
    entries = [Entry(name, x.outcome, x.subgroup) for x in firsts for name in names]
    rows = np.kron(np.eye(len(firsts)), vectors)
    result = _combined(found, rows, entries, found.arms.pivot(vectors, found.setting))
    return replace(result, setting=found.setting._replace(arm_order=()))  # they are in order


def _over_parts(found: Estimates, weights: Any, over: str) -> Estimates:
    labels = list(dict.fromkeys(getattr(entry, over) for entry in found.entries))
    if labels == [""]:
        source = "a fit to several outcomes" if over == "outcome" else "subgroup_effects"
        raise ValueError(f'over="{over}" needs the result of {source}, and this has no {over}s.')
    names, vectors = _read(weights, labels, over)
    sums: dict[Entry, Array] = {}
    for name, vector in zip(names, vectors):
        for j, entry in enumerate(found.entries):
            outcome, subgroup = (
                (name, entry.subgroup) if over == "outcome" else (entry.outcome, name)
            )
            key = Entry(entry.term, outcome, subgroup)
            row = sums.setdefault(key, np.zeros(len(found)))
            row[j] = vector[labels.index(getattr(entry, over))]
        for j in np.flatnonzero(vector).tolist():
            own = [getattr(entry, over) == labels[j] for entry in found.entries]
            if np.isnan(found.value[own]).all() or sum(own) * len(labels) != len(found):
                raise ValueError(
                    f"{over.capitalize()} {labels[j]!r} lacks an estimate, or has other terms than "
                    "the rest. Leave it out of the contrast."
                )
    outcomes = list(dict.fromkeys(key.outcome for key in sums))
    keys = sorted(sums, key=lambda key: outcomes.index(key.outcome))
    result = _combined(found, np.array([sums[key] for key in keys]), keys)
    if found.axis.compared:
        return replace(result, axis=_axis_of_sums(found.axis, vectors))
    reason = f'Call arms() before contrast(over="{over}").'
    return replace(result, arms=found.arms and Labelled(found.arms.labels, reason))


def _combined(
    found: Estimates, rows: Array, entries: Sequence[Entry], pivot: Pivot | None = None
) -> Estimates:
    """Return weighted sums of the entries, on the scale of inference."""
    found.check_finite(rows, "A contrast")
    value, null = (
        (rows * np.where(rows != 0, x, 0)).sum(axis=1) for x in (found.value, found.null)
    )
    known, used = ~np.isnan(value), rows != 0
    spread = Mapped(found.covariance, rows * known[:, None])
    variance, df = spread.along(np.eye(len(rows)))
    grains = np.linalg.norm(rows * [entry.grain for entry in found.entries], axis=1)
    if pivot is None:
        # The entries' own limits may have fewer degrees of freedom than their variances.
        shares = np.square(rows * np.nan_to_num(found.error))
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        further = 1 / found.df - 1 / found.covariance.along(np.eye(len(found)))[1]
        inverse = np.maximum(1 / df + shares**2 @ np.nan_to_num(further), 0)
        df = np.divide(1, inverse, out=np.full(len(df), np.inf), where=inverse > 1e-12)
        correlation = found.correlation(np.arange(len(found)))
        # A difference of two rates of the same units rests on the few for whom they differ.
        cancel = variance < 0.5 * np.square(rows) @ np.nan_to_num(found.error) ** 2
        pivot = Sums(
            found.pivot,
            found.value,
            rows,
            correlation,
            null,
            np.where(known, df, np.nan),
            grains * cancel / 2**0.5,
            found.stepped,
        )
    constant = ~(used & ~found.constant).any(axis=1)
    stepped = (used & found.stepped).any(axis=1)
    each = zip(entries, constant.tolist(), grains.tolist(), stepped.tolist())
    return replace(
        found,
        entries=tuple(x._replace(constant=c, grain=g, stepped=s) for x, c, g, s in each),
        value=value,
        null=null,
        error=np.where(known, np.sqrt(variance), np.nan),
        covariance=spread,
        pivot=pivot,
        arms=None,
    )


def _axis_of_sums(axis: Axis, vectors: Array) -> Axis:
    """An average of log odds is log odds again, but a difference is the log of their ratio."""
    totals, rounding = vectors.sum(axis=1), 1e-9 * np.abs(vectors).sum(axis=1)
    if (np.abs(totals - 1) <= rounding).all():
        return axis
    if (np.abs(totals) <= rounding).all():
        return Axis(axis.compared, exponentiated=True)
    raise ValueError(
        f"The weights must sum to 1, for an average {axis.words}, or to 0, for a {axis.compared}; "
        f"they sum to {listing(totals.round(10).tolist())}. Rescale them, and ask for averages and "
        "differences in separate calls."
    )


def _read(
    weights: Any, labels: Sequence[object], over: str, order: Sequence[str] = ()
) -> tuple[list[str], Array]:
    """Return each contrast's name, and its weight for each label."""
    if isinstance(weights, str):
        check_choice("weights", weights, ("pairwise",), " (nor is it a dict)")
        if len(labels) < 2:
            raise ValueError(f"There is one {over}, so there are no pairs.")
        places = [list(map(str, labels)).index(x) for x in order] or range(len(labels))
        pairs, each = list(combinations(places, 2)), np.eye(len(labels))
        names = [f"{labels[b]} vs {labels[a]}" for a, b in pairs]
        return names, np.array([each[b] - each[a] for a, b in pairs])
    weights = by_label(weights, labels)
    nested = isinstance(weights, Mapping) and any(
        np.ndim(x) or isinstance(x, Mapping) for x in weights.values()
    )
    named = weights if nested else {"contrast": weights}
    return list(map(str, named)), np.array([_vector(x, labels, over) for x in named.values()])


def _vector(weights: Any, labels: Sequence[object], over: str) -> Array:
    weights = by_label(weights, labels)
    if isinstance(weights, Mapping):
        # Outcomes and subgroups are named by text, whatever they were made from.
        given = weights if over == "arm" else {_text(k, labels): v for k, v in weights.items()}
        if unknown := [label for label in given if label not in labels]:
            raise ValueError(
                f"No {over} is labelled {listing(unknown)}; they are {listing(labels)}."
            )
        weights = [given.get(label, 0.0) for label in labels]
    values = np.array(weights, dtype=object)
    real = values.shape == (len(labels),) and all(isinstance(x, numbers.Real) for x in values)
    if not (real and np.isfinite(vector := values.astype(float)).all() and vector.any()):
        raise ValueError(
            f"A contrast needs a weight for each of the {over}s {listing(labels)}: finite numbers"
            f"{' that sum to zero' * (over == 'arm')}, without all being zero."
        )
    return vector


def _text(label: object, known: Sequence[object]) -> str:
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return f"{text}.0" if text not in known and f"{text}.0" in known else text
