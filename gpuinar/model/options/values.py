"""The kinds of value that an option takes: how each is checked, and how the command reads it from text."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import date, datetime
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np

from gpuinar.common import OptionError, is_number, number, one_of, whole_number

OFF = ("off", "none", "no", "false")


class ValueKind(NamedTuple):
    """What an option may be.

    Attributes:
        check: From the option's name and a value to the value as it is held, or an ``OptionError``.
        flag: What ``argparse`` needs to read it, or ``None`` if the command has no flag for it.
    """

    check: Callable[[str, Any], Any]
    flag: dict[str, Any] | None


def choice(*words: str, internal: tuple[str, ...] = ()) -> ValueKind:
    """One of some words. The ``internal`` ones are set by a verb, and never offered."""

    def check(name: str, value: Any) -> str:
        if not (isinstance(value, str) and value in internal):
            one_of(name, value, words)
        return value

    return ValueKind(check, {"choices": words})


def whole(lowest: int, highest: float = inf, metavar: str = "N") -> ValueKind:
    return ValueKind(partial(whole_number, lowest=lowest, highest=highest), {"type": int, "metavar": metavar})


def switch(*words: str, **flag: Any) -> ValueKind:
    """True, False or one of some words. Without words, its flag takes no value."""

    def check(name: str, value: Any) -> str | bool:
        if isinstance(value, bool | np.bool_):
            return bool(value)
        if isinstance(value, str) and value in words:
            return value
        offered = "".join(f"{word!r}, " for word in words)
        raise OptionError(f"{name} must be {offered}True or False, not {value!r}.")

    def read(text: str) -> str | bool:
        meanings = {word: word for word in words} | {"on": True} | dict.fromkeys(OFF, False)
        if text.lower() not in meanings:
            raise OptionError(f"expected {', '.join(words)}, on or off, not {text!r}")
        return meanings[text.lower()]  # type: ignore[return-value]

    if not words:
        return ValueKind(check, {"action": "store_true", "default": None})
    return ValueKind(check, {"type": read, "metavar": f"{{{','.join(words)},on,off}}"} | flag)


def _share(name: str, value: Any) -> float:
    return number(name, value or 0, 0, 1, "a share from 0 to 1, such as 0.1 for 10%")


def _device(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise OptionError(f"{name} must be a name such as 'cpu', 'gpu' or 'gpu:1', not {value!r}.")
    return value


def _dispersion(name: str, value: Any) -> str | float:
    if isinstance(value, str) and value == "auto":
        return value
    return number(name, value, 1e-6, 1e15, "'auto' or a positive number (1e-6 to 1e15)")


def _read_dispersion(text: str) -> str | float:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise OptionError(f"expected auto or a positive number, not {text!r}") from None


def _periods(name: str, season: Any) -> str | tuple[float, ...] | None:
    if season is None or season is False or (isinstance(season, str) and season == "auto"):
        return season or None
    periods = np.asarray(season).tolist() if hasattr(season, "__array__") else season
    periods = list(periods) if isinstance(periods, list | tuple) else [periods]
    for period in periods:
        if not is_number(period, 2, 1e9):
            raise OptionError(
                f"{name} must be 'auto', None, or one or more periods of at least 2 steps, such as 7 or "
                f"[7, 365.25]; {period!r} is not one."
            )
    return tuple(sorted(set(map(float, periods)))) or None


def _read_periods(text: str) -> list[Any]:
    if text.lower() in ("auto", *OFF):
        return [text.lower()]
    with suppress(ValueError):
        return list(_periods("season", list(map(float, text.split(",")))) or ())
    raise OptionError(f"expected auto, none or periods of at least 2 steps, not {text!r}")


def _holidays(name: str, holidays: Any) -> str | tuple[str, ...] | None:
    """A place's code, or ISO dates in order."""
    if holidays is False:
        return None
    if isinstance(holidays, str) and (code := re.fullmatch(r"([A-Za-z]{2,3})(?:[-_](\w.*))?", holidays)):
        region = code[2] if len(code[2] or "") > 3 else (code[2] or "").upper()
        return code[1].upper() + (f"-{region}" if region else "")
    is_many = isinstance(holidays, Iterable) and not isinstance(holidays, str | bytes)
    days = {_iso_date(name, day) for day in (holidays if is_many else [holidays])}
    if not days:
        raise OptionError(f"{name} must hold a country's code such as 'US', or dates; it has no dates.")
    return tuple(sorted(days))


def _iso_date(name: str, day: Any) -> str:
    if isinstance(day, str | date | np.datetime64):
        with suppress(ValueError):
            return datetime.fromisoformat(str(day).strip()).date().isoformat()
    raise OptionError(
        f"{name} must be a country's code such as 'US' or 'DE-BY', or dates such as '2024-12-25'; "
        f"{day!r} is neither."
    )


def _read_holidays(text: str) -> str | list[str] | bool:
    # "NO" is Norway, so only the longer words turn it off.
    return text.split(",") if "," in text else text.lower() not in ("off", "none") and text


SHARE = ValueKind(_share, {"type": float, "metavar": "SHARE"})
DEVICE = ValueKind(_device, {"metavar": "NAME"})
DISPERSION = ValueKind(_dispersion, {"type": _read_dispersion, "metavar": "D"})
PERIODS = ValueKind(_periods, {"action": "extend", "type": _read_periods, "metavar": "PERIOD"})
HOLIDAYS = ValueKind(_holidays, {"type": _read_holidays, "metavar": "CODE"})


MAX_HORIZON = 10_000


def checked_level(level: float) -> float:
    """A confidence level. Beyond the upper limit, the simulations would hold too few extreme paths."""
    return number("level", level, 1e-9, 0.999, "a number above 0 and at most 0.999, such as 0.95")


def checked_replicates(replicates: int) -> int:
    """A number of simulations. With fewer than the least, no p-value could reach 0.05."""
    return whole_number("replicates", replicates, 19, 99_999)


def checked_horizon(horizon: int) -> int:
    return whole_number("horizon", horizon, 1, MAX_HORIZON)


DIRECTIONS = ("up", "down", "both")


def checked_false_alarms(rate: float) -> float:
    return number("false_alarms", rate, 1e-9, 0.2, "a share of periods from 1e-9 to 0.2, such as 0.01 for 1%")


def checked_false_discoveries(rate: float | None) -> float | None:
    allowed = "a share of alarms from 1e-9 to 0.5, such as 0.1"
    return None if rate is None else number("false_discoveries", rate, 1e-9, 0.5, allowed)
