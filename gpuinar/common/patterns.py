"""Names that an argument picks, outright or by a pattern."""

from collections.abc import Hashable, Iterable
from fnmatch import fnmatchcase


def matching(patterns: Iterable[str], known: Iterable[Hashable]) -> tuple[list[Hashable], list[str]]:
    """The names that are picked, and the patterns that pick none. ``*`` stands for any text.

    >>> matching(["other_*", "north", "east"], ["cases", "other_a", "other_b", "north"])
    (['other_a', 'other_b', 'north'], ['east'])
    """
    known, found, unknown = list(known), [], []
    for pattern in patterns:
        own = [name for name in known if str(name) == pattern]
        own = own or [name for name in known if "*" in pattern and fnmatchcase(str(name), pattern)]
        found += own
        if not own:
            unknown.append(pattern)
    return list(dict.fromkeys(found)), unknown
