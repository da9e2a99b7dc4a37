import csv
import io
import json
import os
import signal
import subprocess
import sys
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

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
    record, result = strict_json(out), gpuinar.fit(pd.Series(COUNTS, MONTHS), max_order=1)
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


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_changes_in_json_and_csv_are_the_librarys(command):
    result = gpuinar.fit(gpuinar.read_counts("cases.csv", quiet=True), max_order=1)
    record = strict_json(command("fit", "cases.csv", "--json", "--level", "0.9", *QUICK)[1])
    assert record | {"notes": []} == result.to_dict(0.9) | {"notes": []}
    (row,) = table(command("fit", "cases.csv", "--csv", "changes", "--level", "0.9", *QUICK)[1])
    assert row == {"name": "cases", "change": "0"} | {
        key: str(value) for key, value in record["changes"][0].items()
    }
    empty = command("fit", "cases.csv", "--csv", "changes", "--n-changes", "0", *QUICK)[1]
    assert empty == ",".join(row) + "\n"


def test_a_bare_csv_flag_may_come_before_the_file(command):
    assert command("fit", "--csv", "cases.csv", *QUICK) == command("fit", "cases.csv", "--csv", *QUICK)


def test_further_answers_are_the_librarys(command):
    flags = ("--forecast", "2", "--replicates", "19", "--lags", "5", "--max-changes", "2", *QUICK)
    record = strict_json(command("fit", "cases.csv", "--json", "--save", "saved.json", *flags)[1])
    result = gpuinar.load("saved.json")
    assert (record["changes"][0]["p_value"],) == result.p_values(19) == (0.05,)
    assert [step["label"] for step in record["forecast"]] == ["2006-09", "2006-10"]
    assert [step["high"] for step in record["forecast"]] == result.forecast(2).high.tolist()
    assert record["diagnostics"]["ljung_box_p"] == result.diagnostics(lags=5).ljung_box_p
    assert [len(entry["change_points"]) for entry in record["path"]] == [0, 1, 2]
    text = command("fit", "cases.csv", *flags)[1]
    assert all(part in text for part in ("p = 0.05", "2006-10", "Ljung-Box", "Above the best"))
    assert len(table(command("show", "saved.json", "--csv", "--forecast", "3")[1])) == 3
    residuals = table(command("show", "saved.json", "--csv", "diagnostics")[1])
    assert [int(row["count"]) for row in residuals] == COUNTS.tolist()


def test_a_further_answer_that_fails_spares_the_fit(command):
    status, out, err = command("fit", "cases.csv", "--json", "--lags", "500", *QUICK)
    assert (status, strict_json(out)["change_points"]) == (2, [40])
    assert "--lags must be" in err


def test_the_models_flags_reach_the_fit(command):
    flags = "--model plain --season 12 --season 5,7 --trend --variance poisson --spikes off --changes level"
    command("fit", "cases.csv", "--save", "saved.json", *flags.split(), *QUICK)
    options = gpuinar.load("saved.json").options
    assert (options.model, options.season, options.trend) == ("plain", (5, 7, 12), True)
    assert (options.variance, options.spikes, options.changes) == ("poisson", False, "level")


def test_rows_after_the_last_count_give_a_forecast_its_exposure(command):
    people = np.append(np.repeat([100.0, 750], 40), [750, 1500])
    months = pd.period_range("2000-01", periods=82, freq="M")
    pd.DataFrame({"month": months, "cases": [*COUNTS, "", ""], "people": people}).to_csv(
        "rates.csv", index=False
    )
    arguments = ("fit", "rates.csv", "--exposure", "people", "--season", "none", "--json", *QUICK)
    record = strict_json(command(*arguments, "--forecast", "2", "--save", "saved.json")[1])
    first, second = record["forecast"]
    assert (record["change_points"], first["label"]) == ([], "2006-09")
    assert (first["mean"], second["mean"]) == pytest.approx((15, 30), rel=0.15)
    assert "End the file with 3 rows" in command(*arguments, "--forecast", "3")[2]
    assert "gpuinar fit --forecast" in command("show", "saved.json", "--forecast", "1")[2]


def test_a_warning_names_flags_wherever_it_goes(command):
    np.savetxt("ramp.txt", np.arange(1, 81) * 10, fmt="%d")
    arguments = ("fit", "ramp.txt", "--model", "plain", "--n-changes", "0", "--quiet", *QUICK)
    (_, out, err), notes = command(*arguments), strict_json(command(*arguments, "--json")[1])["notes"]
    for text in (out, err, " ".join(notes)):
        assert " ".join(text.split()).count("--changes level --max-order 0") == 1


