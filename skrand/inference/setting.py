"""What each estimate is about, and how a result came about."""

from collections.abc import Iterable
from typing import NamedTuple

from skrand.exceptions import Finding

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
    known: bool = False  # zero by definition, as the gain of a ranking that ties all units
    grain: float = 0.0  # for a rate, how far an event more or less in each arm moves it
    stepped: bool = False  # its limits jump or are unbounded, so its error does not describe them


class Setting(NamedTuple):
    """How some estimates came about."""

    title: str
    estimand: tuple[Finding, ...]  # what was estimated, and with which model
    design: str
    population: str
    method: str  # the variance that was used
    level: float
    n_units: int
    smallest_arm: int  # in draws
    findings: tuple[Finding, ...] = ()
    n_read: int = 0  # with the units that were left out
    n_events: int | None = None  # where they measure the information, in place of the units
    # The order of tables and figures. Where it is empty, they follow the entries.
    arm_order: tuple[str, ...] = ()
    subgroup_order: tuple[str, ...] = ()

    def noting(self, before: Iterable[Finding] = (), after: Iterable[Finding] = ()) -> "Setting":
        return self._replace(findings=tuple(dict.fromkeys([*before, *self.findings, *after])))

    def sentences(self) -> list[str]:
        return [f"Design: {self.design}.", f"Target: {_TARGETS[self.population]}."]
