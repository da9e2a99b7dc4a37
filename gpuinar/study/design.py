"""The settings that decide a study's result, as objects and as plain data."""

import json
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from gpuinar.common import OptionError, is_number, one_of, whole_number
from gpuinar.model import MAX_ORDER, METHODS, Options
from gpuinar.model.options.fitting import BEFORE_THE_OPTION
from gpuinar.model.options.genetic import RELEASED_OPERATORS, GASettings, sized_for
from gpuinar.study.detectors import fingerprint, imported, reference_to
from gpuinar.study.simulation.scenarios import (
    Regime,
    Scenario,
    as_scenario,
    as_tuple,
    check_keys,
    dirichlet_alpha,
    require,
    varied,
)
from gpuinar.study.simulation.series import MOST_COUNTS, baseline_of

KNOWN = "known"
_PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "plain": {"model": "plain"},
    "dispersion-1": {"dispersion": 1},
    "ga": {"method": "ga", "dispersion": 1},
    "ga-no-annealing": {"method": "ga", "dispersion": 1, "ga": GASettings(annealing=False)},
    "exact": {"method": "exact"},
}
TERMS = ("exposure", "covariates")
_PENQLIK_OPTIONS = ("method", "order", "penalty", "max_changes", "min_span", "device")


@dataclass(frozen=True, init=False)
class Method:
    """A named set of options for a study.

    Args:
        name: The label in the study's tables. These names bring options of their own, to which yours are
            added: "default"; "plain" (``model="plain"``); "dispersion-1" (the paper's criterion); "ga" and
            "ga-no-annealing" (the paper's searches, at dispersion 1); "exact"; and "penqlik-P" for penQLIK
            of order P.
        replicates: Fit this many series a cell rather than the study's number, for a slow method.
        **options: Options of ``gpuinar.fit``, or ``method="penqlik"`` and options of ``gpuinar.penqlik``.
            ``n_changes="known"`` and ``season="known"`` stand for the truth. ``fit`` gets the scenario's
            exposure and covariates, unless ``exposure=False`` or ``covariates=False``. ``intervals=True``
            also measures the intervals of each change's place and size, which takes longer than the fit.
            Or ``function=f``, your own detector: ``f(counts)`` returns change points or a ``Result``. It
            gets the other options, and any of ``dates``, ``exposure`` and ``covariates`` that it has an
            argument for. With ``batch=True`` it gets a series a row, and returns an answer for each.

    >>> Method("ga", replicates=20).options
    {'dispersion': 1.0, 'method': 'ga'}
    >>> Method("oracle", n_changes="known").options
    {'n_changes': 'known'}
    """

    name: str
    replicates: int | None
    _options: tuple[tuple[str, Any], ...]
    _function: Any = field(default=None, compare=False)  # None until a function's reference is imported

    def __init__(self, name: str, *, replicates: int | None = None, **options: Any) -> None:
        if not isinstance(name, str) or not name:
            raise OptionError(f"A method's name must be some text, not {name!r}.")
        preset = _preset(name)
        if preset is None and not options:
            raise OptionError(
                f"Unknown method {name!r}. Choose from {', '.join(_PRESETS)} and penqlik-P "
                "(P is the order), or give it options of its own."
            )
        if "function" in options:
            vars(self).update(_function=options["function"] if callable(options["function"]) else None)
            checked = _function_options(options)
        else:
            options = (preset or {}) | options
            one_of("method", options.get("method", "hybrid"), (*METHODS, "penqlik"))
            checked = (_penqlik_options if options.get("method") == "penqlik" else _fit_options)(options)
        if replicates is not None:
            replicates = whole_number("replicates", replicates, 1, 10**9)
        vars(self).update(name=name, replicates=replicates, _options=tuple(sorted(checked.items())))

    @property
    def options(self) -> dict[str, Any]:
        """All its options, including those that come with its name."""
        return dict(self._options)

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self._options)
        return f"Method({self.name!r}, replicates={self.replicates}{options})"


def as_method(method: str | Method) -> Method:
    return method if isinstance(method, Method) else Method(method)


def loaded(method: Method) -> Method:
    """With its function imported, if it was given by name. Only a run does this."""
    if "function" not in method.options or method._function is not None:
        return method
    return _with_options(method, method.options | {"function": imported(method.options["function"])})


def _function_options(options: dict[str, Any]) -> dict[str, Any]:
    function = options["function"]
    plain = {"batch": False} | options | {"function": reference_to(function)}
    try:
        return json.loads(
            json.dumps(plain | ({"fingerprint": fingerprint(function)} if callable(function) else {}))
        )
    except TypeError as error:
        raise OptionError(f"A function's options are stored, so must be plain values. {error}.") from None


def _preset(name: str) -> dict[str, Any] | None:
    match = re.fullmatch(r"penqlik-([0-9]{1,3})", name)
    return {"method": "penqlik", "order": int(match[1])} if match else _PRESETS.get(name)


def _fit_options(options: dict[str, Any]) -> dict[str, Any]:
    """The options as ``fit`` would hold them. Checking now spares a study that fails after an hour."""
    check_keys("A method", options, (*(field.name for field in fields(Options)), *TERMS, "intervals"))
    if isinstance(options.get("ga"), Mapping):
        check_keys("ga", options["ga"], GASettings)
        options = options | {"ga": GASettings(**options["ga"])}
    terms = {name: options[name] for name in (*TERMS, "intervals") if name in options}
    for name, value in terms.items():
        if not isinstance(value, bool):
            raise OptionError(f"A method's {name} is True or False. The values belong to the scenario.")
    if isinstance(options.get("n_changes"), str):
        one_of("n_changes, unless a number,", options["n_changes"], (KNOWN,))
        terms["n_changes"] = KNOWN
    if isinstance(options.get("season"), str) and options["season"] == KNOWN:
        terms["season"] = KNOWN
    checked = Options(**{name: value for name, value in options.items() if name not in terms})
    return {name: terms[name] if name in terms else getattr(checked, name) for name in options}


