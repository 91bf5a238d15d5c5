"""HazardRatio, against R, closed forms and invariances."""

import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import skrand
from skrand import HazardRatio
from tests.trials import ABSENT, SHARED, trial

rng = np.random.default_rng(0)
N = 240
X, Z, SITE = rng.normal(size=(N, 2)), np.arange(N) % 2, np.arange(N) // 60
TIMES = np.ceil(30 * rng.exponential(size=N) * np.exp(X[:, 0] + [[0], [0.5]]))
Y, EVENT = TIMES[Z, np.arange(N)], rng.random(N) < 0.8
WEIGHT = rng.uniform(0.5, 2, N)


def fit(X=None, y=Y, z=Z, event=EVENT, options=None, **design):
    return HazardRatio(scale="log", **options or {}).fit(X, y, z, event=event, **design)


def references():
    if not SHARED.exists():
        return [pytest.param(None, marks=pytest.mark.skip(ABSENT))]
    found = json.loads((SHARED / "trials" / "ref" / "ranks_and_times.json").read_text())["entries"]
    return [pytest.param(e, id=e["id"]) for e in found if e["method"] == "hazard_ratio"]


@pytest.mark.parametrize("entry", references())
def test_agrees_with_r(entry):
    data = trial(entry["id"].split("/")[0])
    data = data.query(entry["query"]) if entry["query"] else data
    data = data[data[entry["treatment"]].isin([entry["control"], entry["treated"]])]
    names = "covariates", "outcome", "treatment", "event", "strata"
    X, y, z, event, strata = (data[entry[name]] if entry[name] else None for name in names)
    found = HazardRatio(control=entry["control"], **entry["options"])
    found.fit(X, y, z, event=event, strata=strata)
    assert found.effect_ == pytest.approx(entry["estimate"], abs=1e-8 if X is None else 1.5e-3)
    assert found.std_error_ == pytest.approx(entry["std.error"], rel=0.025)


def test_the_bladder_trial_within_merged_centres():
    data = trial("bladder")
    centres = skrand.merge_strata(data.centre, data.treat)
    found = HazardRatio(stratify=True).fit(
        None, data.days, data.treat, event=data.event, strata=centres
    )
    assert found.effect_ == pytest.approx(0.48, abs=0.005)


def breslow(y, z, event, weight, stratum):
    at_risk = ((y >= y[event, None]) & (stratum == stratum[event, None])) * weight

    def score(b):
        return weight[event] @ (z[event] - at_risk @ (z * np.exp(b)) / (at_risk @ np.exp(b * z)))

    return optimize.brentq(score, -5, 5, xtol=1e-13)


@pytest.mark.parametrize("stratify", [False, True])
@pytest.mark.parametrize("y", [Y, Y + X[:, 1] ** 2])
def test_solves_the_weighted_score(y, stratify):
    found = fit(y=y, options={"stratify": stratify}, strata=SITE, sample_weight=WEIGHT)
    assert found.effect_ == pytest.approx(breslow(y, Z, EVENT, WEIGHT, SITE * stratify), abs=1e-10)


def test_merging_close_odds_changes_nothing(monkeypatch):
    y, z = np.random.default_rng(1).exponential(size=20_000), np.arange(20_000) % 2
    given = {"y": y * (1 + z), "z": z, "event": np.ones(20_000)}
    merged = fit(**given)
    monkeypatch.setattr("skrand.inference.logrank._MOST_TIMES", np.inf)
    assert_allclose(merged.conf_int_, fit(**given).conf_int_, atol=1e-8)


def test_only_the_order_of_times_matters_and_y_may_be_structured():
    y = np.array(list(zip(EVENT, np.sqrt(Y))), dtype=[("event", bool), ("time", float)])
    assert_allclose(fit(X, y, event=None).conf_int_, fit(X).conf_int_)


def test_the_interval_inverts_the_test_and_covariates_shorten_it():
    found = fit(X)
    assert found.result_.tested(found.conf_int_[1]).p_value == pytest.approx(0.05)
    edge = fit(X, options={"confidence_level": 1 - found.p_value_})
    assert np.abs(edge.conf_int_).min() < 1e-8
    assert found.std_error_ < 0.9 * fit().std_error_
    removed = fit(X, options={"variance": "hc0"}).variance_reduction_  # as score, no leverage
    assert found.score(X, Y, Z, event=EVENT) == pytest.approx(removed, abs=0.03)
    assert_allclose(HazardRatio().fit(X, Y, Z, event=EVENT).conf_int_, np.exp(found.conf_int_))


