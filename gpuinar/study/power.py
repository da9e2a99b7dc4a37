"""``power``: how long one must watch to see a change, from simulated futures of the user's own series."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from gpuinar.common import OptionError, is_number, one_of, pd, plural, whole_number
from gpuinar.data.calendars.time_index import future_index
from gpuinar.inference.forecast import continued
from gpuinar.model import METHODS, draw, options_of
from gpuinar.questions.fit.verbs import fit, fitting
from gpuinar.questions.impact.question import Subject
from gpuinar.questions.impact.verb import assessing
from gpuinar.questions.inputs import Given
from gpuinar.questions.monitor.question import Watch
from gpuinar.questions.monitor.verbs import watching
from gpuinar.results.answers import Reportable
from gpuinar.results.layout import Content, Table, strict
from gpuinar.results.plots import canvas
from gpuinar.results.record import future_of, grade_of, model_of, terms_of
from gpuinar.results.result import Result
from gpuinar.results.wording import units
from gpuinar.study.results import margin_in_steps
from gpuinar.study.simulation.scenarios import Scenario, as_tuple, number_list
from gpuinar.study.simulation.series import simulate

_ENOUGH = 0.8
_MOST_COUNTS = 10**9


@dataclass(frozen=True, eq=False, repr=False)
class Power(Reportable):
    """The chance that a question sees each ratio, by the periods watched. At 1 it is of a false alarm."""

    question: str
    _frame: pd.DataFrame
    _unit: str

    def to_frame(self) -> pd.DataFrame:
        """A row for each ``ratio`` and ``after``, with the ``power`` and its Monte Carlo ``se``."""
        return self._frame.copy()

    def to_dict(self) -> dict[str, Any]:
        """What the command prints as JSON."""
        return strict({"question": self.question, "unit": self._unit, "rows": self._frame.to_dict("records")})

    def _advice(self, ratio: float, curve: pd.Series) -> str:
        longest = plural(curve.index[-1], self._unit)
        if ratio == 1:
            return f"With no change, {curve.iloc[-1]:.0%} of futures raise a false alarm in {longest}."
        change = f"a {'fall' if ratio < 1 else 'rise'} of {100 * abs(ratio - 1):.3g}%"
        if curve.max() < _ENOUGH:
            return f"Within {longest}, {change} is seen in at most {curve.max():.0%} of futures."
        first = int((curve >= _ENOUGH).argmax())
        crossing = curve.iloc[max(first - 1, 0) : first + 1]
        wait = plural(int(np.ceil(np.interp(_ENOUGH, crossing, crossing.index))), self._unit)
        return f"To see {change} four times in five, watch for {'about' if first else 'at most'} {wait}."

    def _content(self, max_rows: int | None) -> Content:
        curves = self._frame.pivot(index="after", columns="ratio", values="power")
        sentences = [self._advice(ratio, curves[ratio]) for ratio in sorted(curves, key=lambda r: r == 1)]
        columns = {f"{self._unit.capitalize()}s": [f"{after:,}" for after in curves.index]}
        columns |= {f"Ratio {ratio:g}": [f"{share:.0%}" for share in curves[ratio]] for ratio in curves}
        facts = {"Monte Carlo error": f"at most {100 * self._frame['se'].max():.1f} points"}
        table = Table(columns, "The share of simulated futures in which the change is seen.")
        return Content(f"How long {self.question} needs to see a change", sentences, [table], facts, [], [])

    def _picture(self) -> bytes | None:
        return canvas.as_png(plot, self)


def plot(answer: Power, *, ax: Any = None) -> Any:
    """The chance of seeing each ratio against the periods watched, within two Monte Carlo errors."""
    canvas.check_result(answer, Power, "power")
    ax = canvas.one_axes(ax, canvas.WIDE)
    for ratio, rows in answer.to_frame().groupby("ratio"):
        canvas.curve(ax, rows["after"], rows["power"], rows["se"], f"× {ratio:g}")  # noqa: RUF001
    ax.axhline(_ENOUGH, color=canvas.DATA, linewidth=0.8, linestyle="--")
    ax.set(xlabel=f"{answer._unit.capitalize()}s watched", ylabel="Chance that it is seen", ylim=(0, 1.02))
    canvas.legend_above(ax)
    return ax


def _from_fit(pilot: Result, ratio: float, horizon: int, replicates: int, seed: int) -> tuple[Any, ...]:
    """The pilot's counts, each row with a future of its own; and the index and terms that they share."""
    model, terms, grade = model_of(pilot), terms_of(pilot), grade_of(pilot)
    # The exposure stays as it is, and the covariates repeat their latest values.
    exposure = None if terms.exposure is None else np.full(horizon, terms.exposure[-1])
    covariates = None if terms.covariates is None else terms.covariates[np.arange(-horizon, 0) % terms.length]
    baseline, terms = future_of(pilot, horizon, exposure, covariates)
    generator = np.random.default_rng(seed)
    of_level, of_slope = generator.standard_normal((2, horizon, replicates))
    moves = np.sqrt(grade.level_drift) * of_level + np.sqrt(grade.slope_drift) * of_slope.cumsum(axis=0)
    # A drifting slope would run away, so the level keeps within the range that it has had.
    reach = max(np.ptp(np.log(pilot.course + 0.1 * pilot.course.mean() + 1e-300)), 0.1)
    levels = ratio * baseline[:, None] * np.exp(moves.cumsum(axis=0).clip(-reach, reach))
    theta = model.theta[-1, : model.orders[-1] + 1, None].repeat(replicates, axis=1)
    past = model.series.with_feedback(model.betas[-1]).lags[model.series.positions[-1] + 1]

    def noisy(means: np.ndarray) -> np.ndarray:
        return draw(generator, means, model.stack.dispersions[-1] * (1 + pilot.kappa * means))

    futures = np.array(list(continued(past, theta, model.betas[-1], levels, noisy)))
    counts = np.hstack([np.tile(pilot.counts, (replicates, 1)), futures.T])
    ahead = None if pilot.index is None else future_index(pilot.index, horizon)
    return counts, None if ahead is None else pilot.index.append(ahead), terms.exposure, terms.covariates  # type: ignore[union-attr]