def _penqlik_options(options: dict[str, Any]) -> dict[str, Any]:
    check_keys("penQLIK", options, _PENQLIK_OPTIONS)
    shared: dict[str, Any] = {name: options[name] for name in ("min_span", "device") if name in options}
    checked = options | _fit_options(shared)
    if "order" in options:
        checked["order"] = whole_number("order", options["order"], 0, MAX_ORDER)
    if options.get("max_changes") is not None:
        checked["max_changes"] = whole_number("max_changes", options["max_changes"], 0)
    if is_number(options.get("penalty"), 0, 1e300):
        checked["penalty"] = float(options["penalty"])
    elif "penalty" in options:
        one_of("penalty, unless a number,", options["penalty"], ("slope", "log", "cube-root"))
    return checked


DEFAULT_REPLICATES = 100
_MOST_FITS = 10**7  # A study holds every run in memory, at about a kilobyte each.

Label = tuple[str, int, str]


class Cell(NamedTuple):
    """One scenario at one length, fitted by one method."""

    scenario: Scenario
    n: int
    method: Method
    replicates: int

    @property
    def label(self) -> Label:
        return self.scenario.name, self.n, self.method.name


@dataclass(frozen=True)
class Design:
    """Scenarios by sizes by methods. Made by ``checked_design``."""

    scenarios: tuple[Scenario, ...]
    sizes: tuple[int, ...]
    methods: tuple[Method, ...]
    replicates: int
    seed: int

    def cells(self) -> list[Cell]:
        crossed = product(self.scenarios, self.sizes, self.methods)
        return [Cell(each, n, method, method.replicates or self.replicates) for each, n, method in crossed]

    @property
    def fits(self) -> int:
        return sum(cell.replicates for cell in self.cells())

    def check_size(self) -> None:
        if self.fits > _MOST_FITS:
            raise OptionError(
                f"That is {self.fits:,} fits, and a study holds at most {_MOST_FITS:,}. Lower replicates: "
                "10,000 give any rate to within 0.01."
            )


def checked_design(
    scenarios: Any = (),
    sizes: Any = (),
    methods: Any = "default",
    replicates: Any = DEFAULT_REPLICATES,
    seed: Any = 0,
    vary: Any = None,
) -> Design:
    scenarios = [scenarios] if isinstance(scenarios, Scenario) else as_tuple("scenarios", scenarios)
    methods = [methods] if isinstance(methods, Method) else as_tuple("methods", methods)
    design = Design(
        scenarios=tuple(each for scenario in scenarios for each in varied(as_scenario(scenario), vary)),
        sizes=tuple(whole_number("A size", n, 1, MOST_COUNTS) for n in as_tuple("sizes", sizes)),
        methods=tuple(map(as_method, methods)),
        replicates=whole_number("replicates", replicates, 1, 10**9),
        seed=whole_number("seed", seed, 0),
    )
    _check_distinct("scenarios", [scenario.name for scenario in design.scenarios])
    _check_distinct("sizes", design.sizes)
    _check_distinct("methods", [method.name for method in design.methods])
    for scenario, n in product(design.scenarios, design.sizes):
        scenario.change_points_at(n)
        if scenario.has_baseline or scenario.spikes:
            baseline_of(scenario, n, design.seed)
    return design


def _check_distinct(what: str, labels: Sequence[str | int]) -> None:
    if not labels:
        raise OptionError(f"The study has no {what}. Give at least one.")
    for label in labels:
        if labels.count(label) > 1:
            raise OptionError(f"{label!r} is among the {what} twice. Each needs a label of its own.")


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
        if "function" in self.resolved or "function" in asked.options:
            # Its module may be "__main__" in one run and imported in the next.
            return self.resolved | {"function": None} == asked.options | {"function": None}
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
    options = method.options
    if "function" in options:
        return options
    if options.get("method") == "penqlik":
        return dict.fromkeys(_PENQLIK_OPTIONS) | {"order": 1, "penalty": "slope"} | options
    options = vars(Options()) | {"exposure": True, "covariates": True, "intervals": False} | options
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


_PLAIN_KEYS = ("sizes", "replicates", "seed", "vary")
_KEYS = ("scenarios", "methods", *_PLAIN_KEYS, "scenario", "method")


def read_settings(path: str | PathLike[str]) -> dict[str, Any]:
    """The keyword arguments for ``run_study`` that a TOML file holds."""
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
    settings: dict[str, Any] = {key: plain[key] for key in _PLAIN_KEYS if key in plain}
    for kind, by_name, by_table in (("scenario", as_scenario, _scenario), ("method", as_method, _method)):
        if kind in plain or f"{kind}s" in plain:
            names = as_tuple(f"{kind}s", plain.get(f"{kind}s", ()))
            if not all(isinstance(name, str) for name in names):
                raise OptionError(f"{kind}s lists names. Define your own under [[{kind}]].")
            settings[f"{kind}s"] = [*map(by_name, names), *_each(kind, plain.get(kind, []), by_table)]
    return settings


def to_plain(design: Design) -> dict[str, Any]:
    """The design with every scenario and method spelled out, so that it does not lean on their names."""
    methods = [{"name": each.name, "replicates": each.replicates, **each.options} for each in design.methods]
    for method in methods:
        if isinstance(method.get("ga"), GASettings):
            method["ga"] = own_choices(method["ga"])
    spelled = {"scenario": list(map(asdict, design.scenarios)), "sizes": design.sizes, "method": methods}
    return spelled | {"replicates": design.replicates, "seed": design.seed}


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
