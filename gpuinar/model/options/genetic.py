"""The settings of the genetic algorithm."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from gpuinar.common import OptionError, number, one_of, whole_number

_MAX_POPULATION = 100_000

# Islands, population, migration interval, migrants, patience, most migrations.
_SIZE_NAMES = ("islands", "population", "migration_interval", "migrants", "patience", "max_migrations")
_SIZES = {"ga": (40, 40, 5, 2, 10, 20), "hybrid": (4, 8, 2, 1, 1, 20)}
_CHOICES = {
    "selection": ("distinct", "all"),
    "mutation": ("starts", "genes"),
    "order_rule": ("leading", "last"),
}

# What version 0.1.0 ran. Settings that it stored lack these names, and mean these values.
RELEASED_OPERATORS: dict[str, Any] = {"selection": "all", "mutation": "genes", "order_rule": "last"}


@dataclass(frozen=True, kw_only=True)
class GASettings:
    """Settings of the island genetic algorithm. ``None`` takes the method's default.

    Attributes:
        islands: Number of islands (the paper's NI): 40 for "ga", 4 for "hybrid".
        population: Chromosomes on an island: 40 and 8.
        migration_interval: Generations between migrations (J): 5 and 2.
        migrants: Chromosomes that each island passes on (H): 2 and 1.
        patience: Stop after this many migrations without improvement: 10 and 1.
        max_migrations: Stop after this many migrations in any case: 20.
        annealing: Anneal each island's best child. ``False`` gives the paper's Auto-PGINARM.
        change_probability: Chance that a free position starts a segment at first (pi_B): 10 / n.
        crossover_probability: Chance of crossover rather than mutation (pi_C): (n - 10) / n.
        uniform_probability: Share of crossovers that are uniform rather than one-point (pi_cross).
        keep_probability: Chance that mutation keeps a gene (pi_P).
        clear_probability: Chance that mutation clears a gene (pi_N). Otherwise it draws a new order.
        keep_first_probability: Chance that mutation keeps the first segment's order.
        max_shift: Farthest that annealing moves a change point.
        order_threshold: Smallest Yule-Walker coefficient that annealing counts as a lag (pi_Ap).
        selection: What the roulette ranks: each MDL once ("distinct"), or every chromosome ("all").
        mutation: The genes that mutation visits: those that start a segment ("starts"), or all ("genes").
        order_rule: The order that annealing proposes: the length of the leading run of coefficients above
            the threshold ("leading"), or the last lag above it ("last").

    >>> import gpuinar
    >>> settings = GASettings(islands=4, population=8, max_migrations=2)
    >>> gpuinar.fit(gpuinar.example("coal"), method="ga", ga=settings).search.island_history.shape
    (11, 4)
    """

    islands: int | None = None
    population: int | None = None
    migration_interval: int | None = None
    migrants: int | None = None
    patience: int | None = None
    max_migrations: int | None = None
    annealing: bool = True
    change_probability: float | None = None
    crossover_probability: float | None = None
    uniform_probability: float = 0.7
    keep_probability: float = 0.3
    clear_probability: float = 0.3
    keep_first_probability: float = 0.5
    max_shift: int = 10
    order_threshold: float = 0.05
    mutation: Literal["starts", "genes"] = "starts"
    order_rule: Literal["leading", "last"] = "leading"
    selection: Literal["distinct", "all"] = "distinct"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(RELEASED_OPERATORS | state)

    def __post_init__(self) -> None:
        if not isinstance(self.annealing, bool):
            raise OptionError(f"annealing must be True or False, not {self.annealing!r}.")
        lowest = dict.fromkeys(_SIZE_NAMES, 1) | {"population": 2, "migrants": 0, "max_shift": 0}
        optional = (*_SIZE_NAMES, "change_probability", "crossover_probability")
        for name, value in vars(self).items():
            if name == "annealing" or (value is None and name in optional):
                continue
            if name in _CHOICES:
                one_of(name, value, _CHOICES[name])
            elif name in lowest:
                object.__setattr__(self, name, whole_number(name, value, lowest[name], 10**6))
            else:
                object.__setattr__(self, name, number(name, value, 0, 1))
        if self.keep_probability + self.clear_probability > 1:
            raise OptionError("keep_probability and clear_probability must sum to at most 1.")
        if self.migrants and self.population and self.migrants >= self.population:
            raise OptionError(f"migrants ({self.migrants}) must be below population ({self.population}).")
        if (self.islands or 1) * (self.population or 1) > _MAX_POPULATION:
            raise OptionError(f"islands times population must be at most {_MAX_POPULATION:,}.")


def sized_for(method: str, settings: GASettings | None) -> Any:
    """``settings`` with every open size set to the default of ``method``."""
    settings = settings or GASettings()
    sizes: dict[str, Any] = dict(zip(_SIZE_NAMES, _SIZES[method], strict=True))
    unset = {name: size for name, size in sizes.items() if getattr(settings, name) is None}
    return replace(settings, **unset)
