"""Runs a study, or picks up a saved one."""

import warnings
from collections.abc import Sequence
from contextlib import closing
from os import PathLike
from typing import Any

from gpuinar.checks import whole_number
from gpuinar.clusters.mapping import map_chunks
from gpuinar.clusters.workers import workers_of
from gpuinar.engine.devices import select_devices
from gpuinar.errors import GpuinarWarning
from gpuinar.progress import progress_bar
from gpuinar.simulation.scenarios import Scenario
from gpuinar.study.chunks import chunks_left, run_chunk
from gpuinar.study.design import DEFAULT_REPLICATES, Design, checked_design
from gpuinar.study.methods import Method
from gpuinar.study.results import Study
from gpuinar.study.store import Runs, Store


def run_study(
    scenarios: str | Scenario | Sequence[str | Scenario],
    sizes: int | Sequence[int],
    methods: str | Method | Sequence[str | Method] = "default",
    *,
    replicates: int = DEFAULT_REPLICATES,
    seed: int = 0,
    directory: str | PathLike[str] | None = None,
    executor: Any = None,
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
        directory: Where to save each chunk as it finishes. The same call then resumes the study;
            a call with other values of the arguments above is refused.
        executor: A Dask ``distributed.Client`` or a ``concurrent.futures.Executor`` to run the chunks.
        chunk_size: Replicates a chunk. Like ``executor``, it changes nothing but the timings.
        progress: Show a progress bar; by default on long runs that a person is watching.

    >>> study = run_study("biinar1", 500, replicates=4)
    >>> study.summary().query("quantity == 'changes'")["statistic"].tolist()
    ['under', 'right', 'over', 'bias', 'mse']
    """
    design = checked_design(scenarios, sizes, methods, replicates, seed)
    size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    executor = workers_of(executor)
    if executor is None:
        for method in design.methods:
            select_devices(method.options.get("device"))
    store = None if directory is None else Store.for_design(directory, design)
    runs: Runs = store.runs() if store else {cell: {} for cell in design.cells()}
    chunks = [chunk for cell, done in runs.items() for chunk in chunks_left(cell, design.seed, done, size)]
    with (
        # Chunks silence these too, but those in threads could restore each other's filters out of turn.
        warnings.catch_warnings(action="ignore", category=GpuinarWarning),
        progress_bar(progress, "Fitting", sum(len(chunk.replicates) for chunk in chunks)) as bar,
        closing(map_chunks(run_chunk, chunks, executor, in_order=False)) as finished,
    ):
        for chunk, new in finished:
            if store:
                store.save(chunk, new)
            runs[chunk.cell].update({run.replicate: run for run in new})
            bar.advance(len(new))
    return _as_study(design, runs)


def load_study(directory: str | PathLike[str]) -> Study:
    """The study that ``run_study`` saved in ``directory``, as far as it has come. Nothing is fitted.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     _ = run_study("biinar1", 500, replicates=2, directory=directory)
    ...     load_study(directory)
    Study(scenarios=['biinar1'], sizes=[500], methods=['default'], runs=2 of 2)
    """
    store = Store(directory)
    return _as_study(store.design, store.runs())


def _as_study(design: Design, runs: Runs) -> Study:
    ordered = {cell: [done[replicate] for replicate in sorted(done)] for cell, done in runs.items()}
    failed = [(cell, run) for cell, done in ordered.items() for run in done if run.error is not None]
    if failed:
        cell, run = failed[0]
        message = f"Fits that failed, and that the measures leave out: {len(failed)}. "
        message += f"The first, in {cell.label}: {run.error}"
        warnings.warn(message, GpuinarWarning, stacklevel=3)
    releases = sorted({run.release for done in ordered.values() for run in done})
    if len(releases) > 1:
        message = (
            f"This study mixes fits by gpuinar {' and '.join(releases)}. For one release, run it afresh."
        )
        warnings.warn(message, GpuinarWarning, stacklevel=3)
    return Study(design, ordered)
