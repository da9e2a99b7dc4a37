"""How far a wrong location can beat the true one by chance, found by simulating the fitted model.

Moving a change away from its true place adds one loss difference a row, so on each side the criterion is
a random walk that drifts upwards. The lowest point of the two walks is the estimate's lead over the truth.

Sharper changes have smaller leads, and a fit exaggerates a change, since it was placed where it looks
sharpest. So the threshold never goes below that of the faintest change, whose walks are Brownian motions.
"""

import numpy as np

from gpuinar.inference.distribution import draw
from gpuinar.inference.fitted import FittedModel
from gpuinar.inference.plausible import plausible_dispersions, plausible_theta

_PATHS = 2000
_STEPS = (5, 40)
# After this many of its time scales, a walk is over three standard deviations above its start.
_TIME_SCALES = 10


def extra_loss(counts: np.ndarray, means: np.ndarray, other_means: np.ndarray) -> np.ndarray:
    """What each row's half-deviance gains under ``other_means`` in place of ``means``."""
    return other_means - means - counts * np.log(other_means / means)


def lead_quantile(model: FittedModel, change: int, level: float) -> float:
    """The lead, in half-deviance, that the best location has over the true one with chance ``1 - level``."""
    generator = np.random.default_rng([model.options.seed, change])
    pair = (change, change + 1)
    order = int(model.orders[change : change + 2].max())
    theta = model.theta[change : change + 2, : order + 1]
    steps = [_steps(model, segment, theta[1 - side]) for side, segment in enumerate(pair)]
    # The paths start from the observed past, and run on across the change as the lags of the model do.
    past = model.series.design(start := model.bounds[change + 1] - steps[0], start + 1, order)[0, :0:-1]
    paths = np.empty((order + sum(steps), _PATHS))
    paths[:order] = past[:, None]
    # The real walk is scored with estimates, so each path is scored with its own, as far from its truth.
    estimates = np.zeros((2, order + 1, _PATHS))
    for drawn, segment in zip(estimates, pair, strict=True):
        drawn[: model.orders[segment] + 1] = plausible_theta(generator, model, segment, _PATHS)
    lead, faint_lead = np.zeros((2, _PATHS))
    for side, segment in enumerate(pair):
        dispersions = plausible_dispersions(generator, model, segment, _PATHS)
        stretch = paths[side * steps[0] :][: order + steps[side]]
        losses = _simulate(generator, stretch, theta[side], dispersions, estimates[[side, 1 - side]])
        walk = np.cumsum(losses if side else losses[::-1], axis=0)
        # A walk that is still low takes small steps. The further fall of a Brownian motion is exponential.
        fall = generator.exponential(dispersions)
        lead = np.maximum(lead, -np.minimum(walk.min(axis=0), walk[-1] - fall))
        faint_lead = np.maximum(faint_lead, fall)
    return float(np.quantile([lead, faint_lead], level, axis=1, method="higher").max())


def _steps(model: FittedModel, segment: int, other_theta: np.ndarray) -> int:
    """How many rows of a segment to simulate: few, if they soon tell it from its neighbour."""
    start, stop = model.bounds[segment : segment + 2]
    stop = min(stop, start + 1000)
    means = model.means[start:stop]
    other_means = model.series.design(start, stop, len(other_theta) - 1) @ other_theta
    drift = extra_loss(means, means, other_means).mean()
    variance = model.dispersions[segment] * np.mean(means * np.log(other_means / means) ** 2)
    time_scale = variance / drift**2 if drift > 1e-12 else np.inf
    return int(min(np.clip(_TIME_SCALES * time_scale, *_STEPS), stop - start))


def _simulate(
    generator: np.random.Generator,
    paths: np.ndarray,
    theta: np.ndarray,
    dispersions: np.ndarray,
    estimates: np.ndarray,
) -> np.ndarray:
    """Fill ``paths`` after its first lags, and give each row's extra loss under the second ``estimates``."""
    order = len(theta) - 1
    losses = np.empty_like(paths[order:])
    for step in range(len(losses)):
        lags = paths[step : step + order]
        paths[step + order] = draw(generator, theta[0] + theta[:0:-1] @ lags, dispersions)
        means = estimates[:, 0] + np.einsum("mkp,kp->mp", estimates[:, :0:-1], lags)
        losses[step] = extra_loss(paths[step + order], *means)
    return losses
