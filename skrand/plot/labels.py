"""Shorten long labels, and keep them distinct."""

from collections.abc import Iterable
from itertools import takewhile

_LONGEST = 48


def shortened(labels: Iterable[object]) -> list[str]:
    """Cut the middle out of labels that would squeeze the axes out."""
    names = [str(label) for label in labels]
    short = {x: x if len(x) <= _LONGEST else f"{x[:30]}...{x[-15:]}" for x in names}
    for alike in _clashes(short):
        start = len(list(takewhile(lambda letters: len(set(letters)) == 1, zip(*alike))))
        short |= {x: _around(x, start) for x in alike if len(x) > _LONGEST}
    while clashes := _clashes(short):
        short |= {x: x for alike in clashes for x in alike}
    return [short[x] for x in names]


def _around(name: str, start: int) -> str:
    """Keep the beginning, and the place where the name parts from those like it."""
    rest = name[max(start - 10, 16) :]
    return f"{name[:16]}...{rest if len(rest) <= 29 else rest[:26] + '...'}"


def _clashes(short: dict[str, str]) -> list[list[str]]:
    names: dict[str, list[str]] = {}
    for name, shown in short.items():
        names.setdefault(shown, []).append(name)
    return [alike for alike in names.values() if len(alike) > 1]
