"""Records what a release offers and writes. The tests beside this file hold later code to it.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/release/record.py tests/release/VERSION

Never record over an earlier release's folder with later code: a failing test means the code is wrong.
"""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import pickle
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import gpuinar
from gpuinar import cli

MODULES = ("", ".study", ".plot", ".operators", ".integrations.ruptures", ".integrations.skchange")
SMALL_GA = {"islands": 4, "population": 8, "max_migrations": 2}
STUDY = """\
sizes = [112]
replicates = 4
seed = 3
methods = ["default"]
method = [
  { name = "ga", ga = { islands = 4, population = 8, max_migrations = 2 } },
  { name = "own-lags", changes = "all", season = "known", trend = true },
]

[[scenario]]
name = "clinic"
regimes = [{ alpha = [0.3], gamma = 4 }, { alpha = [0.3], gamma = 9 }]
seasons = [{ period = 7, ratio = 2 }]
exposure = { start = 1, end = 2 }
covariates = [{ name = "heat", ratio = 1.2 }]
spikes = [{ ratio = 9, location = 0.2 }]
"""
TABLES = ("summary", "runs", "estimates", "comparisons")
ANSWERS = ("impact", "monitoring", "watchlist", "overview", "together")


def arguments(function):
    """Each argument's name, kind and default. A default that is not a plain value is given by its type."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, str | int | float | None) else type(value).__name__

    parameters = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name} {default(p.default)}" for p in parameters if p.name[0] != "_"]


def signatures():
    """The arguments of every public function, class and method."""
    found = {}
    for module in map(importlib.import_module, (f"gpuinar{name}" for name in MODULES)):
        for name in module.__all__:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            is_error = isinstance(value, type) and issubclass(value, Exception)
            found[label] = arguments(value) if callable(value) and not is_error else []
            for member, method in inspect.getmembers(value, inspect.isfunction):
                if isinstance(value, type) and member[0] != "_" and method.__module__.startswith("gpuinar"):
                    found[f"{label}.{member}"] = arguments(method)
    return found


def homes():
    """The module that defines each public function and class, which is how a pickle names it."""
    modules = map(importlib.import_module, (f"gpuinar{name}" for name in MODULES))
    values = (getattr(module, name) for module in modules for name in module.__all__)
    return sorted({f"{value.__module__}:{value.__name__}" for value in values if callable(value)})


def flags():
    """Each command's flags and positional arguments, with how many values they take and their choices."""
    (commands,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {
            flag: {
                "values": action.nargs,
                "choices": sorted(action.choices or ()),
                "required": action.required,
            }
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for name, parser in {"": cli._parser(), **commands.choices}.items()
    }


def command(*words):
    """What the command prints."""
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.redirect_stderr(io.StringIO()):
        cli.main(list(map(str, words)))
    return output.getvalue()


def _further_names(folder):
    """Of the tables and the JSON that a fit with terms and a spike has."""
    result, path = gpuinar.load(folder / "terms.json"), folder / "terms.json"
    frames = {"effects": result.effects(), "coefficients": result.coefficients()}
    found = {f"columns of {name}": list(frame.columns) for name, frame in frames.items()}
    asked = ("--forecast", 2, "--diagnostics", "--replicates", 19)
    for table in ("changes", "spikes", "effects", "forecast", "diagnostics"):
        printed = command("show", folder / "spikes.json", "--csv", table, *asked[:3])
        found[f"columns of --csv {table}"] = printed.splitlines()[0].split(",")
    shown = json.loads(command("show", path, "--json"))
    shown |= json.loads(command("fit", "--example", "coal", "--dispersion", 1, "--json", "--path", *asked))
    shown["effects"] = result.to_dict()["effects"]
    for key, value in shown.items():
        if value and isinstance(part := value[0] if isinstance(value, list) else value, dict):
            found[f"keys of {key}"] = list(part)
    return found | {"keys of a full answer": list(shown), "Size": list(result.sizes()[0]._fields)}


def _keys(label, value):
    """The keys of a JSON value, and of the objects inside it."""
    first = value[0] if isinstance(value, list) and value else value
    if not isinstance(first, dict):
        return {}
    found = {f"keys of {label}": list(first)}
    for key, inner in first.items():
        found |= _keys(f"{label}.{key}", inner)
    return found


def _names_of_answers(folder):
    """Of ``impact``, ``monitor``, ``fit_many`` and ``fit_together``, and of their commands."""
    found = {}
    for name in ANSWERS:
        answer = pickle.loads((folder / f"{name}.pickle").read_bytes())
        found[f"attributes of {name}"] = [member for member in dir(answer) if member[0] != "_"]
        for table in ("to_frame", "changes_frame", "alarms"):
            if hasattr(answer, table):
                found[f"columns of {name}.{table}"] = list(getattr(answer, table)().columns)
    commands = {
        "impact": ("impact", "--column", "a", "--controls", "d", "--start", "2024-03-11"),
        "monitor": ("monitor", "--column", "a", "--since", "2024-03-01"),
        "monitor of several": ("monitor", "--column", "a", "--column", "b", "--since", "2024-03-01"),
        "together": ("fit", "--together", *(word for name in "abcd" for word in ("--column", name))),
    }
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "panel.csv")
        days = pd.date_range("2024-01-01", periods=112, name="day")
        pd.DataFrame(_panel(), days).to_csv(file)
        for name, (verb, *flags) in commands.items():
            found |= _keys(name, json.loads(command(verb, file, *flags, "--json")))
            found[f"columns of {name} --csv"] = (
                command(verb, file, *flags, "--csv").splitlines()[0].split(",")
            )
    return found


