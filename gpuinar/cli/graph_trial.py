"""The trial by which ``gpuinar doctor`` decides on CUDA graphs. It runs in a child, since they may crash.

``python -m gpuinar.cli.graph_trial DEVICE`` is that child. It prints its answers and its time as JSON.
"""

import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from gpuinar.common import GpuinarError

_COMMAND = (sys.executable, "-m", __name__)
_LONGEST_SECONDS = 900
# The first run compiles. A graph is recorded in one run and updated in the next, where XLA has crashed.
_RUNS = 4
_LEAST_SPEEDUP = 1.1  # Less could be the clock's noise, and is not worth the risk.


def cards_to_try(names: Iterable[str]) -> dict[str, Any]:
    """One of each kind of NVIDIA card, by its ``device=``. Their earlier trials no longer count."""
    import jax

    from gpuinar.engine import graphs

    if graphs.asked_for() is not None:
        return {}
    cards = {f"{card.platform}:{number}": card for number, card in enumerate(jax.local_devices())}
    kinds = {cards[name].device_kind: name for name in names if name in cards and graphs.is_cuda(cards[name])}
    for name in kinds.values():
        graphs.record_trial(cards[name], passed=False)
    return {name: cards[name] for name in kinds.values()}


def try_graphs(device: str, card: Any) -> str:
    """Compare fits with graphs and without, turn graphs on if they deserve it, and say what was decided."""
    from gpuinar.engine import graphs

    try:
        usual = _in_child(device, {graphs.VARIABLE: "0"})
        graphed = _in_child(device, {graphs.VARIABLE: "1"})
    except GpuinarError as error:
        return f"graphs stay off: {error}"
    if not all(_agree(answers, usual["answers"][0]) for answers in graphed["answers"]):
        return "graphs stay off: they change the answers"
    times = f"{graphed['seconds']:.3f} s against {usual['seconds']:.3f} s"
    if graphed["seconds"] * _LEAST_SPEEDUP > usual["seconds"]:
        return f"graphs stay off: they are right, but take {times}"
    if graphs.record_trial(card, passed=True):
        return f"graphs are now on: they are right, and take {times}"
    return f"graphs are right, and take {times}. No cache can remember that, so set {graphs.VARIABLE}=1"


def _agree(answers: list[Any], expected: list[Any]) -> bool:
    return all(
        points == right_points and math.isclose(mdl, right_mdl, rel_tol=1e-9, abs_tol=1e-6)
        for (points, mdl), (right_points, right_mdl) in zip(answers, expected, strict=True)
    )


def _in_child(device: str, variables: dict[str, str]) -> dict[str, Any]:
    # The child must run this copy of gpuinar, which need not be an installed one.
    paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | variables | {"PYTHONPATH": os.pathsep.join(paths)}
    try:
        child = subprocess.run(
            [*_COMMAND, device], env=environment, capture_output=True, text=True, timeout=_LONGEST_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise GpuinarError(f"the trial did not end within {_LONGEST_SECONDS} s") from None
    if child.returncode:
        last_words = child.stderr.strip().rpartition("\n")[2]
        raise GpuinarError(f"the trial ended with status {child.returncode}. {last_words}".strip())
    return json.loads(child.stdout.splitlines()[-1])


def _trial(device: str) -> dict[str, Any]:
    """One fit and a batch, several times over: each run's answers, and the least time."""
    from gpuinar.questions.fit import fit, fit_many

    batch = np.random.default_rng(0).poisson(np.repeat([2, 9, 4], [300, 400, 300]), (16, 1000))
    answers, seconds = [], []
    for _ in range(_RUNS):
        begun = time.perf_counter()
        results: list[Any] = [fit(batch[0], device=device), *fit_many(batch, device=device)]
        seconds.append(time.perf_counter() - begun)
        answers.append([(result.change_points, result.mdl) for result in results])
    return {"answers": answers, "seconds": min(seconds)}


if __name__ == "__main__":
    print(json.dumps(_trial(sys.argv[1])))
