"""The options of a fit, checked once."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuinar.errors import OptionError
from gpuinar.model.criterion import MAX_ORDER, MIN_SPANS

METHODS = ("hybrid", "ga", "exact")
_MAX_POPULATION = 100_000

# Islands, population, migration interval, migrants, patience, most migrations.
_SIZE_NAMES = ("islands", "population", "migration_interval", "migrants", "patience", "max_migrations")
_SIZES = {"ga": (40, 40, 5, 2, 10, 20), "hybrid": (4, 8, 2, 1, 1, 20)}


def whole_number(name: str, value: Any, lowest: int, highest: float = math.inf) -> int:
    """``value`` as an int within the bounds, or an ``OptionError`` that names the option."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not lowest <= int(value) <= highest
    ):
        allowed = f"of at least {lowest}" if highest == math.inf else f"from {lowest} to {highest}"
        raise OptionError(f"{name} must be a whole number {allowed}, not {value!r}.")
    return int(value)


def is_number(value: Any, lowest: float, highest: float) -> bool:
    """Whether ``value`` is a real number within the bounds."""
    return (
        isinstance(value, numbers.Real) and not isinstance(value, bool) and lowest <= float(value) <= highest
    )


def one_of(name: str, value: Any, choices: Sequence[str]) -> None:
    """Raise an ``OptionError`` unless ``value`` is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _whole_numbers(name: str, values: Any, lowest: int, highest: int) -> np.ndarray:
    if hasattr(values, "__array__"):
        values = np.asarray(values).tolist()
    if not isinstance(values, Iterable):
        raise OptionError(f"{name} must be a list of whole numbers, not {values!r}.")
    return np.array(
        [whole_number(f"{name}[{i}]", v, lowest, highest) for i, v in enumerate(values)], np.int64
    )


def checked_segmentation(
    change_points: Any, orders: Any, observed: np.ndarray, length: int, spans: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Both as arrays, if they are admissible for a series of this length, observed at these positions."""
    positions = _whole_numbers("change_points", change_points, 1, length - 1)
    orders = _whole_numbers("orders", orders, 0, MAX_ORDER)
    if len(orders) != len(positions) + 1:
        raise OptionError(
            f"orders needs one entry for each segment: {len(positions) + 1}, not {len(orders)}."
        )
    if np.any(np.diff(positions) <= 0):
        raise OptionError(f"change_points must increase, but they are {positions.tolist()}.")
    sizes = np.diff(np.searchsorted(observed, [0, *positions, length]))
    for j in np.flatnonzero(sizes < spans[orders]):
        raise OptionError(
            f"Segment {j} has {sizes[j]} observations, and order {orders[j]} needs {spans[orders[j]]}. "
            "Move its change_points apart or lower its order."
        )
    return positions, orders


@dataclass(frozen=True, kw_only=True)
class GASettings:
    """Settings of the island genetic algorithm. ``None`` takes the method's default.

    Attributes:
        islands: Number of islands (the paper's NI): 40 for "ga", 4 for "hybrid".
        population: Chromosomes on an island: 40 and 8.
        migration_interval: Generations between migrations (J): 5 and 2.
        migrants: Chromosomes that each island passes on (H): 2 and 1.
        patience: Stop after this many migrations without improvement: 10 and 1.
        max_migrations: Stop after this many migrations in any case: 20.
        annealing: Anneal each island's best child. ``False`` gives the paper's Auto-PGINARM.
        change_probability: Chance that a free position starts a segment at first (pi_B): 10 / n.
        crossover_probability: Chance of crossover rather than mutation (pi_C): (n - 10) / n.
        uniform_probability: Share of crossovers that are uniform rather than one-point (pi_cross).
        keep_probability: Chance that mutation keeps a gene (pi_P).
        clear_probability: Chance that mutation clears a gene (pi_N). Otherwise it draws a new order.
        keep_first_probability: Chance that mutation keeps the first segment's order.
        max_shift: Farthest that annealing moves a change point.
        order_threshold: Smallest Yule-Walker coefficient that annealing counts as a lag (pi_Ap).

    >>> import gpuinar
    >>> settings = GASettings(islands=4, population=8, max_migrations=2)
    >>> gpuinar.fit(gpuinar.example("coal"), method="ga", ga=settings).search.island_history.shape
    (11, 4)
    """

    islands: int | None = None
    population: int | None = None
    migration_interval: int | None = None
    migrants: int | None = None
    patience: int | None = None
    max_migrations: int | None = None
    annealing: bool = True
    change_probability: float | None = None
    crossover_probability: float | None = None
    uniform_probability: float = 0.7
    keep_probability: float = 0.3
    clear_probability: float = 0.3
    keep_first_probability: float = 0.5
    max_shift: int = 10
    order_threshold: float = 0.05

    def __post_init__(self) -> None:
        if not isinstance(self.annealing, bool):
            raise OptionError(f"annealing must be True or False, not {self.annealing!r}.")
        lowest = dict.fromkeys(_SIZE_NAMES, 1) | {"population": 2, "migrants": 0, "max_shift": 0}
        optional = (*_SIZE_NAMES, "change_probability", "crossover_probability")
        for name, value in vars(self).items():
            if name == "annealing" or (value is None and name in optional):
                continue
            if name in lowest:
                object.__setattr__(self, name, whole_number(name, value, lowest[name], 10**6))
            elif is_number(value, 0, 1):
                object.__setattr__(self, name, float(value))
            else:
                raise OptionError(f"{name} must be a number from 0 to 1, not {value!r}.")
        if self.keep_probability + self.clear_probability > 1:
            raise OptionError("keep_probability and clear_probability must sum to at most 1.")
        if self.migrants and self.population and self.migrants >= self.population:
            raise OptionError(
                f"migrants ({self.migrants}) must be fewer than population ({self.population})."
            )
        if (self.islands or 1) * (self.population or 1) > _MAX_POPULATION:
            raise OptionError(f"islands times population must be at most {_MAX_POPULATION:,}.")


