"""The names under which a release had modules that have since moved, for its imports and its pickles.

A module is listed if it defined a public name, or a class that an answer holds.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each new module, and the old ones whose names it has taken over.
_SUCCESSORS = {
    "common.errors": "checks errors common.checks",
    "common.files": "files",
    "common.frozen": "frozen",
    "common.loops": "loops",
    "common.progress": "progress",
    "common.wording": "wording",
    "data.examples": "examples",
    "data.reader.steps": "reader reader.steps",
    "model.options": "options",
    "model.options.fitting": "options.fitting",
    "model.options.genetic": "ga_settings options.genetic",
    "questions.fit": "api",
    "questions.ahead": "api.ahead",
    "questions.fit.batches": "assembly batches api.assembly api.batches",
    "questions.fit.verbs": "api.verbs",
    "questions.impact.answer": "interventions interventions.results interventions.parts plot.events",
    "questions.impact.question": "interventions.window",
    "questions.impact.verb": "interventions interventions.verb",
    "questions.inputs": "collection inputs api.collection api.inputs",
    "questions.monitor.answer": "monitoring monitoring.results plot.alarms",
    "questions.monitor.watchlist": "monitoring monitoring.watchlist",
    "questions.monitor.rows": "monitoring.rows",
    "questions.monitor.verbs": "monitoring monitoring.verbs",
    "questions.together.answer": "panels panels.together panels.verb",
    "questions.together.search": "panels.candidates panels.sizes",
    "questions.together.working": "panels.working",
    "results.answers": "result result.single",
    "results.overview": "result result.overview plot.panel",
    "results.plots.series": "plot.checks plot.fits plot.searches",
    "results.record": "result record record.parts",
    "results.result": "result result.single",
    "segments.genetic.operators": (
        "search search.genetic search.genetic.chromosome search.genetic.annealing search.genetic.crossover "
        "search.genetic.initial search.genetic.islands search.genetic.mutation search.genetic.selection"
    ),
    "segments.genetic.scores": "search.genetic.scores",
    "study.design": "study.methods study.settings",
    "study.results": "study.measures",
    "study.plots": "plot.studies",
    "study.simulation.scenarios": "study.scenarios simulation.scenarios simulation.terms",
    "study.simulation.series": "simulation simulation.series",
}
MOVED: dict[str, list[str]] = {}
for _new, _olds in _SUCCESSORS.items():
    for _old in _olds.split():
        MOVED.setdefault(f"gpuinar.{_old}", []).append(f"gpuinar.{_new}")


class OldNames(MetaPathFinder, Loader):
    """Makes an import of an old name give its successor. Nothing is imported until it is asked for."""

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if fullname not in MOVED:
            return None
        return ModuleSpec(fullname, self, is_package=any(old.startswith(f"{fullname}.") for old in MOVED))

    def exec_module(self, module: ModuleType) -> None:
        successors = [import_module(name) for name in MOVED[module.__name__]]
        if len(successors) == 1 and not hasattr(module, "__path__"):
            sys.modules[module.__name__] = successors[0]
            return
        # An old package stays one, so that its modules are looked for here.
        for successor in successors:
            vars(module).update({name: value for name, value in vars(successor).items() if name[0] != "_"})
