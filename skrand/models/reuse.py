"""Notice when a flexible learner is asked about the rows that it was fitted to."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from zlib import crc32

import numpy as np
from scipy import sparse

from skrand.data.covariates import as_table, each_column
from skrand.exceptions import Finding, ValidityWarning
from skrand.numerics import Array, Matrix
from skrand.numerics.codes import scrambled

_KEPT = 512  # hashes
_TELLING = 30  # distinct rows, whose counts no other sample would repeat
_REUSED = Finding(
    "These are the rows that the learner was fitted to, so its predictions hold their outcomes. As "
    "covariates, subgroups or a ranking they give false findings. To adjust by them, use "
    "make_effect_pipeline; to learn who gains, use targeting_effects.",
    ValidityWarning,
)
_watching = ContextVar("watching", default=True)


@contextmanager
def in_sample() -> Iterator[None]:
    """Allow predictions of the training rows, for work that draws no inference from them."""
    token = _watching.set(False)
    try:
        yield
    finally:
        _watching.reset(token)


@dataclass(frozen=True)
class Trained:
    """A sketch of the training rows: their smallest hashes, and how many rows have each."""

    keys: Array
    counts: Array
    n_rows: int
    digest: int  # of all the rows, in order
    encode: Callable[[Matrix], Matrix] = as_table  # brings rows to the form that was sketched

    @classmethod
    def of(cls, X: Matrix) -> Trained:
        hashes = _hashes(as_table(X))
        keys, counts = np.unique(hashes, return_counts=True)
        return cls(keys[:_KEPT].copy(), counts[:_KEPT].copy(), len(hashes), crc32(hashes.data))

    def warn_if_reused(self, X: Matrix) -> None:
        """Warn if X holds most of the training rows, beyond what new rows would by chance."""
        if _watching.get() and self._among(self.encode(X)):
            _REUSED.announce()

    def _among(self, X: Matrix) -> bool:
        if 2 * X.shape[0] <= self.n_rows:
            return False
        hashes, counts = _hashes(X), self.counts
        low = np.sort(hashes[hashes <= self.keys[-1]])
        found = low.searchsorted(self.keys, "right") - low.searchsorted(self.keys)
        if crc32(hashes.data) == self.digest or (
            len(counts) >= _TELLING and np.array_equal(found, counts)
        ):
            return True
        # Good and Turing: the rows seen twice tell how often new rows match those seen once.
        rate, once = len(hashes) / self.n_rows, np.count_nonzero(found[counts == 1])
        chance = 2 * rate * (np.count_nonzero(counts == 2) + 1)
        most = 2 * np.minimum(found, counts).sum() > counts.sum()
        return bool(most and once > chance + 5 * np.sqrt(chance * (1 + 2 * rate)))


def _hashes(X: Matrix) -> Array:
    """Hash each row, whatever holds it. A zero adds nothing, so a sparse matrix stays sparse."""
    hashes = np.zeros(X.shape[0], dtype=np.uint64)
    if sparse.issparse(X):
        cells = sparse.coo_matrix(X)
        np.add.at(hashes, cells.row, _terms(cells.data, cells.col))
        return hashes
    if isinstance(X, np.ndarray) or len(X.shape) == 1:
        X = np.asarray(X).reshape(len(hashes), -1)
    for j, (values, _) in enumerate(each_column(X)):
        hashes += _terms(np.asarray(values), np.array([j]))
    return hashes


def _terms(values: Array, column: Array) -> Array:
    try:
        numbers = values.astype(float).reshape(len(values)) + 0.0
    except (TypeError, ValueError):
        text = (x if isinstance(x, str) else "" for x in values.tolist())
        numbers = np.array([crc32(x.encode(errors="replace")) for x in text], dtype=float)
    # The last bits go, since a step's transform and fit_transform may round differently.
    bits = (numbers.view(np.uint64) + np.uint64(2**19)) >> np.uint64(20)
    return scrambled(bits, 0) * (scrambled(column.astype(np.uint64), 1) | np.uint64(1))
