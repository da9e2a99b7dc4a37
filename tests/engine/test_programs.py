from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pytest

import gpuinar
from gpuinar.engine import launch as programs
from gpuinar.engine.cache import current_cache
from gpuinar.engine.devices import select_devices
from gpuinar.engine.settings import own_settings

VALUES = np.arange(4.0)
traces = []


class Scaled(NamedTuple):
    values: jax.Array
    total: jax.Array


def scale(values, *, factor):
    traces.append(factor)
    return Scaled(factor * values, factor * values.sum())


def run(values=VALUES, factor=2, kernel=scale):
    """This knows no more than a new process would."""
    program = programs.Program.of(partial(kernel, factor=factor), (values,), select_devices("cpu:0"), ())
    with own_settings():
        result = programs.executable(program)(values)
    np.testing.assert_array_equal(result.values, factor * values)
    assert float(result.total) == factor * values.sum()


@pytest.fixture
def compiled(private_cache, monkeypatch):
    """The keys of what is compiled for the cache, which takes this file for part of the package."""
    keys, compile_into = [], programs._compile_into
    monkeypatch.setattr(programs, "_PACKAGE", __name__.partition(".")[0])
    monkeypatch.setattr(programs, "_compile_into", lambda *a: keys.append(a[1]) or compile_into(*a))
    traces.clear()
    return keys


def test_a_stored_kernel_is_neither_traced_nor_compiled_again(compiled):
    run()
    run(VALUES + 5)
    assert len(traces) == len(compiled) == 1


def test_other_shapes_types_values_flags_or_processors_get_their_own_code(compiled, monkeypatch):
    run()
    run(VALUES[:3])
    run(VALUES.astype(np.int32))
    run(factor=3)
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    run()
    monkeypatch.setattr(programs, "_host", lambda: "another processor")
    run()
    assert len(traces) == len(set(compiled)) == 6


def test_after_an_edit_a_kernel_is_traced_again_and_compiled_only_if_it_changed(compiled, monkeypatch):
    run()
    monkeypatch.setattr(programs, "_SOURCE", "an edit elsewhere")
    run()
    run()
    assert (len(traces), len(compiled)) == (2, 1)


def test_a_closure_is_never_stored(compiled, private_cache):
    run(kernel=lambda values, factor: scale(values, factor=factor))
    assert not list(private_cache.iterdir())


@pytest.mark.parametrize("sound_checksum", [False, True])
def test_code_that_does_not_load_is_replaced(compiled, private_cache, sound_checksum):
    run()
    if sound_checksum:
        current_cache().write(compiled[0], b"not an executable")
    else:
        (private_cache / f"{compiled[0]}.kernel").write_bytes(b"")
    with pytest.warns(gpuinar.GpuinarWarning, match="could not be loaded") as caught:
        run()
    run()
    assert len(compiled) == 2 and len(caught) == 1


def test_code_that_cannot_be_stored_still_runs_and_is_told_once(compiled, monkeypatch):
    def refuse(executable):
        raise NotImplementedError("this backend cannot serialise")

    monkeypatch.setattr(programs.serialize_executable, "serialize", refuse)
    with pytest.warns(gpuinar.GpuinarWarning, match="could not be stored .* cannot serialise") as caught:
        for factor in (11, 12, 13):
            run(factor=factor)
    assert len(caught) == 1


def test_what_jaxs_own_cache_supplied_is_not_stored(compiled):
    """Serialised again, it would lack its machine code."""
    program = programs.Program.of(partial(scale, factor=7), (VALUES,), select_devices("cpu:0"), ())
    with own_settings():
        program.lower().compile(programs.compiler_options(program.devices[0]))
    for _ in range(3):
        run(factor=7)


def test_the_cache_keeps_within_its_limit(compiled, private_cache, monkeypatch):
    run()
    limit = sum(path.stat().st_size for path in private_cache.iterdir()) * 3 // 2
    monkeypatch.setattr(programs, "current_cache", lambda: current_cache()._replace(limit=limit))
    with pytest.warns(UserWarning, match="is full"):
        for factor in (3, 4, 5):
            run(factor=factor)
    assert 0 < sum(path.stat().st_size for path in private_cache.iterdir()) <= limit


def test_a_second_process_lowers_nothing_and_changes_no_setting(in_new_process):
    expected = gpuinar.fit(gpuinar.example("coal"))
    summary = expected.summary()
    found = in_new_process("""
        import json, jax, gpuinar
        events, before = [], dict(jax.config.values)
        jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
        result = gpuinar.fit(gpuinar.example("coal"))
        print(json.dumps([result.mdl, result.summary(), events, jax.config.values == before]))
    """)
    assert found == [expected.mdl, summary, [], True]
