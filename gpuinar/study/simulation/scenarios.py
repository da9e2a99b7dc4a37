"""Data-generating processes: regimes, where they change, and the paper's named designs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from gpuinar.common.errors import OptionError, is_number, one_of, whole_number
from gpuinar.study.simulation.terms import (
    FACTORS,
    Covariate,
    Exposure,
    Season,
    Spike,
    as_parts,
    as_tuple,
    number,
    number_list,
    position_at,
)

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

    >>> regime = Regime([0.3, 0.2], 2.0, innovation="geometric")
    >>> regime.order, regime.mean
    (2, 4.0)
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
        if not is_number(self.gamma, 0, math.inf) or self.gamma == 0:
            raise OptionError(f"gamma must be a positive number, not {self.gamma!r}.")
        object.__setattr__(self, "alpha", tuple(map(float, alpha)))
        object.__setattr__(self, "gamma", float(self.gamma))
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
        rises = np.repeat(
            self.slopes or [0.0] * len(self.regimes), np.diff([0, *self.change_points_at(n), n])
        )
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


def dirichlet_alpha(
    order: int, total: float, *, concentration: float = 1.0, seed: int = 0
) -> tuple[float, ...]:
    """Random coefficients, as the paper draws them: ``total`` split among ``order`` lags by a Dirichlet draw.

    >>> alpha = dirichlet_alpha(3, 0.8, seed=1)
    >>> len(alpha), round(sum(alpha), 12)
    (3, 0.8)
    """
    if not is_number(total, 0, 1) or total == 1:
        raise OptionError(f"total must be at least 0 and, to be stationary, below 1, not {total!r}.")
    if not is_number(concentration, 1e-6, 1e12):
        raise OptionError(f"concentration must be a positive number (1e-6 to 1e12), not {concentration!r}.")
    generator = np.random.default_rng(whole_number("seed", seed, 0))
    shares = generator.dirichlet(np.full(whole_number("order", order, 1, 1000), concentration))
    return tuple((total * shares).tolist())


def _published(name: str, locations: list[float], *later: tuple[list[float], float]) -> Scenario:
    """One of the paper's designs, all of which start with alpha = gamma = 0.5."""
    kind: dict[str, Any] = {}
    if name.startswith("nbinar"):
        kind = {"thinning": "negative-binomial", "innovation": "geometric"}
    regimes = [Regime(alpha, gamma, **kind) for alpha, gamma in [([0.5], 0.5), *later]]
    return Scenario(regimes, locations=locations, name=name)


# Table 4 and section 5.1 of the paper; section 5.2 uses nbinar3. The first gamma of biinar3 is printed as
# 0.05, but its sister scenarios and the paper's table of errors fit 0.5.
_PUBLISHED = (
    _published("biinar1", [0.4], ([0.4877, 0.02, 0.2923], 1)),
    _published("biinar2", [0.4, 0.8], ([0.1264, 0.1052, 0.5684], 1), ([0.4], 2)),
    _published(
        "biinar3",
        [0.3, 0.5, 0.8],
        ([0.1524, 0.2818, 0.3658], 1),
        ([0.2], 2),
        ([0.0252, 0.0502, 0.5692, 0.2054], 3),
    ),
    _published("nbinar1", [0.4], ([0.4877, 0.02, 0.2923], 1)),
    _published("nbinar2", [0.4, 0.8], ([0.1264, 0.1052, 0.5684], 1), ([0.4], 2)),
    _published(
        "nbinar3",
        [0.3, 0.5, 0.8],
        ([0.4524, 0.1818, 0.1658], 1),
        ([0.4], 0.5),
        ([0.0252, 0.1502, 0.4692, 0.1554], 2),
    ),
    _published("anneal", [0.4, 0.8], ([0.2493, 0.254, 0.2967], 1), ([0.4], 0.5)),
)
SCENARIOS = {scenario.name: scenario for scenario in _PUBLISHED}


def as_scenario(scenario: str | Scenario) -> Scenario:
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, str) and scenario.lower() in SCENARIOS:
        return SCENARIOS[scenario.lower()]
    raise OptionError(
        f"Unknown scenario {scenario!r}. Choose from {', '.join(SCENARIOS)}, or define your own."
    )
