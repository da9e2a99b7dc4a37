"""How far a wrong location can beat the true one by chance, found by simulating the fitted model.

Moving a change away from its true place adds one loss difference a row, so on each side the criterion is
a random walk that drifts upwards. The lowest point of the two walks is the estimate's lead over the truth.
"""

import numpy as np

from gpuinar.inference.distribution import draw, plausible_dispersions
from gpuinar.inference.fitted import FittedModel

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
    lead = np.zeros(_PATHS)
    for side, segment in enumerate(pair):
        estimate, df = model.dispersions[segment], model.degrees_of_freedom[segment]
        dispersions = plausible_dispersions(generator, estimate, df, _PATHS)
        stretch = paths[side * steps[0] :][: order + steps[side]]
        losses = _simulate(generator, stretch, theta[[side, 1 - side]], dispersions)
        walk = np.cumsum(losses if side else losses[::-1], axis=0)
        # A walk that is still low takes small steps. The further fall of a Brownian motion is exponential.
        lowest = np.minimum(walk.min(axis=0), walk[-1] - generator.exponential(dispersions))
        lead = np.maximum(lead, -lowest)
    return float(np.quantile(lead, level, method="higher"))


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
    generator: np.random.Generator, paths: np.ndarray, theta: np.ndarray, dispersions: np.ndarray
) -> np.ndarray:
    """Fill ``paths`` after its first lags, under ``theta[0]``, and give the extra losses of ``theta[1]``."""
    order = theta.shape[1] - 1
    losses = np.empty_like(paths[order:])
    for step in range(len(losses)):
        means, other_means = theta[:, :1] + theta[:, :0:-1] @ paths[step : step + order]
        paths[step + order] = draw(generator, means, dispersions)
        losses[step] = extra_loss(paths[step + order], means, other_means)
    return losses
