"""Monitoring: outbreaks and lasting rises against its peers, false alarms, real series, speed and memory.

The peers need Rscript with the surveillance package, and the benchmark extra. Seed 1 was used for tuning.
"""

import json
import shutil
import tempfile
import time
from pathlib import Path

import field_kinds
import monitor_peers as peers
import numpy as np
import pandas as pd
from harness import in_fresh_process, report_to_parent, start, table
from monitor_series import DATA, INDEX, SINCE, Watched, outbreaks, rises

import gpuinar
from gpuinar.data.calendars.regular import WEEKS_A_YEAR

SECTIONS = ("epidemics", "outbreaks", "rises", "kinds", "short", "discoveries", "real", "speed", "memory")
KEPT = Path(tempfile.gettempdir()) / "monitor-peers"


def dated(watched: Watched) -> list[pd.Series]:
    return [pd.Series(counts, INDEX) for counts in watched.counts]


def alarms_of(series: list, since: int, **options) -> np.ndarray:
    return np.array([each.to_frame()["alarm"] for each in gpuinar.monitor_many(series, since, **options)])


def farrington(watched: Watched) -> np.ndarray | None:
    return peers.farrington(watched.counts, KEPT)[0] if shutil.which("Rscript") else None


def surveilled():
    """Each real series of the corpus, with what it is monitored by."""
    for line in (DATA / "corpus" / "surveillance.jsonl").read_text("utf-8").splitlines():
        facts = json.loads(line)
        index = pd.date_range(facts["start"], periods=len(facts["counts"]), freq=facts["freq"])
        counts = pd.Series(facts["counts"], index, float, facts["name"])
        yield counts, facts["since"], tuple(facts["exclude"]) if "exclude" in facts else None


def epidemic_rows():
    """A record week is a quarter above all up to half a year before. A usual one is at or below the upper
    quartile of the seven weeks around its date in the five years before."""
    alarms = {"Record weeks": [], "Usual weeks": []}
    for counts, since, exclude in surveilled():
        if "influenza" in counts.name.lower():
            continue
        values = counts.to_numpy()
        for week, alarm in enumerate(
            gpuinar.monitor(counts, since, exclude=exclude).to_frame()["alarm"], since
        ):
            alike = (week - 52 * np.arange(1, 6)[:, None] + np.arange(-3, 4)).ravel()
            if values[week] > 1.25 * np.nanmax(values[: week - 26]):
                alarms["Record weeks"].append(alarm)
            elif values[week] <= np.nanquantile(values[alike[alike >= 0]], 0.75):
                alarms["Usual weeks"].append(alarm)
    for name, raised in alarms.items():
        yield name, len(raised), sum(raised), f"{np.mean(raised):.1%}"


def outbreak_rows(each: int, seed: int):
    watched = outbreaks(each, seed)
    found = {"gpuinar": alarms_of(dated(watched), SINCE)}
    if (p_values := farrington(watched)) is not None:
        found["farringtonFlexible"] = p_values < 0.01
    for name, alarms in found.items():
        caught = (alarms & watched.events).any(axis=1)
        error = caught.std() / np.sqrt(len(caught))
        yield name, len(caught), f"{alarms[~watched.events].mean():.2%}", f"{caught.mean():.1%} ± {error:.1%}"


def focus_at(rate: float, samples: tuple[Watched, Watched], year: float) -> list[np.ndarray]:
    """The alarms of both samples, at the threshold that gives the first this share of them."""
    scores, low, high = [[peers.residuals(own, year) for own in each.counts] for each in samples], 2.0, 8.0
    for _ in range(9):
        middle = (low + high) / 2
        is_loud = np.mean([peers.focus(own, middle) for own in scores[0]]) > rate
        low, high = (middle, high) if is_loud else (low, middle)
    return [np.array([peers.focus(own, low) for own in part]) for part in scores]