def names(folder):
    """The attributes of each kind of object, the columns of each table and the keys of the JSON output."""
    result, study = gpuinar.load(folder / "dated.json"), gpuinar.study.load_study(folder / "study")
    truth = gpuinar.simulate("biinar1", 112)
    objects = [result, result.segments[0], result.options, result.search, result.diagnostics()]
    objects += [result.forecast(2), gpuinar.Failure("name", "error"), gpuinar.GASettings()]
    objects += [truth, truth.scenario, truth.scenario.regimes[0], study, study.methods[0]]
    found = {type(item).__name__: [name for name in dir(item) if name[0] != "_"] for item in objects}
    frames = {"segments": result.to_frame(), "changes": result.changes_frame()}
    frames |= {"forecast": result.forecast(2).to_frame()}
    frames |= {f"study {name}": getattr(study, name)() for name in TABLES}
    found |= {f"columns of {name}": list(frame.columns) for name, frame in frames.items()}
    found["quantities of a study"] = sorted(set(study.summary()["quantity"]))
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "two.csv").write_text("name,count\n" + "short,1\n" * 3 + "long,1\nlong,3\n" * 56)
        failed, fitted = sorted(
            json.loads(
                command("fit", Path(scratch, "two.csv"), "--group", "name", "--dispersion", 1, "--json")
            ),
            key=lambda record: record["ok"],
        )
    if (folder / "terms.json").exists():
        found |= _further_names(folder)
    if (folder / "impact.pickle").exists():
        found |= _names_of_answers(folder)
    return found | {
        "keys of a failure": list(failed),
        "keys of a fit": list(fitted),
        "keys of a segment": list(fitted["segments"][0]),
        "keys of show": list(json.loads(command("show", folder / "dated.json", "--json"))),
        "columns of show": command("show", folder / "dated.json", "--csv").splitlines()[0].split(","),
        "columns of simulate": command("simulate", "biinar1", "-n", 5).splitlines()[0].split(","),
    }


def figures(result):
    """What a result holds, in plain values."""

    def plain(value):
        if dataclasses.is_dataclass(value):
            names = (field.name for field in dataclasses.fields(value) if field.name[0] != "_")
            return {name: plain(getattr(value, name)) for name in names}
        if isinstance(value, pd.Index):
            return [str(label) for label in value]
        if isinstance(value, np.ndarray | tuple | list):
            return [plain(item) for item in value]
        value = value.item() if isinstance(value, np.generic) else value
        return None if value != value else value

    derived = ("change_points", "orders", "n", "n_missing")
    return plain(result) | {name: plain(getattr(result, name)) for name in derived}


