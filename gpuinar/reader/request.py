"""What the reader was asked for, and what it has to say in return."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from gpuinar.common.checks import whole_number
from gpuinar.common.errors import OptionError
from gpuinar.common.wording import NO_TIME, flag, option

CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "negatives": ("zero", "missing"),
    "duplicates": ("sum", "first", "last"),
    "weeks": ("iso", "mmwr"),
    "hidden": ("keep", "drop"),
}


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of ``read_counts``, checked."""

    column: Any = None
    all_columns: bool = False
    time: Any = None
    group: Any = None
    select: Any = None
    exposure: Any = None
    covariates: Any = None
    sheet: str | int | None = None
    header_row: int | None = None
    separator: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    replace: Mapping[str, float | None] | None = None
    negatives: str | None = None
    duplicates: str | None = None
    cumulative: bool = False
    events: str | None = None
    every: str | None = None
    weeks: str | None = None
    timezone: str | None = None
    table: int | None = None
    hidden: str | None = None

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if (value := getattr(self, name)) is not None and value not in allowed:
                raise OptionError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
        if self.header_row is not None and (not isinstance(self.header_row, int) or self.header_row < 0):
            raise OptionError(f"The header row must be a row number, or 0 for none, not {self.header_row!r}.")
        if self.all_columns and self.column is not None:
            raise OptionError("Either name the columns of counts or ask for all of them, not both.")
        if self.select is not None and self.group is None:
            raise OptionError(
                "--select (in Python, select=) picks among groups, so it needs --group as well."
            )
        if not all(
            isinstance(name, str | int) for name in (*as_list(self.exposure), *as_list(self.covariates))
        ):
            raise OptionError(
                "When reading a file, the exposure and the covariates are names of its columns."
            )
        if len(as_list(self.exposure)) > 1:
            raise OptionError("The exposure is one column, not several.")
        if self.table is not None:
            whole_number("table", self.table, 1)
        if self.events is not None:
            self._check_events()
        if self.every is not None and self.time is False:
            raise OptionError(f"{option('every', 'PERIOD')} needs the dates, so it cannot go with {NO_TIME}.")
        if self.replace is not None and not _maps_to_counts(self.replace):
            raise OptionError("replace must map the text of a cell to a count or None, as in {'<1': 0}.")

    def _check_events(self) -> None:
        unfit = [
            name
            for name in ("every", "exposure", "covariates", "duplicates", "cumulative", "all_columns")
            if getattr(self, name) not in (None, False)
        ]
        if unfit or self.time is False:
            raise OptionError(
                f"{option('events', 'PERIOD')} counts rows by their time, so it cannot go with "
                f"{flag(unfit[0]) if unfit else NO_TIME}. Leave one of them out."
            )

    @property
    def several(self) -> bool:
        """Whether the answer is a set of named series, even if the file turns out to hold just one."""
        return self.group is not None or self.all_columns or isinstance(self.column, list | tuple)

    @property
    def named_columns(self) -> list[Any]:
        """Every column that an option names."""
        options = (self.column, self.time, self.group, self.exposure, self.covariates)
        return [name for chosen in options for name in as_list(chosen)]


def _maps_to_counts(replace: object) -> bool:
    return isinstance(replace, Mapping) and all(
        value is None
        or (isinstance(value, int | float) and (value != value or (value >= 0 and value % 1 == 0)))
        for value in replace.values()
    )


def as_list(chosen: Any) -> list[Any]:
    """An option that takes one name or several, as a list."""
    if chosen is None or chosen is False:
        return []
    return list(chosen) if isinstance(chosen, list | tuple) else [chosen]


@dataclass
class Log:
    """``notes`` say what was read, dropped or reordered; ``warnings`` say what may be wrong."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    encoding: str | None = None  # The encoding, if it had to be guessed.
