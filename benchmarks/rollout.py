"""Whether ``rollout`` keeps its level on false roll-outs, finds planted falls, and how long it takes.

The folder holds us_weekly_deaths.csv and salmonella_newport_states.csv, with a column for each series, and
castle_homicides.csv, with the columns state, year, count, exposure and start.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import timed

import gpuinar


def panels(folder):
    """Real panels in which nothing is known to have been rolled out, and the fall to plant in each."""
    deaths, salmonella = (
        pd.read_csv(folder / f"{name}.csv", index_col=0, parse_dates=True)
        for name in ("us_weekly_deaths", "salmonella_newport_states")
    )
    castle = pd.read_csv(folder / "castle_homicides.csv")
    yield "Weekly deaths to 2019", deaths[:"2019"], 0.95
    yield "Weekly deaths, with COVID-19", deaths, 0.8
    yield "Salmonella, near zero", salmonella, 0.5
    yield (
        "Homicides, no law",
        castle[castle.start.isna()].pivot(index="year", columns="state", values="count"),
        0.8,
    )


def trials(table, fall, touched, replicates):
    rng, rows = np.random.default_rng(1), []
    for _ in range(replicates):
        names = rng.choice(table.columns, touched, replace=False)
        starts = dict(
            zip(names, rng.integers(len(table) // 3, 0.9 * len(table), touched).tolist(), strict=True)
        )
        thinned = table.copy()
        for name, start in starts.items():
            later = table[name].iloc[start:].dropna()
            thinned.loc[later.index, name] = rng.binomial(later.astype(int), fall)
        false, planted = gpuinar.rollout(table, starts), gpuinar.rollout(thinned, starts)
        periods = false.by_period().query("period >= 0")
        rows.append(
            {
                "false effect": false.p_value < 0.05,
                "of a series": np.mean(false.to_frame().p_value < 0.05),
                "of a period": np.mean(periods.p_value < 0.05),
                "said to part": any("parting" in note for note in false.notes),
                "fall found": planted.high < 1,
            }
        )
    return pd.DataFrame(rows).mean()


def timing():
    rng = np.random.default_rng(1)
    months = pd.period_range("2010-01", periods=150, freq="M")
    waves = np.sin(2 * np.pi * (np.arange(150)[:, None] / 12 + rng.uniform(size=3000)))
    table = pd.DataFrame(rng.poisson(rng.uniform(5, 200, 3000) * np.exp(0.2 * waves)), months)
    starts = dict(enumerate(rng.integers(30, 140, 1500).tolist()))
    seconds = [timed(lambda: gpuinar.rollout(table, starts))[1] for _ in range(2)]
    print(
        f"3,000 series of 150 months, with seasons of their own: {seconds[0]:.1f} s, then {seconds[1]:.1f} s"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replicates", type=int, default=200)
    args = parser.parse_args()
    warnings.simplefilter("ignore", gpuinar.GpuinarWarning)
    timing()
    print(
        gpuinar.rollout(
            pd.read_csv(args.folder / "castle_homicides.csv"), "start", group="state", exposure="exposure"
        )
    )
    rows = {
        (name, fall, touched): trials(table, fall, touched, args.replicates)
        for name, table, fall in panels(args.folder)
        for touched in (1, 3, table.shape[1] // 2, table.shape[1])
    }
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