def sized_for(method: str, settings: GASettings | None) -> Any:
    """``settings`` with every open size set to the default of ``method``."""
    settings = settings or GASettings()
    sizes: dict[str, Any] = dict(zip(_SIZE_NAMES, _SIZES[method], strict=True))
    return replace(
        settings, **{name: size for name, size in sizes.items() if getattr(settings, name) is None}
    )


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that a result was made with; see ``gpuinar.fit``.

    ``method`` is "given" for a result of ``score`` and "penqlik" for one of ``penqlik``.
    """

    method: str = "hybrid"
    dispersion: str | float = "auto"
    min_order: int = 1
    max_order: int = MAX_ORDER
    n_changes: int | None = None
    min_span: int | None = None
    missing: str = "skip"
    seed: int = 0
    ga: GASettings | None = None
    device: str | None = None
    precision: str = "float64"

    def __post_init__(self) -> None:
        if self.method not in ("given", "penqlik"):
            one_of("method", self.method, METHODS)
        one_of("missing", self.missing, ("skip", "zero"))
        one_of("precision", self.precision, ("float64", "float32"))
        self._check_numbers()
        if self.device is not None and not isinstance(self.device, str):
            raise OptionError(f"device must be a name such as 'cpu', 'gpu' or 'gpu:1', not {self.device!r}.")
        if self.method not in _SIZES and self.precision != "float64":
            raise OptionError("An exact search needs precision='float64'; float32 is for 'hybrid' and 'ga'.")
        if self.ga is None:
            return
        if not isinstance(self.ga, GASettings):
            raise OptionError(f"ga must be a gpuinar.GASettings, not {self.ga!r}.")
        if self.method not in _SIZES:
            raise OptionError(f"Method {self.method!r} runs no genetic algorithm. Leave out ga=.")
        sized_for(self.method, self.ga)  # the defaults must agree with the sizes given

    def _check_numbers(self) -> None:
        checked: dict[str, Any] = {
            "min_order": whole_number("min_order", self.min_order, 0, MAX_ORDER),
            "max_order": whole_number("max_order", self.max_order, 0, MAX_ORDER),
            "seed": whole_number("seed", self.seed, 0),
        }
        if self.min_order > self.max_order:
            raise OptionError(f"min_order ({self.min_order}) must not exceed max_order ({self.max_order}).")
        if self.n_changes is not None:
            checked["n_changes"] = whole_number("n_changes", self.n_changes, 0)
        if self.min_span is not None:
            checked["min_span"] = whole_number("min_span", self.min_span, int(MIN_SPANS[0]), 10**9)
        if is_number(self.dispersion, 1e-6, 1e15):
            checked["dispersion"] = float(self.dispersion)
        elif not isinstance(self.dispersion, str) or self.dispersion != "auto":
            raise OptionError(
                f"dispersion must be 'auto' or a positive number (1e-6 to 1e15), not {self.dispersion!r}."
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)