def answers(result):
    """What follows from a result's model, and so shows that all of it was kept."""
    terms, effects = result._terms, result.effects()
    needs_future = terms is not None and (terms.exposure is not None or terms.sources)
    found = {
        "baseline": result.baseline,
        "fitted": result.diagnostics().fitted,
        "ratios": [size.ratio for size in result.sizes()],
        "effects": effects["rate_ratio"],
        "errors of effects": effects["se"],
        "forecast": [] if needs_future else result.forecast(9).mean,
    }
    return {name: [None if x != x else float(x) for x in values] for name, values in found.items()}


def simulations():
    """Counts from every sampler, and past the first block of steps."""
    regime = gpuinar.study.Regime
    mixed = [regime([0.3, 0.2], 40), regime([0.5], 3, innovation="negative-binomial", size=2)]
    scenarios = {"biinar3": "biinar3", "nbinar3": "nbinar3", "mixed": gpuinar.study.Scenario(mixed)}
    terms = {"seasons": {"period": 7, "ratio": 2}, "exposure": 3, "trend": 0.001, "kappa": 0.1}
    terms |= {"covariates": {"name": "heat", "ratio": 1.2}, "spikes": {"ratio": 9, "position": 35}}
    scenarios["field"] = gpuinar.study.Scenario([regime([0.3], 4), regime([0.2], 2, beta=0.5)], **terms)
    return {
        name: gpuinar.simulate(scenario, 700, replicates=2, seed=11).counts[:, ::35].tolist()
        for name, scenario in scenarios.items()
    }


def _results():
    coal = gpuinar.example("coal")
    days = pd.date_range("2024-01-01", periods=112, name="day")
    dated = pd.Series(gpuinar.simulate("biinar1", 112, seed=1).counts, days, name="cases")
    gaps = dated.astype(float).drop(days[20:23])
    gaps.iloc[[5, 70]] = np.nan
    generator, steps = np.random.default_rng(5), np.arange(112)
    people, heat = np.linspace(900, 1500, 112), generator.normal(size=112)
    shift = np.where(generator.random(112) < 0.3, "night", "day")
    rates = np.where(steps < 60, 20, 45) * np.exp(0.5 * np.sin(2 * np.pi * steps / 7))
    means = rates * people / 1000 * 1.2**heat * np.where(shift == "night", 0.6, 1)
    clinic = pd.Series(generator.poisson(means), days, name="visits")
    covariates = pd.DataFrame({"heat": heat, "shift": shift}, days)
    noisy = generator.poisson(rates * np.exp(0.01 * steps) * generator.gamma(20, 1 / 20, 112))
    spiked = generator.poisson(rates * np.where(np.isin(steps, (30, 31)), 12, 1))
    regimes = [gpuinar.study.Regime([0.3], 0.5, beta=0.65), gpuinar.study.Regime([0.1], 30)]
    echoing = gpuinar.simulate(gpuinar.study.Scenario(regimes, locations=[0.8]), 500, seed=2).counts
    years = pd.date_range("2022-01-01", "2024-12-31", name="day")
    is_off = years.strftime("%m-%d").isin(["01-01", "07-04", "12-25"])
    shop_rates = np.where(years < "2023-09-01", 80, 110) * np.where(is_off, 0.3, 1) * (years.day_of_week < 6)
    shop = pd.Series(generator.poisson(shop_rates), years, name="orders")
    return {
        "level": gpuinar.fit(coal),
        "shared-lags": gpuinar.fit(dated, changes="level"),
        "bare-levels": gpuinar.fit(coal, changes="level", max_order=0),
        "own-lags": gpuinar.fit(dated, changes="all"),
        "terms": gpuinar.fit(clinic, exposure=people, covariates=covariates),
        "trend": gpuinar.fit(noisy, trend=True, variance="negative-binomial"),
        "spikes": gpuinar.fit(pd.Series(spiked, days)),
        "feedback": gpuinar.fit(echoing, feedback=True, changes="all"),
        "holidays": gpuinar.fit(shop, holidays="US"),
        "bend": gpuinar.fit(generator.poisson(200 * np.exp(0.02 * np.abs(steps - 50)))),
        "given": gpuinar.score(coal, [39], [1, 1]),
        "dated": gpuinar.fit(dated),
        "gaps": gpuinar.fit(gaps),
        "ga": gpuinar.fit(coal.to_numpy(), method="ga", ga=gpuinar.GASettings(**SMALL_GA)),
        "penqlik": gpuinar.penqlik(coal, penalty=15),
    }


