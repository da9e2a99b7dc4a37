"""What the answers of all questions share: a summary, a failure in their place, and lists of them by name."""

import copy
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields
from os import PathLike
from typing import Any, ClassVar, TypeVar

from gpuinar._version import __version__
from gpuinar.common import GpuinarWarning, OptionError, alike, waiting, write_atomically
from gpuinar.common.wording import listing, names, printable, quote_name, shortened, warnings_in
from gpuinar.results.layout import Content, as_text
from gpuinar.results.page import as_html, as_page

_Answer = TypeVar("_Answer")
MOST_ROWS = 20
_MOST_PICTURES = 12


@dataclass(frozen=True)
class Failure:
    """Stands among many answers for a series that could not be answered; ``error`` says why."""

    name: Hashable
    error: str
    ok: ClassVar[bool] = False


class Displayed:
    def _content(self, max_rows: int | None) -> Content:
        raise NotImplementedError

    def _picture(self) -> bytes | None:
        return None

    def _attention(self) -> Sequence[int]:
        """The positions of the series that a page should show, the most urgent first."""
        return ()

    def _options(self) -> Any:
        return getattr(self, "options", None)

    def to_html(self, path: str | PathLike[str], *, source: str = "") -> None:
        """Write one page that needs no network or other file. ``source`` says where the data came from."""
        write_page(self, path, source, lambda text: text)

    def _repr_html_(self) -> str:
        with waiting("Writing the summary"):
            return as_html(content_of(self), self._picture())


class Reportable(Displayed):
    def __repr__(self) -> str:
        return self.summary()

    def summary(self, *, max_rows: int | None = MOST_ROWS) -> str:
        """The answer in plain sentences, any warnings, and tables of at most ``max_rows`` rows, or of all."""
        return as_text(content_of(self, max_rows))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Reportable):
    """A total of counts beside the one expected: their ratio, its interval and its two-sided test."""

    level: float
    observed: float
    expected: float
    ratio: float
    low: float
    high: float
    p_value: float
    notes: tuple[str, ...]
    ok: ClassVar[bool] = True

    @property
    def difference(self) -> float:
        """Observed less expected, in events. Below 0, so many were prevented."""
        return self.observed - self.expected

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(ratio={self.ratio:.4g}, low={self.low:.4g}, high={self.high:.4g}, "
            f"p_value={self.p_value:.2g}, difference={self.difference:.6g})"
        )


def content_of(answer: Displayed, max_rows: int | None = MOST_ROWS) -> Content:
    with waiting("Writing the summary"):
        return answer._content(max_rows)


def write_page(answer: Any, path: str | PathLike[str], source: str, respell: Callable[[str], str]) -> None:
    content, options = content_of(answer, None).respelled(respell), answer._options()
    values = {field: getattr(options, field.name) for field in (fields(options) if options else ())}
    chosen = [f"{field.name}={value!r}" for field, value in values.items() if value != field.default]
    about = {"Source": source, "Options": ", ".join(chosen), "Version": f"gpuinar {__version__}"}
    content = content._replace(facts={name: text for name, text in about.items() if text} | content.facts)
    with waiting("Drawing the page"):
        series = getattr(answer, "results", answer)
        attention = []
        for at in answer._attention()[:_MOST_PICTURES]:
            single = content_of(series[at], 6).respelled(respell)
            name = f"{shortened(series._name_at(at))}: " if series[at].name is None else ""
            attention.append((single._replace(headline=name + single.headline), series[at]._picture()))
        write_atomically(path, as_page(content, answer._picture(), attention))


class _UnknownNameError(OptionError, KeyError):
    """Python's own error for a failed lookup is a ``KeyError``."""

    __str__ = OptionError.__str__


class NamedList(Reportable, list[_Answer | Failure]):
    # The list's length when its names were last indexed, and the positions of each name.
    _index: tuple[int, dict[Hashable, list[int]]] = (0, {})

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, slice):
            return super().__getitem__(key) if hasattr(key, "__index__") else self.named(key)
        part = copy.copy(self)
        part[:] = super().__getitem__(key)
        return part

    def _options(self) -> Any:
        return next((each._options() for each in self if isinstance(each, Displayed)), None)

    def _problems(self) -> list[str]:
        """How many series failed, and how many have a warning, each with the first's words."""
        failed = {at: each.error for at, each in enumerate(self) if isinstance(each, Failure)}
        doubts = {at: warnings_in(getattr(each, "notes", ())) for at, each in enumerate(self)}
        groups = {"could not be fitted": failed, "had a warning": {at: v[0] for at, v in doubts.items() if v}}
        texts = []
        for what, group in groups.items():
            if who := [shortened(self._name_at(at)) for at in group]:
                first = printable(next(iter(group.values())))
                texts.append(f"{len(who):,} series {what}: {listing(who)}. {who[0]}: {first}")
        return texts

    @property
    def names(self) -> tuple[Hashable, ...]:
        """Each series' name, or its position if it has none."""
        return tuple(map(self._name_at, range(len(self))))

    def _name_at(self, position: int) -> Hashable:
        return position if self[position].name is None else self[position].name

    def named(self, name: Hashable) -> Any:
        """The answer for the one series that has this name."""
        length, positions = self._index
        is_current = length == len(self) and name in positions
        if not (is_current and all(self._name_at(at) == name for at in positions[name])):
            positions = alike(self.names)
            self._index = len(self), dict(positions)
        if not positions[name]:
            raise _UnknownNameError(f"There is no series {quote_name(name)}. They are {names(self.names)}.")
        if len(positions[name]) > 1:
            raise _UnknownNameError(
                f"{len(positions[name])} series are named {quote_name(name)}. Give a position."
            )
        return self[positions[name][0]]


def warn_caller(answers: Sequence[Any]) -> None:
    warned = [texts for each in answers if (texts := warnings_in(getattr(each, "notes", ())))]
    if warned:
        share = f"{len(warned)} of {len(answers)} results have a warning in .notes. "
        scope = share if len(answers) > 1 else ""
        warnings.warn(scope + " ".join(warned[0]), GpuinarWarning, stacklevel=3)
