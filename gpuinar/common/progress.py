"""Progress bars that appear only on long runs, and only to a person."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DELAY_SECONDS = 2.0


class Progress:
    """Counts finished work; draws nothing unless it was given a bar."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar

    def begin(self, label: str, total: int | None = None) -> None:
        """Start a new stage of ``total`` steps, or of an unknown number."""
        if self._bar is not None:
            self._bar.set_description_str(label, refresh=False)
            self._bar.total, self._bar.n, self._bar.last_print_n = total, 0, 0

    def advance(self, steps: int = 1) -> None:
        """Record finished steps."""
        if self._bar is not None:
            self._bar.update(steps)


def _person_is_watching() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(show: bool | None, label: str = "", total: int | None = None) -> Iterator[Progress]:
    """A bar on standard error: always, never, or (``None``) after two seconds on a terminal or notebook."""
    if not (_person_is_watching() if show is None else show):
        yield Progress()
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, delay=0 if show else _DELAY_SECONDS, leave=False, miniters=1) as bar:
        yield Progress(bar)