def _panel():
    """Three series that double at 70, and one that does not."""
    generator = np.random.default_rng(8)
    after = {"a": 40, "b": 44, "c": 38, "d": 20}
    return {name: generator.poisson(np.repeat([20, level], [70, 42])) for name, level in after.items()}


def _other_answers():
    panel = _panel()
    return {
        "impact": gpuinar.impact(panel["a"], 70, transition=2, controls={"d": panel["d"]}),
        "monitoring": gpuinar.monitor(panel["a"], 60, direction="both", exclude=[20]),
        "watchlist": gpuinar.monitor_many(panel | {"faulty": [1, -1]}, 65, false_discoveries=0.1),
        "overview": gpuinar.fit_many(panel | {"faulty": [1, -1]}),
        "together": gpuinar.fit_together(panel),
    }


def tables(answer):
    """Every table of an answer, in plain values."""
    methods = [name for name in ("to_frame", "changes_frame", "alarms") if hasattr(answer, name)]
    return {name: json.loads(getattr(answer, name)().reset_index(drop=True).to_json()) for name in methods}


def _detector():
    from gpuinar.integrations.skchange import GinarDetector

    return GinarDetector(max_order=1).fit(gpuinar.example("coal").to_numpy()[:, None])


def _record_study(folder):
    (folder / "study.toml").write_text(STUDY)
    command("study", folder / "study.toml", "-o", folder / "study", "--chunk-size", 2)
    study = gpuinar.study.load_study(folder / "study")
    for table in (folder / "study").glob("*.csv"):
        shutil.move(table, folder / f"finished-{table.name}")
    for chunk in ("0000-000002.json", "0001-000000.json", "0002-000002.json"):
        (folder / "study" / "chunks" / chunk).unlink()
    return study


def main(folder):
    assert folder.name == gpuinar.__version__, "Record a release with its own code."
    warnings.simplefilter("ignore", gpuinar.GpuinarWarning)
    folder.mkdir()
    results = _results()
    for name, result in results.items():
        result.save(folder / f"{name}.json")
    study = _record_study(folder)
    # None of these holds a pandas object, whose pickles only the same pandas is sure to read.
    pickled = {"result": results["ga"], "study": study, "simulation": gpuinar.simulate("nbinar1", 20)}
    for name in ("level", "shared-lags", "terms", "trend", "spikes", "feedback", "bend"):
        pickled[name] = dataclasses.replace(results[name], index=None)
        pickled[name].summary()  # Whatever a result keeps from being used is pickled too.
    others = _other_answers()
    (folder / "tables.json").write_text(json.dumps({name: tables(others[name]) for name in ANSWERS}) + "\n")
    for name, value in (pickled | others | {"detector": _detector()}).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value, 4))
    surface = {"signatures": signatures(), "flags": flags(), "names": names(folder), "homes": homes()}
    (folder / "surface.json").write_text(json.dumps(surface, indent=1) + "\n")
    values = {name: figures(result) for name, result in results.items()} | {"simulations": simulations()}
    values["answers"] = {name: answers(result) for name, result in results.items()}
    (folder / "figures.json").write_text(json.dumps(values) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