def test_an_arm_without_events_gets_the_log_rank_test():
    event = (Z == 0) & (np.arange(N) < 20)
    found = HazardRatio(variance="hc0").fit(X, Y, Z, event=event)
    assert found.effect_ == found.conf_int_[0] == 0 and 0 < found.conf_int_[1] < 1
    arms = (stats.CensoredData.right_censored(Y[k == Z], ~event[k == Z]) for k in (0, 1))
    assert stats.logrank(*arms).pvalue * (1 - 1e-9) <= found.p_value_ < 0.01
    assert "only one limit" in " ".join(str(found.summary()).split())
    assert found.result_.tested(found.conf_int_[1]).p_value == pytest.approx(0.05)
    mirrored = HazardRatio(variance="hc0", control=1).fit(X, Y, Z, event=event)
    assert_allclose(1 / mirrored.conf_int_[::-1], found.conf_int_)
    test = skrand.randomization_test(found, X, Y, Z, event=event, n_draws=19, random_state=0)
    assert np.isfinite(test.statistic) and not test.n_failed


@pytest.mark.parametrize("design", [{}, {"strata": SITE}])
@pytest.mark.parametrize("scale", ["ratio", "log"])
def test_an_infinite_ratio_is_corrected_but_not_combined(design, scale):
    by = np.arange(N) % 4 < 2
    event = EVENT & ~(by & (Z == 0))
    found = skrand.subgroup_effects(HazardRatio(scale=scale), X, Y, Z, by=by, event=event, **design)
    assert found.corrected("max-t").p_value[1] < 0.001 and found.joint_test().p_value < 0.001
    assert not np.isnan(found.cov).any()
    with pytest.raises(ValueError, match="finite estimates"):
        found.equality_test()
    with pytest.raises(ValueError, match="finite estimates"):
        found.contrast("pairwise", over="subgroup")


def test_each_arm_is_compared_as_if_alone():
    z = np.arange(N) % 3
    found = fit(z=z)
    for arm in 1, 2:
        rows = (z == 0) | (z == arm)
        alone = fit(None, Y[rows], z[rows], EVENT[rows])
        assert_allclose(found.conf_int_[arm - 1], alone.conf_int_)
    assert 0.3 < found.result_.cov[0, 1] / found.std_error_.prod() < 0.7
    assert_allclose(found.contrast({2: 1, 0: -1}).conf_int, found.conf_int_[1])
    assert_allclose(found.contrast({2: 0.5, 0: -0.5}).conf_int, found.conf_int_[1] / 2)
    with pytest.raises(ValueError, match="only if hazards are proportional"):
        found.contrast({2: 1, 1: -1})
    with pytest.raises(ValueError, match="value of its own"):
        found.result_.arms()


def test_looks_count_events():
    result = fit().result_
    assert "events" in str(result.sequential(400, looks=[100, EVENT.sum()]))
    with pytest.raises(ValueError, match=f"{EVENT.sum()} events"):
        result.sequential(400, looks=[N])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"event": 0 * Z}, "have no events, so"),
        ({"event": Z, "y": Y + 1e4 * Z}, "while both are at risk"),
        ({"event": None}, "needs event="),
        ({"y": -Y}, "cannot be negative"),
        ({"options": {"stratify": "site"}}, "stratify"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(ValueError, match=message):
        fit(**given)


def test_times_that_all_tie_give_no_certainty():
    found = fit(y=np.ones(N), event=np.ones(N))
    assert found.effect_ == pytest.approx(0) and found.std_error_ == pytest.approx(2 / N**0.5)


def test_the_summary_and_the_figure():
    found = pickle.loads(pickle.dumps(fit(X)))
    assert list(found.summary()["events"]) == [EVENT[k == Z].sum() for k in (0, 1)]
    text = " ".join(str(found.summary()).split())
    assert all(x in text for x in ("Breslow", "marginal", "average over follow-up"))
    times, survival = skrand.plot.survival(found).lines[0].get_data()
    control = stats.ecdf(stats.CensoredData.right_censored(Y[Z == 0], ~EVENT[Z == 0]))
    assert_allclose(survival, control.sf.evaluate(times), atol=1e-12)
    plt.close("all")


def test_simulate_knows_the_truth():
    given = {"event": EVENT, "n_draws": 2, "random_state": 0}
    found = skrand.simulate(HazardRatio(scale="log"), None, TIMES.T, Z, **given)
    ones = np.ones(2 * N)
    truth = breslow(TIMES.ravel(), np.arange(2).repeat(N), np.tile(EVENT, 2), ones, ones)
    assert found["truth"][0] == pytest.approx(truth)
    # In a pair, the ratio is the odds that the treated unit's event comes first.
    pairs, other = np.arange(N) // 2, np.arange(N) ^ 1
    found = skrand.simulate(HazardRatio(stratify=True), None, TIMES.T, Z, strata=pairs, **given)
    first = [(EVENT & (TIMES[k] <= TIMES[1 - k, other])).sum() for k in (0, 1)]
    assert found["truth"][0] == pytest.approx(first[1] / first[0], rel=0.05)


def test_a_lone_control_does_not_widen_the_interval_within_strata():
    z = np.where(SITE == 0, np.arange(N) > 0, Z)
    estimator = HazardRatio(stratify=True, scale="log")
    given = {"event": EVENT, "strata": SITE, "n_draws": 150, "random_state": 0}
    found = skrand.simulate(estimator, None, Y, z, **given)
    assert found["mean_std_error"][0] == pytest.approx(found["sd"][0], rel=0.2)
