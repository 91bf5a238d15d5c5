"""Estimates, with their intervals, tests and table."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skrand.design.covariance import Blocks, Covariance
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.intervals import (
    Pivot,
    Pivots,
    WaldTest,
    confidence_set,
    quantile,
    studentise,
    two_sided,
)
from skrand.inference.multiplicity import correct, information, sequential_critical, sequential_p
from skrand.inference.options import check_choice
from skrand.inference.scales import Axis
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
_TARGETS = {
    "finite": "the units in the experiment (finite population)",
    "super": "the population that the units were sampled from (super-population)",
}


class Entry(NamedTuple):
    """What one estimate is about."""

    term: str
    outcome: str = ""
    subgroup: str = ""
    constant: bool = False  # an outcome that never varies can give no false discovery
    known: bool = False  # zero by definition, as the gain of a ranking that ties all units


class Setting(NamedTuple):
    """How some estimates came about."""

    title: str
    estimand: tuple[str, ...]  # sentences on what was estimated, and with which model
    design: str
    population: str
    method: str  # the variance that was used
    level: float
    n_units: int
    smallest_arm: int  # in draws
    findings: tuple[Finding, ...] = ()

    def sentences(self) -> list[str]:
        return [f"Design: {self.design}.", f"Target: {_TARGETS[self.population]}."]


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """Estimates with their joint uncertainty: all that an ``Effects`` holds."""

    entries: tuple[Entry, ...]
    # The next five are on the scale of inference, which for a ratio is the log.
    value: Array
    null: Array
    error: Array
    covariance: Covariance | Blocks
    pivot: Pivot
    axis: Axis
    setting: Setting
    correction: str = ""
    planned_units: float | None = None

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
        return self.covariance.matrix * np.outer(slope, slope)

    @property
    def df(self) -> Array:
        return self.pivot.df

    @property
    def conf_int(self) -> Array:
        return self.axis.back(self.pivot.limits(self._tests[0]))

    @property
    def p_value(self) -> Array:
        return self._tests[1]

    @property
    def labels(self) -> Array:
        parts = ((entry.outcome, entry.subgroup, entry.term) for entry in self.entries)
        return np.array([": ".join(filter(None, part)) for part in parts], dtype=object)

    @cached_property
    def _tests(self) -> tuple[Array, Array]:
        """Return each entry's critical value and p-value."""
        df = self.pivot.df
        alpha = 1 - self.setting.level
        t = self.pivot.evidence()
        family = np.flatnonzero(self._estimated & ~self._constant) if self.correction else ()
        method = self._family_method
        if self.planned_units is None:
            p = two_sided(df, t)
        else:
            r = information(self.setting.n_units / self.planned_units, alpha)
            p = sequential_p(r, t)
        if len(family):
            alpha, p[family] = correct(
                method, p[family], self._correlation(np.array(family)), alpha
            )
        if self.planned_units is None:
            return quantile(df, alpha), p
        return np.full(len(p), sequential_critical(r, alpha)), p

    @property
    def _family_method(self) -> str:
        # The largest of several paths has no known law, so Bonferroni's bound stands in.
        looks = self.planned_units is not None and self.correction == "max-t"
        return "bonferroni" if looks else self.correction

    @property
    def _estimated(self) -> Array:
        return ~np.isnan(self.value)

    @property
    def _constant(self) -> Array:
        return np.array([entry.constant for entry in self.entries])

    def _correlation(self, index: Array) -> Array:
        error = np.where(self.error > 0, self.error, np.inf)[index]
        correlation = self.covariance.matrix[np.ix_(index, index)] / error / error[:, None]
        np.fill_diagonal(correlation, 1)
        return correlation

    def corrected(self, method: str) -> Estimates:
        check_choice("method", method, ("max-t", "holm", "fdr"))
        return replace(self, correction=method)._checked()

    def sequential(self, planned_units: float) -> Estimates:
        if isinstance(planned_units, bool) or not (
            isinstance(planned_units, numbers.Real) and 2 <= float(planned_units) < np.inf
        ):
            raise ValueError(f"planned_units must be a number of units; got {planned_units!r}.")
        result = replace(self, planned_units=float(planned_units))._checked()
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
        if self.planned_units is not None and self.correction == "fdr":
            raise ValueError(
                'The false discovery rate is not supported with sequential. Use "max-t" or "holm".'
            )
        return self

    @property
    def studentised(self) -> Array:
        """Each entry's distance from no effect, in standard errors."""
        return studentise(self.value - self.null, self.error)

    def joint_test(self) -> WaldTest:
        self._check_one_look("joint_test")
        # Each entry counts for as much as its own interval allows.
        return self.wald(self.pivot.evidence() * self.error)

    def equality_test(self) -> WaldTest:
        self._check_one_look("equality_test")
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
        return self.wald(self.value - self.null, rows)

    def _check_one_look(self, name: str) -> None:
        if self.planned_units is not None:
            raise ValueError(
                f"{name} is not supported with sequential: it holds for one look only."
            )

    def wald(self, distance: Array, rows: Array | None = None) -> WaldTest:
        """Test that combinations of the entries are zero. Those that repeat count once."""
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

    def noting(self, before: Iterable[Finding] = (), after: Iterable[Finding] = ()) -> Estimates:
        findings = tuple(dict.fromkeys([*before, *self.setting.findings, *after]))
        return replace(self, setting=self.setting._replace(findings=findings))

    def only(self, index: Array) -> Estimates:
        """Return some of the entries."""
        assert isinstance(self.covariance, Covariance)
        spread = self.covariance.transform(np.eye(len(self))[index])
        entries = tuple(self.entries[j] for j in index)
        value, null, error = (x[index] for x in (self.value, self.null, self.error))
        pivot = Pivots((self.pivot,), index)
        return Estimates(entries, value, null, error, spread, pivot, self.axis, self.setting)

    def axis_attributes(self) -> dict[str, object]:
        """Describe the scale, for a figure."""
        null = float(self.axis.back(self.null)[self._estimated][0])
        return {"scale": self.axis.words, "null": null, "log": self.axis.exponentiated and null > 0}

    def rows(self) -> list[Row]:
        names = "effect", "std_error", "lower", "upper", "p_value"
        columns = self.effect, self.std_error, *self.conf_int.T, self.p_value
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
        if self.planned_units is not None:
            kind = f"valid at every look, narrowest at {self.planned_units:,.0f} units"
        method = _METHODS.get(setting.method, setting.method)
        interval = f"Interval: {100 * setting.level:g}%, {method} variance, {kind}."
        if self.correction:
            interval += f" {_CORRECTIONS[self._family_method]}."
        elif self.entries[0].outcome or self.entries[0].subgroup:
            interval += " Each holds on its own; corrected() makes them hold together."
        return [*setting.estimand, *setting.sentences(), interval, *map(str, setting.findings)]

    def table(self) -> Table:
        keys = [key for key in ("outcome", "subgroup") if getattr(self.entries[0], key)] + ["term"]
        rows = [
            {key: getattr(entry, key) for key in keys} | row
            for entry, row in zip(self.entries, self.rows())
        ]
        return from_rows(rows, self.setting.title, self.notes())
