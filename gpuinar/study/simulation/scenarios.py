"""Data-generating processes: regimes, where they change, what they share, and the paper's scenarios."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, MISSING, dataclass, fields, replace
from itertools import pairwise, product
from typing import Any, TypeVar

import numpy as np

from gpuinar.common import OptionError, is_number, number, one_of, special, whole_number

_Part = TypeVar("_Part")


def as_tuple(name: str, value: Any) -> tuple[Any, ...]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, str | numbers.Real):
        return (value,)
    if not isinstance(value, Iterable) or isinstance(value, dict | set):
        raise OptionError(f"{name} must be a list, not {value!r}.")
    return tuple(value)


def number_list(name: str, values: Any, lowest: float, highest: float) -> tuple[float, ...]:
    """Floats within the bounds, from a list or any array. The error names the first offender."""
    items = as_tuple(name, np.asarray(values) if hasattr(values, "__array__") else values)
    items = tuple(int(item) if isinstance(item, bool) else item for item in items)
    return tuple(number(f"{name}[{place}]", item, lowest, highest) for place, item in enumerate(items))


def check_keys(what: str, given: Mapping[str, Any], allowed: type | tuple[str, ...]) -> None:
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
    """

    period: float
    _: KW_ONLY
    ratio: float | None = None
    peak: float = 0.0
    factors: Sequence[float] | None = None

    def __post_init__(self) -> None:
        vars(self).update(period=number("period", self.period, 2, 1e9))
        vars(self).update(peak=number("peak", self.peak, 0, 1e9))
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
    """An exposure for series of any length, which moves at a steady rate from ``start`` to ``end``."""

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
            raise OptionError(f"A spike at {start} runs past the end at n={n}. Move it, or use a larger n.")
        return range(start, start + self.length)


THINNINGS = ("binomial", "negative-binomial")
INNOVATIONS = ("poisson", "geometric", "negative-binomial")

# Together these keep every count far below 2**53, where float64 stops holding whole numbers.
LARGEST_MEAN = 1e12
_LARGEST_SCALE = 1e13


@dataclass(frozen=True)
class Regime:
    """A stationary GINAR process, with conditional mean ``gamma + sum_k alpha[k-1] * x[t-k]``.

    Attributes:
        alpha: One coefficient a lag: none negative, with a sum below 1. Empty for independent counts.
        gamma: The mean of the innovation.
        thinning: "binomial", or "negative-binomial" (each count begets a geometric number).
        innovation: "poisson", "geometric" or "negative-binomial".
        size: For negative-binomial innovations only: their variance is ``gamma + gamma**2 / size``.
        beta: The feedback: this share of the last conditional mean is added to the next. By default a count
            is then Poisson given its past, which is INGARCH(p, 1).
    """

    alpha: Sequence[float]
    gamma: float
    _: KW_ONLY
    thinning: str = "binomial"
    innovation: str = "poisson"
    size: float | None = None
    beta: float = 0.0

    def __post_init__(self) -> None:
        alpha = as_tuple("alpha", self.alpha)
        if not all(is_number(value, 0, math.inf) for value in alpha):
            raise OptionError(f"alpha must hold numbers of at least 0, not {self.alpha!r}.")
        if math.fsum(alpha) > 1 - 1e-12:
            raise OptionError(f"alpha sums to {sum(alpha):g}, which is not stationary. Keep the sum below 1.")
        object.__setattr__(self, "beta", number("beta", self.beta, 0, 1))
        if self.beta and not any(alpha):
            raise OptionError("beta feeds back the effect of past counts, so it needs an alpha above 0.")
        if (total := math.fsum([*alpha, self.beta])) > 1 - 1e-12:
            raise OptionError(f"alpha and beta sum to {total:g}, which is not stationary. Keep it below 1.")
        gamma = number("gamma", self.gamma, math.ulp(0), math.inf, "a positive number")
        vars(self).update(alpha=tuple(map(float, alpha)), gamma=gamma)
        if self.mean > LARGEST_MEAN:
            raise OptionError(f"The stationary mean is {self.mean:g}. Keep it within 1e12.")
        one_of("thinning", self.thinning, THINNINGS)
        one_of("innovation", self.innovation, INNOVATIONS)
        self._check_size()

    def _check_size(self) -> None:
        lowest = max(1e-6, self.gamma / _LARGEST_SCALE)
        if self.innovation != "negative-binomial":
            if self.size is not None:
                raise OptionError("size applies only to innovation='negative-binomial'. Leave it out.")
        elif self.size is not None and is_number(self.size, lowest, 1e12):
            object.__setattr__(self, "size", float(self.size))
        else:
            raise OptionError(
                f"Negative-binomial innovations need a size from {lowest:g} to 1e12, not {self.size!r}."
            )

    @property
    def order(self) -> int:
        """The number of lags."""
        return len(self.alpha)

    @property
    def mean(self) -> float:
        """The stationary mean."""
        return self.gamma / (1 - math.fsum(self.alpha) - self.beta)


