"""Runs a study, or picks up a saved one."""

import math
import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from os import PathLike
from typing import Any

from gpuinar.common import GpuinarWarning, progress_bar, whole_number
from gpuinar.engine.clusters import ClusterError, map_chunks, workers_of
from gpuinar.engine.devices import select_devices
from gpuinar.model import Options
from gpuinar.study.chunks import Chunk, run_chunk, stretches_left, usual_size
from gpuinar.study.design import DEFAULT_REPLICATES, Design, Method, checked_design, loaded
from gpuinar.study.results import Study
from gpuinar.study.simulation.scenarios import Scenario
from gpuinar.study.store import Runs, Store


def run_study(
    scenarios: str | Scenario | Sequence[str | Scenario],
    sizes: int | Sequence[int],
    methods: str | Method | Sequence[str | Method] = "default",
    *,
    replicates: int = DEFAULT_REPLICATES,
    seed: int = 0,
    vary: Mapping[str, Any] | None = None,
    directory: str | PathLike[str] | None = None,
    executor: Any = None,
    device: str | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate each scenario at each size, and fit the same series by each method.

    Args:
        scenarios: ``Scenario`` values or the names that ``simulate`` takes.
        sizes: The lengths of the series.
        methods: ``Method`` values or ready-made names, which ``Method`` lists.
        replicates: Series a cell, unless its method has a number of its own.
        seed: The seed of the simulation.
        vary: Values of parameters, at every combination of which each scenario is run: "level" (the first
            regime's mean), "ratio" (the second's over that), "lag", "location", "kappa" and "trend".
        directory: Where to save each chunk as it finishes. The same call then resumes the study, under
            the defaults that it was begun with. A call with more replicates, methods, sizes or scenarios
            extends it, and any other change to the arguments above is refused.
        executor: A Dask ``distributed.Client`` or a ``concurrent.futures.Executor`` to run the chunks.
        device: Where every method fits, as for ``fit``. Series are simulated on the CPU.
        chunk_size: Replicates a chunk. Like ``executor``, it changes nothing but the timings.
        progress: Show a progress bar; by default on long runs that a person is watching. ``False`` also
            silences the line that says how much of a resumed study was done.

    >>> study = run_study("biinar1", 500, replicates=4)
    >>> study.summary().query("quantity == 'changes'")["statistic"].tolist()
    ['under', 'right', 'over', 'bias', 'mse']
    """
    design = checked_design(scenarios, sizes, methods, replicates, seed, vary)
    design = replace(design, methods=tuple(map(loaded, design.methods)))
    functions = {method.name: method._function for method in design.methods}
    design.check_size()
    size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    workers, device = workers_of(executor), Options(device=device).device
    on_card = {m.name: _is_card(device or m.options.get("device"), workers is None) for m in design.methods}
    store, runs = (None, {}) if directory is None else Store.resume(directory, design)
    design = store.manifest.design() if store else design
    done = sum(map(len, runs.values()))
    if done and progress is not False:
        print(f"Resuming: {done:,} of {design.fits:,} fits are already done.", file=sys.stderr)
    # Small studies too are cut so that every worker has a chunk.
    share = math.ceil((design.fits - done) / (workers.slots() if workers else 1)) or 1
    chunks = (
        Chunk(cell, replicates, design.seed, device, functions[cell.method.name])
        for cell in design.cells()
        for replicates in stretches_left(
            cell.replicates,
            runs.get(cell.label, ()),
            size or min(usual_size(cell, on_card[cell.method.name]), share),
        )
    )
    try:
        with (
            # Chunks silence these too, but those in threads could restore each other's filters out of turn.
            warnings.catch_warnings(action="ignore", category=GpuinarWarning),
            progress_bar(progress, "Fitting", design.fits - done) as bar,
            closing(map_chunks(run_chunk, chunks, workers, in_order=False)) as finished,
        ):
            for chunk, new in finished:
                if store:
                    store.save(chunk, new)
                runs.setdefault(chunk.cell.label, {}).update({run.replicate: run for run in new})
                bar.advance(len(new))
    except ClusterError as error:
        raise ClusterError(f"{error} A study with a directory resumes when run again.") from None
    return _as_study(design, runs)


def _is_card(device: str | None, is_here: bool) -> bool:
    """A device of this process must exist. Of a worker's, only the name is known."""
    platform = select_devices(device)[0].platform if is_here else device or "cpu"
    return not platform.startswith("cpu")


def load_study(directory: str | PathLike[str]) -> Study:
    """The study that ``run_study`` saved in ``directory``, as far as it has come. Nothing is fitted."""
    store = Store(directory)
    return _as_study(store.manifest.design(), store.runs())


def _as_study(design: Design, runs: Runs) -> Study:
    ordered = {cell: [run for _, run in sorted(runs.get(cell.label, {}).items())] for cell in design.cells()}
    failed = [(cell, run) for cell, done in ordered.items() for run in done if run.error is not None]
    if failed:
        cell, run = failed[0]
        message = f"Fits that failed, and that the measures leave out: {len(failed)}. "
        message += f"The first, in {cell.label}: {run.error}"
        warnings.warn(message, GpuinarWarning, stacklevel=3)
    releases = sorted({run.release for done in ordered.values() for run in done})
    if len(releases) > 1:
        message = f"This study mixes fits by gpuinar {' and '.join(releases)}. For one release, rerun it."
        warnings.warn(message, GpuinarWarning, stacklevel=3)
    return Study(design, ordered)
