import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

HERE = Path(__file__).parent


@pytest.fixture(scope="session", params=["0.1.0", "0.2.0", "0.3.0"])
def release(request):
    """The folder of what a release wrote."""
    return HERE / request.param


@pytest.fixture(scope="session")
def record():
    """The functions that described the release, to describe today's code in the same way."""
    return SimpleNamespace(**runpy.run_path(str(HERE / "record.py")))
