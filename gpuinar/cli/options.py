"""The options of a fit as flags."""

import argparse
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from gpuinar.common.errors import OptionError

_OFF = ("off", "none", "no", "false")
_TRENDS: dict[str, str | bool] = {"auto": "auto", "bends": "bends", "on": True} | dict.fromkeys(_OFF, False)
_OPTIONS = (
    *("model", "season", "trend", "variance", "spikes", "changes", "feedback", "dispersion", "missing"),
    *("method", "min_order", "max_order", "n_changes", "min_span", "seed", "device", "precision"),
    *("min_change", "holidays"),
)


def add_fit_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of ``fit``, but for the terms that the reader takes from the file."""
    add = parser.add_argument_group("the model (by default, it is chosen from the counts)").add_argument
    add(
        "--model", choices=("auto", "plain"), help="plain is the paper's: it has only the terms that you name"
    )
    add(
        "--season",
        action="extend",
        type=_periods,
        metavar="PERIOD",
        help="auto (default), none, or periods in steps, as in 12 or 7,365.25; may be repeated",
    )
    add("--holidays", type=_holidays, metavar="CODE", help="a country, as in US or DE-BY, or ISO dates")
    add(
        "--trend",
        nargs="?",
        const=True,
        type=_trend,
        metavar="{auto,off,on,bends}",
        help="slopes where they pay (default), none, one for all (the flag alone), or a line with no steps",
    )
    add(
        "--variance",
        choices=("auto", "poisson", "negative-binomial"),
        help="whether noise grows with the level or, for negative-binomial, with its square",
    )
    add("--spikes", type=_spikes, metavar="{auto,off}", help="leave out short bursts (default), or fit them")
    add(
        "--changes", choices=("auto", "all", "level"), help="what may change: every coefficient, or the level"
    )
    add("--feedback", action="store_true", help="let a segment have long memory (INGARCH)")
    add(
        "--dispersion",
        type=_dispersion,
        metavar="D",
        help="auto (default), or a number, which implies --model plain; 1 is the paper's criterion",
    )
    add("--missing", choices=("skip", "zero"), help="skip missing counts (default), or read them as zeros")

    add = parser.add_argument_group("the search").add_argument
    add(
        "--method",
        choices=("hybrid", "ga", "exact"),
        help="hybrid (default) is fast, ga is the paper's, exact proves its answer",
    )
    add("--min-order", type=int, metavar="P", help="the lowest autoregressive order (default 1)")
    add("--max-order", type=int, metavar="P", help="the highest order (default 20)")
    add("--n-changes", type=int, metavar="M", help="find exactly this many changes")
    add("--min-span", type=int, metavar="N", help="the fewest observations in a segment")
    add("--min-change", type=float, metavar="SHARE", help="leave out smaller changes, as in 0.1")
    add("--seed", type=int, metavar="N", help="the seed of the search (default 0)")
    add("--device", metavar="NAME", help="cpu, gpu, gpu:1, ... (default: JAX's choice)")
    add("--precision", choices=("float64", "float32"), help="of the search (default float64)")


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """The options that the flags give."""
    options = {name: getattr(args, name) for name in _OPTIONS if getattr(args, name) is not None}
    if words := [period for period in args.season or () if isinstance(period, str)]:
        if len(args.season) > 1:
            raise OptionError(f"--season {words[0]} cannot go with another --season. Keep one of them.")
        options["season"] = "auto" if words == ["auto"] else None
    return options


def with_bare_trend(words: Sequence[str]) -> list[str]:
    """The command line, with a value for a ``--trend`` that stands before a file and would swallow it."""
    words = list(words)
    for i, word in enumerate(words[1:]):
        is_file = not word.isalpha() or os.path.exists(word)
        if words[i] == "--trend" and word.lower() not in _TRENDS and is_file:
            words[i] = "--trend=on"
    return words


def _periods(text: str) -> list[Any]:
    if text.lower() in ("auto", *_OFF):
        return [text.lower()]
    with suppress(ValueError):
        periods = [float(part) for part in text.split(",")]
        if all(2 <= period <= 1e9 for period in periods):
            return periods
    raise argparse.ArgumentTypeError(f"expected auto, none or periods of at least 2 steps, not {text!r}")


def _trend(text: str) -> str | bool:
    if text.lower() not in _TRENDS:
        raise argparse.ArgumentTypeError(f"expected auto, off, on or bends, not {text!r}")
    return _TRENDS[text.lower()]


def _holidays(text: str) -> str | list[str]:
    return text.split(",") if "," in text else text


def _spikes(text: str) -> str | bool:
    if text.lower() not in ("auto", *_OFF):
        raise argparse.ArgumentTypeError(f"expected auto or off, not {text!r}")
    return text.lower() == "auto" and "auto"


def _dispersion(text: str) -> str | float:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected auto or a positive number, not {text!r}") from None
