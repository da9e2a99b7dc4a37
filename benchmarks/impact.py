"""How honest and how sharp ``impact`` is: at false dates in real series, and on simulated ones.

python benchmarks/impact.py ../shared/data/interventions
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import gpuinar

AHEAD, LEAST_HISTORY = 12, 24
# The window of each published ratio, and the ratio.
PUBLISHED = {
    "sicily_coronary": (None, None, "0.885 (0.839 to 0.933), a step"),
    "israel_deaths": (None, None, "1.106 (1.038 to 1.177)"),
    "pcv_brazil_infants": ("2012-01", "2013", "0.74 (0.67 to 0.78)"),
    "pcv_south_africa_1to11m": ("2012-01", "2016", "0.67"),
    "pcv_south_africa_1to4y": ("2012-01", "2016", "0.77"),
    "pcv_south_africa_5to7y": ("2012-01", "2016", "0.75"),
    "pcv_south_africa_8to18y": ("2012-01", "2016", "0.77"),
    "pcv_ecuador_deaths": ("2012-01", None, "0.75 (0.59 to 0.96)"),
    "pcv_brazil_80plus": ("2012-01", "2013", "no decline"),
    "pcv_south_africa_65to79y": ("2012-01", "2016", "no decline"),
}


def read(path):
    frame = pd.read_csv(path, index_col="date", parse_dates=True)
    return frame, int(frame["after"].to_numpy().argmax())


def ask(frame, start, with_controls=False, **more):
    controls = frame.filter(like="control_") if with_controls else None
    return gpuinar.impact(frame["count"], start, exposure=frame.get("exposure"), controls=controls, **more)


def false_dates(folder, every):
    """Each window ends before the real event. A fall is planted by thinning the counts."""
    rows, rng = [], np.random.default_rng(0)
    for path in sorted(folder.glob("*.csv")):
        frame, event = read(path)
        for start in range(event - AHEAD, LEAST_HISTORY - 1, -every):
            own = frame.iloc[: start + AHEAD]
            counts = own["count"].to_numpy()
            fallen = own.assign(
                count=np.append(counts[:start], rng.binomial(counts[start:].astype(int), 0.7))
            )
            for with_controls in (False, True)[: 1 + own.columns.str.startswith("control_").any()]:
                null, planted = ask(own, start, with_controls), ask(fallen, start, with_controls)
                rows.append(
                    {
                        "series": path.stem,
                        "controls": with_controls,
                        "called an effect": null.p_value < 0.05,
                        "its step": null.step.p_value < 0.05,
                        "fall found": planted.high < 1,
                        "warned": any(note.startswith("Warning") for note in null.notes),
                    }
                )
    table = pd.DataFrame(rows)
    for keys in (["controls", "series"], ["controls"]):
        groups = table.groupby(keys)
        print(groups.mean(numeric_only=True).assign(dates=groups.size()).round(3).to_string(), end="\n\n")


def simulated(rng, level, history, ahead, lag, ratio):
    """Monthly counts with a slope, a season and a lag, the same without the event, and the true means."""
    t = np.arange(history + ahead)
    means = level * np.exp(rng.normal(0, 0.003) * t + 0.25 * np.cos(2 * np.pi * (t / 12 + rng.random())))
    counts, last = np.empty(len(t), int), 1.0
    for at in t:
        counts[at] = rng.poisson(means[at] * (1 - lag + lag * last) * rng.gamma(100, 0.01))
        last = counts[at] / means[at]
    seen = np.append(counts[:history], rng.binomial(counts[history:], ratio))
    index = pd.period_range("2000-01", periods=len(t), freq="M")
    return pd.Series(seen, index), counts[history:].sum()


def coverage(replicates):
    rows, ratio = [], 0.8
    for seed, (level, history, ahead, lag) in enumerate(
        [
            (2, 96, 24, 0.3),
            (20, 36, 12, 0.3),
            (20, 96, 1, 0.5),
            (200, 60, 12, 0),
            (200, 60, 24, 0.6),
            (5000, 120, 12, 0.5),
        ]
    ):
        rng = np.random.default_rng(seed)
        series, without = zip(
            *(simulated(rng, level, history, ahead, lag, ratio) for _ in range(replicates)), strict=True
        )
        found = gpuinar.impact(list(series), history)
        cell = {"level": level, "history": history, "ahead": ahead, "lag": lag}
        covered = {
            "ratio": [each.low <= ratio <= each.high for each in found],
            "events": [
                f.expected_low <= total <= f.expected_high for f, total in zip(found, without, strict=True)
            ],
            "step": [each.step.low <= ratio <= each.step.high for each in found],
            "slope": [
                f.slope_change.low <= 1 <= f.slope_change.high if f.slope_change else np.nan for f in found
            ],
            "mean ratio": [each.ratio for each in found],
            "found": [each.high < 1 for each in found],
        }
        rows.append(cell | {name: np.mean(values) for name, values in covered.items()})
    print(pd.DataFrame(rows).round(3).to_string(index=False), end="\n\n")


def calm(replicates):
    """Three flat years of weekly counts, and a fourth with a fall or without."""
    rng, weeks = np.random.default_rng(1), pd.date_range("2019-01-07", periods=208, freq="W-MON")
    for ratio in (0.8, 1):
        means = np.where(np.arange(208) < 156, 20, 20 * ratio) * rng.gamma(40, 1 / 40, (replicates, 208))
        answers = gpuinar.impact([pd.Series(counts, weeks) for counts in rng.poisson(means)], 156)
        share = np.mean([each.p_value < 0.05 for each in answers])
        print(f"A ratio of {ratio}: called an effect in {share:.1%}")


def published(folder):
    def shown(found):
        return f"{found.ratio:.2f} ({found.low:.2f} to {found.high:.2f})"

    print("| Series | Published | Total | Total, with controls | Step |\n|---|---|---|---|---|")
    for name, (first, until, theirs) in PUBLISHED.items():
        frame, event = read(folder / f"{name}.csv")
        alone = ask(frame, event, transition=first, until=until)
        helped = shown(ask(frame, event, True, transition=first, until=until)) if first else ""
        print(f"| {name} | {theirs} | {shown(alone)} | {helped} | {'' if first else shown(alone.step)} |")


def timing(folder):
    """Sicily's 59 months, twice each, beside CausalPy if that is installed."""
    frame, event = read(folder / "sicily_coronary.csv")
    ways = {"gpuinar": lambda: ask(frame, event).summary()}
    try:
        import causalpy
    except ImportError:
        print("CausalPy is not installed.")
    else:
        data = pd.DataFrame({"y": frame["count"] / frame["count"].mean(), "t": np.arange(len(frame)) / 12})
        data["month"] = data.index.month
        ways["CausalPy"] = lambda: causalpy.InterruptedTimeSeries(
            data,
            data.index[event],
            formula="y ~ 1 + t + C(month)",
            model=causalpy.pymc_models.LinearRegression(
                sample_kwargs={"random_seed": 0, "progressbar": False}
            ),
        )
    for name, way in ways.items():
        for call in ("first", "second"):
            begun = time.perf_counter()
            way()
            print(f"{name}, {call} call: {time.perf_counter() - begun:.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of the public series")
    parser.add_argument("--only", choices=["false-dates", "coverage", "calm", "published", "timing"])
    parser.add_argument("--every", type=int, default=5, help="months between false dates")
    parser.add_argument("--replicates", type=int, default=200)
    args = parser.parse_args()
    warnings.simplefilter("ignore", gpuinar.GpuinarWarning)
    parts = {
        "timing": lambda: timing(args.folder),
        "false-dates": lambda: false_dates(args.folder, args.every),
        "coverage": lambda: coverage(args.replicates),
        "calm": lambda: calm(args.replicates),
        "published": lambda: published(args.folder),
    }
    for name, part in parts.items():
        if args.only in (None, name):
            part()


if __name__ == "__main__":
    main()
