"""The names under which a release had modules that have since moved, for its imports and its pickles."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "gpuinar.assembly": "gpuinar.api.assembly",
    "gpuinar.batches": "gpuinar.api.batches",
    "gpuinar.checks": "gpuinar.common.checks",
    "gpuinar.collection": "gpuinar.api.collection",
    "gpuinar.errors": "gpuinar.common.errors",
    "gpuinar.files": "gpuinar.common.files",
    "gpuinar.frozen": "gpuinar.common.frozen",
    "gpuinar.ga_settings": "gpuinar.options.genetic",
    "gpuinar.inputs": "gpuinar.api.inputs",
    "gpuinar.loops": "gpuinar.common.loops",
    "gpuinar.progress": "gpuinar.common.progress",
    "gpuinar.study.scenarios": "gpuinar.simulation.scenarios",
    "gpuinar.study.simulation": "gpuinar.simulation.series",
    "gpuinar.wording": "gpuinar.common.wording",
}


class OldNames(MetaPathFinder, Loader):
    """Makes an import of an old name give the module itself. Nothing is imported until it is asked for."""

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
