"""What a long wait is for, said only after two seconds, and only to a person."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

_DELAY_SECONDS, _TICK_SECONDS = 2.0, 0.25
_COMPILING = "Compiling, once for this size"
_compilations: list[None] = []  # an entry for each that is under way, in any thread
_is_reported = ContextVar("is_reported", default=False)


class Progress:
    """Counts finished work; draws nothing unless it was given a bar."""

    def __init__(self, bar: Any = None, label: str = "") -> None:
        self._bar, self._label, self._lock = bar, label, threading.Lock()

    def begin(self, label: str, total: int | None = None) -> None:
        if self._bar is not None:
            with self._lock:
                self._label = label
                self._bar.total = total
                self._bar.n = 0
                self._bar.last_print_n = 0

    def advance(self, steps: int = 1) -> None:
        """Record finished steps. With none, the bar only shows that time has passed."""
        if self._bar is not None:
            with self._lock:
                self._bar.set_description_str(_COMPILING if _compilations else self._label, refresh=False)
                self._bar.bar_format = None if self._bar.total else "{desc} [{elapsed}]"
                self._bar.update(steps)


def _person_is_watching() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def _drawn(delay: float, label: str, total: int | None) -> Iterator[Progress]:
    """A bar that a thread keeps moving, since a kernel or the compiler may not return for many seconds."""
    from tqdm import tqdm

    form, has_ended = None if total else "{desc} [{elapsed}]", threading.Event()
    with tqdm(
        desc=label, total=total, delay=delay, leave=False, miniters=0, smoothing=0, bar_format=form
    ) as bar:
        progress = Progress(bar, label)

        def tick() -> None:
            while not has_ended.wait(_TICK_SECONDS):
                progress.advance(0)

        (ticker := threading.Thread(target=tick, name="gpuinar-progress", daemon=True)).start()
        try:
            yield progress
        finally:
            has_ended.set()
            ticker.join()


@contextmanager
def progress_bar(show: bool | None, label: str = "Fitting", total: int | None = None) -> Iterator[Progress]:
    """A bar on standard error: always, never, or (``None``) after two seconds on a terminal or notebook."""
    is_drawn = _person_is_watching() if show is None else show
    token = _is_reported.set(True)
    try:
        delay = 0 if show else _DELAY_SECONDS
        with _drawn(delay, label, total) if is_drawn else nullcontext(Progress()) as bar:
            yield bar
    finally:
        _is_reported.reset(token)


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """For work that has no ``progress`` option. Inside a call that has one, that call's choice holds."""
    with nullcontext() if _is_reported.get() else progress_bar(None, label):
        yield


@contextmanager
def compiling() -> Iterator[None]:
    _compilations.append(None)
    try:
        with waiting(_COMPILING):
            yield
    finally:
        _compilations.pop()
