"""Progress bars, for work that turns out to be long."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from skrand.numerics.parallel import recorded_warnings

T = TypeVar("T")

QUIET_SECONDS = 2
_passes: ContextVar[Any] = ContextVar("passes", default=None)


def watched() -> bool:
    """Tell whether a person is likely to see a bar: in a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def bar(total: int | None, unit: str, progress: bool | str = "auto") -> Any:
    with recorded_warnings():  # without ipywidgets, tqdm warns and draws text
        from tqdm.auto import tqdm

    if progress != "auto":
        return tqdm(total=total, unit=unit, disable=not progress)
    return tqdm(total=total, unit=unit, disable=not watched(), delay=QUIET_SECONDS, leave=False)


def shown(items: Iterable[T], total: int, unit: str) -> Iterator[T]:
    """Yield the items, and count them on a bar."""
    if total < 2 or not watched():
        yield from items
        return
    with bar(total, unit) as counter:
        for item in items:
            yield item
            counter.update()


@contextmanager
def counted_passes() -> Iterator[None]:
    """Show the passes over many rows that are made inside."""
    if not watched():
        yield
        return
    bars: list[Any] = []  # made at the first such pass, so that small fits pay nothing
    token = _passes.set(bars)
    try:
        yield
    finally:
        _passes.reset(token)
        for each in bars:
            each.close()


def advance(passes: int) -> None:
    """Count finished passes; zero only lets the bar appear and show the time."""
    if (bars := _passes.get()) is not None:
        bars[:] = bars or [bar(None, " passes")]
        bars[0].miniters = 0
        bars[0].update(passes)
