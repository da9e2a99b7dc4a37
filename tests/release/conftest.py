import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def release():
    """The folder of what version 0.1.0 wrote."""
    return HERE / "0.1.0"


@pytest.fixture(scope="session")
def record():
    """The functions that described the release, to describe today's code in the same way."""
    return SimpleNamespace(**runpy.run_path(str(HERE / "record.py")))