def rise_rows(each: int, seed: int, season: str | int):
    """Each peer gets the threshold at which it has our share of false alarms. A miss counts to the end."""
    quiet, risen = rises(each, False, seed), rises(each, True, seed)
    found = {"gpuinar": [alarms_of(dated(watched), SINCE, season=season) for watched in (quiet, risen)]}
    rate = found["gpuinar"][0].mean()
    if (p_values := farrington(quiet)) is not None:
        cut = np.quantile(p_values, rate)
        found["farringtonFlexible"] = [p_values <= cut, farrington(risen) <= cut]
    if season == "auto":
        found["FOCuS, on the calendar's year"] = focus_at(rate, (quiet, risen), WEEKS_A_YEAR)
    found["FOCuS, told the period"] = focus_at(rate, (quiet, risen), 52)
    delays = {}
    for name, (false, true) in found.items():
        hits = true & risen.events
        delays[name] = np.where(hits.any(axis=1), hits.argmax(axis=1), hits.shape[1]) - risen.events.argmax(1)
        lead = delays[name] - delays["gpuinar"]
        longer = f"{lead.mean():+.2f} ± {lead.std() / np.sqrt(len(lead)):.2f}"
        yield season, name, len(lead), f"{false.mean():.2%}", f"{delays[name].mean():.2f}", longer


def kind_rows(count: int, seed: int):
    """Both sides are watched at 2%, which is 1% each. A planted spike is no false alarm."""
    for number, kind in enumerate(field_kinds.KINDS):
        cases = field_kinds.cases(kind, False, count, seed)
        terms = {name: [case.terms[name] for case in cases] for name in cases[0].terms}
        found = gpuinar.monitor_many(
            [c.counts for c in cases], -130, false_alarms=0.02, direction="both", **terms
        )
        sides = np.array([each.to_frame()["direction"] for each in found])
        if kind == "spikes":
            bare = [
                field_kinds.draw("", False, np.random.default_rng([seed, number, 0, i])) for i in range(count)
            ]
            sides = sides[np.array([(a.counts == b.counts)[-130:] for a, b in zip(cases, bare, strict=True)])]
        yield kind, sides.size, f"{np.mean(sides == 'up'):.2%}", f"{np.mean(sides == 'down'):.2%}"


def short_rows(each: int, seed: int):
    """Weeks 21 to 52 of a series, from a random time of year."""
    watched, rng = rises(each, False, seed), np.random.default_rng(seed)
    series = [own[first : first + 52] for own in dated(watched) for first in [rng.integers(500, 552)]]
    alarms, scenarios = alarms_of(series, 20), watched.scenarios
    height = (np.hypot(scenarios.gamma1, scenarios.gamma2) * (scenarios.m > 0)).to_numpy()
    for name, own in {
        "none": height == 0,
        "mild": (height > 0) & (height < 0.2),
        "strong": height > 0.2,
    }.items():
        yield f"20 to 51 weeks; season: {name}", alarms[own].size, f"{alarms[own].mean():.2%}"
    for mean in (0.05, 0.3):
        alarms = alarms_of(list(rng.poisson(mean, (4 * each, 200))), 120)
        yield f"120 to 199 Poisson counts of mean {mean}", alarms.size, f"{alarms.mean():.2%}"


def discovery_rows(count: int, seed: int):
    """In each of 20 periods, one series in 25 gains five standard deviations."""
    rng = np.random.default_rng(seed)
    means, is_burst = (
        rng.uniform(5, 50, (count, 1)),
        (rng.random((count, 200)) < 0.04) & (np.arange(200) >= 180),
    )
    counts = rng.poisson(means + is_burst * 5 * np.sqrt(means))
    rows = gpuinar.monitor_many(counts, 180, false_discoveries=0.1).to_frame()
    truth = is_burst[:, 180:]
    for name, column in (("Every alarm", "alarm"), ("false_discoveries=0.1", "discovery")):
        raised = rows[column].to_numpy().reshape(truth.shape)
        false = (raised & ~truth).sum(axis=0) / np.maximum(raised.sum(axis=0), 1)
        yield name, f"{false.mean():.1%}", f"{raised[truth].mean():.1%}"


