"""The ``gpuinar`` command. Results go to standard output and all else to standard error."""

import _thread
import argparse
import gc
import io
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from importlib import import_module
from typing import Any

from gpuinar._version import __version__
from gpuinar.cli.flags import with_bare_trend
from gpuinar.cli.output import plan_targets
from gpuinar.cli.spelling import with_flags
from gpuinar.common import GpuinarError, GpuinarWarning, progress_bar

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


_MISTAKE, _INTERRUPTED, _CLOSED_PIPE = 2, 130, 141
# Each is a module here whose docstring is its help. It imports JAX only once it has work to do.
_QUESTIONS = ("fit", "impact", "rollout", "monitor", "power")
_COMMANDS = (*_QUESTIONS, "show", "simulate", "study", "precompile", "doctor")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 0, or 2 after a mistake that the message names."""
    if argv is None:
        # Importing and tracing make many objects and little garbage; collecting less saves a sixth of a run.
        gc.set_threshold(200_000)
    try:
        with reliable_interrupts():
            status = _run(argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("\ngpuinar: interrupted.", file=sys.stderr, flush=True)
        if argv is None and "jax" in sys.modules:
            # XLA may still be compiling in a thread, and crashes if Python shuts down around it.
            os._exit(_INTERRUPTED)
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output as it exits, and would report the closed pipe again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    except GpuinarError as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("There is not enough memory. Try a shorter series, or fewer at a time.")
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    return status


def _run(argv: Sequence[str] | None) -> int:
    from gpuinar.engine.cache import command_cache

    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name must not sink a result on an ASCII terminal.
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = _parser()
    try:
        args = parser.parse_args(with_bare_trend(sys.argv[1:] if argv is None else argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    if args.command is None:
        parser.print_help(sys.stderr)
        return _MISTAKE
    if (getattr(args, "device", None) or "").startswith("cpu") and "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"  # JAX would otherwise claim every card's memory, or fail on one.
    with warnings.catch_warnings():
        warnings.simplefilter("always", GpuinarWarning)
        warnings.showwarning = partial(_show_warning, args.respell)
        try:
            silence = progress_bar(False) if getattr(args, "quiet", False) else nullcontext()
            with command_cache(enabled=not args.no_cache), silence:
                plan_targets("--html", getattr(args, "html", None), ["page"], getattr(args, "file", None))
                return args.run(args)
        except GpuinarError as error:
            raise GpuinarError(args.respell(str(error))) from error


def _flags(command: argparse.ArgumentParser) -> dict[str, str]:
    flags = {
        action.dest: max(action.option_strings, key=len)
        for action in command._actions  # argparse has no public list of them.
        if action.option_strings
    }
    return flags | ({"horizon": "--forecast"} if "forecast" in flags else {})


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gpuinar", description="Find change points in count time series.")
    parser.epilog = "Try: gpuinar fit --example seatbelts. Each command has its own --help."
    parser.add_argument("--version", action="version", version=f"gpuinar {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name in _COMMANDS:
        module = import_module(f"gpuinar.cli.{name}")
        purpose, _, text = (module.__doc__ or "").partition(".\n\n")
        command = subparsers.add_parser(name, help=purpose)
        command.formatter_class = argparse.RawDescriptionHelpFormatter
        command.description, *examples = text.partition("examples:")
        command.epilog = "".join(examples)
        command.set_defaults(run=module.run)
        module.add_flags(command)
    for command in (parser, *subparsers.choices.values()):
        command.add_argument(
            "--no-cache",
            action="store_true",
            default=False if command is parser else argparse.SUPPRESS,
            help="neither read nor write the cache of compiled code",
        )
    for name, command in subparsers.choices.items():
        # The remedy for a saved result's warning is to fit again.
        flags = _flags(subparsers.choices["fit" if name == "show" else name])
        command.set_defaults(respell=partial(with_flags, flags))
    return parser


def _show_warning(respell: Callable[[str], str], message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"gpuinar: warning: {respell(str(message))}", file=sys.stderr)


def _fail(message: str) -> int:
    print(f"gpuinar: error: {message}", file=sys.stderr)
    return _MISTAKE
