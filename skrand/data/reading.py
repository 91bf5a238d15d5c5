"""The one place where the arguments of ``fit`` are checked."""

from collections.abc import Collection
from typing import Any, NoReturn

import numpy as np

from skrand.data.arms import check_arm_sizes, code_arms
from skrand.data.checks import cluster_size_findings
from skrand.data.columns import is_lazy, listing, read_labels
from skrand.data.covariates import as_table
from skrand.data.experiment import Experiment
from skrand.data.naming import NamedColumns, by_name
from skrand.data.roles import HOMES, read_column_for, read_groups, read_outcomes
from skrand.design.design import Design
from skrand.numerics import Array


def read_experiment(
    X: Any,
    given: dict[str, Any],
    control: Any = None,
    arms: list[Any] | None = None,
    several: bool = False,
    allow_missing: bool = False,
    estimable: bool = True,
) -> Experiment:
    """Check the input. ``given`` holds y, z and the other columns, by the names of ``fit``.

    ``arms`` holds the labels that a fitted estimator expects.
    """
    check_given(given.get("y"), given.get("z"))
    given = {role: data for role, data in given.items() if data is not None}
    refuse_streams(X, given, "This estimator or method")
    X, given, named = by_name(X if X is None else as_table(X), given)
    z = read_labels(given["z"], "z")  # first, so that a blank line is not taken for a lost outcome
    y, outcome_names = read_outcomes(given["y"], allow_missing)
    if y.ndim == 2 and not several:
        raise ValueError(
            f"y must have one value per row here, but it has {len(y)} columns. Only the estimators "
            "of average effects take several outcomes."
        )
    groups = {
        role: read_groups(given[role], role) for role in ("strata", "clusters") if role in given
    }
    columns = {
        role: read_column_for(role, data)
        for role, data in given.items()
        if role not in ("y", "z", *groups)
    }
    lengths = {"y": y.shape[-1], "z": len(z.values)}
    lengths |= {role: len(codes) for role, (_, codes) in groups.items()}
    lengths |= {role: len(values) for role, values in columns.items()}
    check_lengths(lengths if X is None or not X.shape else {"X": X.shape[0]} | lengths)
    check_indexes({"X": X} | given)
    check_rows(y.shape[-1])

    arms, arm = code_arms(z, control, arms)
    (strata, stratum), (clusters, cluster) = (
        groups.get(role, ([], None)) for role in ("strata", "clusters")
    )
    design = Design.of(arm, len(arms), stratum, cluster, _mass(columns.get("sample_weight")))
    if design.clustered:
        check_clusters(design, clusters)
    if estimable:
        check_cells(design, arms, strata)
    findings = tuple(cluster_size_findings(design, arms))
    return Experiment(X, y, arms, design, outcome_names, columns, named, findings)


def refuse_streams(X: Any, given: dict[str, Any], feature: str) -> None:
    if any(map(is_lazy, (X, *given.values()))):
        raise TypeError(
            f"{feature} needs the rows in memory. Lazy tables and Dask collections are taken only "
            "by check_assignment and by the fit of most estimators of average effects. Collect or "
            "compute them if they fit."
        )


def read_draws(X: Any, n_units: int, given: dict[str, Any]) -> tuple[Array, Array | None]:
    """Read a design that has no arms yet: each draw's stratum, and each row's cluster if any."""
    groups = {role: read_groups(data, role) for role, data in given.items() if data is not None}
    check_lengths(
        {"the units": n_units} | {role: len(codes) for role, (_, codes) in groups.items()}
    )
    check_indexes({"X": X} | given)
    stratum = groups.get("strata", ([], None))[1]
    clusters, cluster = groups.get("clusters", ([], None))
    design = Design.of(np.zeros(n_units, dtype=np.intp), 1, stratum, cluster)
    if design.clustered:
        check_clusters(design, clusters)
    return design.strata_of_draws(), cluster


