"""What the reader was asked for, and what it has to say in return."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from gpuinar.common import NO_TIME, DataError, OptionError, flag, one_of, option, pd, whole_number

Columns = str | int | Sequence[str | int]
CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "negatives": ("zero", "missing"),
    "duplicates": ("sum", "first", "last"),
    "weeks": ("iso", "mmwr"),
    "hidden": ("keep", "drop"),
}


class Verbatim(str):
    """The name of a column among the covariates whose cells are wanted as they are written."""


def _option(text: str, default: bool | None = None, **flag: Any) -> Any:
    """``flag`` holds what argparse needs, and any wording that the command has in place of ``text``."""
    return field(default=default, metadata={"help": text, "flag": flag})


_named = partial(_option, metavar="NAME")
_several = partial(_named, action="append")
_numbered = partial(_option, metavar="N", type=int)


@dataclass(frozen=True, kw_only=True)
class Request:
    column: Columns | None = _several("The column of counts, by name or number from 1; or several.")
    time: Columns | bool | None = _several("The time column, or its parts. In Python, False for none.")
    group: Columns | None = _several("The column, or columns, that name a long table's series.")
    sheet: str | int | None = _named("The sheet of a workbook, by name or by number from 1.")
    all_columns: bool = _option("Read every column of counts.", False)
    select: str | Sequence[str] | None = _several("The groups to keep.")
    exposure: str | int | None = _named("The column of population, or whatever else is at risk.")
    covariates: Columns | None = _several("Numbers or classes that move the rate.", aliases=["--covariate"])
    header_row: int | None = _numbered("The number of the header's row, or 0 if there is none.")
    separator: str | None = _option('One character, "tab" or "space".', metavar="MARK")
    encoding: str | None = _named('The text encoding, such as "shift_jis".')
    decimal: str | None = _option('The decimal mark, "." or ",". The other marks thousands.', metavar="MARK")
    date_order: str | None = _option('How to read 01/02/2020: "dmy", "mdy" or "ymd".')
    date_format: str | None = _option("A strptime format, such as %Y-%j.", metavar="FORMAT")
    replace: Mapping[str, float | None] | None = _several(
        'What cells stand for: {"<1": 0, "-99": None}.',
        metavar="TEXT=COUNT",
        help="As in '<1=0' or '-99=NA'.",
    )
    negatives: str | None = _option('Read negative counts as "zero" or as "missing".')
    duplicates: str | None = _option('For a date that is repeated: "sum", "first" or "last".')
    cumulative: bool = _option("The file holds running totals, to be differenced.", False)
    round: bool = _option("Round counts that are estimates with fractions.", False)
    events: str | None = _option('Each row is one event: count by "day", "15min", ...', metavar="PERIOD")
    until: Any = _option("With events, the date up to which the list is complete.", metavar="DATE")
    every: str | None = _option("Sum the counts, and the exposure, to this longer period.", metavar="PERIOD")
    weeks: str | None = _option('"iso", or "mmwr" for epidemiological weeks, from Sunday.')
    timezone: str | None = _named('The zone of the times, such as "Europe/Berlin".')
    table: int | None = _numbered("Which of several tables, one below another, counting from 1.")
    hidden: str | None = _option('"keep" or "drop" a workbook\'s hidden rows and columns.')

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if (value := getattr(self, name)) is not None:
                one_of(name, value, allowed)
        if self.header_row is not None and (not isinstance(self.header_row, int) or self.header_row < 0):
            raise OptionError(f"The header row must be a row number, or 0 for none, not {self.header_row!r}.")
        if self.all_columns and self.column is not None:
            raise OptionError("Either name the columns of counts or ask for all of them, not both.")
        if self.select is not None and self.group is None:
            raise OptionError("--select (in Python, select=) picks among groups, so it needs --group too.")
        terms = (*as_list(self.exposure), *as_list(self.covariates))
        if not all(isinstance(name, str | int) for name in terms):
            raise OptionError("When reading a file, the exposure and covariates are names of its columns.")
        if len(as_list(self.exposure)) > 1:
            raise OptionError("The exposure is one column, not several.")
        if self.table is not None:
            whole_number("table", self.table, 1)
        if self.events is not None:
            self._check_events()
        elif self.until is not None:
            raise OptionError(
                f"{option('until', 'DATE')} ends a list of events, so it needs {option('events', 'PERIOD')}."
            )
        if self.every is not None and self.time is False:
            raise OptionError(f"{option('every', 'PERIOD')} needs the dates, so it cannot go with {NO_TIME}.")
        if self.replace is not None and not _maps_to_counts(self.replace):
            raise OptionError("replace must map the text of a cell to a count or None, as in {'<1': 0}.")

    def _check_events(self) -> None:
        others = ("every", "exposure", "covariates", "duplicates", "cumulative", "all_columns")
        unfit = [name for name in others if getattr(self, name) not in (None, False)]
        if unfit or self.time is False:
            raise OptionError(
                f"{option('events', 'PERIOD')} counts rows by their time, so it cannot go with "
                f"{flag(unfit[0]) if unfit else NO_TIME}. Leave one of them out."
            )

    @property
    def several(self) -> bool:
        return self.group is not None or self.all_columns or isinstance(self.column, list | tuple)

    @property
    def named_columns(self) -> list[Any]:
        options = (self.column, self.time, self.group, self.exposure, self.covariates)
        return [name for chosen in options for name in as_list(chosen)]


def _maps_to_counts(replace: object) -> bool:
    if not isinstance(replace, Mapping):
        return False
    given = [value for value in replace.values() if value is not None and value == value]
    return all(isinstance(value, int | float) and value >= 0 and value % 1 == 0 for value in given)


def as_list(chosen: Any) -> list[Any]:
    if chosen is None or chosen is False:
        return []
    return list(chosen) if isinstance(chosen, list | tuple) else [chosen]


@dataclass
class Log:
    """``notes`` say what was read, dropped or reordered; ``warnings`` say what may be wrong."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    encoding: str | None = None  # The encoding, if it had to be guessed.


@dataclass(frozen=True)
class Reading:
    series: dict[str, "pd.Series | DataError"]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    exposure: dict[str, "pd.Series"] = field(default_factory=dict)
    covariates: dict[str, "pd.DataFrame"] = field(default_factory=dict)