def _from_scenario(pilot: Scenario, n: int, ratio: float, horizon: int, replicates: int, seed: int) -> Any:
    """The same when the history is simulated too. The change is one more regime."""
    regimes = [*pilot.regimes, replace(pilot.regimes[-1], gamma=ratio * pilot.regimes[-1].gamma)]
    slopes = pilot.slopes and [*pilot.slopes, pilot.slopes[-1]]
    points = [*pilot.change_points_at(n), n]
    longer = replace(pilot, regimes=regimes, locations=None, change_points=points, slopes=slopes)
    truth = simulate(longer, n + horizon, replicates=replicates, seed=seed)
    return truth.counts, None, truth.exposure, truth.covariates


def _is_seen(question: str, answer: Any, ratio: float, start: int, after: int, margin: float) -> bool:
    """A change counts only in its own direction. With none, either direction is a false alarm."""
    if not answer.ok:
        raise OptionError(f"A simulated series could not be answered. {answer.error}")
    if question == "fit":
        near = margin_in_steps(margin, start + after)
        return any(abs(point - start) <= near for point in answer.change_points)
    if question == "impact":
        return answer.p_value < 0.05 and (answer.ratio - 1) * (ratio - 1) >= 0
    rows = answer._rows
    return bool(np.any((rows.alarm & ((rows.side == (ratio < 1)) | (ratio == 1)))[:after]))


