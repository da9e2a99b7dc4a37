"""The options of a fit, checked once."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import numpy as np

from gpuinar.common.checks import is_number, one_of, whole_number
from gpuinar.common.errors import OptionError
from gpuinar.model.criterion import MAX_ORDER
from gpuinar.options.genetic import GASettings, sized_for

METHODS = ("hybrid", "ga", "exact")
# What a release did before it had the option. Whatever it stored lacks the name, and means this value.
BEFORE_THE_OPTION: dict[str, Any] = {"model": "plain", "trend": False, "min_change": 0.0, "holidays": None}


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
    trend: str | bool = "auto"
    variance: str = "auto"
    spikes: str | bool = "auto"
    changes: str = "auto"
    feedback: bool = False
    min_change: float = 0.0
    holidays: str | tuple[str, ...] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(BEFORE_THE_OPTION | state)

    @property
    def is_automatic(self) -> bool:
        """Whether an "auto" among the model's terms is a choice to make. Otherwise it means none."""
        return self.model == "auto" and self.dispersion == "auto"

    @property
    def may_bend(self) -> bool:
        """Whether segments may have slopes of their own."""
        return self.trend == "bends" or (self.trend == "auto" and self.is_automatic)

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
            checked["min_span"] = whole_number("min_span", self.min_span, 3, 10**9)
        if self.min_change is not None and not is_number(self.min_change, 0, 1):
            raise OptionError(
                f"min_change must be a share from 0 to 1, such as 0.1 for 10%, not {self.min_change!r}."
            )
        checked["min_change"] = float(self.min_change or 0)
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
        for name, words in {"trend": ("auto", "bends"), "feedback": (), "spikes": ("auto",)}.items():
            value, other = getattr(self, name), "".join(f"{word!r}, " for word in words)
            if isinstance(value, bool | np.bool_):
                object.__setattr__(self, name, bool(value))
            elif not (isinstance(value, str) and value in words):
                raise OptionError(f"{name} must be {other}True or False, not {value!r}.")
        if self.feedback and self.changes == "level":
            raise OptionError(
                "feedback=True gives each segment its own dynamics, and changes='level' gives all the same. "
                "Leave one of them out."
            )
        if self.trend == "bends" and (self.feedback or self.changes == "all"):
            rival = "feedback=True" if self.feedback else "changes='all'"
            raise OptionError(
                f"trend='bends' fits one unbroken line whose lags are shared, and {rival} gives each segment "
                "its own level and lags. Leave one of them out."
            )
        if self.feedback and self.max_order == 0:
            raise OptionError("feedback=True needs a lag to feed back. Raise max_order, or leave it out.")
        object.__setattr__(self, "season", _checked_season(self.season))
        object.__setattr__(self, "holidays", _checked_holidays(self.holidays))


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


def _checked_holidays(holidays: Any) -> str | tuple[str, ...] | None:
    """A place's code, or ISO dates in order."""
    if holidays is None or holidays is False:
        return None
    if isinstance(holidays, str) and (code := re.fullmatch(r"([A-Za-z]{2,3})(?:[-_](\w.*))?", holidays)):
        return code[1].upper() + (f"-{code[2]}" if code[2] else "")
    is_many = isinstance(holidays, Iterable) and not isinstance(holidays, str | bytes)
    days = {_iso_date(day) for day in (holidays if is_many else [holidays])}
    if not days:
        raise OptionError("holidays holds no dates. Give some, or a country's code such as 'US'.")
    return tuple(sorted(days))


def _iso_date(day: Any) -> str:
    try:
        if isinstance(day, str | date | np.datetime64):
            return datetime.fromisoformat(str(day).strip()).date().isoformat()
    except ValueError:
        pass
    raise OptionError(
        "holidays must be a country's code such as 'US' or 'DE-BY', or dates such as '2024-12-25'; "
        f"{day!r} is neither."
    )
