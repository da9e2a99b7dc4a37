"""The settings that decide a study's result."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

from gpuinar.common.checks import whole_number
from gpuinar.common.errors import OptionError
from gpuinar.simulation.arguments import as_tuple
from gpuinar.simulation.baselines import baseline_of
from gpuinar.simulation.scenarios import Scenario, as_scenario
from gpuinar.simulation.series import MOST_COUNTS
from gpuinar.study.methods import Method, as_method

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
        """What identifies the cell in tables and files."""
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
        """Every combination, in the order of the tables."""
        return [
            Cell(scenario, n, method, method.replicates or self.replicates)
            for scenario, n, method in product(self.scenarios, self.sizes, self.methods)
        ]

    @property
    def fits(self) -> int:
        """The number of replicates in all cells."""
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
