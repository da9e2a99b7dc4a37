"""Keeps a saved study's methods as they were when it was begun, whatever the defaults have become since."""

from dataclasses import replace
from typing import Any, NamedTuple

from gpuinar.common.errors import OptionError
from gpuinar.options import Options
from gpuinar.options.fitting import BEFORE_THE_OPTION
from gpuinar.options.genetic import RELEASED_OPERATORS, GASettings, sized_for
from gpuinar.study.methods import Method


class Pinned(NamedTuple):
    """A method as the user gave it, and the value that each option, given or not, then had."""

    given: Method
    resolved: dict[str, Any]

    def method(self) -> Method:
        """What fits: the given method, with the options whose defaults have changed since."""
        today = resolved(self.given)
        kept = {name: value for name, value in self.resolved.items() if today[name] != value}
        return _with_options(self.given, self.given.options | kept)

    def accepts(self, asked: Method) -> bool:
        """Whether ``asked`` is this method, once what neither of them says is taken from the saved one."""
        said = _said(self.given)
        options = {name: value for name, value in self.resolved.items() if name not in said} | _said(asked)
        if self.resolved.get("ga") and "ga" in _said(asked):
            changed = own_choices(options["ga"]).keys() | own_choices(said.get("ga", GASettings()))
            options["ga"] = replace(self.resolved["ga"], **{n: getattr(options["ga"], n) for n in changed})
        try:
            return resolved(_with_options(asked, options)) == resolved(self.method())
        except OptionError:
            return False


def pin(method: Method, options: dict[str, Any] | None = None) -> Pinned:
    """The method under today's defaults, or with the stored ``options``."""
    return Pinned(method, resolved(method if options is None else _with_options(method, options)))


def pin_released(method: Method) -> Pinned:
    """A method of a format 1 study. That release had only the plain model, and always ran its own GA."""
    options, search = method.options, method.options.get("method", "hybrid")
    if search != "penqlik":
        options |= BEFORE_THE_OPTION
    if search in ("hybrid", "ga"):
        options["ga"] = GASettings(**RELEASED_OPERATORS | own_choices(options.get("ga") or GASettings()))
    return pin(method, options)


def resolved(method: Method) -> dict[str, Any]:
    """Every option of the method, with today's default for those that it leaves out."""
    options = method.options
    if options.get("method") == "penqlik":
        return {
            "order": 1,
            "penalty": "slope",
            "max_changes": None,
            "min_span": None,
            "device": None,
        } | options
    options = vars(Options()) | {"exposure": True, "covariates": True} | options
    if options["method"] == "ga" or options["ga"] is not None:
        options["ga"] = sized_for(options["method"], options["ga"])
    return options


def own_choices(settings: GASettings) -> dict[str, Any]:
    """The settings that differ from today's defaults. The rest cannot be told from ones left out."""
    defaults = vars(GASettings())
    return {name: value for name, value in vars(settings).items() if value != defaults[name]}


def _said(method: Method) -> dict[str, Any]:
    return {name: value for name, value in method.options.items() if (name, value) != ("ga", None)}


def _with_options(method: Method, options: dict[str, Any]) -> Method:
    return Method(method.name, replicates=method.replicates, **options)
