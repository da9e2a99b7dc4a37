"""Each case runs in a process of its own, because the cache is JAX's global state."""

import os
import subprocess
import sys

import pytest

import gpuinar

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")

COMMAND = "from gpuinar.cli import main; main({})"
COMPILE = "import jax; jax.jit(lambda x: x + 1)(1)"


def run(*statements, **variables):
    inherited = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment = inherited | {name: str(value) for name, value in variables.items()}
    arguments = [sys.executable, "-c", "; ".join(statements)]
    return subprocess.run(arguments, env=environment, check=True, capture_output=True, text=True).stderr


def command(*flags):
    return COMMAND.format(["fit", os.devnull, *flags])


@pytest.mark.parametrize("first", ["pass", "import jax"])
def test_even_quick_compilations_are_kept_in_a_private_directory(tmp_path, first):
    run(first, command(), COMPILE, HOME=tmp_path)
    (directory,) = tmp_path.rglob("gpuinar")
    assert directory.stat().st_mode & 0o777 == 0o700
    assert list(directory.iterdir())


def test_a_directory_that_others_can_write_to_is_refused(tmp_path):
    tmp_path.chmod(0o770)
    assert "others can write" in run(command(), COMPILE, GPUINAR_CACHE_DIR=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_directory_that_others_can_replace_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    assert "others can replace" in run(command(), GPUINAR_CACHE_DIR=tmp_path / "cache")


def test_the_users_jax_setting_wins(tmp_path):
    run(
        command(), COMPILE, GPUINAR_CACHE_DIR=tmp_path / "ours", JAX_COMPILATION_CACHE_DIR=tmp_path / "theirs"
    )
    assert {path.parent.name for path in tmp_path.glob("*/*")} == {"theirs"}


@pytest.mark.parametrize(("flags", "variable"), [(["--no-cache"], "0"), ([], "1")])
def test_it_can_be_turned_off(tmp_path, flags, variable):
    run(command(*flags), COMPILE, JAX_COMPILATION_CACHE_DIR=tmp_path, GPUINAR_NO_CACHE=variable)
    assert not list(tmp_path.iterdir())


def test_stored_kernels_give_the_librarys_answer(tmp_path):
    def fit():
        saved = tmp_path / "result.json"
        arguments = ["fit", "--example", "coal", "--save", str(saved)]
        run(COMMAND.format(arguments), GPUINAR_CACHE_DIR=tmp_path / "cache")
        result = gpuinar.load(saved)
        saved.unlink()
        written = {path.name: path.stat().st_mtime_ns for path in (tmp_path / "cache").glob("*-program")}
        return (result.change_points, result.mdl), written

    expected = gpuinar.fit(gpuinar.example("coal"))
    (first, programs), (second, programs_after) = fit(), fit()
    assert first == second == (expected.change_points, pytest.approx(expected.mdl, abs=1e-9))
    assert programs and programs_after == programs
