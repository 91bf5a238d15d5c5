"""Programs written against the released commit, ef87705, keep working and keep their numbers."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.released import calls, plain, signatures

RELEASED = json.loads((Path(__file__).parent / "reference" / "released.json").read_text())


def test_names_and_arguments():
    current = signatures()
    for name, before in RELEASED["signatures"].items():
        now = current[name]
        positional = [entry for entry in before if entry[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        assert all(entry in now for entry in before), name
        for _, kind, default in (entry for entry in now if entry not in before):
            assert "empty" not in default or kind.startswith("VAR"), name


@pytest.mark.parametrize("name", RELEASED["results"])
def test_attributes_and_numbers(name):
    now = calls()[name]()
    for key, before in RELEASED["results"][name].items():
        assert key in now
        # The default candidates now hold a shrunk model, which wins on these data.
        if before is not None and name != "selected by default":
            assert_allclose(plain(now[key]), before, 1e-6, 1e-9, err_msg=key)
