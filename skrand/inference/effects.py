"""Effects: the result of every estimator."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skrand.design.covariance import Covariance
from skrand.exceptions import Finding, ValidityWarning
from skrand.inference.intervals import (
    Pivot,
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
    correction: str = ""
    planned_units: float | None = None

    def __post_init__(self) -> None:
        for values in (self.value, self.null, self.error, self.pivot.df):
            values.flags.writeable = False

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
        slope = np.where(self._estimated, slope, np.nan)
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

    def corrected(self, method: str = "max-t") -> Effects:
        """Return intervals and p-values that hold for all entries at once.

        Parameters
        ----------
        method : {"max-t", "holm", "fdr"}, default="max-t"
            ``"max-t"`` uses the estimates' correlation, and its p-values agree with its
            intervals. ``"holm"`` has Holm's p-values and Bonferroni's intervals. ``"fdr"`` controls
            the false discovery rate (Benjamini and Hochberg), and the share of discoveries whose
            intervals miss (Benjamini and Yekutieli).

        Returns
        -------
        effects : Effects

        Examples
        --------
        >>> from skrand import DifferenceInMeans
        >>> from skrand.datasets import load_nsw
        >>> table = load_nsw(as_frame=True).frame
        >>> result = DifferenceInMeans().fit(table, ["re78", "employed78"], "treat").result_
        >>> result.p_value.round(3), result.corrected().p_value.round(3)
        (array([0.008, 0.011]), array([0.015, 0.021]))
        """
        check_choice("method", method, ("max-t", "holm", "fdr"))
        return replace(self, correction=method)._checked()

    def sequential(self, planned_units: float) -> Effects:
        """Return intervals and p-values that hold however often one looks.

        They are asymptotic: trust them from 100 units or clusters in every arm. Before that, they
        come with a warning.

        Parameters
        ----------
        planned_units : int
            The units, in all arms together, at which the interval should be narrowest. Fix it
            before the first look; the experiment may run past it.

        Returns
        -------
        effects : Effects

        Examples
        --------
        >>> from skrand import DifferenceInMeans
        >>> from skrand.datasets import load_nsw
        >>> result = DifferenceInMeans().fit(*load_nsw(return_X_y_z=True)).result_
        >>> result.sequential(1000).conf_int.round()
        array([[-284., 3872.]])
        """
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
        return result.noting(early)

    def _checked(self) -> Effects:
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
        """Test that no entry has an effect.

        Returns
        -------
        test : named tuple
            ``statistic``, ``p_value``, ``df`` and ``df_denominator``.
        """
        self._check_one_look("joint_test")
        # Each entry counts for as much as its own interval allows.
        return self.wald(self.pivot.evidence() * self.error)

    def equality_test(self) -> WaldTest:
        """Test that the subgroups have equal effects, for every outcome and arm.

        On a ratio scale, it compares the logs. Subgroups without an estimate are left out.

        Returns
        -------
        test : named tuple
            ``statistic``, ``p_value``, ``df`` and ``df_denominator``.
        """
        self._check_one_look("equality_test")
        firsts, pairs = dict[tuple[str, str], int](), []
        for j in np.flatnonzero(self._estimated & ~self._constant).tolist():
            first = firsts.setdefault((self.entries[j].outcome, self.entries[j].term), j)
            pairs += [(j, first)] * (first != j)
        if not pairs:
            raise ValueError(
                "equality_test needs the effects of at least two subgroups, from subgroup_effects."
            )
        later, earlier = np.eye(len(self))[np.transpose(pairs)]
        return self.wald(self.value - self.null, later - earlier)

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
        if not len(rows):
            return WaldTest(0.0, 1.0, len(self), np.inf)
        rows = inverse_root(rows @ self.covariance.matrix @ rows.T).T @ rows
        center = rows @ np.nan_to_num(distance)
        spread = self.covariance.transform(rows)
        return confidence_set(center, spread, len(rows), self.setting.level).test(0.0)

    def noting(self, *findings: Finding) -> Effects:
        findings = tuple(dict.fromkeys([*self.setting.findings, *findings]))
        return replace(self, setting=self.setting._replace(findings=findings))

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
        low = np.nanmin(self.df)
        high = np.nanmax(self.df)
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

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table().html()

    def to_pandas(self) -> Any:
        """Return a pandas data frame with a row for each entry."""
        return self.table().to_pandas()

    def to_polars(self) -> Any:
        """Return a Polars data frame with a row for each entry."""
        return self.table().to_polars()
