"""Phrases that notes and errors share."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

_LONGEST_QUOTE = 60
_LONGEST_NAME = 300
WARNING = "Warning: "  # what a note that is a warning starts with
# As in pyproject.toml, which a wheel does not carry.
EXTRAS = {
    "cuda": ("jax[cuda13]>=0.10.2",),
    "cuda12": ("jax[cuda12]>=0.10.2",),
    "plot": ("matplotlib>=3.9",),
    "excel": ("openpyxl>=3.1", "xlrd>=2.0.1"),
    "parquet": ("pyarrow>=16",),
    "polars": ("polars>=1.31",),
    "dask": ("distributed>=2024.8",),
    "ruptures": ("ruptures>=1.1.9",),
    "skchange": ("skchange>=0.18",),
}


def install_advice(extra: str) -> str:
    """The words that follow "needs". They name the extra's own packages, so they work without a checkout."""
    packages = " ".join(f'"{package}"' for package in EXTRAS[extra])
    return f"the {extra} extra: run pip install {packages}"


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def option(name: str, *choices: str) -> str:
    """An option as both the command and Python spell it, since either may show the message."""
    if not choices:
        return f"{flag(name)} (in Python, {name}=True)"
    if choices[0].isupper():
        return f"{flag(name)} {choices[0]} (in Python, {name}=)"
    flags = " or ".join(f"{flag(name)} {choice}" for choice in choices)
    return f"{flags} (in Python, {name}={choices[0]!r})"


def column_option(name: str, columns: Sequence[str]) -> str:
    flags = " ".join(f"{flag(name)} {quote_name(column)}" for column in columns)
    return f"{flags} (in Python, {name}={list(columns) if len(columns) > 1 else columns[0]!r})"


NO_TIME = "--no-time (in Python, time=False)"


def quote(value: object) -> str:
    """A user's text in quotes, cut short and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def quote_name(name: object) -> str:
    """A name in quotes, whole so that it can be told from its like and copied. A huge one keeps its ends."""
    text, half = str(name), _LONGEST_NAME // 2
    return repr(text if len(text) <= _LONGEST_NAME else f"{text[:half]}...{text[-half:]}")


def printable(value: object) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def shortened(value: object) -> str:
    text = printable(value)
    return text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "..."


def warnings_in(notes: Iterable[str]) -> list[str]:
    return [note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)]


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(items: Any, limit: int = 5, total: int | None = None) -> str:
    shown = [str(item) for item in items[:limit]]
    more = (len(items) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {more:,} more" if more else "")


def names(items: Sequence[Any], limit: int = 12) -> str:
    return listing([quote_name(item) for item in items[:limit]], limit, len(items))


def near_duplicates(groups: Iterable[object]) -> list[str]:
    """A warning if some names differ only in letter case, Unicode form, spaces or a final dot."""
    spellings: dict[str, list[object]] = {}
    for name in groups:
        plain = unicodedata.normalize("NFKC", str(name)).casefold().split()
        spellings.setdefault(" ".join(plain).rstrip("."), []).append(name)
    alike = [" and ".join(map(quote_name, each)) for each in spellings.values() if len(each) > 1]
    told = f"These groups look alike, but were kept apart: {listing(alike)}. If they are one, respell them."
    return [told] if alike else []
