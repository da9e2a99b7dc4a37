"""Advice that can be followed."""

import tomllib
from pathlib import Path

from gpuinar.common.wording import EXTRAS, column_option, install_advice, names


def test_the_advice_installs_what_the_extra_does():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    for extra in EXTRAS:
        packages = install_advice(extra).partition("pip install ")[2].replace('"', "").split()
        assert packages == project["optional-dependencies"][extra]


def test_long_names_are_shown_whole():
    stem = "Invasive pneumococcal disease, all ages, confirmed and probable cases, "
    assert names([stem + "this week", stem + "last year"]) == f"'{stem}this week', '{stem}last year'"
    assert f"--column '{stem}this week'" in column_option("column", [stem + "this week"])
    assert len(names(["x" * 10_000])) < 400
