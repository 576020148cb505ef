import importlib

import pytest

from tests.helpers import ROOT

# Each line is a module of a release, and then the public names that it defined.
RELEASED = [
    line.split() for line in (ROOT / "tests/data/released-names.txt").read_text().splitlines()
]


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line[0])
def test_a_released_name_can_still_be_imported(line):
    module = importlib.import_module(line[0])
    assert [name for name in line[1:] if not hasattr(module, name)] == []


def test_an_old_path_is_the_module_itself():
    from shsodm_garage.experiments import run as old
    from shsodm_garage.runs import run as new

    assert old is new
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("shsodm_garage.experiments.nothing")
