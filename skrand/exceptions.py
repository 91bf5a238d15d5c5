"""The warnings that skrand gives. Bad input raises ``ValueError`` or ``TypeError``."""

import inspect
import warnings
from collections.abc import Iterable
from typing import NamedTuple

__all__ = [
    "ExtrapolationWarning",
    "LeverageWarning",
    "SeparationWarning",
    "SkrandWarning",
    "ValidityWarning",
]


class SkrandWarning(UserWarning):
    """Base class of skrand's warnings.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", SkrandWarning)
    """


class SeparationWarning(SkrandWarning):
    """A binomial or Poisson likelihood has no maximum, so the fit was stabilised.

    Examples
    --------
    >>> issubclass(SeparationWarning, SkrandWarning)
    True
    """


class LeverageWarning(SkrandWarning):
    """A coefficient would rest on one unit of an arm, or on none.

    Examples
    --------
    >>> issubclass(LeverageWarning, SkrandWarning)
    True
    """


class ExtrapolationWarning(SkrandWarning):
    """A model predicts values far outside the observed outcomes.

    Examples
    --------
    >>> issubclass(ExtrapolationWarning, SkrandWarning)
    True
    """


class ValidityWarning(SkrandWarning):
    """The random assignment alone does not justify this estimate or its interval.

    Examples
    --------
    >>> issubclass(ValidityWarning, SkrandWarning)
    True
    """


def warn(message: str, category: type[SkrandWarning]) -> None:
    """Warn, pointing to the first caller outside skrand."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("skrand."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(labels: Iterable[object], most: int = 6) -> str:
    """Show labels in a message."""
    shown = [repr(label) for label in labels]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


class Finding(NamedTuple):
    """Something that a summary must say. With a category, it is also a warning."""

    message: str
    category: type[SkrandWarning] | None = None
    on_effect: bool = False  # whether it concerns the effects, and not the arms' own values

    def __str__(self) -> str:
        return self.message if self.category is None else f"Warning: {self.message}"

    def announce(self) -> None:
        if self.category is not None:
            warn(self.message, self.category)
