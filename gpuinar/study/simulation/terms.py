"""What a scenario's regimes share: seasons, exposure, covariates and spikes."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, MISSING, dataclass, fields
from typing import Any, TypeVar

import numpy as np

from gpuinar.common.errors import OptionError, is_number, whole_number
from gpuinar.common.lazy import special

_Part = TypeVar("_Part")


def as_tuple(name: str, value: Any) -> tuple[Any, ...]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, str | numbers.Real):
        return (value,)
    if not isinstance(value, Iterable) or isinstance(value, dict | set):
        raise OptionError(f"{name} must be a list, not {value!r}.")
    return tuple(value)


def number(name: str, value: Any, lowest: float, highest: float) -> float:
    if not is_number(value, lowest, highest):
        raise OptionError(f"{name} must be a number from {lowest:g} to {highest:g}, not {value!r}.")
    return float(value)


def number_list(name: str, values: Any, lowest: float, highest: float) -> tuple[float, ...]:
    """Floats within the bounds, from a list or any array. The error names the first offender."""
    items = as_tuple(name, np.asarray(values) if hasattr(values, "__array__") else values)
    return tuple(
        number(f"{name}[{place}]", int(item) if isinstance(item, bool) else item, lowest, highest)
        for place, item in enumerate(items)
    )


def check_keys(what: str, given: Mapping[str, Any], allowed: type | tuple[str, ...]) -> None:
    """Refuse any key that is not among ``allowed``, or not a field of that dataclass."""
    names = allowed if isinstance(allowed, tuple) else tuple(field.name for field in fields(allowed))
    for key in given:
        if key not in names:
            raise OptionError(f"{what} has no setting {key!r}. Choose from {', '.join(names)}.")


def require(table: Mapping[str, Any], *keys: str) -> None:
    for key in keys:
        if key not in table:
            raise OptionError(f"{key} is missing. Add it.")


def as_parts(name: str, value: Any, kind: type[_Part]) -> tuple[_Part, ...]:
    """Values of the dataclass ``kind``, from one or several, each given as itself or as a table."""
    parts = []
    for part in [value] if isinstance(value, kind | Mapping) else as_tuple(name, value):
        if isinstance(part, Mapping):
            check_keys(name, part, kind)
            require(part, *(field.name for field in fields(kind) if field.default is MISSING))  # type: ignore[arg-type]
            part = kind(**part)
        if not isinstance(part, kind):
            raise OptionError(f"{name} takes gpuinar.study.{kind.__name__} values or tables, not {part!r}.")
        parts.append(part)
    return tuple(parts)


LARGEST_FACTOR = 1e12
FACTORS = (1 / LARGEST_FACTOR, LARGEST_FACTOR)


def position_at(share: float, n: int) -> int:
    """A share of the length, rounded down. The nudge keeps 0.29 of 100 at 29, and not 28.999..."""
    return math.floor(share * n * (1 + 1e-14))


def leading(name: str, values: Sequence[float], n: int) -> np.ndarray:
    if len(values) < n:
        raise OptionError(f"{name} has {len(values)} values, too few for n={n}. Give one for each count.")
    return np.array(values[:n])


@dataclass(frozen=True)
class Season:
    """A pattern that repeats every ``period`` steps, with a geometric mean of 1. Give ratio or factors.

    Attributes:
        period: In steps; it need not be whole, unless there are factors.
        ratio: For a smooth wave, its peak over its trough.
        peak: The position of the wave's first peak.
        factors: The relative level of each step of the period, from position 0.

    >>> Season(4, ratio=9).at(4).round(2).tolist()
    [3.0, 1.0, 0.33, 1.0]
    """

    period: float
    _: KW_ONLY
    ratio: float | None = None
    peak: float = 0.0
    factors: Sequence[float] | None = None

    def __post_init__(self) -> None:
        vars(self).update(
            period=number("period", self.period, 2, 1e9), peak=number("peak", self.peak, 0, 1e9)
        )
        if (self.ratio is None) == (self.factors is None) or (self.peak and self.ratio is None):
            raise OptionError("A season needs either a ratio, with any peak, or factors.")
        if self.factors is None:
            vars(self).update(ratio=number("ratio", self.ratio, 1, LARGEST_FACTOR))
            return
        factors = number_list("factors", self.factors, *FACTORS)
        if len(factors) != self.period:
            raise OptionError(f"A period of {self.period:g} needs as many factors, not {len(factors)}.")
        vars(self).update(factors=factors)

    def at(self, n: int) -> np.ndarray:
        """Its factor at each of ``n`` positions."""
        if self.ratio is not None:
            return self.ratio ** (np.cos(2 * np.pi * (np.arange(n) - self.peak) / self.period) / 2)
        logs = np.log(np.array(self.factors))
        return np.resize(np.exp(logs - logs.mean()), n)


@dataclass(frozen=True)
class Exposure:
    """An exposure for series of any length, which moves at a steady rate from ``start`` to ``end``.

    >>> Exposure(100, 400).at(3).round().tolist()
    [100.0, 200.0, 400.0]
    """

    start: float
    end: float

    def __post_init__(self) -> None:
        vars(self).update({name: number(name, value, *FACTORS) for name, value in vars(self).items()})

    def at(self, n: int) -> np.ndarray:
        """Its value at each of ``n`` positions."""
        return np.geomspace(self.start, self.end, n)


@dataclass(frozen=True)
class Covariate:
    """A covariate, each unit of which multiplies the mean by ``ratio``.

    Attributes:
        name: Its column in ``Simulation.covariates``.
        ratio: The rate ratio.
        values: Its value at each position. Without them it is drawn, standard normal, from the seed.
        correlation: Between neighbouring draws.
        share: Makes the draws an indicator, which is 1 at about this share of the positions.

    >>> Covariate("holiday", 0.5, share=0.05).ratio
    0.5
    """

    name: str
    ratio: float
    _: KW_ONLY
    values: Sequence[float] | None = None
    correlation: float = 0.0
    share: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise OptionError(f"A covariate's name must be some text, not {self.name!r}.")
        vars(self).update(
            ratio=number("ratio", self.ratio, *FACTORS),
            correlation=number("correlation", self.correlation, -0.9999, 0.9999),
            share=None if self.share is None else number("share", self.share, 1e-6, 1 - 1e-6),
            values=None if self.values is None else number_list("values", self.values, -1e100, 1e100),
        )
        if self.values is not None and (self.correlation or self.share):
            raise OptionError("correlation and share describe drawn values. Leave them out, or values.")

    def at(self, n: int, generator: np.random.RandomState) -> np.ndarray:
        """Its value at each of ``n`` positions."""
        from scipy.signal import lfilter

        if self.values is not None:
            return leading(f"Covariate {self.name!r}", self.values, n)
        shocks = generator.standard_normal(n)
        shocks[1:] *= math.sqrt(1 - self.correlation**2)
        normal = lfilter([1], [1, -self.correlation], shocks)
        return normal if self.share is None else (normal < special.ndtri(self.share)).astype(float)


@dataclass(frozen=True)
class Spike:
    """A short run of Poisson counts at ``ratio`` times their regime's level, which later counts do not feel.

    Attributes:
        ratio: 0 gives an outage.
        location, position: Where it starts, as a share of the length or as a position. Give one.
        length: How many counts it replaces.

    >>> list(Spike(20, location=0.25, length=2).at(200))
    [50, 51]
    """

    ratio: float
    _: KW_ONLY
    location: float | None = None
    position: int | None = None
    length: int = 1

    def __post_init__(self) -> None:
        if (self.location is None) == (self.position is None):
            raise OptionError("A spike needs either a location or a position.")
        vars(self).update(
            ratio=number("ratio", self.ratio, 0, LARGEST_FACTOR),
            location=None if self.location is None else number("location", self.location, 0, 1),
            position=None if self.position is None else whole_number("position", self.position, 0),
            length=whole_number("length", self.length, 1),
        )

    def at(self, n: int) -> range:
        """Its positions in a series of ``n``."""
        start = self.position or position_at(self.location or 0, n)
        if start + self.length > n:
            raise OptionError(
                f"A spike at {start} runs past the end at n={n}. Move it, or choose a larger n."
            )
        return range(start, start + self.length)
