"""What ``fit_many`` returns: a list of results that can also speak for them all."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from gpuinar.common.errors import OptionError
from gpuinar.common.wording import names, quote_name
from gpuinar.result.single import Failure, Result

if TYPE_CHECKING:
    import pandas as pd


class _UnknownNameError(OptionError, KeyError):
    """Python's own error for a failed lookup is a ``KeyError``."""

    __str__ = OptionError.__str__


class Overview(list[Result | Failure]):
    """A list with a ``Result`` or a ``Failure`` for each series, in the order given.

    ``overview["north"]`` finds one by name. A whole number is always a position; use ``named`` for those.

    >>> import gpuinar
    >>> results = gpuinar.fit_many({"town": [5] * 20 + [30] * 20, "faulty": [2, -3]})
    >>> results["town"] is results[0], results.summary().splitlines()[0]
    (True, '2 series: 1 with changes, 0 without, 1 failed')
    """

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return Overview(super().__getitem__(key))
        return super().__getitem__(key) if hasattr(key, "__index__") else self.named(key)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from gpuinar.report.html import as_html
        from gpuinar.report.overview import overview

        return as_html(overview(self, 20))

    @property
    def names(self) -> tuple[Hashable, ...]:
        """Each series' name, or its position if it has none."""
        return tuple(number if each.name is None else each.name for number, each in enumerate(self))

    def named(self, name: Hashable) -> Result | Failure:
        """The result of the one series that has this name."""
        found = [each for each, own in zip(self, self.names, strict=True) if own == name]
        if len(found) > 1:
            raise _UnknownNameError(f"{len(found)} series are named {quote_name(name)}. Give a position.")
        if not found:
            raise _UnknownNameError(f"There is no series {quote_name(name)}. They are {names(self.names)}.")
        return found[0]

    def summary(self, *, max_rows: int | None = 20) -> str:
        """How many series changed, failed or have warnings, and a table of those that changed most."""
        from gpuinar.report.overview import overview
        from gpuinar.report.text import as_text

        return as_text(overview(self, max_rows))

    def to_frame(self) -> "pd.DataFrame":
        """One row a series, in order: its rank, its largest change, and its spikes, warnings or error."""
        import pandas as pd

        from gpuinar.report.overview import ranked, warnings_of

        rows = [{"name": name, "ok": each.ok} for name, each in zip(self.names, self, strict=True)]
        for row, each in zip(rows, self, strict=True):
            if isinstance(each, Failure):
                row["error"] = each.error
        for rank, glance in enumerate(ranked(self), 1):
            result, row = self[glance.number], rows[glance.number]
            row |= {"rank": rank, "n": result.n, "n_changes": len(result.change_points)}
            row |= {"n_spikes": len(result.spikes), "n_warnings": len(warnings_of(result))}
            if glance.position is not None:
                label = result.change_labels[result.change_points.index(glance.position)]
                row |= {"position": glance.position, "label": label, "ratio": glance.ratio}
        whole = ("rank", "n", "n_changes", "n_spikes", "n_warnings", "position")
        frame = pd.DataFrame(rows, columns=["name", "ok", *whole, "label", "ratio", "error"], dtype=object)
        types = dict.fromkeys(whole, "Int64") | {"ok": bool, "ratio": float}
        return frame.astype(types).rename_axis("series")

    def changes_frame(self, level: float | None = 0.95) -> "pd.DataFrame":
        """Every series' ``changes_frame``, after its ``name``. ``level=None`` skips the intervals' work."""
        import pandas as pd

        fitted = [
            (name, each) for name, each in zip(self.names, self, strict=True) if isinstance(each, Result)
        ]
        # Even with no change anywhere, one series gives the columns.
        fitted = [(name, each) for name, each in fitted if each.change_points] or fitted[:1]
        if not fitted:
            return pd.DataFrame(columns=["name", "change", "position", "label"])
        frame = pd.concat([each.changes_frame(level).reset_index() for _, each in fitted], ignore_index=True)
        frame.insert(0, "name", [name for name, each in fitted for _ in each.change_points])
        return frame