@dataclass(frozen=True)
class Scenario:
    """Regimes that follow one another. They are equally long unless told where to change.

    Attributes:
        regimes: The regimes, in order.
        locations: The changes as shares of the length (the paper's lambda), rounded down to a position.
        change_points: Instead of ``locations``: the number of observations before each change.
        name: The scenario's label in the tables of a study.
        seasons, exposure, covariates, trend: The factors of the baseline ``s``, as in ``fit``: the regimes
            then describe the counts divided by it. ``exposure`` is an ``Exposure``, a number, or a value for
            each position. ``trend`` is the slope of ``log s`` for each step.
        kappa: Adds noise that grows with the level, for a variance of ``mean * (1 + kappa * mean)``.
        spikes: Counts that no regime explains.
        slopes: For each regime, the change in the level's logarithm for a step. They make it a course: the
            level is the regime's mean times all the growth so far, and lags act on the departures from it.
            So equal means make a bend, and slopes of 0 make steps that are clean under any lags.
        parameters: Its place in a grid, for a study's tables and plots. ``vary=`` sets them.

    >>> Scenario([Regime([0.5], 1.0), Regime([0.2], 4.0)], locations=[0.3]).change_points_at(200)
    (60,)
    """

    regimes: Sequence[Regime]
    _: KW_ONLY
    locations: Sequence[float] | None = None
    change_points: Sequence[int] | None = None
    name: str = "custom"
    seasons: Sequence[Season] = ()
    exposure: Exposure | Sequence[float] | None = None
    covariates: Sequence[Covariate] = ()
    trend: float = 0.0
    kappa: float = 0.0
    spikes: Sequence[Spike] = ()
    slopes: Sequence[float] | None = None
    parameters: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        regimes = (self.regimes,) if isinstance(self.regimes, Regime) else as_tuple("regimes", self.regimes)
        if not regimes or not all(isinstance(regime, Regime) for regime in regimes):
            raise OptionError("regimes must be a list of at least one Regime(alpha, gamma).")
        object.__setattr__(self, "regimes", regimes)
        if not isinstance(self.name, str) or not self.name:
            raise OptionError(f"A scenario's name must be some text, not {self.name!r}.")
        if self.locations is not None and self.change_points is not None:
            raise OptionError("Give locations or change_points, not both.")
        if self.locations is not None:
            shares = as_tuple("locations", self.locations)
            if not all(is_number(share, 0, 1) and 0 < share < 1 for share in shares):
                raise OptionError(
                    f"locations are shares of the length, between 0 and 1, not {self.locations!r}. "
                    "For positions, give change_points."
                )
            self._set_changes("locations", tuple(map(float, shares)))
        if self.change_points is not None:
            points = as_tuple("change_points", self.change_points)
            self._set_changes("change_points", tuple(whole_number("A change point", at, 1) for at in points))
        self._set_terms()

    def __hash__(self) -> int:
        # A study looks its cells up by this, and given terms may hold a million values.
        return hash((self.name, len(self.regimes)))

    def _set_terms(self) -> None:
        exposure: Any = self.exposure
        if is_number(exposure, -math.inf, math.inf):
            exposure = Exposure(*[number("exposure", exposure, *FACTORS)] * 2)
        elif isinstance(exposure, Exposure | Mapping):
            (exposure,) = as_parts("exposure", exposure, Exposure)
        elif exposure is not None:
            exposure = number_list("exposure", exposure, *FACTORS)
        vars(self).update(
            seasons=as_parts("seasons", self.seasons, Season),
            exposure=exposure,
            covariates=as_parts("covariates", self.covariates, Covariate),
            trend=number("trend", self.trend, -10, 10),
            kappa=number("kappa", self.kappa, 0, 1000),
            spikes=as_parts("spikes", self.spikes, Spike),
            slopes=None if self.slopes is None else number_list("slopes", self.slopes, -10, 10),
        )
        if self.slopes is not None and len(self.slopes) != len(self.regimes):
            raise OptionError(
                f"slopes needs one for each of {len(self.regimes)} regimes, not {len(self.slopes)}."
            )
        # These four are the other columns of the file that the command writes.
        names = ["replicate", "time", "count", "exposure", *(covariate.name for covariate in self.covariates)]
        for name in names:
            if names.count(name) > 1:
                raise OptionError(f"The name {name!r} is taken. Give the covariate another.")

    def _set_changes(self, field: str, values: tuple[float, ...]) -> None:
        if len(values) != len(self.regimes) - 1:
            raise OptionError(
                f"{field} must have one entry fewer than regimes ({len(self.regimes)}), not {len(values)}."
            )
        if any(first >= second for first, second in pairwise(values)):
            raise OptionError(f"{field} must increase, but they are {list(values)}.")
        object.__setattr__(self, field, values)

    @property
    def orders(self) -> tuple[int, ...]:
        """The order of each regime."""
        return tuple(regime.order for regime in self.regimes)

    @property
    def has_baseline(self) -> bool:
        """Whether it has seasons, an exposure, covariates or a trend."""
        return bool(self.seasons or self.covariates or self.trend or self.exposure is not None)

    def growth_at(self, n: int) -> np.ndarray:
        """The factor by which the slopes have multiplied the level, at each of ``n`` positions."""
        lengths = np.diff([0, *self.change_points_at(n), n])
        rises = np.repeat(self.slopes or [0.0] * len(self.regimes), lengths)
        return np.exp(np.clip(rises.cumsum() - rises, -700, 700))

    def course_at(self, n: int) -> np.ndarray:
        """The level at each of ``n`` positions, for a unit of baseline."""
        means = [regime.mean for regime in self.regimes]
        return np.repeat(means, np.diff([0, *self.change_points_at(n), n])) * self.growth_at(n)

    def change_points_at(self, n: int) -> tuple[int, ...]:
        """The number of observations before each change, in a series of ``n``."""
        if self.change_points is not None:
            points = tuple(self.change_points)
        elif self.locations is not None:
            points = tuple(position_at(share, n) for share in self.locations)
        else:
            points = tuple(j * n // len(self.regimes) for j in range(1, len(self.regimes)))
        if any(start >= stop for start, stop in pairwise((0, *points, n))):
            raise OptionError(f"n={n} leaves a regime of scenario {self.name!r} empty. Choose a larger n.")
        return points


def varied(scenario: Scenario, vary: Mapping[str, Any] | None) -> list[Scenario]:
    """The scenario at each combination of these values of its parameters."""
    if vary is None:
        return [scenario]
    if not isinstance(vary, Mapping) or not vary:
        raise OptionError(f"vary must map parameters to values, as in {{'ratio': [0.5, 0.8]}}, not {vary!r}.")
    check_keys("vary", vary, ("ratio", "lag", "level", "location", "kappa", "trend"))
    if len(scenario.regimes) != 2 and vary.keys() & {"ratio", "location"}:
        raise OptionError(f"ratio and location describe one change, so {scenario.name!r} needs two regimes.")
    values = [number_list(name, each, -LARGEST_MEAN, LARGEST_MEAN) for name, each in vary.items()]
    return [_at(scenario, dict(zip(vary, point, strict=True))) for point in product(*values)]


def _at(scenario: Scenario, point: dict[str, float]) -> Scenario:
    """``level`` is the first regime's mean, ``ratio`` the second's over that, and ``lag`` the lags' sum."""
    first, regimes = scenario.regimes[0].mean, list[Regime]()
    for regime in scenario.regimes:
        mean = point.get("level", first) * (point.get("ratio", regime.mean / first) if regimes else 1)
        shares = np.array(regime.alpha if any(regime.alpha) else [1.0])
        alpha: Any = shares * point["lag"] / shares.sum() if "lag" in point else np.array(regime.alpha)
        regimes.append(replace(regime, alpha=alpha, gamma=mean * (1 - alpha.sum() - regime.beta)))
    changed: Any = {name: point[name] for name in ("kappa", "trend") if name in point}
    changed |= {"locations": [point["location"]], "change_points": None} if "location" in point else {}
    name = f"{scenario.name} ({', '.join(f'{name}={value:g}' for name, value in point.items())})"
    return replace(scenario, regimes=regimes, name=name, parameters=point, **changed)


def dirichlet_alpha(
    order: int, total: float, *, concentration: float = 1.0, seed: int = 0
) -> tuple[float, ...]:
    """Coefficients as the paper draws them: ``total`` split among ``order`` lags by a Dirichlet draw."""
    if not is_number(total, 0, 1) or total == 1:
        raise OptionError(f"total must be at least 0 and, to be stationary, below 1, not {total!r}.")
    number("concentration", concentration, 1e-6, 1e12, "a positive number (1e-6 to 1e12)")
    generator = np.random.default_rng(whole_number("seed", seed, 0))
    shares = generator.dirichlet(np.full(whole_number("order", order, 1, 1000), concentration))
    return tuple((total * shares).tolist())


def _published(name: str, locations: list[float], *later: tuple[list[float], float]) -> Scenario:
    """One of the paper's designs, all of which start with alpha = gamma = 0.5."""
    kind: Any = {"thinning": "negative-binomial", "innovation": "geometric"} if name.startswith("nb") else {}
    regimes = [Regime(alpha, gamma, **kind) for alpha, gamma in [([0.5], 0.5), *later]]
    return Scenario(regimes, locations=locations, name=name)


# Table 4 and section 5.1 of the paper; section 5.2 uses nbinar3. The first gamma of biinar3 is printed as
# 0.05, but its sister scenarios and the paper's table of errors fit 0.5.
_ONE_CHANGE = [0.4], ([0.4877, 0.02, 0.2923], 1)
_TWO_CHANGES = [0.4, 0.8], ([0.1264, 0.1052, 0.5684], 1), ([0.4], 2)
_BINOMIAL_REGIMES = ([0.1524, 0.2818, 0.3658], 1), ([0.2], 2), ([0.0252, 0.0502, 0.5692, 0.2054], 3)
_GEOMETRIC_REGIMES = ([0.4524, 0.1818, 0.1658], 1), ([0.4], 0.5), ([0.0252, 0.1502, 0.4692, 0.1554], 2)
_PUBLISHED = (
    _published("biinar1", *_ONE_CHANGE),
    _published("biinar2", *_TWO_CHANGES),
    _published("biinar3", [0.3, 0.5, 0.8], *_BINOMIAL_REGIMES),
    _published("nbinar1", *_ONE_CHANGE),
    _published("nbinar2", *_TWO_CHANGES),
    _published("nbinar3", [0.3, 0.5, 0.8], *_GEOMETRIC_REGIMES),
    _published("anneal", [0.4, 0.8], ([0.2493, 0.254, 0.2967], 1), ([0.4], 0.5)),
)
SCENARIOS = {scenario.name: scenario for scenario in _PUBLISHED}


def as_scenario(scenario: str | Scenario) -> Scenario:
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, str) and scenario.lower() in SCENARIOS:
        return SCENARIOS[scenario.lower()]
    raise OptionError(f"Unknown scenario {scenario!r}. Choose from {', '.join(SCENARIOS)}, or make your own.")
