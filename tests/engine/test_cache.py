import errno
import os
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import gpuinar
from gpuinar.engine.cache import Cache, command_cache, current_cache

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")

A, B, C = ("abc"[i] * 64 for i in range(3))
NOISE = np.random.default_rng(0).bytes(1000)


def test_the_default_directory_is_private(private_cache, tmp_path, monkeypatch):
    monkeypatch.delenv("GPUINAR_CACHE_DIR")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    directory = current_cache().directory
    assert directory.is_relative_to(tmp_path) and directory.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize(
    ("where", "mode", "words"),
    [(".", 0o770, "can write"), ("..", 0o777, "can replace"), ("..", 0o770, "can replace")],
)
def test_a_directory_that_others_control_is_refused_with_one_warning(private_cache, where, mode, words):
    (private_cache / where).chmod(mode)
    with pytest.warns(gpuinar.GpuinarWarning, match=f"others {words}"):
        assert current_cache() is None
    assert current_cache() is None


def test_a_directory_chosen_for_jax_wins_and_is_held_to_the_same_rules(private_cache, tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "theirs"))
    assert current_cache().directory == tmp_path / "theirs" / "gpuinar"
    (tmp_path / "theirs").chmod(0o777)
    assert current_cache() is None


@pytest.mark.parametrize(("value", "on"), [("1", False), ("yes", False), ("0", True), ("", True)])
def test_the_off_switch(private_cache, monkeypatch, value, on):
    monkeypatch.setenv("GPUINAR_NO_CACHE", value)
    assert (current_cache() is not None) == on


def test_the_commands_off_switch_is_inherited_by_workers_and_then_undone(private_cache):
    before = dict(os.environ)
    with command_cache(enabled=False):
        assert current_cache() is None and os.environ["GPUINAR_NO_CACHE"] == "1"
    assert os.environ == before and current_cache() is not None


def test_the_limit_is_in_megabytes(private_cache, monkeypatch):
    monkeypatch.setenv("GPUINAR_CACHE_MB", "20")
    assert current_cache().limit == 20_000_000
    monkeypatch.setenv("GPUINAR_CACHE_MB", "2 GB")
    with pytest.raises(gpuinar.OptionError, match="whole number of megabytes"):
        current_cache()


def test_the_least_recently_used_entries_go_and_other_files_stay(tmp_path):
    cache, other = Cache(tmp_path, 2500), tmp_path / "notes.kernel"
    other.write_bytes(NOISE * 9)
    for age, key in enumerate((A, B, C)):
        cache.write(key, NOISE)
        os.utime(tmp_path / f"{key}.kernel", (age, age))
    cache.read(A)
    cache.trim()
    assert [cache.read(key) for key in (A, B, C)] == [NOISE, None, NOISE] and other.exists()


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:99] + bytes(9) + b[108:]])
def test_a_damaged_entry_is_removed(tmp_path, damage):
    cache = Cache(tmp_path, 10**6)
    cache.write(A, NOISE)
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(gpuinar.GpuinarWarning, match="could not be loaded .* damaged"):
        assert cache.read(A) is None
    assert not path.exists()


def test_an_entry_under_another_name_is_not_believed(tmp_path):
    cache = Cache(tmp_path, 10**6)
    cache.write(A, NOISE)
    Path(tmp_path, f"{A}.kernel").rename(tmp_path / f"{B}.kernel")
    with pytest.warns(gpuinar.GpuinarWarning, match="could not be loaded"):
        assert cache.read(B) is None


def test_a_checkout_without_platformdirs_says_how_to_get_a_cache(private_cache, monkeypatch):
    monkeypatch.setitem(sys.modules, "platformdirs", None)
    assert current_cache().directory == private_cache
    monkeypatch.delenv("GPUINAR_CACHE_DIR")
    with pytest.warns(gpuinar.GpuinarWarning, match="platformdirs.* GPUINAR_CACHE_DIR"):
        assert current_cache() is None


def test_a_full_disk_is_told_and_leaves_nothing_behind(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    cache = Cache(tmp_path, 10**6)
    with monkeypatch.context() as patch, pytest.warns(gpuinar.GpuinarWarning, match="no space left"):
        patch.setattr(os, "fsync", full)
        cache.write(A, NOISE)
    assert not list(tmp_path.iterdir())
    cache.write(A, NOISE)
    assert cache.read(A) == NOISE


def test_a_limit_too_small_for_one_run_is_told_once(tmp_path):
    cache = Cache(tmp_path, 1500)
    cache.write(A, NOISE)
    cache.write(B, NOISE)
    with pytest.warns(gpuinar.GpuinarWarning, match="is full .* GPUINAR_CACHE_MB"):
        cache.trim()
    cache.write(C, NOISE + NOISE[::-1])
    assert len(cache.entries()) == 1 and cache.read(C) is None


def test_a_folder_above_that_is_another_users_is_refused(private_cache):
    if os.getuid():
        pytest.skip("only root can give a folder away")
    os.chown(private_cache.parent, 4321, -1)
    with pytest.warns(gpuinar.GpuinarWarning, match="belongs to another user"):
        assert current_cache() is None
    os.chown(private_cache.parent, 0, -1)


def test_the_folders_that_we_make_pass_our_own_check(private_cache, monkeypatch):
    monkeypatch.setenv("GPUINAR_CACHE_DIR", str(private_cache / "a" / "b"))
    before = os.umask(0o002)
    try:
        assert current_cache() is not None
    finally:
        os.umask(before)


def test_a_read_only_cache_is_read_if_it_holds_anything(private_cache, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)  # Modes do not bind root.
    with pytest.warns(gpuinar.GpuinarWarning, match="empty and read-only"):
        assert current_cache() is None
    Cache(private_cache, 10**6).write(A, NOISE)
    assert current_cache().read(A) == NOISE
