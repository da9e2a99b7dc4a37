"""The wording of the warnings that a fit may mislead.

Each opens with a fixed sentence, by which the guide lists it and by which it is known among a result's notes.
"""

import numpy as np

from gpuinar.common import WARNING, listing
from gpuinar.data.calendar_terms import recurring
from gpuinar.inference.diagnostics import Episode, Misfit, find_misfit
from gpuinar.inference.fitted import FittedModel
from gpuinar.results.record import Record, model_of
from gpuinar.results.wording import extents, factor, places, stretch

_MOST_NAMED = 3
# The warnings that put the whole story in doubt, and how a headline or a title says so.
_CAVEATS = {
    "The level wanders": "the level wanders",
    "The drawn level strays from the counts": "the level strays from the counts",
    "One slope does not fit": "one slope does not fit",
}
# For the other readings that the search found nearly as good.
RIVALS = {
    "changes": "Changes are a rival reading. More changes in place of the slow season explain the counts "
    "about as well. To see them, use season=None, or give only the periods that you are sure of.",
    "bends": "One slope does not fit. The counts clearly favour several, so the trend and the sizes of the "
    "changes may mislead. Leave out trend=True, or use trend='bends'.",
}


def misfit_warnings(result: Record, model: FittedModel, misfit: Misfit) -> list[str]:
    options = result.options
    texts = []
    if misfit.no_room:
        remedy = "a lower min_span=" if options.min_span else "more data or finer counts"
        texts.append(
            f"The series is too short to show a change. That takes {misfit.no_room:,} observations, and it "
            f"has {model.series.n:,}. Use {remedy}."
        )
    if misfit.pinned:
        texts.append(_pinned(result, model, misfit.pinned))
    texts += _spikes_at_the_ends(result, model) + _spikes_on_holidays(result)
    if wandering := sorted({*misfit.not_stationary, *misfit.wandering}):
        where = listing(extents(result, wandering[:_MOST_NAMED]), total=len(wandering))
        bound = "nearly 1" if misfit.wandering else "the stationarity bound of 1"
        texts.append(
            f"The level wanders. In {where}, the lags sum to {bound}, so they follow waves, trends and steps "
            "alike: changes may be hidden, and forecasts are rough. To cut it into levels, use "
            f"changes='level', max_order=0{' in place of feedback=True' * options.feedback}."
        )
    if misfit.episode and misfit.episode.strays and (options.is_automatic or options.has_course):
        texts.append(_strays(result, model, misfit.episode))
    if misfit.cycle:
        texts.append(_cycle(result, *misfit.cycle))
    if misfit.echo:
        lag, correlation = misfit.echo
        texts.append(
            f"Dependence is left in the residuals. Their autocorrelation is {correlation:.2f} at lag {lag}, "
            f"so the evidence and the intervals may mislead. {_echo_remedy(result, lag, correlation)}"
        )
    return texts


def caveats(result: Record) -> list[str]:
    """A few words for each warning that puts the whole story in doubt."""
    openings = {note.removeprefix(WARNING).partition(". ")[0] for note in result.notes}
    return [words for opening, words in _CAVEATS.items() if opening in openings]


def excess(observed: float, expected: float) -> str:
    """Such as "1,200 more"."""
    return f"{abs(observed - expected):,.0f} {'more' if observed > expected else 'fewer'}"


def episode_in_words(result: Record, episode: Episode) -> str:
    first, last, observed, expected, _ = episode
    where = "from {} to {}".format(*places(result, [first, last]))
    size = f"{factor(observed / expected)} times the level, or {excess(observed, expected)}"
    return f"a {'surge' if observed > expected else 'slump'} {where} ({size})"


def _strays(result: Record, model: FittedModel, episode: Episode) -> str:
    shaped = [name for name, has in (("slope", model.slopes.any()), ("season", result.seasons)) if has]
    bent = f", and it may bend the {' and the '.join(shaped)}" if shaped else ""
    return (
        f"The drawn level strays from the counts. There is {episode_in_words(result, episode)}, which "
        f"is left to the lags and the noise{bent}. To cut it out, use changes='level', max_order=0."
    )


def lacks_room(result: Record) -> bool:
    return not result.change_points and bool(find_misfit(model_of(result)).no_room)


