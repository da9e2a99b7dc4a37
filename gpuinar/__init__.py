"""Change points, orders and parameters of count time series: MCP-GINAR by MDL, on JAX.

Names are imported on first use, so that ``gpuinar --help`` does not wait for JAX.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpuinar._version import __version__
from gpuinar.common import DataError, GpuinarError, GpuinarWarning, OptionError
from gpuinar.common.moved import MOVED, OldNames

if TYPE_CHECKING:
    from gpuinar.data.examples import example
    from gpuinar.data.reader.steps import read_counts
    from gpuinar.inference.diagnostics import Diagnostics
    from gpuinar.inference.forecast import Forecast
    from gpuinar.model.options.genetic import GASettings
    from gpuinar.questions.ahead import precompile
    from gpuinar.questions.fit import fit, fit_many, path, penqlik, score
    from gpuinar.questions.impact.verb import Impact, impact
    from gpuinar.questions.monitor.verbs import Monitoring, Watchlist, monitor, monitor_many
    from gpuinar.questions.rollout.answer import Rollout, rollout
    from gpuinar.questions.together.answer import Together, fit_together
    from gpuinar.results.answers import Failure
    from gpuinar.results.overview import Overview
    from gpuinar.results.record import Segment
    from gpuinar.results.result import Result, load
    from gpuinar.study.power import Power, power
    from gpuinar.study.simulation.series import simulate

sys.meta_path.insert(0, OldNames())
# We and pandas need it, and a thread that has outlived the main one can no longer load it.
import_module("concurrent.futures.thread")

_HOMES = {
    "data.examples": ("example",),
    "data.reader.steps": ("read_counts",),
    "inference.diagnostics": ("Diagnostics",),
    "inference.forecast": ("Forecast",),
    "model.options": ("GASettings",),
    "questions.fit": ("fit", "fit_many", "path", "penqlik", "score"),
    "questions.ahead": ("precompile",),
    "questions.impact.verb": ("Impact", "impact"),
    "questions.monitor.verbs": ("Monitoring", "Watchlist", "monitor", "monitor_many"),
    "questions.rollout.answer": ("Rollout", "rollout"),
    "questions.together.answer": ("Together", "fit_together"),
    "results.answers": ("Failure",),
    "results.overview": ("Overview",),
    "results.record": ("Segment",),
    "results.result": ("Result", "load"),
    "study.power": ("Power", "power"),
    "study.simulation.series": ("simulate",),
}
_SUBMODULES = ("integrations", "operators", "plot", "study")

__all__ = ["DataError", "GpuinarError", "GpuinarWarning", "OptionError", "__version__"]
__all__ += [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES or f"gpuinar.{name}" in MOVED:
        return import_module(f"gpuinar.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"gpuinar.{module}"), name)
    raise AttributeError(f"module 'gpuinar' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
