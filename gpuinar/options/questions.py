"""The arguments of what is asked of a result. The command checks them before it reads or fits anything."""

from gpuinar.common.checks import is_number, whole_number
from gpuinar.common.errors import OptionError

MAX_HORIZON = 10_000


def checked_level(level: float) -> float:
    """A confidence level. Beyond the upper limit, the simulations would hold too few extreme paths."""
    if not is_number(level, 1e-9, 0.999):
        raise OptionError(f"level must be a number above 0 and at most 0.999, such as 0.95, not {level!r}.")
    return float(level)


def checked_replicates(replicates: int) -> int:
    """A number of simulations. With fewer than the least, no p-value could reach 0.05."""
    return whole_number("replicates", replicates, 19, 99_999)


def checked_horizon(horizon: int) -> int:
    """A number of steps ahead."""
    return whole_number("horizon", horizon, 1, MAX_HORIZON)
