"""What tables and figures show of some estimates."""

from typing import Any

import numpy as np

from skrand.inference.estimates import Estimates
from skrand.inference.table import Row, Table, from_rows

_METHODS = {"welch": "Neyman", "neyman": "Neyman"}
_CORRECTIONS = {
    "max-t": "Intervals and p-values hold for all entries at once (max-t)",
    "bonferroni": "Intervals and p-values hold for all entries at once (Bonferroni)",
    "holm": "Intervals (Bonferroni) and p-values (Holm) hold for all entries at once",
    "fdr": "Intervals and p-values control the false discovery rate",
}


def axis_attributes(found: Estimates) -> dict[str, Any]:
    """Describe the scale, for a figure."""
    null = float(found.axis.back(found.null)[found.estimated][0])
    words, ratio = found.axis.words, found.axis.exponentiated
    kind = {"": "", "fdr": " FDR-adjusted"}.get(found.correction, " simultaneous")
    kind += " sequential" * (found.is_sequential)
    return {
        "scale": words,
        "null": null,
        "log": ratio and null > 0,
        "in_units": not (ratio or words.startswith("log ")),
        "interval": f"{100 * found.setting.level:g}%{kind} interval",
        "margins": found.hypothesis.margins if found.hypothesis else (),
    }


def shown_order(found: Estimates) -> list[int]:
    """Return the entries' positions, in the order of tables and figures."""
    arms = found.setting.arm_order
    terms = {term: i for i, arm in enumerate(arms) for term in (arm, f"{arm} vs {arms[0]}")}
    subgroups = {name: i for i, name in enumerate(found.setting.subgroup_order)}
    keys = []
    for field, places in ("outcome", {}), ("subgroup", subgroups), ("term", terms):
        names = [getattr(entry, field) for entry in found.entries]
        if not places.keys() >= set(names):  # such as contrasts, which the user has ordered
            places = {name: i for i, name in enumerate(dict.fromkeys(names))}
        keys.append([places[name] for name in names])
    return sorted(range(len(found)), key=list(zip(*keys)).__getitem__)


def rows_of(found: Estimates) -> list[Row]:
    names = ["effect", "std_error", "lower", "upper", "p_value"]
    columns = found.effect, found.std_error, *found.conf_int.T, found.p_value
    names = names if found.hypothesis or found.are_effects else names[:-1]
    return [
        dict(zip(names, map(float, row))) if known else dict.fromkeys(names)
        for known, row in zip(found.estimated, zip(*columns))
    ]


def notes_of(found: Estimates) -> list[str]:
    """Say in words what was estimated, how, and what a reader should know."""
    setting = found.setting
    finite = found.df[found.df < 1e12]
    low, high = (finite.min(), finite.max()) if len(finite) else (np.inf, np.inf)
    df = f"{low:,.1f}" if high <= low + 0.05 else f"{low:,.1f} to {high:,.1f}"
    kind = "normal quantile" if low > 1e12 else f"t quantile on {df} df"
    kind = found.schedule.words(kind)
    method = _METHODS.get(setting.method, setting.method)
    interval = f"Interval: {100 * setting.level:g}%, {method} variance, {kind}."
    if found.correction:
        interval += f" {_CORRECTIONS[found.family_method]}."
    elif found.entries[0].outcome or found.entries[0].subgroup:
        interval += " Each holds on its own; corrected() makes them hold together."
    tested = [found.hypothesis.sentence(found.axis, setting.level)] if found.hypothesis else []
    findings = map(str, setting.findings)
    return [*tested, *map(str, setting.estimand), *setting.sentences(), interval, *findings]


def table_of(found: Estimates) -> Table:
    keys = [key for key in ("outcome", "subgroup") if getattr(found.entries[0], key)] + ["term"]
    rows = [
        {key: getattr(entry, key) for key in keys} | row
        for entry, row in zip(found.entries, rows_of(found))
    ]
    return from_rows(rows, found.setting.title, notes_of(found), order=shown_order(found))
