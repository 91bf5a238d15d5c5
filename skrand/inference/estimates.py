"""Estimates, with their intervals and p-values under corrections, looks and margins."""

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
    studentise,
)
from skrand.inference.looks import AnyTime, Once, Planned, Schedule, is_count
from skrand.inference.multiplicity import correct
from skrand.inference.options import check_choice
from skrand.inference.scales import Axis
from skrand.inference.setting import Entry, Setting
from skrand.numerics import Array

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
        slope = np.where(self.estimated, slope, np.nan)
        with np.errstate(invalid="ignore"):  # a ratio of 0 or infinity has such a slope
            found = self.covariance.matrix * np.outer(slope, slope)
        return np.where(np.isnan(found) & np.outer(self.estimated, self.estimated), 0, found)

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
        if self.correction and self.constant.any():
            alone = self.schedule.critical(df, (1 - self.setting.level) / len(self))
            critical = np.where(self.constant, alone, critical)
        return critical, p

    def _corrected(self, p: Array) -> tuple[float, Array]:
        alpha = 1 - self.setting.level
        family = np.flatnonzero(self.estimated & ~self.constant) if self.correction else ()
        if self.correction:  # a constant is no part of the family, yet could clear a margin
            p = np.where(self.constant, np.minimum(p * len(self), 1), p)
        if len(family):
            correlation, given = self.correlation(np.array(family)), np.nan_to_num(p[family], nan=1)
            alpha, p[family] = correct(self.family_method, given, correlation, alpha)
        return alpha, p

    @property
    def family_method(self) -> str:
        # The largest of several paths has no known law, so Bonferroni's bound stands in.
        looks = self.is_sequential and self.correction == "max-t"
        return "bonferroni" if looks else self.correction

    @property
    def is_sequential(self) -> bool:
        return self.schedule != _ONCE

    @property
    def are_effects(self) -> bool:
        """Whether the entries have a null, which the arms' own values lack."""
        return not np.isnan(self.null).all()

    @property
    def estimated(self) -> Array:
        return ~np.isnan(self.value)

    @property
    def constant(self) -> Array:
        return np.array([entry.constant for entry in self.entries])

    @property
    def stepped(self) -> Array:
        return np.array([entry.stepped for entry in self.entries])

    def correlation(self, index: Array) -> Array:
        error = np.where((self.error > 0) & ~self.stepped, self.error, np.inf)[index]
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
        if self.correction == "fdr" and not self.are_effects:
            raise ValueError('The arms\' own values have no discoveries. Use "max-t" or "holm".')
        if self.is_sequential and self.correction == "fdr":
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

    def check_finite(self, rows: Array, name: str) -> None:
        for label in self.labels[np.isinf(self.value) & rows.any(axis=0)]:
            raise ValueError(
                f"{name} needs finite estimates, and that of {label!r} is at the end of its scale. "
                "Leave it out, or read its own interval."
            )