def test_csv_is_utf_8_whatever_the_terminal(monkeypatch):
    pd.DataFrame({"Ærø": COUNTS}).to_csv("island.csv", index=False)
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    main(["fit", "island.csv", "--csv", *QUICK])
    assert "\nÆrø,0," in stream.buffer.getvalue().decode("utf-8").replace("\r", "")


def test_workers_get_the_series(command, monkeypatch):
    class Counting(ThreadPoolExecutor):
        def submit(self, *arguments, **options):
            submitted.append(arguments)
            return super().submit(*arguments, **options)

    submitted, arguments = [], ("fit", "sites.csv", "--group", "site", "--json", *QUICK)
    alone = command(*arguments)
    monkeypatch.setattr("gpuinar.engine.clusters.open_executor", lambda workers, **_: Counting(workers))
    assert command(*arguments, "--workers", "2") == alone
    assert submitted


def test_the_readme_shows_what_its_command_prints(command):
    readme = (Path(__file__).resolve().parents[2] / "README.md").read_text("utf-8")
    shown = readme.partition("```text\n")[2].partition("```")[0]
    assert "At 1983-0" in shown
    assert command("fit", "--example", "seatbelts")[1].startswith(shown)


def test_example(command):
    assert strict_json(command("fit", "--example", "coal", "--json", *QUICK)[1])["total"] == 191


@pytest.mark.parametrize(
    "flags", ["--log --adjusted", "--plot-kind forecast --forecast 3", "--plot-kind path"]
)
def test_a_plot_goes_to_a_folder_that_is_made_for_it(command, tmp_path, flags):
    assert command("fit", "cases.csv", "--plot", "new/plots/fit.png", *flags.split(), *QUICK)[0] == 0
    assert (tmp_path / "new/plots/fit.png").read_bytes().startswith(b"\x89PNG")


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
        ("fit cases.csv --dispersion nan", "--dispersion must be"),
        ("fit cases.csv --max-order 99", "--max-order must be"),
        ("fit cases.csv --replace x", "TEXT=COUNT"),
        ("fit cases.csv --json --csv", "not allowed"),
        ("fit cases.csv --example coal", "takes no file"),
        ("fit --example tea", "'coal'"),
        ("fit cases.csv --save cases.csv", "overwrite the input"),
        ("fit cases.csv --save cases.csv/saved.json", "is a file"),
        ("fit cases.csv --min-order 3 --max-order 2", "--min-order (3) must not exceed --max-order (2)"),
        ("fit cases.csv --n-changes 90", "--n-changes 90 cannot fit"),
        ("fit cases.csv --feedback --changes level", "--feedback gives"),
        ("fit cases.csv --season 1", "at least 2 steps"),
        ("fit cases.csv --season none --season 12", "Keep one"),
        ("fit cases.csv --spikes 3", "auto, on or off"),
        ("fit absent.csv --forecast 0", "--forecast must be"),
        ("fit absent.csv --level 95", "--level must be"),
        ("fit absent.csv --replicates 2", "--replicates must be"),
        ("fit cases.csv --csv out.csv", "add > FILE"),
        ("fit cases.csv --csv forecast", "--forecast 12"),
        ("fit cases.csv --csv --path --forecast 3", "--csv forecast or --csv path"),
        ("fit cases.csv --log", "Add --plot"),
        ("show saved.json --csv path", "gpuinar fit --path"),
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
    assert 'pip install "matplotlib' in command("fit", "absent.csv", "--plot", "fit.png")[2]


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
def test_ctrl_c(command, monkeypatch, request, interrupt):
    # A shell starts a background job with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.setattr("gpuinar.data.reader.steps.read", interrupt)
    assert command("fit", "cases.csv") == (130, "", "\ngpuinar: interrupted.\n")


def test_version(command):
    assert command("--version") == (0, f"gpuinar {gpuinar.__version__}\n", "")


def test_a_refusal_of_the_data_does_not_load_jax():
    Path("huge.csv").write_text("n\n" + "3\n5\n" * 20 + "99999999999999\n")
    script = "import sys, gpuinar.cli as c; [c.main(['fit', f]) for f in ('sites.csv', 'huge.csv')]; "
    script += "sys.exit('jax' in sys.modules)"
    errors = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stderr
    assert errors.count("gpuinar: error") == 2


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
