"""A study's settings as plain data: the form of a TOML file, and of a saved study."""

import tomllib
from collections.abc import Callable
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

from gpuinar.common.errors import OptionError
from gpuinar.options.genetic import GASettings
from gpuinar.simulation.arguments import as_tuple, check_keys, require
from gpuinar.simulation.scenarios import Regime, Scenario, as_scenario, dirichlet_alpha
from gpuinar.study.design import Design
from gpuinar.study.methods import Method, as_method
from gpuinar.study.pinning import own_choices

_KEYS = ("scenarios", "sizes", "methods", "replicates", "seed", "scenario", "method")


def read_settings(path: str | PathLike[str]) -> dict[str, Any]:
    """The keyword arguments for ``run_study`` that a TOML file holds.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "study.toml")
    ...     _ = path.write_text('scenarios = ["biinar1"]\\nsizes = [500, 1000]')
    ...     settings = read_settings(path)
    >>> settings["sizes"], settings["scenarios"][0].orders
    ([500, 1000], (1, 3))
    """
    try:
        return from_plain(tomllib.loads(Path(path).expanduser().read_text(encoding="utf-8-sig")))
    except OSError as error:
        raise OptionError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise OptionError(f"{path} is not TOML in UTF-8: {error}.") from None
    except RecursionError:
        raise OptionError(f"{path} nests its arrays or tables too deeply. No setting needs that.") from None
    except OptionError as error:
        raise OptionError(f"{path}: {error}") from None


def from_plain(plain: dict[str, Any]) -> dict[str, Any]:
    """Keyword arguments for ``run_study``; what the data leaves out is left out."""
    check_keys("A study", plain, _KEYS)
    settings: dict[str, Any] = {key: plain[key] for key in ("sizes", "replicates", "seed") if key in plain}
    for kind, by_name, by_table in (("scenario", as_scenario, _scenario), ("method", as_method, _method)):
        if kind in plain or f"{kind}s" in plain:
            names = as_tuple(f"{kind}s", plain.get(f"{kind}s", ()))
            if not all(isinstance(name, str) for name in names):
                raise OptionError(f"{kind}s lists names. Define your own under [[{kind}]].")
            settings[f"{kind}s"] = [*map(by_name, names), *_each(kind, plain.get(kind, []), by_table)]
    return settings


def to_plain(design: Design) -> dict[str, Any]:
    """The design with every scenario and method spelled out, so that it does not lean on their names."""
    return {
        "scenario": [asdict(scenario) for scenario in design.scenarios],
        "sizes": design.sizes,
        "method": [
            {"name": method.name, "replicates": method.replicates}
            | {
                key: own_choices(value) if isinstance(value, GASettings) else value
                for key, value in method.options.items()
            }
            for method in design.methods
        ],
        "replicates": design.replicates,
        "seed": design.seed,
    }


def _each(kind: str, tables: Any, build: Callable[[dict[str, Any]], Any]) -> list[Any]:
    """Builds every table, and says which one is at fault."""
    tables = [tables] if isinstance(tables, dict) else tables
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise OptionError(f"Each {kind} must be a table of settings, not {tables!r}.")
    built = []
    for number, table in enumerate(tables, 1):
        try:
            built.append(build(table))
        except OptionError as error:
            raise OptionError(f"{kind} {table.get('name', number)!r}: {error}") from None
    return built


def _scenario(table: dict[str, Any]) -> Scenario:
    check_keys("A scenario", table, Scenario)
    require(table, "regimes")
    options = dict(table)
    return Scenario(_each("regime", options.pop("regimes"), _regime), **options)


def _regime(table: dict[str, Any]) -> Regime:
    check_keys("A regime", table, Regime)
    require(table, "alpha", "gamma")
    alpha = table["alpha"]
    if isinstance(alpha, dict):
        check_keys("A random alpha", alpha, ("order", "total", "concentration", "seed"))
        require(alpha, "order", "total")
        alpha = dirichlet_alpha(**alpha)
    return Regime(**table | {"alpha": alpha})


def _method(table: dict[str, Any]) -> Method:
    require(table, "name")
    return Method(**table)
