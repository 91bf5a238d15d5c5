"""Work on threads and processes, without leaving the process's own settings changed."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import copy_context
from functools import cache, reduce
from typing import Any, TypeVar

import joblib
import sklearn
from threadpoolctl import ThreadpoolController

from skrand.numerics.sums import add

A = TypeVar("A")
T = TypeVar("T")

# BLAS has one thread limit for the process, so only one caller at a time may lower it.
_LIMITING = threading.Lock()
# Python's warning filters belong to the process too, so threads take turns at recording.
_RECORDING = threading.RLock()


@contextmanager
def recorded_warnings() -> Iterator[list[warnings.WarningMessage]]:
    with _RECORDING, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def total_on_threads(function: Callable[[A], T], items: Sequence[A]) -> T:
    """Add ``function`` over the items in order, on the threads that BLAS would have used."""
    if not _LIMITING.acquire(blocking=False):
        return reduce(add, map(function, items))
    try:
        n_threads = min((library["num_threads"] for library in _blas().info()), default=1)
        if n_threads == 1:
            return reduce(add, map(function, items))
        context = copy_context()  # carries NumPy's error state to the threads
        with _blas().limit(limits=1), ThreadPoolExecutor(min(n_threads, 8)) as pool:
            return reduce(add, pool.map(lambda item: context.copy().run(function, item), items))
    finally:
        _LIMITING.release()


def on_workers(function: Callable[[A], T], items: Iterable[A], n_jobs: int | None) -> Iterator[T]:
    """Yield ``function(item)`` in order, through joblib and with scikit-learn's settings.

    scikit-learn's own ``Parallel`` resets the warning filters in each task, and on threads that
    leaves them in disorder. Learners may still use it, so the filters are restored afterwards.
    """
    if joblib.effective_n_jobs(n_jobs) == 1:
        yield from map(function, items)
        return
    try:
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend returns only lists
        parallel = joblib.Parallel(n_jobs=n_jobs)
    config = sklearn.get_config()
    main = threading.current_thread() is threading.main_thread()
    with warnings.catch_warnings() if main else nullcontext():
        yield from parallel(joblib.delayed(_configured)(config, function, item) for item in items)


def _configured(config: dict[str, Any], function: Callable[[A], T], item: A) -> T:
    with sklearn.config_context(**config):
        return function(item)
