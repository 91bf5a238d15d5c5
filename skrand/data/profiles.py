"""What an encoding needs to know of a column. The profiles of batches add."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from skrand.data.columns import Column, check_finite, check_spelling, listing, odd_values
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

    @classmethod
    def of(cls, column: Column) -> Profile:
        present = column.values if column.missing is None else column.values[~column.missing]
        sizes = len(column.values), len(column.values) - len(present)
        if column.labels:
            counts = np.bincount(present, minlength=len(column.labels)).tolist()
            return cls(column.name, column.kind, *sizes, 0.0, dict(zip(column.labels, counts)))
        with np.errstate(all="ignore"):
            total = column.total if np.isfinite(column.total) else float(present.sum(dtype=float))
        if not np.isfinite(total):
            check_finite(column.floats(), f"Column {column.name!r}")
        return cls(column.name, column.kind, *sizes, total, {})

    @property
    def empty(self) -> bool:
        return self.n_missing == self.size

    @property
    def has_too_many_labels(self) -> bool:
        return len(self.counts) > max(self.size / 2, 4)

    def __add__(self, other: Profile) -> Profile:
        if bool(self.counts) != bool(other.counts) and not (self.empty or other.empty):
            odd = odd_values(
                self.counts or other.counts,
                "dates" if "date" in (self.kind, other.kind) else "numbers",
            )
            raise ValueError(
                f"Column {self.name!r} holds numbers or dates in some batches, and text in others "
                f"({listing(odd, 3)}). Give it one type."
            )
        counts = add(self.counts, other.counts)
        if len(counts) > MAX_COLUMNS:
            raise ValueError(
                f"Column {self.name!r} has more than {MAX_COLUMNS:,} distinct labels, so it looks "
                "like an identifier. Leave it out of X."
            )
        sizes = self.size + other.size, self.n_missing + other.n_missing
        return Profile(
            self.name,
            other.kind if self.empty else self.kind,
            *sizes,
            self.total + other.total,
            counts,
        )

    def check_labels(self, column: Column | None) -> None:
        """Refuse labels that are no levels. With the column at hand, name the row."""
        name = f"Column {self.name!r}"
        labels = list(self.counts)
        counts = np.array(list(self.counts.values()))
        for pattern, content in (
            ((_DATE, "dates"), (_NUMBER, "numbers")) if self.kind == "text" else ()
        ):
            matches = [bool(pattern.fullmatch(str(label))) for label in labels]
            if 2 * counts[matches].sum() > counts.sum() or 2 * sum(matches) > len(labels):
                odd = odd_values(labels, content)
                where = "" if column is None else f", first at row {column.row_of(odd[0])}"
                raise ValueError(
                    f"{name} holds {content} stored as text ({listing(odd, 3)}){where}. Convert it "
                    f"to {content}, or to a categorical type if these are codes."
                )
        if self.has_too_many_labels:
            raise ValueError(
                f"{name} has {len(labels):,} distinct labels in {self.size:,} rows, so it looks "
                f"like an identifier. Leave it out of X, or convert it ({listing(labels, 2)})."
            )
        if self.kind == "text" and len(labels) <= MAX_COLUMNS:
            check_spelling(labels, name)