def real_rows():
    """The year before each event, and the first alarm from two weeks before it."""
    for name, event in (("germany_salmonella_newport", 408), ("nrw_ehec", 541), ("nyc_weekly_deaths", 165)):
        counts = pd.read_csv(DATA / "events" / f"{name}.csv", index_col=0)["count"]
        alarms = gpuinar.monitor(counts[: event + 12], event - 54).to_frame()["alarm"]
        yield name, counts.index[event], f"{alarms[52:].idxmax()}"[:10], f"{alarms[:52].sum()} of 52"
    for path in sorted((DATA / "outbreaks").glob("rki_*.csv")):
        frame = pd.read_csv(path)
        (labelled,) = frame["outbreak"].to_numpy().nonzero()
        alarms = (
            gpuinar.monitor(frame["count"], 10).to_frame()["alarm"].reindex(frame.index, fill_value=False)
        )
        first = alarms[labelled].idxmax() if alarms[labelled].any() else "none"
        others = alarms[10:].drop(labelled, errors="ignore")
        yield path.stem, f"weeks {labelled[0]} to {labelled[-1]}", first, f"{others.sum()} of {len(others)}"


def speed_rows(each: int, seed: int):
    """Seconds of all threads, which other work on the machine disturbs less than it does the clock."""
    series = dated(outbreaks(each, seed))
    calls = {
        "fit_many": lambda own: gpuinar.fit_many(own),
        "monitor_many, 49 weeks": lambda own: gpuinar.monitor_many(own, SINCE),
        "monitor_many, the latest week": lambda own: gpuinar.monitor_many(own),
    }
    times = []
    for name, call in calls.items():
        call(series[:42])
        begun = np.array([time.perf_counter(), time.process_time()])
        call(series)
        times.append((np.array([time.perf_counter(), time.process_time()]) - begun) / len(series))
        yield (
            name,
            *(
                f"{1000 * own:.0f} ms, {own / first:.1f}x"
                for own, first in zip(times[-1], times[0], strict=True)
            ),
        )


def main() -> None:
    args = start(__doc__, SECTIONS, each=20, seed=0)
    if args.child:
        series = (np.random.default_rng(i).poisson(20, 624) for i in range(int(args.child)))
        return report_to_parent(series=len(gpuinar.monitor_many(series, SINCE, chunk_size=64)))
    each, seed = args.each, args.seed
    sections = {
        "epidemics": (["Weeks", "Number", "Alarms", "Share"], epidemic_rows()),
        "outbreaks": (["Method", "Series", "False alarms", "Outbreaks found"], outbreak_rows(each, seed)),
        "rises": (
            ["Our season=", "Method", "Series", "False alarms", "Mean delay", "Over ours"],
            (row for season in ("auto", 52) for row in rise_rows(each // 2, seed, season)),
        ),
        "kinds": (["Kind", "Periods", "Up, at 1%", "Down, at 1%"], kind_rows(3 * each, seed)),
        "short": (["History", "Periods", "False alarms"], short_rows(each // 2, seed)),
        "discoveries": (["Kept", "False", "Bursts found"], discovery_rows(25 * each, seed)),
        "real": (["Series", "Event", "First alarm", "Other alarms"], real_rows()),
        "speed": (["Call", "A series, by the clock", "In processor time"], speed_rows(each // 4, seed)),
        "memory": (
            ["Series, in chunks of 64", "Peak GB"],
            ([count, f"{in_fresh_process(args, str(count))['memory']:.2f}"] for count in (128, 1024)),
        ),
    }
    for name in args.only:
        table(*sections[name])


if __name__ == "__main__":
    main()
