"""The arguments of a monitor. The command checks them before it reads or fits anything."""

from gpuinar.common.checks import is_number, one_of
from gpuinar.common.errors import OptionError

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
