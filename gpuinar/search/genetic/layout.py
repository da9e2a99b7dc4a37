"""Which runs share a program, and how one run shares out its islands. No answer depends on either."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from gpuinar.common.hardware import Hardware
from gpuinar.engine.devices import Devices, hardware_of
from gpuinar.engine.scheduler import deal
from gpuinar.engine.threads import cores
from gpuinar.model.table import size_class
from gpuinar.search.genetic.runs import Ring

# Parts fit some segments twice, and a small one costs more to launch than it saves.
_MOST_PARTS, _SMALLEST_PART = 4, 256
# A call cannot be interrupted, so a CPU's core takes no more rows than this in one.
_CPU_ROWS = 2**14


class Layout(NamedTuple):
    """How runs of some settings are spread over the devices."""

    ring: Ring
    hardware: Hardware
    at_once: int  # groups

    @classmethod
    def of(cls, settings: Any, devices: Devices) -> "Layout":
        islands, population, hardware = settings.islands, settings.population, hardware_of(devices)
        if hardware.wide or len(devices) > 1:
            return cls(Ring(islands, population, 1), hardware, len(devices))
        most = min(cores(), _MOST_PARTS, max(islands * population // _SMALLEST_PART, 1))
        parts = max(count for count in range(1, most + 1) if islands % count == 0)
        return cls(Ring(islands, population, parts), hardware, -(-cores() // parts))

    def room(self, count: int, rows: int, capacity: int) -> int:
        """How many runs a group holds, if ``count`` want to join. Each size compiles, so there are few."""
        chromosomes = self.ring.islands * self.ring.population
        cells = chromosomes * capacity + 4 * rows
        if self.hardware.wide:
            return min(size_class(count, 1, 8), _power_of_two_below(self.hardware.ga_cells // cells))
        # A CPU skips the padding but for copying it, so a small run needs no other program to go alone.
        if count == 1 and chromosomes >= _SMALLEST_PART:
            return 1
        return _power_of_two_below(min(self.hardware.ga_cells // cells, _CPU_ROWS // rows))

    def deal(self, members: Sequence[int], rows: int, capacity: int) -> list[tuple[Sequence[int], int]]:
        """Groups of runs that have the same shapes, each with its room."""
        room = self.room(-(-len(members) // self.at_once), rows, capacity)
        return [(own, room) for own in deal(members, room, self.at_once)]


def _power_of_two_below(limit: int) -> int:
    return 1 << max(limit.bit_length() - 1, 0)
