"""The settings that decide a study's result, and the ways in which it fits its series."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import product
from typing import Any, NamedTuple

from gpuinar.common.errors import OptionError, is_number, one_of, whole_number
from gpuinar.model.criterion import MAX_ORDER
from gpuinar.model.options import METHODS, Options
from gpuinar.model.options.genetic import GASettings
from gpuinar.study.simulation.scenarios import Scenario, as_scenario
from gpuinar.study.simulation.series import MOST_COUNTS, baseline_of
from gpuinar.study.simulation.terms import as_tuple, check_keys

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
            exposure and covariates, unless ``exposure=False`` or ``covariates=False``.

    >>> Method("ga", replicates=20).options
    {'dispersion': 1.0, 'method': 'ga'}
    >>> Method("oracle", n_changes="known").options
    {'n_changes': 'known'}
    """

    name: str
    replicates: int | None
    _options: tuple[tuple[str, Any], ...]

    def __init__(self, name: str, *, replicates: int | None = None, **options: Any) -> None:
        if not isinstance(name, str) or not name:
            raise OptionError(f"A method's name must be some text, not {name!r}.")
        preset = _preset(name)
        if preset is None and not options:
            raise OptionError(
                f"Unknown method {name!r}. Choose from {', '.join(_PRESETS)} and penqlik-P "
                "(P is the order), or give it options of its own."
            )
        options = (preset or {}) | options
        one_of("method", options.get("method", "hybrid"), (*METHODS, "penqlik"))
        checked = _penqlik_options(options) if options.get("method") == "penqlik" else _fit_options(options)
        if replicates is not None:
            replicates = whole_number("replicates", replicates, 1, 10**9)
        vars(self).update(name=name, replicates=replicates, _options=tuple(sorted(checked.items())))

    @property
    def options(self) -> dict[str, Any]:
        """All its options, including those that come with its name."""
        return dict(self._options)

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self._options)
        return f"Method({self.name!r}, replicates={self.replicates}{options})"


def as_method(method: str | Method) -> Method:
    return method if isinstance(method, Method) else Method(method)


def _preset(name: str) -> dict[str, Any] | None:
    match = re.fullmatch(r"penqlik-([0-9]{1,3})", name)
    return {"method": "penqlik", "order": int(match[1])} if match else _PRESETS.get(name)


def _fit_options(options: dict[str, Any]) -> dict[str, Any]:
    """The options as ``fit`` would hold them. Checking now spares a study that fails after an hour."""
    check_keys("A method", options, (*(field.name for field in fields(Options)), *TERMS))
    if isinstance(options.get("ga"), Mapping):
        check_keys("ga", options["ga"], GASettings)
        options = options | {"ga": GASettings(**options["ga"])}
    terms = {name: options[name] for name in TERMS if name in options}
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
        return [
            Cell(scenario, n, method, method.replicates or self.replicates)
            for scenario, n, method in product(self.scenarios, self.sizes, self.methods)
        ]

    @property
    def fits(self) -> int:
        return sum(cell.replicates for cell in self.cells())

    def check_size(self) -> None:
        """Refuse to run what could never be finished or tabulated."""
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
) -> Design:
    """The design that the arguments of ``run_study`` describe, or an ``OptionError``."""
    scenarios = [scenarios] if isinstance(scenarios, Scenario) else as_tuple("scenarios", scenarios)
    methods = [methods] if isinstance(methods, Method) else as_tuple("methods", methods)
    design = Design(
        scenarios=tuple(map(as_scenario, scenarios)),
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
