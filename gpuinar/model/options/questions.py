"""Checks of what is asked of a result or a monitor. The command makes them before it loads JAX."""

from gpuinar.common.checks import is_number, one_of, whole_number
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


DIRECTIONS = ("up", "down", "both")


def checked_direction(direction: str) -> str:
    """The side or sides on which a count may alarm."""
    one_of("direction", direction, DIRECTIONS)
    return direction


def checked_false_alarms(rate: float) -> float:
    """The share of periods that may alarm when nothing has changed."""
    if not is_number(rate, 1e-9, 0.2):
        raise OptionError(
            f"false_alarms must be a share of periods from 1e-9 to 0.2, such as 0.01 for 1%, not {rate!r}."
        )
    return float(rate)


def checked_false_discoveries(rate: float | None) -> float | None:
    """The share of a period's alarms that may be false, if that is to be held."""
    if rate is not None and not is_number(rate, 1e-9, 0.5):
        raise OptionError(
            f"false_discoveries must be a share of alarms from 1e-9 to 0.5, such as 0.1, not {rate!r}."
        )
    return None if rate is None else float(rate)
