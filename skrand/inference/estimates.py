"""Estimates, with their intervals, tests and table."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from skrand.design.covariance import Mapped, Spread
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.hypotheses import Hypothesis
from skrand.inference.intervals import (
    Pivot,
    Pivots,
    Sums,
    WaldTest,
    confidence_set,
    studentise,
)
from skrand.inference.looks import AnyTime, Once, Planned, Schedule, is_count
from skrand.inference.multiplicity import correct
from skrand.inference.options import check_choice
from skrand.inference.scales import Axis
from skrand.inference.setting import Entry, Setting
from skrand.inference.table import Row, Table, from_rows
from skrand.numerics import Array
from skrand.numerics.linalg import inverse_root

_METHODS = {"welch": "Neyman", "neyman": "Neyman"}
_CORRECTIONS = {
    "max-t": "Intervals and p-values hold for all entries at once (max-t)",
    "bonferroni": "Intervals and p-values hold for all entries at once (Bonferroni)",
    "holm": "Intervals (Bonferroni) and p-values (Holm) hold for all entries at once",
    "fdr": "Intervals and p-values control the false discovery rate",
}
_TRUSTED_ARM = 100
_ONCE = Once()


class Arms(Protocol):
    """What lies behind entries that compare each arm with the control, in runs."""

    @property
    def labels(self) -> Sequence[object]: ...

    def own(self, setting: Setting) -> Estimates:
        """Return each arm's own value."""

    def pivot(self, weights: Array, setting: Setting) -> Pivot | None:
        """Return the limits for sums of each run's entries, or None to join the entries' own."""


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """Estimates with their joint uncertainty: all that an ``Effects`` holds."""

    entries: tuple[Entry, ...]
    # The next five are on the scale of inference, which for a ratio is the log.
    value: Array
    null: Array  # NaN for the arms' own values, which have no test
    error: Array
    covariance: Spread
    pivot: Pivot
    axis: Axis
    setting: Setting
    correction: str = ""
    schedule: Schedule = _ONCE
    hypothesis: Hypothesis | None = None
    arms: Arms | None = None

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def effect(self) -> Array:
        return self.axis.back(self.value)

    @property
    def std_error(self) -> Array:
        return self.error * self.axis.slope(self.value)

    @property
    def cov(self) -> Array:
        slope = self.axis.slope(self.value)
        slope = np.where(self._estimated, slope, np.nan)
        with np.errstate(invalid="ignore"):  # a ratio of 0 or infinity has such a slope
            found = self.covariance.matrix * np.outer(slope, slope)
        return np.where(np.isnan(found) & np.outer(self._estimated, self._estimated), 0, found)

    @property
    def df(self) -> Array:
        return self.pivot.df

    @property
    def conf_int(self) -> Array:
        return self.axis.back(self.pivot.limits(self._tests[0]))

    @cached_property
    def p_value(self) -> Array:
        hypothesis, df = self.hypothesis, self.df
        if hypothesis is None:
            return np.where(np.isnan(self.null), np.nan, self._tests[1])
        t = hypothesis.evidence(self.pivot.limits, self.value, self.axis)
        p = self.schedule.p_value(df, t)
        if not hypothesis.one_sided:
            return self._corrected(p)[1]
        # An entry on the wrong side is no discovery, and must not pass on its share of the error.
        return np.where(t > 0, self._corrected(np.where(t > 0, p, 1))[1] / 2, 1 - p / 2)

    @property
    def labels(self) -> Array:
        parts = ((entry.outcome, entry.subgroup, entry.term) for entry in self.entries)
        return np.array([": ".join(filter(None, part)) for part in parts], dtype=object)

    @cached_property
    def _tests(self) -> tuple[Array, Array]:
        """Return each entry's critical value and p-value."""
        df = self.pivot.df
        alpha, p = self._corrected(self.schedule.p_value(df, self.pivot.evidence()))
        critical = self.schedule.critical(df, alpha)
        if self.correction and self._constant.any():
            alone = self.schedule.critical(df, (1 - self.setting.level) / len(self))
            critical = np.where(self._constant, alone, critical)
        return critical, p

    def _corrected(self, p: Array) -> tuple[float, Array]:
        alpha = 1 - self.setting.level
        family = np.flatnonzero(self._estimated & ~self._constant) if self.correction else ()
        if self.correction:  # a constant is no part of the family, yet could clear a margin
            p = np.where(self._constant, np.minimum(p * len(self), 1), p)
        if len(family):
            correlation, given = (
                self._correlation(np.array(family)),
                np.nan_to_num(p[family], nan=1),
            )
            alpha, p[family] = correct(self._family_method, given, correlation, alpha)
        return alpha, p

    @property
    def _family_method(self) -> str:
        # The largest of several paths has no known law, so Bonferroni's bound stands in.
        looks = self.schedule != _ONCE and self.correction == "max-t"
        return "bonferroni" if looks else self.correction

    @property
    def _estimated(self) -> Array:
        return ~np.isnan(self.value)

    @property
    def _constant(self) -> Array:
        return np.array([entry.constant for entry in self.entries])

    @property
    def _stepped(self) -> Array:
        return np.array([entry.stepped for entry in self.entries])

    def _correlation(self, index: Array) -> Array:
        error = np.where((self.error > 0) & ~self._stepped, self.error, np.inf)[index]
        correlation = self.covariance.matrix[np.ix_(index, index)] / error / error[:, None]
        np.fill_diagonal(correlation, 1)
        return correlation

    def corrected(self, method: str) -> Estimates:
        check_choice("method", method, ("max-t", "holm", "fdr"))
        return replace(self, correction=method)._checked()

    def tested(self, null: Any, alternative: str) -> Estimates:
        return replace(self, hypothesis=Hypothesis.of(null, alternative, self.axis))

    def sequential(self, planned: Any, looks: object = None, final: bool = False) -> Estimates:
        setting = self.setting
        counted = "units" if setting.n_events is None else "events"
        least = setting.n_units if setting.n_events is None else setting.n_events
        if not (is_count(planned) and planned >= 2):
            raise ValueError(f"planned_units must be a number of {counted}; got {planned!r}.")
        check_choice("final", final, (True, False))
        if looks is not None:
            schedule = Planned.of(float(planned), counted, looks, final)
            most = max(least, setting.n_read) if setting.n_events is None else least
            if not least <= schedule.looks[-1] <= most:
                raise ValueError(
                    f"The last of looks is {schedule.looks[-1]:,.0f}, but this result rests on "
                    f"{least:,} {counted}. List the looks so far, this one last."
                )
            return replace(self, schedule=schedule)._checked()
        if final:
            raise ValueError("final=True needs looks=. Without them, every look is alike.")
        any_time = AnyTime.of(float(planned), least, counted, 1 - setting.level)
        result = replace(self, schedule=any_time)._checked()
        if self.setting.smallest_arm >= _TRUSTED_ARM:
            return result
        early = Finding(
            f"The smallest arm has {self.setting.smallest_arm} units or clusters. A sequential "
            f"interval can be trusted from {_TRUSTED_ARM} in every arm; do not stop before.",
            ValidityWarning,
        )
        early.announce()
        return result.noting(after=[early])

    def _checked(self) -> Estimates:
        if self.correction == "fdr" and np.isnan(self.null).all():
            raise ValueError('The arms\' own values have no discoveries. Use "max-t" or "holm".')
        if self.schedule != _ONCE and self.correction == "fdr":
            raise ValueError(
                'The false discovery rate is not supported with sequential. Use "max-t" or "holm".'
            )
        return self

    @property
    def studentised(self) -> Array:
        """Each entry's distance from no effect, in standard errors."""
        found = studentise(self.value - self.null, self.error)
        endless = np.isinf(self.value)  # as when an arm has no events; its test is still finite
        return np.where(endless, self.pivot.evidence(), found) if endless.any() else found

    def joint_test(self) -> WaldTest:
        self._check_joint("joint_test")
        # Each entry counts for as much as its own interval allows.
        return self.wald(self.pivot.evidence() * self.error)

    def equality_test(self) -> WaldTest:
        self._check_joint("equality_test")
        terms: dict[str, set[str]] = {}
        for j in np.flatnonzero(self._estimated).tolist():
            terms.setdefault(self.entries[j].subgroup, set()).add(self.entries[j].term)
        if len(set(map(frozenset, terms.values()))) > 1:
            raise ValueError(
                "The subgroups have different terms, since some lack a level or a column's "
                "variation, so their coefficients do not mean the same. Leave out that column."
            )
        firsts, pairs = dict[tuple[str, str], int](), []
        for j in np.flatnonzero(self._estimated & ~self._constant).tolist():
            first = firsts.setdefault((self.entries[j].outcome, self.entries[j].term), j)
            pairs += [(j, first)] * (first != j)
        if not pairs:
            raise ValueError(
                "equality_test needs the effects of at least two subgroups, from subgroup_effects."
            )
        rows = np.zeros((len(pairs), len(self)))
        np.put_along_axis(rows, np.array(pairs), np.array([[1.0, -1.0]]), axis=1)
        self._check_finite(rows, "equality_test")
        return self.wald(self.value - self.null, rows)

    def _check_finite(self, rows: Array, name: str) -> None:
        for label in self.labels[np.isinf(self.value) & rows.any(axis=0)]:
            raise ValueError(
                f"{name} needs finite estimates, and that of {label!r} is at the end of its scale. "
                "Leave it out, or read its own interval."
            )

    def _check_joint(self, name: str) -> None:
        if np.isnan(self.null).all():
            raise ValueError(
                f"{name} needs effects, not the arms' own values. Call it before arms()."
            )
        if self.hypothesis is not None:
            raise ValueError(f"{name} tests no margin. Call it before tested().")
        if self.schedule != _ONCE:
            raise ValueError(
                f"{name} is not supported with sequential: it holds for one look only."
            )
        if self._stepped.any():
            raise ValueError(
                f"{name} needs standard errors, which do not describe a quantile among tied or few "
                'outcomes. Use corrected(), after contrast("pairwise", over="subgroup") if '
                "subgroups are to be compared."
            )

    def wald(self, distance: Array, rows: Array | None = None) -> WaldTest:
        """Test that combinations of the entries are zero. Those that repeat count once."""
        if np.isinf(distance).any():
            distance = np.where(np.isinf(distance), self.studentised * self.error, distance)
        rows = np.eye(len(self))[self._estimated & ~self._constant] if rows is None else rows
        if (np.abs(rows) @ ((self.error == 0) & (self.value != self.null))).any():
            raise ValueError(
                "Some effects have no variance, so they cannot be tested together. Leave out the "
                "outcomes that do not vary within the arms."
            )
        noise = 1e-12 * (np.abs(rows) @ np.nan_to_num(self.error)) ** 2
        rows = rows[(rows @ self.covariance.matrix * rows).sum(axis=1) > noise]
        if not len(rows):
            return WaldTest(0.0, 1.0, len(self), np.inf)
        rows = inverse_root(rows @ self.covariance.matrix @ rows.T).T @ rows
        center = rows @ np.nan_to_num(distance)
        return confidence_set(center, self.covariance, rows, self.setting.level).test(0.0)

    def announce(self) -> None:
        for finding in self.setting.findings:
            finding.announce()

    def noting(self, before: Iterable[Finding] = (), after: Iterable[Finding] = ()) -> Estimates:
        return replace(self, setting=self.setting.noting(before, after))

    def only(self, index: Array) -> Estimates:
        """Return some of the entries."""
        spread = Mapped(self.covariance, np.eye(len(self))[index])
        entries = tuple(self.entries[j] for j in index)
        value, null, error = (x[index] for x in (self.value, self.null, self.error))
        pivot = Pivots((self.pivot,), index)
        return Estimates(entries, value, null, error, spread, pivot, self.axis, self.setting)

    def combined(
        self, rows: Array, entries: Sequence[Entry], pivot: Pivot | None = None
    ) -> Estimates:
        """Return weighted sums of the entries, on the scale of inference."""
        self._check_finite(rows, "A contrast")
        value, null = (
            (rows * np.where(rows != 0, x, 0)).sum(axis=1) for x in (self.value, self.null)
        )
        known, used = ~np.isnan(value), rows != 0
        spread = Mapped(self.covariance, rows * known[:, None])
        variance, df = spread.along(np.eye(len(rows)))
        grains = np.linalg.norm(rows * [entry.grain for entry in self.entries], axis=1)
        if pivot is None:
            # The entries' own limits may have fewer degrees of freedom than their variances.
            shares = np.square(rows * np.nan_to_num(self.error))
            shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
            further = 1 / self.df - 1 / self.covariance.along(np.eye(len(self)))[1]
            inverse = np.maximum(1 / df + shares**2 @ np.nan_to_num(further), 0)
            df = np.divide(1, inverse, out=np.full(len(df), np.inf), where=inverse > 1e-12)
            correlation = self._correlation(np.arange(len(self)))
            # A difference of two rates of the same units rests on the few for whom they differ.
            cancel = variance < 0.5 * np.square(rows) @ np.nan_to_num(self.error) ** 2
            pivot = Sums(
                self.pivot,
                self.value,
                rows,
                correlation,
                null,
                np.where(known, df, np.nan),
                grains * cancel / 2**0.5,
                self._stepped,
            )
        constant = ~(used & ~self._constant).any(axis=1)
        stepped = (used & self._stepped).any(axis=1)
        each = zip(entries, constant.tolist(), grains.tolist(), stepped.tolist())
        return replace(
            self,
            entries=tuple(x._replace(constant=c, grain=g, stepped=s) for x, c, g, s in each),
            value=value,
            null=null,
            error=np.where(known, np.sqrt(variance), np.nan),
            covariance=spread,
            pivot=pivot,
            arms=None,
        )

    def axis_attributes(self) -> dict[str, Any]:
        """Describe the scale, for a figure."""
        null = float(self.axis.back(self.null)[self._estimated][0])
        words, ratio = self.axis.words, self.axis.exponentiated
        kind = {"": "", "fdr": " FDR-adjusted"}.get(self.correction, " simultaneous")
        kind += " sequential" * (self.schedule != _ONCE)
        return {
            "scale": words,
            "null": null,
            "log": ratio and null > 0,
            "in_units": not (ratio or words.startswith("log ")),
            "interval": f"{100 * self.setting.level:g}%{kind} interval",
            "margins": self.hypothesis.margins if self.hypothesis else (),
        }

    def shown(self) -> list[int]:
        """Return the entries' positions, in the order of tables and figures."""
        arms = self.setting.arm_order
        if not (arms or self.setting.subgroup_order):
            return list(range(len(self)))
        terms = {
            f"{b} vs {a}": sorted([i, j]) for i, a in enumerate(arms) for j, b in enumerate(arms)
        }
        terms |= {arm: [i] for i, arm in enumerate(arms)}
        subgroups = {name: [i] for i, name in enumerate(self.setting.subgroup_order)}
        keys = []
        for field, places in ("outcome", {}), ("subgroup", subgroups), ("term", terms):
            names = [getattr(entry, field) for entry in self.entries]
            if not places.keys() >= set(names):  # such as contrasts, which the user has ordered
                places = {name: [i] for i, name in enumerate(dict.fromkeys(names))}
            keys.append([places[name] for name in names])
        return sorted(range(len(self)), key=list(zip(*keys)).__getitem__)

    def rows(self) -> list[Row]:
        names = ["effect", "std_error", "lower", "upper", "p_value"]
        columns = self.effect, self.std_error, *self.conf_int.T, self.p_value
        names = names if self.hypothesis or not np.isnan(self.null).all() else names[:-1]
        return [
            dict(zip(names, map(float, row))) if known else dict.fromkeys(names)
            for known, row in zip(self._estimated, zip(*columns))
        ]

    def notes(self) -> list[str]:
        """Say in words what was estimated, how, and what a reader should know."""
        setting = self.setting
        finite = self.df[self.df < 1e12]
        low, high = (finite.min(), finite.max()) if len(finite) else (np.inf, np.inf)
        df = f"{low:,.1f}" if high <= low + 0.05 else f"{low:,.1f} to {high:,.1f}"
        kind = "normal quantile" if low > 1e12 else f"t quantile on {df} df"
        kind = self.schedule.words(kind)
        method = _METHODS.get(setting.method, setting.method)
        interval = f"Interval: {100 * setting.level:g}%, {method} variance, {kind}."
        if self.correction:
            interval += f" {_CORRECTIONS[self._family_method]}."
        elif self.entries[0].outcome or self.entries[0].subgroup:
            interval += " Each holds on its own; corrected() makes them hold together."
        tested = [self.hypothesis.sentence(self.axis, setting.level)] if self.hypothesis else []
        findings = map(str, setting.findings)
        return [*tested, *map(str, setting.estimand), *setting.sentences(), interval, *findings]

    def table(self) -> Table:
        keys = [key for key in ("outcome", "subgroup") if getattr(self.entries[0], key)] + ["term"]
        rows = [
            {key: getattr(entry, key) for key in keys} | row
            for entry, row in zip(self.entries, self.rows())
        ]
        return from_rows(rows, self.setting.title, self.notes(), order=self.shown())
