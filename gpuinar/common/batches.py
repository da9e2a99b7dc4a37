"""Ways to cut a list of work into batches."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Key = TypeVar("_Key", bound=Hashable)


def alike(keys: Iterable[_Key]) -> dict[_Key, list[int]]:
    """The positions of each key."""
    groups = defaultdict(list)
    for index, key in enumerate(keys):
        groups[key].append(index)
    return groups


def by_kind(
    work: Callable[[Any, list[_Item]], Iterable], items: Sequence[_Item], kinds: Iterable
) -> list[Any]:
    """An answer for each item, in order, from one call of ``work(kind, items)`` for each kind."""
    answers: dict[int, Any] = {}
    for kind, members in alike(kinds).items():
        answers.update(zip(members, work(kind, [items[index] for index in members]), strict=True))
    return [answers[index] for index in range(len(items))]


def bounded(
    items: Iterable[_Item], rows_of: Callable[[_Item], int], most_rows: int, most_items: float = math.inf
) -> Iterator[list[_Item]]:
    """Consecutive batches within these limits. An item with too many rows is alone."""
    batch: list[_Item] = []
    rows = 0
    for item in items:
        if batch and (len(batch) >= most_items or rows + rows_of(item) > most_rows):
            yield batch
            batch, rows = [], 0
        batch.append(item)
        rows += rows_of(item)
    if batch:
        yield batch
