"""check_assignment."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skrand.analysis.missing import attrition_p_value
from skrand.data.arms import ANY_CONTROL, MAX_ARMS, order_arms
from skrand.data.covariates import Encoder
from skrand.data.experiment import Experiment
from skrand.data.libraries import is_lazy
from skrand.data.reading import read_experiment
from skrand.data.sources import rereadable
from skrand.data.summaries import check_counts, read_figures
from skrand.data.vectors import read_labels
from skrand.estimators.docstrings import documented
from skrand.exceptions import listing
from skrand.inference.table import Row, Table, from_rows
from skrand.numerics import Array
from skrand.planning.balance import balance
from skrand.planning.ratio import sample_ratio

_ALARM = 0.003  # for each of up to three overall tests, so about 1% in all
_ADVICE = {
    "sample ratio": "the arms' sizes do not match the plan, so units were lost or misassigned",
    "balance": "the covariates differ between the arms by more than chance allows",
    "attrition": "the arms lose different shares of their outcomes",
}


@documented
def check_assignment(
    X: Any, z: Any, *, y: Any = None, shares: Any = None, strata: Any = None, clusters: Any = None
) -> Table:
    """Check that the randomization worked, before looking at any effect.

    Parameters
    ----------
    X : array-like or data frame of shape (n_units, n_features), or None
        Covariates measured before the assignment. Other arguments may name its columns.
    z : array-like of shape (n_units,), str or dict
        The arm that each unit was assigned to. Or a dict of each arm's number of units, with
        ``shares`` and nothing else.
    y : array-like of shape (n_units,), or str, default=None
        Outcomes, of which only the gaps are used. With several, a unit with any gap is lost.
    shares : list, dict or Series, default=None
        The planned shares, by label or with the control first and the rest sorted. With
        strata, they are the plan for every stratum, and each is checked.
    {design}

    Returns
    -------
    table : Table
        A ``p_value`` for each ``check``: ``"sample ratio"`` (given ``shares``), ``"balance"``,
        ``"attrition"`` (given y), and each encoded covariate, with its standardised
        ``difference`` from the control. The last note is the verdict, which ``attrs["passed"]``
        repeats. It rests on the overall tests, at p < 0.003, not on one covariate among many.

    Examples
    --------
    >>> from skrand import check_assignment
    >>> from skrand.datasets import load_indomethacin
    >>> X, y, z = load_indomethacin(return_X_y_z=True)
    >>> check_assignment(X, z, shares=[0.5, 0.5]).notes[-1]
    'Verdict: no sign that the randomization failed.'
    >>> check_assignment(None, {"a": 5012, "b": 4988}, shares=[0.5, 0.5])["p_value"].round(2)
    array([0.81])
    """
    if X is None and y is None and shares is None:
        raise ValueError("There is nothing to check. Pass X, y or the planned shares=.")
    given = {"y": y, "z": z, "strata": strata, "clusters": clusters}
    if isinstance(z, Mapping):
        if shares is None or any(x is not None for x in (X, y, strata, clusters)):
            raise ValueError(
                "Counts by arm can be checked only against shares=. Leave out X, y, strata and "
                "clusters, or give z a row for each unit."
            )
        return _checked(*_read_counts(z), None, given, shares)
    if X is None and y is None:
        _refuse_counts_as_arms(z)
    with rereadable(X) as source:
        return _checked(*_read(source, given), given, shares)


def _read_counts(counts: Mapping[object, Any]) -> tuple[list[object], Array]:
    """Return the arms in the order that their rows would give, and their units."""
    name = "z's counts"
    units = read_figures(list(counts.values()), name)
    check_counts(units, name)
    if not units.any():
        raise ValueError("z counts no units, so there is nothing to check.")
    labels = read_labels(list(counts), "z").factorize()[0]
    arms = order_arms(labels, ANY_CONTROL) if len(labels) > 1 else labels
    return arms, units[[labels.index(arm) for arm in arms]].astype(np.int64)[None]


def _refuse_counts_as_arms(z: Any) -> None:
    """Two counts in a list or a Series would pass for two arms of one unit each."""
    if isinstance(z, str) or len(getattr(z, "shape", ())) > 1 or is_lazy(z):
        return
    if hasattr(z, "__len__") and 2 <= len(z) <= MAX_ARMS:
        values = read_labels(z, "z")
        distinct = values.factorize()[0]
        if values.kind == "number" and len(distinct) == len(z) and max(distinct) > 2 * len(z):
            raise ValueError(
                f"z looks like counts of units ({listing(distinct)}). Pass them as a dict by arm, "
                "such as z.to_dict() for a pandas Series."
            )


def _checked(
    labels: list[object],
    draws: Array,
    experiment: Experiment | None,
    given: dict[str, Any],
    shares: Any,
) -> Table:
    rows, notes, problems = list[Row](), [], []
    if shares is not None:
        p_value, findings = sample_ratio(labels, draws, shares, _ALARM)
        rows.append({"check": "sample ratio", "p_value": p_value})
        for finding in findings:
            finding.announce()
            notes.append(str(finding))
    columns: list[Row] = []
    if experiment is None:
        if shares is None:
            order_arms(labels, ANY_CONTROL)  # raises
        if len(labels) < 2:
            notes.append("Only one arm has units, so nothing else can be compared.")
    else:
        design = experiment.design
        notes.append(f"Design: {design.describe()}.")
        problems += [finding.message for finding in experiment.findings if finding.category]
        if lacking := np.count_nonzero(~design.draws.all(axis=1)):
            notes.append(f"{lacking:,} strata lack an arm. They are left out of the balance.")
        encoder, matrix = (Encoder([]), None) if experiment.X is None else experiment.encoded()
        if encoder.names:
            found = balance(design, experiment.rows(matrix), lambda block: block.X.T)
            rows.append({"check": "balance", "p_value": found.p_value})
            each = zip(encoder.names, found.p_values.tolist(), found.differences.tolist())
            columns = [{"check": name, "p_value": p, "difference": gap} for name, p, gap in each]
            if found.weak:
                notes.append(
                    f"With so few {design.drawn}s, this test rejects less often than its level."
                )
            if found.alarming.any():
                names = listing(np.array(encoder.names, dtype=object)[found.alarming])
                problems.append(
                    f"Column {names} differs far beyond chance; was it measured afterwards?"
                )
        if given["y"] is not None:
            rows.append({"check": "attrition", "p_value": _attrition(experiment)})
    failed = [_ADVICE[str(row["check"])] for row in rows if float(row["p_value"] or 0) < _ALARM]
    if failed or problems:
        found_words = "; ".join(failed).capitalize() + "." if failed else ""
        verdict = " ".join(
            filter(None, ["find the cause before you trust any effect.", found_words, *problems])
        )
    else:
        verdict = "no sign that the randomization failed."
    passed, covariates = not (failed or problems), len(columns)
    return from_rows(
        rows + columns,
        "Checks of the assignment",
        [*notes, f"Verdict: {verdict}"],
        passed=passed,
        covariates=covariates,
    )


def _read(X: Any, given: dict[str, Any]) -> tuple[list[object], Array, Experiment | None]:
    """Return the arms that have units, their draws by stratum, and any experiment."""
    experiment = read_experiment(
        X, given, ANY_CONTROL, several=True, allow_missing=True, estimable=False
    )
    draws = experiment.design.draws
    return experiment.arms, draws, experiment if len(experiment.arms) > 1 else None


def _attrition(experiment: Experiment) -> float:
    """Return the p-value that ``fit`` would, unless re-drawing the arms shows it to be too small.

    That test takes each arm's own variance, which a small arm often puts too low.
    """
    design, lost = experiment.design, experiment.with_outcome(_lost)
    estimable = design.draws.sum(axis=0).min() >= 2 and design.draws.all()
    usual = attrition_p_value(lost) if estimable else 0.0
    if usual >= 0.05:
        return usual
    redrawn = balance(design, lost.rows(), lambda block: np.atleast_2d(block.y)).p_value
    misleads = redrawn >= _ALARM and usual < max(_ALARM, redrawn / 2)
    return redrawn if misleads or not estimable else usual


def _lost(y: Array) -> Array:
    return np.isnan(np.atleast_2d(y)).any(axis=0) * 1.0
