"""``Impact``, the answer of ``impact``, as a summary, a frame and plain values."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from gpuinar.questions.impact.findings import Findings, content
from gpuinar.results.summary import as_html, as_text
from gpuinar.results.tables import strict, whole_labels

if TYPE_CHECKING:
    import pandas as pd

_FIGURES = ("observed", "expected", "expected_low", "expected_high", "ratio", "low", "high", "p_value")


class Impact(Findings):
    """The counts after an event, against those expected without it. ``Findings`` describes its fields."""

    ok: ClassVar[bool] = True

    def __repr__(self) -> str:
        return (
            f"Impact(ratio={self.ratio:.4g}, low={self.low:.4g}, high={self.high:.4g}, "
            f"p_value={self.p_value:.2g}, difference={self.difference:.6g})"
        )

    def _repr_html_(self) -> str:
        from gpuinar.plot import impact
        from gpuinar.results.plots import canvas as inline

        return as_html(content(self), inline.as_png(impact, self, panels=2))

    def summary(self) -> str:
        """The answer in plain sentences, then any warnings, the step, the slope and the controls."""
        return as_text(content(self))

    def _columns(self) -> dict[str, np.ndarray]:
        """Of each period from the start, with any roll-out."""
        start, first, stop = self.window
        counts, running = self.counts[start:stop], self._running
        so_far = np.where(np.arange(start, stop) < first, 0, np.nan_to_num(counts)).cumsum()
        return {
            "position": np.arange(start, stop),
            "count": counts,
            "counterfactual": self._each.mean,
            "low": self._each.low,
            "high": self._each.high,
            "difference": counts - self._each.mean,
            "running_difference": so_far - running.mean,
            "running_low": so_far - running.high,
            "running_high": so_far - running.low,
        }

    def _window_columns(self) -> dict[str, np.ndarray]:
        return {
            name: values[self.window.first - self.window.start :] for name, values in self._columns().items()
        }

    def to_frame(self) -> "pd.DataFrame":
        """A row for each period of the window: the count, the counterfactual and the running difference."""
        import pandas as pd

        frame = pd.DataFrame(self._window_columns())
        return frame.set_axis(pd.RangeIndex(*self.window[1:]) if self.index is None else self.index)

    def to_dict(self) -> dict[str, Any]:
        """What the command prints as JSON: plain values, with ``None`` for any that is not finite."""
        start, first, stop = self.window
        labels, columns = whole_labels(self.history, [start, *range(first, stop)]), self._window_columns()
        columns = {"label": np.array(labels[1:], object), **columns}
        return strict(
            {
                "name": None if self.name is None else str(self.name),
                "ok": True,
                **self.window._asdict(),
                "start_label": labels[0],
                "first_label": labels[1],
                "last_label": labels[-1],
                "confidence_level": self.level,
                **{
                    n: getattr(self, n)
                    for n in (*_FIGURES, "difference", "difference_low", "difference_high")
                },
                "step": self.step._asdict(),
                "slope_change": self.slope_change and self.slope_change._asdict(),
                "controls": [each._asdict() for each in self.controls],
                "false_dates": [each._asdict() for each in self.false_dates],
                "periods": [
                    dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
                ],
                "model": self.history.model,
                "notes": self.notes,
            }
        )
