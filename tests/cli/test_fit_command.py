import csv
import io
import json
import os
import subprocess
import sys
import time
import weakref

import numpy as np
import pandas as pd
import pytest

import gpuinar
from gpuinar.cli import main

# One plain change, after 40 months.
COUNTS = np.random.default_rng(0).poisson(np.repeat([2, 15], 40))
MONTHS = pd.period_range("2000-01", periods=80, freq="M")
QUICK = ("--max-order", "1")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The cache is JAX's global state, which other tests share; test_cache.py covers it in other processes.
    monkeypatch.setattr("gpuinar.engine.cache.configure_cache", lambda enabled: None)
    table = pd.DataFrame({"month": MONTHS, "cases": COUNTS})
    table.to_csv("cases.csv", index=False)
    sites = {"=north": COUNTS, "broken": -COUNTS, "../south": COUNTS[::-1]}
    pd.concat(table.assign(site=site, cases=cases) for site, cases in sites.items()).to_csv(
        "sites.csv", index=False
    )


@pytest.fixture
def command(capsys):
    def run(*arguments):
        status = main(arguments)
        return (status, *capsys.readouterr())

    return run


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_json_is_the_librarys_answer_and_notes_go_to_standard_error(command):
    status, out, err = command("fit", "cases.csv", "--json", *QUICK)
    record, result = strict_json(out), gpuinar.fit(COUNTS, max_order=1)
    assert status == 0
    assert (record["n"], record["total"], record["orders"]) == (80, COUNTS.sum(), [1, 1])
    assert (record["change_points"], record["change_labels"]) == ([40], ["2003-05"])
    assert (record["mdl"], record["dispersion"]) == pytest.approx((result.mdl, result.dispersion))
    assert record["segments"][1]["alpha"] == pytest.approx(result.segments[1].alpha)
    assert "n = 80, from 2000-01 to 2006-08" in err


def test_flags_reach_the_fit_and_the_saved_result_shows_the_same(command):
    flags = "--dispersion 2 --n-changes 2 --min-span 12 --seed 5 --missing zero --min-order 0 --device cpu"
    _, out, _ = command("fit", "cases.csv", "--save", "saved.json", *flags.split(), *QUICK)
    options = gpuinar.load("saved.json").options
    assert (options.dispersion, options.n_changes, options.min_span, options.seed) == (2, 2, 12, 5)
    assert (options.missing, options.min_order, options.max_order, options.device) == ("zero", 0, 1, "cpu")
    assert command("show", "saved.json") == (0, out, "")


def test_standard_input_with_reader_flags(command, monkeypatch):
    cells = ["<1", "?!", *map(str, COUNTS[2:])]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("\n".join(cells).encode("utf-16"))))
    _, out, err = command("fit", "-", "--replace", "<1=0", "--replace", "?!=NA", "--json", "--quiet", *QUICK)
    record = strict_json(out)
    assert (record["n"], record["n_missing"], record["change_points"], err) == (79, 1, [40], "")


def test_one_result_a_group_and_a_bad_group_spares_the_rest(command):
    status, out, err = command(
        "fit", "sites.csv", "--group", "site", "--json", "--save", "{name}.json", *QUICK
    )
    north, broken, south = strict_json(out)
    assert status == 2
    assert north["change_points"] == south["change_points"] == [40]
    assert (broken["name"], broken["ok"]) == ("broken", False)
    assert "error: broken:" in err
    assert "--negatives" in err
    assert [gpuinar.load(f"{stem}.json").name for stem in ("north", "south")] == ["=north", "../south"]


def test_segments_as_csv(command):
    status, out, _ = command("fit", "sites.csv", "--group", "site", "--select", "=north", "--csv", *QUICK)
    rows = list(csv.DictReader(io.StringIO(out)))
    assert status == 0
    assert [(row["name"], row["start"], row["first_label"]) for row in rows] == [
        ("'=north", "0", "2000-01"),
        ("'=north", "40", "2003-05"),
    ]
    assert float(rows[1]["level"]) == pytest.approx(COUNTS[40:].mean())


def test_example(command):
    assert strict_json(command("fit", "--example", "coal", "--json", *QUICK)[1])["total"] == 191


def test_plot(command, tmp_path):
    assert command("fit", "cases.csv", "--plot", "fit.png", *QUICK)[0] == 0
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_the_answer_is_printed_even_if_saving_fails(command, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    status, out, err = command("fit", "cases.csv", "--json", "--save", "saved.json", *QUICK)
    assert (status, strict_json(out)["change_points"]) == (2, [40])
    assert "saved.json: No space" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "usage"),
        ("fit absent.csv", "no such file"),
        ("fit sites.csv", "--group 'site'"),
        ("fit cases.csv --dispersion much", "auto or a positive number"),
        ("fit cases.csv --dispersion nan", "dispersion must be"),
        ("fit cases.csv --max-order 99", "max_order"),
        ("fit cases.csv --replace x", "TEXT=COUNT"),
        ("fit cases.csv --json --csv", "not allowed"),
        ("fit cases.csv --example coal", "takes no file"),
        ("fit --example tea", "'coal'"),
        ("fit cases.csv --save cases.csv", "overwrite the input"),
        ("fit cases.csv --save absent/saved.json", "does not exist"),
        ("fit cases.csv --plot fit.docx", ".png"),
        ("fit sites.csv --group site --save all.json", "{name}"),
        ("show cases.csv", "not a saved result"),
    ],
)
def test_mistakes_get_a_message_and_status_2(command, arguments, message):
    status, out, err = command(*arguments.split())
    assert (status, out) == (2, "")
    assert message in err


def test_plot_without_the_extra_is_refused_before_reading(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert ".[plot]" in command("fit", "absent.csv", "--plot", "fit.png")[2]


def interrupt_plainly(*_):
    raise KeyboardInterrupt


def interrupt_a_callback(*_):
    weakref.finalize(lambda: None, interrupt_plainly)
    for _ in range(1000):
        time.sleep(0.01)


def interrupt_an_import(*_):
    try:
        interrupt_plainly()
    except KeyboardInterrupt as error:
        raise ImportError("initialization failed") from error


@pytest.mark.parametrize("interrupt", [interrupt_plainly, interrupt_a_callback, interrupt_an_import])
def test_ctrl_c(command, monkeypatch, interrupt):
    monkeypatch.setattr("gpuinar.reader.steps.read", interrupt)
    assert command("fit", "cases.csv") == (130, "", "\ngpuinar: interrupted.\n")


def test_version(command):
    assert command("--version") == (0, f"gpuinar {gpuinar.__version__}\n", "")


def test_help_loads_nothing_heavy():
    script = "import sys, gpuinar.cli as c; c.main(['fit', '-h']); "
    script += "sys.exit('jax' in sys.modules or 'pandas' in sys.modules)"
    assert (
        "--column"
        in subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    )


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe_is_silent():
    gpuinar.fit(COUNTS, max_order=1).save("saved.json")
    reading, writing = os.pipe()
    os.close(reading)
    arguments = [sys.executable, "-m", "gpuinar", "--no-cache", "show", "saved.json"]
    finished = subprocess.run(arguments, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (finished.returncode, finished.stderr) == (141, b"")


def test_polio_as_the_paper_scores_it(command, shared_data):
    record = strict_json(
        command("fit", str(shared_data / "series/polio.csv"), "--dispersion", "1", "--json")[1]
    )
    assert (record["change_points"], record["mdl"]) == ([35, 92], pytest.approx(149.2916, abs=1e-3))
