from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pytest

from gpuinar.engine import programs

VALUES = np.arange(4, dtype=np.float32)
traces = []


@programs.kernel_output
class Scaled(NamedTuple):
    values: jax.Array
    total: jax.Array


def scale(values, *, factor):
    traces.append(factor)
    return Scaled(factor * values, factor * values.sum())


def run(directory, values=VALUES, factor=2):
    """A new jitted function each time knows no more than a new process would."""
    kernel = partial(scale, factor=factor)
    with programs.kept_in(directory):
        result = jax.jit(programs.remembered(kernel, kernel, jax.default_backend()))(values)
    np.testing.assert_array_equal(result.values, factor * values)
    assert result.total == factor * values.sum()


@pytest.fixture(autouse=True)
def no_traces_yet():
    traces.clear()


def test_a_stored_kernel_is_not_traced_again(tmp_path):
    run(tmp_path)
    run(tmp_path, VALUES + 5)
    assert len(traces) == 1


def test_nothing_is_stored_without_a_directory():
    run(None)
    run(None)
    assert len(traces) == 2


def test_other_shapes_types_settings_or_source_get_their_own_program(tmp_path, monkeypatch):
    run(tmp_path)
    run(tmp_path, VALUES[:3])
    run(tmp_path, VALUES.astype(np.int32))
    run(tmp_path, factor=3)
    monkeypatch.setattr(programs, "_source", lambda: "another release")
    run(tmp_path)
    assert len(traces) == len(list(tmp_path.iterdir())) == 5


@pytest.mark.parametrize("kept", [0, 10, -1])
def test_a_damaged_program_is_replaced(tmp_path, kept):
    run(tmp_path)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:kept])
    run(tmp_path)
    run(tmp_path)
    assert len(traces) == 2


def test_a_directory_that_has_gone_costs_only_the_tracing(tmp_path):
    run(tmp_path / "absent")
    assert len(traces) == 1
