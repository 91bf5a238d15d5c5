"""What an encoding needs to know of a column. The profiles of batches add."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from skrand.data.columns import Column, check_finite, odd_values, text_advice
from skrand.data.spelling import check_spelling
from skrand.exceptions import listing
from skrand.numerics.sums import add

MAX_COLUMNS = 5_000
_NUMBER = re.compile(r"[\s$€£¥(<>+\-\u2212]*[.,]?\d[\d.,'\s]*(e[+-]?\d+)?[\s%$€£)-]*", re.I)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\s*(\d+([-/.])\d\d?\2|\d\d?[- ]{_MONTH}[- ]|{_MONTH} \d\d?,? )\d{{1,4}}([T\s].*)?", re.I
)


@dataclass(frozen=True)
class Profile:
    name: str
    kind: str
    size: int
    n_missing: int
    total: float  # of numbers or dates
    counts: dict[object, int]  # of labels
    fault: str = ""  # refused only if the column is encoded, since its rows may yet leave

    @classmethod
    def of(cls, column: Column) -> Profile:
        present = column.values if column.missing is None else column.values[~column.missing]
        sizes = len(column.values), len(column.values) - len(present)
        if column.labels:
            counts = np.bincount(present, minlength=len(column.labels)).tolist()
            return cls(column.name, column.kind, *sizes, 0.0, dict(zip(column.labels, counts)))
        total, fault = column.total, ""
        if not math.isfinite(total):
            with np.errstate(all="ignore"):
                total = float(present.sum(dtype=float))
        if not math.isfinite(total):
            try:
                check_finite(column.floats(), f"Column {column.name!r}")
            except ValueError as error:
                fault = str(error)
        return cls(column.name, column.kind, *sizes, total, {}, fault)

    def as_dates(self) -> Profile:
        """Read labels that are too many to be levels as months or times of day, if they are."""
        codes, labels = np.arange(len(self.counts)), tuple(self.counts)
        days = Column(self.name, "text", codes, None, labels).as_dates("-01")
        if self.kind != "text" or days.labels:
            return self
        total = float(days.values.dot(list(self.counts.values())))
        return replace(self, kind="date", total=total, counts={})

    @property
    def empty(self) -> bool:
        return self.n_missing == self.size

    @property
    def has_too_many_labels(self) -> bool:
        return len(self.counts) > max(self.size / 2, 4)

    def __add__(self, other: Profile) -> Profile:
        if self.fault or other.fault:
            return self if self.fault else other
        if bool(self.counts) != bool(other.counts) and not (self.empty or other.empty):
            dated = "date" in (self.kind, other.kind)
            first, second = self.as_dates(), other.as_dates()
            if dated and first.kind == second.kind:
                return first + second
            odd = odd_values(self.counts or other.counts, "dates" if dated else "numbers")
            return replace(
                self,
                fault=f"Column {self.name!r} holds numbers or dates in some batches, and text in "
                f"others ({listing(odd, 3)}). Give it one type.",
            )
        sizes = self.size + other.size, self.n_missing + other.n_missing
        kind, counts = other.kind if self.empty else self.kind, add(self.counts, other.counts)
        both = Profile(self.name, kind, *sizes, self.total + other.total, counts)
        if len(counts) > MAX_COLUMNS and (both := both.as_dates()).counts:
            return replace(
                both,
                counts={},
                fault=f"Column {self.name!r} has more than {MAX_COLUMNS:,} distinct labels, so it "
                "looks like an identifier. Leave it out of X, or pass it as clusters=.",
            )
        return both

    def check_labels(self, column: Column | None) -> None:
        """Refuse labels that are no levels. With the column at hand, name the row."""
        name = f"Column {self.name!r}"
        labels = list(self.counts)
        for pattern, content in (
            ((_DATE, "dates"), (_NUMBER, "numbers")) if self.kind == "text" else ()
        ):
            matches = [n for label, n in self.counts.items() if pattern.fullmatch(str(label))]
            if 2 * sum(matches) > self.size - self.n_missing or 2 * len(matches) > len(labels):
                odd = odd_values(labels, content)
                where = "" if column is None else f", first at row {column.row_of(odd[0])}"
                advice = f"Convert it to {content}, or to a categorical type if these are codes."
                raise ValueError(
                    f"{name} holds {content} stored as text ({listing(odd, 3)}){where}. "
                    f"{advice} {text_advice(odd)}".strip()
                )
        if self.has_too_many_labels:
            raise ValueError(
                f"{name} has {len(labels):,} distinct labels in {self.size:,} rows, so it looks "
                f"like an identifier. Leave it out of X, or convert it ({listing(labels, 2)})."
            )
        if self.kind == "text" and len(labels) <= MAX_COLUMNS:
            check_spelling(labels, name)
