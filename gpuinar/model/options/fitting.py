"""The options of a fit. Each is declared here, once, for the library, the command, studies and skchange."""

import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np

from gpuinar.common import OptionError, one_of, whole_number
from gpuinar.model.course import shortest_piece
from gpuinar.model.criterion import MAX_ORDER, min_spans
from gpuinar.model.options import values
from gpuinar.model.options.genetic import GASettings, sized_for
from gpuinar.model.options.values import ValueKind, choice, switch, whole

METHODS = ("hybrid", "ga", "exact")
# What a release did before it had the option. Whatever it stored lacks the name, and means this value.
BEFORE_THE_OPTION: dict[str, Any] = {"model": "plain", "trend": False, "min_change": 0.0, "holidays": None}


def _whole_numbers(name: str, given: Any, lowest: int, highest: int) -> np.ndarray:
    if hasattr(given, "__array__"):
        given = np.asarray(given).tolist()
    if not isinstance(given, Iterable):
        raise OptionError(f"{name} must be a list of whole numbers, not {given!r}.")
    return np.array([whole_number(f"{name}[{i}]", v, lowest, highest) for i, v in enumerate(given)], np.int64)


def checked_segmentation(
    change_points: Any, orders: Any, observed: np.ndarray, length: int, spans: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    positions = _whole_numbers("change_points", change_points, 1, length - 1)
    orders = _whole_numbers("orders", orders, 0, MAX_ORDER)
    if len(orders) != len(positions) + 1:
        raise OptionError(f"orders needs an entry for each segment: {len(positions) + 1}, not {len(orders)}.")
    if np.any(np.diff(positions) <= 0):
        raise OptionError(f"change_points must increase, but they are {positions.tolist()}.")
    sizes = np.diff(np.searchsorted(observed, [0, *positions, length]))
    for j in np.flatnonzero(sizes < spans[orders]):
        raise OptionError(
            f"Segment {j} has {sizes[j]} observations, and order {orders[j]} needs {spans[orders[j]]}. "
            "Move its change_points apart or lower its order."
        )
    return positions, orders


def _option(default: Any, kind: ValueKind, text: str, group: str = "model") -> Any:
    """A field of ``Options``. The text serves both ``help`` and ``--help``."""
    return field(default=default, metadata={"kind": kind, "help": text, "group": group})


def _search_option(default: Any, kind: ValueKind, text: str) -> Any:
    return _option(default, kind, text, "search")


def _ga_settings(name: str, value: Any) -> GASettings:
    if not isinstance(value, GASettings):
        raise OptionError(f"{name} must be a gpuinar.GASettings, not {value!r}.")
    return value


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that a result was made with; see ``gpuinar.fit``.

    ``method`` is "given" for a result of ``score`` and "penqlik" for one of ``penqlik``.
    """

    model: str = _option(
        "auto",
        choice("auto", "plain"),
        '"plain" is the paper\'s model: it turns the "auto" of the next options off, as a numeric '
        "``dispersion`` does. What is given outright always applies.",
    )
    season: str | tuple[float, ...] | None = _option(
        "auto",
        values.PERIODS,
        'A period in steps, several as in [7, 365.25], or None. "auto" tries the calendar\'s day, week and '
        "year, and without dates the periods that the data show.",
    )
    holidays: str | tuple[str, ...] | None = _option(
        None,
        values.HOLIDAYS,
        'A country such as "US" or "DE-BY", or dates as in ["2024-12-25", "2025-01-01"].',
    )
    trend: str | bool = _option(
        "auto",
        switch("auto", "bends", nargs="?", const=True),
        '"auto" gives slopes and bends where they pay, False flat segments, True one slope for all, and '
        '"bends" an unbroken line with no steps.',
    )
    variance: str = _option(
        "auto",
        choice("auto", "poisson", "negative-binomial"),
        '"poisson" is in proportion to the mean; "negative-binomial" grows with its square.',
    )
    spikes: str | bool = _option("auto", switch("auto"), "Whether to leave out short, unexplained runs.")
    changes: str = _option(
        "auto", choice("auto", "all", "level"), '"all" gives each segment its own lags; "level" shares them.'
    )
    feedback: bool = _option(False, switch(), "Let a segment be INGARCH, where the MDL prefers that.")
    dispersion: str | float = _option(
        "auto",
        values.DISPERSION,
        "The phi that divides the quasi log-likelihood. 1 is the paper's criterion, which assumes Poisson "
        'variance; "auto" estimates it from the Pearson residuals.',
    )
    missing: str = _option(
        "skip", choice("skip", "zero"), '"skip" leaves missing counts out; "zero" reads them as zeros.'
    )
    method: str = _search_option(
        "hybrid",
        choice(*METHODS, internal=("given", "penqlik")),
        '"hybrid" is fast and nearly always optimal, "exact" proves its answer, and "ga" is the paper\'s.',
    )
    min_order: int = _search_option(1, whole(0, MAX_ORDER, "P"), "The lowest autoregressive order, from 0.")
    max_order: int = _search_option(MAX_ORDER, whole(0, MAX_ORDER, "P"), "The highest order, up to 20.")
    n_changes: int | None = _search_option(None, whole(0, metavar="M"), "The number of changes, if known.")
    min_span: int | None = _search_option(
        None,
        whole(3, 10**9),
        "The fewest observations in a segment. One with lags of its own needs 10 to 50, by its order.",
    )
    min_change: float = _search_option(
        0.0, values.SHARE, "Leave out changes that move the level by less than this share, such as 0.1."
    )
    seed: int = _search_option(0, whole(0), "One seed gives one answer on one kind of device.")
    ga: GASettings | None = _search_option(
        None, ValueKind(_ga_settings, None), 'Settings of the genetic algorithm, for "hybrid" and "ga".'
    )
    device: str | None = _search_option(
        None,
        values.DEVICE,
        '"cpu", "gpu", or one such as "gpu:1". By default, all of JAX\'s default devices.',
    )
    precision: str = _search_option(
        "float64",
        choice("float64", "float32"),
        '"float32" searches in single precision; the answer is fitted again in float64.',
    )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(BEFORE_THE_OPTION | state)

    @property
    def is_automatic(self) -> bool:
        """Whether an "auto" among the model's terms is a choice to make. Otherwise it means none."""
        return self.model == "auto" and self.dispersion == "auto"

    @property
    def has_course(self) -> bool:
        return not self.has_segments or (self.changes == "auto" and self.is_automatic)

    @property
    def has_segments(self) -> bool:
        return self.changes != "level" and self.trend != "bends"

    @property
    def may_bend(self) -> bool:
        return self.trend == "bends" or (self.trend == "auto" and self.is_automatic and self.has_course)

    @property
    def least_rows(self) -> int:
        """The fewest rows in a segment of the paper's, and so in a series."""
        return int(min_spans(self.min_span)[self.min_order])

    def course_span(self, n: int) -> int:
        """The fewest rows in a segment of the course. The plain model keeps the paper's ten."""
        if self.is_automatic or self.may_bend:
            return self.min_span or shortest_piece(n)
        return int(min_spans(self.min_span)[0])

    def shortest(self, n: int) -> int:
        """The fewest rows in a segment of any model that competes."""
        return self.course_span(n) if self.has_course else self.least_rows

    def __post_init__(self) -> None:
        for option in fields(self):
            if (value := getattr(self, option.name)) is not option.default:
                object.__setattr__(self, option.name, option.metadata["kind"].check(option.name, value))
        if self.max_order == 0 and self.min_order == 1 and self.changes == "level":
            # This is how one asks for bare levels, and 1 is only the default.
            object.__setattr__(self, "min_order", 0)
        self._check_search()
        self._check_model()

    def _check_search(self) -> None:
        if self.min_order > self.max_order:
            raise OptionError(f"min_order ({self.min_order}) must not exceed max_order ({self.max_order}).")
        if self.method in ("hybrid", "ga"):
            if self.ga is not None:
                sized_for(self.method, self.ga)  # The defaults must agree with the sizes given.
        elif self.precision != "float64":
            raise OptionError("An exact search needs precision='float64'; float32 is for 'hybrid' and 'ga'.")
        elif self.ga is not None:
            raise OptionError(f"Method {self.method!r} runs no genetic algorithm. Leave out ga=.")

    def _check_model(self) -> None:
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
        if self.min_change and self.n_changes is not None:
            raise OptionError("n_changes fixes the number of changes, and min_change lowers it. Give one.")
        if self.feedback and self.max_order == 0:
            raise OptionError("feedback=True needs a lag to feed back. Raise max_order, or leave it out.")


_Verb = TypeVar("_Verb", bound=Callable[..., Any])
_PLACE = "{options}"


class _UnknownOptionError(OptionError, TypeError):
    """Python's own error for an unknown keyword is a ``TypeError``."""


def takes_options(
    *only: str, without: tuple[str, ...] = (), declared: type = Options, **defaults: Any
) -> Callable[[_Verb], _Verb]:
    """Spell out a function's ``**options`` in its signature. It reads them with ``options_of``.

    Args:
        only: The options that it takes; by default, all but those that it names itself.
        without: Options that it does not take.
        declared: The dataclass that declares them.
        defaults: Its own defaults, where they are not those of ``fit``.

    A line ``{options}`` in its docstring is replaced by their descriptions.
    """

    def spell_out(verb: Any) -> Any:
        signature = inspect.signature(verb)
        *parameters, _ = signature.parameters.values()
        left_out = {*without, *signature.parameters}
        taken = [f for f in fields(declared) if f.name not in left_out and (f.name in only or not only)]
        verb.option_defaults = {f.name: f.default for f in taken} | defaults
        kind = inspect.Parameter.KEYWORD_ONLY
        parameters += [
            inspect.Parameter(f.name, kind, default=verb.option_defaults[f.name], annotation=f.type)
            for f in taken
        ]
        verb.__signature__ = signature.replace(parameters=parameters)
        if _PLACE in (text := inspect.getdoc(verb) or ""):
            described = (
                textwrap.fill(f"{f.name}: {f.metadata['help']}", 100, subsequent_indent=" " * 8)
                for f in taken
            )
            verb.__doc__ = text.replace(_PLACE, "\n    ".join(described))
        return verb

    return spell_out


def with_defaults(verb: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option that ``verb`` takes, as given or by default. The values are not checked."""
    for name in given:
        if name not in verb.option_defaults:
            known = ", ".join(verb.option_defaults)
            raise _UnknownOptionError(f"There is no option {name!r}. The options are {known}.")
    return verb.option_defaults | dict(given)


def options_of(verb: Any, given: Mapping[str, Any], **fixed: Any) -> Options:
    options = with_defaults(verb, given)
    one_of("method", options.get("method", METHODS[0]), METHODS)
    return Options(**options | fixed)
