"""Many paths of one segment's recursion, side by side."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np


def continued(
    past: np.ndarray,
    theta: np.ndarray,
    beta: float,
    baselines: Iterable[np.ndarray | float],
    outcome: Callable[[np.ndarray], np.ndarray],
) -> Iterator[np.ndarray]:
    """One step of every path for each of the baselines.

    Args:
        past: The lags at the start, latest first, as ``CountSeries.lags`` has them at this ``beta``.
        theta: The parameters of each path, shape ``(order + 1, paths)``.
        baselines: At each step, one for all paths or one for each.
        outcome: Makes counts of means.
    """
    lags = np.repeat(past[: len(theta) - 1, None], theta.shape[1], axis=1)
    for baseline in baselines:
        if not np.any(baseline):  # It is closed, and so missing as a lag.
            lags = np.concatenate([lags[:1], lags[:-1]])
            yield np.zeros(theta.shape[1])
            continue
        counts = outcome(baseline * (theta[0] + np.einsum("kp,kp->p", theta[1:], lags)))
        if len(lags):
            lags = np.concatenate([((1 - beta) * counts / baseline + beta * lags[0])[None], lags[:-1]])
        yield counts