def _mass(weights: Array | None) -> Array | None:
    if weights is None or not len(weights):
        return None
    if not weights.any():
        raise ValueError("sample_weight is zero for every unit. Some weights must be positive.")
    return weights / weights.max() if np.ptp(weights) else None


def check_columns_taken(given: dict[str, Any], roles: Collection[str], taker: str) -> None:
    """Refuse an argument that an estimator would otherwise ignore."""
    for role, data in given.items():
        if data is None or role in ("y", "z", "strata", "clusters", *roles):
            continue
        if role == "sample_weight":
            raise ValueError(f"sample_weight is not supported by {taker}. Leave it out.")
        hint = f" Use {HOMES[role]}." if role in HOMES else ""
        raise TypeError(f"{taker} got an unexpected keyword argument {role!r}.{hint}")
    for role in roles:
        if role in HOMES and given.get(role) is None:
            raise ValueError(f"{taker} needs {role}=, with a value for each unit.")


def check_given(y: Any, z: Any) -> None:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if z is None:
        raise ValueError(
            "The treatment z is missing: call fit(X, y, z) or score(X, y, z). Inside "
            "scikit-learn's pipelines and searches, first call "
            "sklearn.set_config(enable_metadata_routing=True), then pass z=z to their fit."
        )


def check_lengths(lengths: dict[str, int]) -> None:
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise ValueError(f"The inputs have unequal lengths: {found}. Each needs one row per unit.")


def check_rows(n_units: int) -> None:
    if n_units < 2:
        raise ValueError(f"The inputs have {n_units} sample(s); each of two arms needs two units.")


def check_indexes(given: dict[str, Any]) -> None:
    firsts = {
        k: data[0][1] if isinstance(data, NamedColumns) else data for k, data in given.items()
    }
    indexed = [(name, data.index) for name, data in firsts.items() if hasattr(data, "iloc")]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise ValueError(
                f"The pandas indexes of {indexed[0][0]} and {name} differ, and skrand matches rows "
                f"by position. Align them with .loc, or pass {name}.to_numpy() to keep the order."
            )


def check_clusters(design: Design, labels: list[Any]) -> None:
    assert design.cluster is not None
    for name, by_row, by_draw in (
        ("treatment", design.arm, design.draw_arm),
        ("stratum", design.stratum, design.draw_stratum),
    ):
        if by_draw is not None:
            mixed = np.unique(design.cluster[by_row != by_draw[design.cluster]])
            if len(mixed):
                refuse_mixed(name, [labels[code] for code in mixed], len(labels))


def refuse_mixed(name: str, mixed: list[Any], n_clusters: int) -> NoReturn:
    way_out = "Give each cluster one stratum, and a label of its own."
    if name.startswith("treatment"):
        way_out = (
            "A unit that was in both arms belongs to neither. Count such units with "
            "table.groupby(unit)[arm].nunique().gt(1).sum(), and find out how it happened. If "
            "they are few, keep the rest with table[table.groupby(unit)[arm].transform('nunique')"
            " == 1], and report how many you removed. Only if rows were randomized within these "
            "groups are the groups strata=."
        )
    raise ValueError(
        f"The {name} varies inside {len(mixed):,} clusters: {listing(mixed)} (of {n_clusters:,} "
        f"in all). {way_out}"
    )


def check_cells(design: Design, arms: list[Any], strata: list[Any]) -> None:
    """Refuse a design whose effect or variance cannot be estimated."""
    if not design.small.any():
        return
    check_arm_sizes(arms, design.draws.sum(axis=0), design.drawn)
    lacking = np.argwhere(design.counts == 0)
    if len(lacking):
        stratum, arm = lacking[0]
        raise ValueError(
            f"Stratum {strata[stratum]!r} has no unit in arm {arms[arm]!r}; in all, "
            f"{len(set(lacking[:, 0])):,} of {len(strata):,} strata lack an arm. Merge such strata "
            "with ones that had the same chance of treatment."
        )
