import subprocess
import sys
from importlib import import_module

import pytest

from gpuinar.common.moved import MOVED


@pytest.mark.parametrize("old", MOVED)
def test_an_old_name_gives_what_its_successors_hold(old):
    for successor in map(import_module, MOVED[old]):
        for name, value in vars(successor).items():
            if isinstance(value, type) and name[0] != "_":
                assert getattr(import_module(old), name) is value


def test_an_old_name_works_as_the_first_import():
    program = (
        "from gpuinar.errors import DataError; import gpuinar; assert gpuinar.errors.DataError is DataError"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
