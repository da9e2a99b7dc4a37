"""The options of a fit as flags, made from their declarations."""

import argparse
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import wraps
from typing import Any

from gpuinar.common.errors import OptionError
from gpuinar.options import Options
from gpuinar.options.values import OFF

_GROUPS = {"model": "the model (by default, it is chosen from the counts)", "search": "the search"}
_SPELLINGS = {"True": "on", "False": "off", "None": "none", '"': "", "%": "%%"}
_FLAGGED = [field for field in fields(Options) if field.metadata["kind"].flag is not None]


def add_fit_flags(parser: argparse.ArgumentParser, *only: str, without: Sequence[str] = ()) -> None:
    """Add a flag for each option of ``fit``: for all, for ``only`` those, or ``without`` those."""
    taken = [field for field in _FLAGGED if field.name not in without and (field.name in only or not only)]
    groups = {name: parser.add_argument_group(title) for name, title in _GROUPS.items()}
    for field in taken:
        flag = dict(field.metadata["kind"].flag)
        if "type" in flag:
            flag["type"] = _for_argparse(flag["type"])
        text = _as_flags(field.metadata["help"] + (f" Default: {field.default}." if field.default else ""))
        groups[field.metadata["group"]].add_argument(f"--{field.name.replace('_', '-')}", help=text, **flag)
    parser.set_defaults(option_names=[field.name for field in taken])


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """The options that the flags give. They are checked now, so that a refusal does not wait for JAX."""
    options = {name: getattr(args, name) for name in args.option_names if getattr(args, name) is not None}
    if words := [period for period in options.get("season", ()) if isinstance(period, str)]:
        if len(args.season) > 1:
            raise OptionError(f"--season {words[0]} cannot go with another --season. Keep one of them.")
        options["season"] = "auto" if words == ["auto"] else None
    Options(**options)
    return options


def with_bare_trend(words: Sequence[str]) -> list[str]:
    """The command line, with a value for a ``--trend`` that stands before a file and would swallow it."""
    words = list(words)
    for i, word in enumerate(words[1:]):
        is_file = not word.isalpha() or os.path.exists(word)
        if words[i] == "--trend" and is_file and word.lower() not in ("auto", "bends", "on", *OFF):
            words[i] = "--trend=on"
    return words


def _as_flags(text: str) -> str:
    text = re.sub(r"``(\w+)``", lambda name: "--" + name[1].replace("_", "-"), text)
    text = re.sub(r"\[(.*?)\]", lambda items: items[1].replace(", ", ","), text)
    return re.sub("|".join(_SPELLINGS), lambda word: _SPELLINGS[word[0]], text)


def _for_argparse(read: Callable[[str], Any]) -> Callable[[str], Any]:
    """argparse shows the message of its own kind of error only."""

    @wraps(read, updated=())
    def reading(text: str) -> Any:
        try:
            return read(text)
        except OptionError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return reading
