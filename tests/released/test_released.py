"""Programs that were written against a release go on working."""

import json
import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent
CASES = runpy.run_path(HERE / "program.py")["CASES"]


def test_the_released_interface_is_still_there():
    released = json.loads((HERE / "interface.json").read_text())
    present = runpy.run_path(HERE / "interface.py")["describe"]()
    assert set(released["names"]) <= set(present["names"])
    for name, members in released["attributes"].items():
        assert set(members) <= set(present["attributes"][name]), name
    for name, old in released["calls"].items():
        new = present["calls"][name]
        positional = [p for p in old if p[1].startswith("POSITIONAL")]
        assert new[: len(positional)] == positional, name
        assert all(p in new for p in old), name
        assert not any("_empty" in p[2] for p in new if p not in old), name


@pytest.mark.parallel(2)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_released_calls_give_the_released_numbers(case, folder):
    recorded = json.loads((HERE / "program.json").read_text())[case.__name__]
    assert list(map(float, case(folder))) == pytest.approx(
        list(map(float, recorded)), rel=1e-7, abs=1e-10
    )
