import subprocess
import sys
from importlib import import_module

import pytest

from gpuinar.common.moved import MOVED


@pytest.mark.parametrize("old", MOVED)
def test_an_old_name_gives_the_module_itself(old):
    assert import_module(old) is import_module(MOVED[old])


def test_an_old_name_works_as_the_first_import():
    program = (
        "from gpuinar.errors import DataError; import gpuinar; assert gpuinar.errors.DataError is DataError"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
