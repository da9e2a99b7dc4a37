"""Fill the cache of compiled code ahead of time.

Compile what fits of these lengths will need, so that no later process waits for it.
"""

import argparse

from gpuinar.cli.flags import add_fit_flags, fit_options
from gpuinar.common import OptionError


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("lengths", nargs="*", type=int, metavar="LENGTH", help="by default, all up to 16,384")
    add("--holidays-or-hours", action="store_true", help="also for fits with many terms")
    add("--path", action="store_true", help="also for --path and --n-changes")
    add_fit_flags(parser)


def run(args: argparse.Namespace) -> int:
    from gpuinar.engine.cache import current_cache

    if (cache := current_cache()) is None:
        raise OptionError(
            "The cache is off or cannot be used, so nothing would be kept. Turn it on, or set "
            "GPUINAR_CACHE_DIR to a directory of your own."
        )
    from gpuinar.questions.ahead import USUAL_LENGTHS, precompile

    wishes = {"holidays_or_hours": args.holidays_or_hours, "path": args.path}
    precompile(args.lengths or USUAL_LENGTHS, **wishes, **fit_options(args))
    print(cache.description())
    return 0