def notes_with_warnings(result: Record) -> list[str]:
    """The notes, and any warning that they lack, as do those of a result saved in format 1."""
    known = {note.partition(". ")[0] for note in result.notes}
    model = model_of(result)
    warnings = (WARNING + text for text in misfit_warnings(result, model, find_misfit(model)))
    return [*result.notes, *(text for text in warnings if text.partition(". ")[0] not in known)]


def _pinned(result: Record, model: FittedModel, changes: tuple[int, ...]) -> str:
    positions = [result.segments[j + 1].start for j in changes[:_MOST_NAMED]]
    where = listing(places(result, positions), total=len(changes))
    if result.options.min_span:
        remedy = "Try a lower min_span=."
    else:
        remedy = "Trust the interval rather than the date."
    return (
        f"The minimum span holds a change back. The counts put the change at {where} nearer to another, "
        f"or to an end of the series, than segments of at least {model.spans.min():,} "
        f"observations allow. Its interval is widened to match, and its size may be understated. {remedy}"
    )


def _spikes_at_the_ends(result: Record, model: FittedModel) -> list[str]:
    """Nothing shows that the counts come back from such a spike, so it may be a change that has no room."""
    if not result.spikes:
        return []
    rows, spikes = model.series.positions, np.array(result.spikes)
    first, last = spikes[spikes < rows[0]], spikes[spikes > rows[-1]]
    runs = [run for run, least in ((first, 2), (last, 1)) if len(run) >= least]
    if not runs:
        return []
    where = " and ".join(stretch(result, run[0], run[-1]) for run in runs)
    return [
        f"A spike touches an end of the series. The counts of {where} may instead be a level of their own, "
        f"too short for the minimum span of {result.options.shortest(result.n):,} observations. They are "
        "left out of the fit and of any forecast. Fit again with more data, or try spikes=False."
    ]


def _spikes_on_holidays(result: Record) -> list[str]:
    is_dated = hasattr(result.index, "day_of_week")
    if len(result.spikes) < 4 or result.options.holidays is not None or not is_dated:
        return []
    # So many spikes would share some dates by chance.
    if recurring(result.index, result.spikes) < 2 + min(len(result.spikes) ** 2 / 400, 20):
        return []
    return [
        "Spikes recur on the same dates each year. They may be holidays, which can also pass for changes. "
        "Name the country, as in holidays='US' or holidays='DE-BY', or give the dates."
    ]


def _cycle(result: Record, period: float, share: float) -> str:
    # A periodogram tells periods apart no better than this.
    blur = period**2 / len(result.counts) / 2
    if any(abs(period - known) <= blur for known in result.seasons):
        remedy = "The model has that season, but its shape or timing varies. Try sums over whole cycles."
    elif abs(period - 2.87) < 0.05 + blur and hasattr(result.index, "day_of_week"):
        remedy = "In months, that is the mix of weekdays. Allow for the working days with holidays=."
    elif 29 < period < 32 and 7.0 in result.seasons and hasattr(result.index, "day_of_week"):
        remedy = "No fixed period follows the months. Give pay days or the like as covariates=."
    elif len(result.segments) > 3 and abs(period * len(result.segments) / len(result.counts) - 1) < 0.25:
        remedy = "That is about a segment's length, so the changes may follow a curve. Try trend='bends'."
    else:
        guess = round(period) if abs(period - round(period)) <= blur / 2 else round(period, 2)
        remedy = f"Try {_with_season(result, guess)}, or the true period if you know it."
    return (
        f"A season is left in the residuals. A cycle of about {period:,.1f} steps holds {share:.0%} of their "
        f"variance, and changes may stand in for it or hide behind it. {remedy}"
    )


def _echo_remedy(result: Record, lag: int, correlation: float) -> str:
    if any(abs(lag / period - max(round(lag / period), 1)) <= 0.03 for period in result.seasons):
        return "The season's shape may vary: try holidays=, or sum whole cycles."
    if correlation > 0 and lag > 1:
        return f"If the counts repeat every {lag} steps, try {_with_season(result, lag)}."
    if correlation > 0 and result.options.max_order < lag:
        return "Try a higher max_order=."
    return "Look for a missing covariate, or try sums over longer periods."


def _with_season(result: Record, period: float) -> str:
    periods = ", ".join(f"{each:g}" for each in sorted({*result.seasons, period}))
    return f"season=[{periods}]" if result.seasons else f"season={periods}"
