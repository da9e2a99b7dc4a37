"""Makes Ctrl-C stop the command wherever it lands."""

import _thread
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_RETRY_SECONDS = 0.01


@contextmanager
def reliable_interrupts() -> Iterator[None]:
    """Raise ``KeyboardInterrupt`` even where Python would drop or disguise it.

    JAX runs a callback at every garbage collection, where Python prints an exception and carries on;
    and an extension module interrupted while it loads raises an ``ImportError`` instead.
    """
    previous = sys.unraisablehook

    def send_again(unraisable: Any) -> None:
        if isinstance(unraisable.exc_value, KeyboardInterrupt):
            threading.Timer(_RETRY_SECONDS, _thread.interrupt_main).start()
        else:
            previous(unraisable)

    sys.unraisablehook = send_again
    try:
        yield
    except Exception as error:
        if _follows_interrupt(error):
            raise KeyboardInterrupt from None
        raise
    finally:
        sys.unraisablehook = previous


def _follows_interrupt(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None
