"""Filling the cache of compiled code before it is needed."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from gpuinar.common import GpuinarError, GpuinarWarning, OptionError, progress_bar, whole_number
from gpuinar.engine.threads import side_by_side
from gpuinar.model import options_of
from gpuinar.questions.fit import verbs
from gpuinar.questions.impact.verb import impact
from gpuinar.questions.monitor.verbs import monitor
from gpuinar.questions.together.answer import fit_together

# One length of each size class up to 16,384, which is nearly two years of hours.
USUAL_LENGTHS = (250, 1000, 4000, 16_000)
# Numbers of covariates that stand for the seasons and holidays of each class of columns.
_COLUMNS, _ROWS_A_COLUMN = (0, 2, 34, 64), 8


def _rehearse(length: int, columns: int, path: bool, options: dict[str, Any]) -> None:
    """Real fits, with a change and without, and the other questions, so that all they need is compiled."""
    generator = np.random.default_rng(0)
    terms = {"covariates": generator.normal(size=(length, columns))} if columns else {}
    # No more covariates are allowed, so a season takes them into the next class.
    given: dict[str, Any] = {"season": 7} if columns == _COLUMNS[-1] else {}
    given |= options | terms | {"progress": False}
    # Holidays only add columns, and a season that this length cannot hold adds none.
    given.pop("holidays", None)
    periods = options_of(verbs.fit, options).season
    if isinstance(periods, tuple) and length < 2 * max(periods, default=0):
        del given["season"]
    for later in (8, 24):
        counts = generator.poisson(np.where(np.arange(length) < length // 2, 8, later))
        verbs.fit(counts, **given).summary()
    shared: dict[str, Any] = terms | {"device": options.get("device"), "progress": False}
    with suppress(GpuinarError):  # Some lengths are too short for a question.
        verbs.fit(counts, **given).forecast(10, covariates=terms["covariates"][:10] if terms else None)
        monitor(counts, since=-10, **shared)
        impact(counts, length - length // 8, **shared)
        fit_together([counts, counts[::-1]], **shared)
    if path:
        verbs.path(counts, **given)[-1].summary()


def precompile(
    lengths: int | Iterable[int] = USUAL_LENGTHS,
    *,
    holidays_or_hours: bool = False,
    path: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> None:
    """Compile now what any question of these lengths will need, for this process and later ones.

    Args:
        lengths: Series of a similar length share their code. The default serves all up to 16,384.
        holidays_or_hours: Also serve fits with many terms: holidays, hourly data, or dozens of covariates.
        path: Also serve ``path`` and ``n_changes``.
        progress, options: As for ``fit``. Give those that you will use, such as ``method`` or ``device``.
    """
    least = 2 * options_of(verbs.fit, options).least_rows
    given = list(lengths) if isinstance(lengths, Iterable) else [lengths]
    if not given:
        raise OptionError("lengths is empty. Give the lengths of the series that you will fit, such as 365.")
    wanted = sorted({max(whole_number("lengths", length, 1, 5_000_000), least) for length in given})
    kinds = _COLUMNS[: 4 if holidays_or_hours or options.get("holidays") is not None else 2]
    trials = [(n, columns) for columns in kinds for n in wanted if columns * _ROWS_A_COLUMN <= n]
    with progress_bar(progress, "Sizes", len(trials)) as bar, warnings.catch_warnings():
        # Those about the made-up counts would only puzzle. Those about the cache matter here.
        warnings.filterwarnings("ignore", "(?!.*(cache|CUDA))", GpuinarWarning)

        def one(trial: tuple[int, int]) -> None:
            _rehearse(*trial, path, options)
            bar.advance()

        side_by_side(one, trials)
