"""The options of a fit, checked once."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuinar.common.checks import is_number, one_of, whole_number
from gpuinar.common.errors import OptionError
from gpuinar.model.criterion import MAX_ORDER, MIN_SPANS
from gpuinar.options.genetic import GASettings, sized_for

METHODS = ("hybrid", "ga", "exact")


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
    model: str = "auto"
    season: str | tuple[float, ...] | None = "auto"
    trend: bool = False
    variance: str = "auto"
    spikes: str | bool = "auto"
    changes: str = "auto"
    feedback: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Options that were pickled without a model are from a release that had only the plain one.
        vars(self).update({"model": "plain"} | state)

    @property
    def is_automatic(self) -> bool:
        """Whether an "auto" among the model's terms is a choice to make. Otherwise it means none."""
        return self.model == "auto" and self.dispersion == "auto"

    def __post_init__(self) -> None:
        if self.method not in ("given", "penqlik"):
            one_of("method", self.method, METHODS)
        one_of("missing", self.missing, ("skip", "zero"))
        one_of("precision", self.precision, ("float64", "float32"))
        self._check_numbers()
        self._check_model()
        if self.device is not None and not isinstance(self.device, str):
            raise OptionError(f"device must be a name such as 'cpu', 'gpu' or 'gpu:1', not {self.device!r}.")
        if self.method not in ("hybrid", "ga") and self.precision != "float64":
            raise OptionError("An exact search needs precision='float64'; float32 is for 'hybrid' and 'ga'.")
        if self.ga is None:
            return
        if not isinstance(self.ga, GASettings):
            raise OptionError(f"ga must be a gpuinar.GASettings, not {self.ga!r}.")
        if self.method not in ("hybrid", "ga"):
            raise OptionError(f"Method {self.method!r} runs no genetic algorithm. Leave out ga=.")
        sized_for(self.method, self.ga)  # the defaults must agree with the sizes given

    def _check_numbers(self) -> None:
        checked: dict[str, Any] = {
            "min_order": whole_number("min_order", self.min_order, 0, MAX_ORDER),
            "max_order": whole_number("max_order", self.max_order, 0, MAX_ORDER),
            "seed": whole_number("seed", self.seed, 0),
        }
        if self.max_order == 0 and self.min_order == 1 and self.changes == "level":
            checked["min_order"] = 0  # This is how one asks for bare levels, and 1 is only the default.
        elif self.min_order > self.max_order:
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

    def _check_model(self) -> None:
        one_of("model", self.model, ("auto", "plain"))
        one_of("variance", self.variance, ("auto", "poisson", "negative-binomial"))
        one_of("changes", self.changes, ("auto", "all", "level"))
        for name in ("trend", "feedback", "spikes"):
            value, other = getattr(self, name), "'auto', " * (name == "spikes")
            if isinstance(value, bool | np.bool_):
                object.__setattr__(self, name, bool(value))
            elif not (other and isinstance(value, str) and value == "auto"):
                raise OptionError(f"{name} must be {other}True or False, not {value!r}.")
        if self.feedback and self.changes == "level":
            raise OptionError(
                "feedback=True gives each segment its own dynamics, and changes='level' gives all the same. "
                "Leave one of them out."
            )
        if self.feedback and self.max_order == 0:
            raise OptionError("feedback=True needs a lag to feed back. Raise max_order, or leave it out.")
        object.__setattr__(self, "season", _checked_season(self.season))


def _checked_season(season: Any) -> str | tuple[float, ...] | None:
    if season is None or season is False or (isinstance(season, str) and season == "auto"):
        return season or None
    periods = np.asarray(season).tolist() if hasattr(season, "__array__") else season
    periods = list(periods) if isinstance(periods, list | tuple) else [periods]
    for period in periods:
        if not is_number(period, 2, 1e9):
            raise OptionError(
                "season must be 'auto', None, or one or more periods of at least 2 steps, such as 7 or "
                f"[7, 365.25]; {period!r} is not one."
            )
    return tuple(sorted(set(map(float, periods)))) or None
