"""Effects: the result of every estimator."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skrand.design.covariance import Covariance
from skrand.exceptions import Finding
from skrand.inference.intervals import (
    Estimate,
    Pivot,
    WaldTest,
    confidence_set,
    quantile,
    studentise,
    two_sided,
)
from skrand.inference.scales import Axis
from skrand.inference.table import Row, Table, from_rows
from skrand.numerics import Array

_METHODS = {"welch": "Neyman", "neyman": "Neyman"}
_TARGETS = {
    "finite": "the units in the experiment (finite population)",
    "super": "the population that the units were sampled from (super-population)",
}


class Entry(NamedTuple):
    """What one estimate is about."""

    term: str
    outcome: str = ""
    subgroup: str = ""


class Setting(NamedTuple):
    """How some estimates came about."""

    title: str
    estimand: tuple[str, ...]  # sentences on what was estimated, and with which model
    design: str
    population: str
    method: str  # the variance that was used
    level: float
    n_units: int
    findings: tuple[Finding, ...] = ()

    def sentences(self) -> list[str]:
        return [f"Design: {self.design}.", f"Target: {_TARGETS[self.population]}."]


def _frozen(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False, repr=False)
class Effects:
    """Estimates with their joint uncertainty. It is immutable, and prints as a table.

    Every fitted estimator keeps one as ``result_``. The entries are ordered by outcome, then
    subgroup, then arm.

    Attributes
    ----------
    effect, std_error, p_value, df : ndarray of shape (n_entries,)
        The p-values are two-sided; ``df`` is infinite where the quantile is normal.
    conf_int : ndarray of shape (n_entries, 2)
    cov : ndarray of shape (n_entries, n_entries)
        The covariance of ``effect``.
    labels : ndarray of str of shape (n_entries,)

    Examples
    --------
    >>> from skrand import DifferenceInMeans
    >>> result = DifferenceInMeans().fit(None, [1, 3, 4, 8], [0, 0, 1, 1]).result_
    >>> result.labels.tolist(), result.effect, result.cov
    (['1 vs 0'], array([4.]), array([[5.]]))
    """

    entries: tuple[Entry, ...]
    # The next five are on the scale of inference, which for a ratio is the log.
    value: Array
    null: Array
    error: Array
    covariance: Covariance
    pivot: Pivot
    axis: Axis
    setting: Setting

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def effect(self) -> Array:
        return _frozen(self.axis.back(self.value))

    @property
    def std_error(self) -> Array:
        return _frozen(self.error * self.axis.slope(self.value))

    @property
    def cov(self) -> Array:
        slope = self.axis.slope(self.value)
        return _frozen(self.covariance.matrix * np.outer(slope, slope))

    @property
    def df(self) -> Array:
        return _frozen(self.pivot.df)

    @property
    def conf_int(self) -> Array:
        return _frozen(self.axis.back(self.pivot.limits(self._tests[0])))

    @property
    def p_value(self) -> Array:
        return _frozen(self._tests[1])

    @property
    def labels(self) -> Array:
        parts = ((entry.outcome, entry.subgroup, entry.term) for entry in self.entries)
        return _frozen(np.array([": ".join(filter(None, part)) for part in parts], dtype=object))

    @cached_property
    def _tests(self) -> tuple[Array, Array]:
        """Return each entry's critical value and p-value."""
        df = self.pivot.df
        return quantile(df, 1 - self.setting.level), two_sided(df, self.pivot.evidence())

    @property
    def studentised(self) -> Array:
        """Each entry's distance from no effect, in standard errors."""
        return studentise(self.value - self.null, self.error)

    def only(self) -> Estimate:
        """Return the first entry as plain numbers."""
        parts = self.effect, self.std_error, self.p_value, self.df, self.studentised
        effect, std_error, p_value, df, statistic = (float(part[0]) for part in parts)
        return Estimate(effect, std_error, self.conf_int[0].copy(), p_value, df, statistic)

    def joint_test(self) -> WaldTest:
        """Test that no entry has an effect.

        Returns
        -------
        test : named tuple
            ``statistic``, ``p_value``, ``df`` and ``df_denominator``.
        """
        # Each entry counts for as much as its own interval allows.
        return self.wald_test(self.pivot.evidence() * self.error)

    def wald_test(self, distance: Array) -> WaldTest:
        return confidence_set(distance, self.covariance, len(self), self.setting.level).test(0.0)

    def axis_attributes(self) -> dict[str, object]:
        """Describe the scale, for a figure."""
        null = float(self.axis.back(self.null)[0])
        return {"scale": self.axis.words, "null": null, "log": self.axis.exponentiated and null > 0}

    def rows(self) -> list[Row]:
        names = "effect", "std_error", "lower", "upper", "p_value"
        columns = self.effect, self.std_error, *self.conf_int.T, self.p_value
        return [dict(zip(names, map(float, row))) for row in zip(*columns)]

    def notes(self) -> list[str]:
        """Say in words what was estimated, how, and what a reader should know."""
        setting, low, high = self.setting, self.df.min(), self.df.max()
        df = f"{low:,.1f}" if high <= low + 0.05 else f"{low:,.1f} to {high:,.1f}"
        kind = "normal quantile" if low > 1e12 else f"t quantile on {df} df"
        method = _METHODS.get(setting.method, setting.method)
        interval = f"Interval: {100 * setting.level:g}%, {method} variance, {kind}."
        return [*setting.estimand, *setting.sentences(), interval, *map(str, setting.findings)]

    def table(self) -> Table:
        keys = [key for key in ("outcome", "subgroup") if getattr(self.entries[0], key)] + ["term"]
        rows = [
            {key: getattr(entry, key) for key in keys} | row
            for entry, row in zip(self.entries, self.rows())
        ]
        return from_rows(rows, self.setting.title, self.notes())

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()

    def to_pandas(self) -> Any:
        """Return a pandas data frame with a row for each entry."""
        return self.table().to_pandas()

    def to_polars(self) -> Any:
        """Return a Polars data frame with a row for each entry."""
        return self.table().to_polars()
