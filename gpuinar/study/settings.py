"""A study's settings as plain data, in which a saved study's methods are kept as they were when it began."""

import tomllib
from collections.abc import Callable
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from gpuinar.common.errors import OptionError
from gpuinar.model.options import Options
from gpuinar.model.options.fitting import BEFORE_THE_OPTION
from gpuinar.model.options.genetic import RELEASED_OPERATORS, GASettings, sized_for
from gpuinar.study.design import Design, Method, as_method
from gpuinar.study.simulation.scenarios import Regime, Scenario, as_scenario, dirichlet_alpha
from gpuinar.study.simulation.terms import as_tuple, check_keys, require


class Pinned(NamedTuple):
    """A method as the user gave it, and the value that each option, given or not, then had."""

    given: Method
    resolved: dict[str, Any]

    def method(self) -> Method:
        """What fits: the given method, with the options whose defaults have changed since."""
        today = resolved(self.given)
        kept = {name: value for name, value in self.resolved.items() if today[name] != value}
        return _with_options(self.given, self.given.options | kept)

    def accepts(self, asked: Method) -> bool:
        """Whether ``asked`` is this method, once what neither of them says is taken from the saved one."""
        said = _said(self.given)
        options = {name: value for name, value in self.resolved.items() if name not in said} | _said(asked)
        if self.resolved.get("ga") and "ga" in _said(asked):
            changed = own_choices(options["ga"]).keys() | own_choices(said.get("ga", GASettings()))
            options["ga"] = replace(self.resolved["ga"], **{n: getattr(options["ga"], n) for n in changed})
        try:
            return resolved(_with_options(asked, options)) == resolved(self.method())
        except OptionError:
            return False


def pin(method: Method, options: dict[str, Any] | None = None) -> Pinned:
    """The method under today's defaults, or with the stored ``options``."""
    return Pinned(method, resolved(method if options is None else _with_options(method, options)))


def pin_released(method: Method) -> Pinned:
    """A method of a format 1 study. That release had only the plain model, and always ran its own GA."""
    options, search = method.options, method.options.get("method", "hybrid")
    if search != "penqlik":
        options |= BEFORE_THE_OPTION
    if search in ("hybrid", "ga"):
        options["ga"] = GASettings(**RELEASED_OPERATORS | own_choices(options.get("ga") or GASettings()))
    return pin(method, options)


def resolved(method: Method) -> dict[str, Any]:
    """Every option of the method, with today's default for those that it leaves out."""
    options = method.options
    if options.get("method") == "penqlik":
        return {
            "order": 1,
            "penalty": "slope",
            "max_changes": None,
            "min_span": None,
            "device": None,
        } | options
    options = vars(Options()) | {"exposure": True, "covariates": True} | options
    if options["method"] == "ga" or options["ga"] is not None:
        options["ga"] = sized_for(options["method"], options["ga"])
    return options


def own_choices(settings: GASettings) -> dict[str, Any]:
    """The settings that differ from today's defaults. The rest cannot be told from ones left out."""
    defaults = vars(GASettings())
    return {name: value for name, value in vars(settings).items() if value != defaults[name]}


def _said(method: Method) -> dict[str, Any]:
    return {name: value for name, value in method.options.items() if (name, value) != ("ga", None)}


def _with_options(method: Method, options: dict[str, Any]) -> Method:
    return Method(method.name, replicates=method.replicates, **options)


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