def power(
    pilot: Any,
    ratios: Any = (0.9, 0.8, 0.5),
    after: Any = None,
    *,
    question: str = "fit",
    replicates: int = 100,
    seed: int = 0,
    margin: float = 0.05,
    history: int | None = None,
    false_alarms: float = 0.01,
    exposure: Any = None,
    covariates: Any = None,
    executor: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Power:
    """Plant each ratio at the end of a series, and find how often it is seen after so many more periods.

    Args:
        pilot: A series, as for ``fit``, or its ``Result``. Its futures keep its season, noise and drift.
            Or a ``Scenario``, of which ``history`` periods are simulated first.
        ratios: The factors on the rate. 1 is added, for the rate of false alarms.
        after: The numbers of periods to watch. By default six, up to half the pilot's length.
        question: What sees the change. "fit" must place one within ``margin`` (periods or, below 1, a share
            of the length); "impact" must have p below 0.05; "monitor" must alarm, at ``false_alarms``.
        replicates, seed: The number of futures for each ratio, and their seed.
        exposure, covariates, executor, progress, options: As for ``fit_many``.
    """
    one_of("question", question, ("fit", "impact", "monitor"))
    if isinstance(pilot, Scenario) != (history is not None):
        raise OptionError("history= counts the periods before the change. Give it with a Scenario only.")
    settings = options_of(fit, options)
    if isinstance(pilot, Result) and pilot.options.method in METHODS:
        settings = replace(pilot.options, **options)
    factors = sorted({1.0, *number_list("ratios", ratios, 1e-3, 1e3)})
    futures = whole_number("replicates", replicates, 2), whole_number("seed", seed, 0)
    if not isinstance(pilot, Scenario | Result):
        pilot = fit(pilot, exposure=exposure, covariates=covariates, progress=progress, **options)
    start = len(pilot.counts) if history is None else whole_number("history", history, 10)
    spans = np.geomspace(max(start // 40, 2), start // 2, 6).round().astype(int) if after is None else after
    waits = sorted({whole_number("after", wait, 1, 10_000) for wait in as_tuple("after", spans)})
    # A monitor's longest run holds the shorter ones.
    lengths = waits[-1:] if question == "monitor" else waits
    total = len(factors) * len(lengths) * replicates
    if not waits or not is_number(margin, 0, np.inf) or total * (start + waits[-1]) > _MOST_COUNTS:
        raise OptionError("power needs some after=, a margin of at least 0, and under a billion counts.")

    simulated = partial(_from_fit, pilot) if history is None else partial(_from_scenario, pilot, start)

    def every_series() -> Iterator[Any]:
        for ratio in factors:
            counts, index, *terms = simulated(ratio, waits[-1], *futures)
            for stop, row in product(start + np.array(lengths), counts):
                series = row[:stop] if index is None else pd.Series(row[:stop], index[:stop])
                given = Given(None, series, *(term if term is None else term[:stop] for term in terms))
                yield Subject(given, None) if question == "impact" else given

    direction = "down" if factors[-1] == 1 > factors[0] else "up" if factors[0] == 1 else "both"
    asked: Any = {
        "fit": fitting(settings),
        "impact": assessing(start, None, None, None, 0.95, settings),
        "monitor": watching(Watch(start, false_alarms, direction, None, settings)),
    }[question]
    answers, rows = asked.each(every_series(), progress, total, executor=executor), []
    for (i, ratio), (j, wait) in product(enumerate(factors), enumerate(waits)):
        cell = answers[(i * len(lengths) + j % len(lengths)) * replicates :][:replicates]
        share = np.mean([_is_seen(question, answer, ratio, start, wait, margin) for answer in cell])
        rows.append((ratio, wait, share, np.sqrt(share * (1 - share) / replicates)))
    steps = units(pilot) if history is None else {}
    unit = next((name for name, size in steps.items() if round(size, 2) == 1 and name != "step"), "period")
    return Power(question, pd.DataFrame(rows, columns=["ratio", "after", "power", "se"]), unit)
