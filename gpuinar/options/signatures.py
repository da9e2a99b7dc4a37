"""Gives a function the options of a fit by name, so that ``help`` and a notebook's completion show them."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, TypeVar

from gpuinar.common.checks import one_of
from gpuinar.common.errors import OptionError
from gpuinar.options.fitting import METHODS, Options

_Verb = TypeVar("_Verb", bound=Callable[..., Any])
_PLACE = "{options}"


class _UnknownOptionError(OptionError, TypeError):
    """Python's own error for an unknown keyword is a ``TypeError``."""


def takes_options(
    *only: str, without: tuple[str, ...] = (), declared: type = Options, **defaults: Any
) -> Callable[[_Verb], _Verb]:
    """Spell out a function's ``**options`` in its signature. It reads them with ``options_of``.

    Args:
        only: The options that it takes; by default, all but those that it names itself.
        without: Options that it does not take.
        declared: The dataclass that declares them.
        defaults: Its own defaults, where they are not those of ``fit``.

    A line ``{options}`` in its docstring is replaced by their descriptions.
    """

    def spell_out(verb: Any) -> Any:
        signature = inspect.signature(verb)
        *own, _ = signature.parameters.values()
        left_out = {*without, *signature.parameters}
        taken = [f for f in fields(declared) if f.name not in left_out and (f.name in only or not only)]
        verb.option_defaults = {f.name: f.default for f in taken} | defaults
        kind = inspect.Parameter.KEYWORD_ONLY
        own += [
            inspect.Parameter(f.name, kind, default=verb.option_defaults[f.name], annotation=f.type)
            for f in taken
        ]
        verb.__signature__ = signature.replace(parameters=own)
        if _PLACE in (text := inspect.getdoc(verb) or ""):
            described = (
                textwrap.fill(f"{f.name}: {f.metadata['help']}", 100, subsequent_indent=" " * 8)
                for f in taken
            )
            verb.__doc__ = text.replace(_PLACE, "\n    ".join(described))
        return verb

    return spell_out


def with_defaults(verb: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option that ``verb`` takes, as given or by default. The values are not checked."""
    for name in given:
        if name not in verb.option_defaults:
            known = ", ".join(verb.option_defaults)
            raise _UnknownOptionError(f"There is no option {name!r}. The options are {known}.")
    return verb.option_defaults | dict(given)


def options_of(verb: Any, given: Mapping[str, Any], **fixed: Any) -> Options:
    """The checked options of a call of ``verb``, with those that it sets itself."""
    options = with_defaults(verb, given)
    one_of("method", options.get("method", METHODS[0]), METHODS)
    return Options(**options | fixed)
