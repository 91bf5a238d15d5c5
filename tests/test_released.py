"""Programs written against the released commits keep working and keep their numbers."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.released import calls, exact, is_public, later_calls, plain, signatures

REFERENCE = Path(__file__).parent / "reference"
RELEASED = {
    "ef87705": json.loads((REFERENCE / "released.json").read_text()),
    "ed1e76f": json.loads((REFERENCE / "released_ed1e76f.json").read_text()),
}
LATER_CALLS = later_calls()
# The changelog lists these corrections. On such mild data, they move a limit only a little.
CORRECTED = {
    "an arm has under 50 events or non-events": "(weighted )?logistic|survival probability|check",
    "rows that leave keep the design": "(subgroups, |test, )?dropped|reweighted|restricted mean",
    "a slope rests on few units": "individual by name",
}


@pytest.mark.parametrize("commit", RELEASED)
def test_names_and_arguments(commit):
    current = signatures()
    for name, before in RELEASED[commit]["signatures"].items():
        if not is_public(name):
            continue
        now = current[name]
        positional = [entry for entry in before if entry[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        assert all(entry in now for entry in before), name
        for _, kind, default in (entry for entry in now if entry not in before):
            assert "empty" not in default or kind.startswith("VAR"), name


@pytest.mark.parametrize("name", RELEASED["ef87705"]["results"])
def test_attributes_and_numbers_of_ef87705(name):
    now = calls()[name]()
    for key, before in RELEASED["ef87705"]["results"][name].items():
        assert key in now
        # The default candidates now hold a shrunk model, which wins on these data.
        if before is not None and name != "selected by default":
            assert_allclose(plain(now[key]), before, 1e-6, 1e-9, err_msg=key)


@pytest.mark.parametrize("name", LATER_CALLS)
def test_attributes_and_numbers_of_ed1e76f(name):
    now, corrected = LATER_CALLS[name](), re.match("|".join(CORRECTED.values()), name)
    for key, before in RELEASED["ed1e76f"]["results"][name].items():
        if before is None:
            continue
        if isinstance(now[key], Exception):
            raise now[key]
        if np.asarray(before).dtype.kind == "f":
            assert np.shape(now[key]) == np.shape(before), key
            if not corrected:
                assert_allclose(exact(now[key]), before, 1e-6, 1e-9, err_msg=key)
            elif key.startswith("conf_int"):
                assert (np.abs(exact(now[key]) - np.array(before)) < np.diff(before) / 20).all()
        else:
            assert exact(now[key]) == before, key
