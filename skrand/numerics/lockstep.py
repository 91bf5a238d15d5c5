"""Let each arm's fit ask for its own sums, and serve all of them in one pass."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np

from skrand.numerics.rows import Block, Rows

T = TypeVar("T")
Work = Callable[[Any], Any]


@dataclass
class _Turn(Rows[Any]):
    """One arm's rows, whose sums wait until every other arm wants some too, or is done."""

    arm: int
    requests: SimpleQueue[tuple[int, Work, Future[Any]] | None]
    few: Rows[Any] | None
    steps: tuple[Work, ...] = ()
    in_memory = False

    def sums(self, function: Work) -> dict[int, Any]:
        answer = Future[Any]()
        self.requests.put(
            (self.arm, partial(_applied, (*self.steps, function), np.geterr()), answer)
        )
        return {self.arm: answer.result()}

    def map(self, function: Work) -> Rows[Any]:
        return replace(self, few=self.few and self.few.map(function), steps=(*self.steps, function))

    def thinned(self) -> Rows[Any] | None:
        return self.few


def _applied(steps: tuple[Work, ...], errors: Any, value: Any) -> Any:
    with np.errstate(**errors):
        for step in steps:
            value = step(value)
    return value


def _own_work(works: dict[int, Work], block: Block) -> Any:
    return works[block.arm](block) if block.arm in works else None


def in_each_arm(rows: Rows[Block], fit: Callable[[int, Rows[Block]], T], n_arms: int) -> list[T]:
    """Return ``fit(arm, its rows)`` for every arm. Rows that are dear to read are read together."""
    if rows.in_memory:
        return [fit(arm, rows.of_arm(arm)) for arm in range(n_arms)]
    requests = SimpleQueue[tuple[int, Work, Future[Any]] | None]()
    few = rows.thinned()

    def run(arm: int) -> T:
        try:
            return fit(arm, _Turn(arm, requests, few and few.of_arm(arm)))
        finally:
            requests.put(None)

    with ThreadPoolExecutor(n_arms) as pool:
        results = [pool.submit(run, arm) for arm in range(n_arms)]
        running = n_arms
        failure = None
        while waiting := [request for _ in range(running) if (request := requests.get())]:
            running = len(waiting)
            try:
                if failure is None:
                    sums = rows.sums(partial(_own_work, {arm: work for arm, work, _ in waiting}))
            except BaseException as error:  # an interrupt too must release the waiting threads
                failure = error
            for arm, _, answer in waiting:
                answer.set_exception(failure) if failure else answer.set_result(sums[arm])
    return [result.result() for result in results]
