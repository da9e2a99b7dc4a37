import numpy as np
import pandas as pd
import pytest

import gpuinar
from gpuinar.cli import main
from gpuinar.engine import launch


@pytest.mark.cpu
@pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
def test_other_series_of_the_size_then_compile_nothing(monkeypatch, compilations):
    monkeypatch.setattr(launch, "_slots", {})
    gpuinar.precompile(250, path=True)
    assert compilations
    compilations.clear()
    weeks = pd.Series(np.random.default_rng(3).poisson(30, 200), pd.date_range("2020", periods=200, freq="W"))
    for counts in (gpuinar.example("coal"), gpuinar.example("seatbelts"), weeks):
        gpuinar.fit(counts).summary()
        gpuinar.path(counts)
    gpuinar.fit_many([weeks, weeks[:60]])
    gpuinar.monitor(weeks, since=-8)
    gpuinar.impact(weeks, 170)
    assert compilations == []


@pytest.mark.parametrize("lengths", [[], 0, "many", [100, 2.5], 10**9])
def test_bad_lengths_are_refused(lengths):
    with pytest.raises(gpuinar.OptionError, match="lengths"):
        gpuinar.precompile(lengths)


def test_the_command_says_where_the_code_went_or_that_it_would_be_lost(capsys):
    assert main(["precompile", "100"]) == 0 and " MB" in capsys.readouterr().out
    assert (
        main(["precompile", "100", "--no-cache"]) == 2 and "nothing would be kept" in capsys.readouterr().err
    )


@pytest.mark.parametrize("flags", ["--holidays US", "--season 365.25", "--season 7,365.25"])
def test_it_takes_the_options_that_fits_are_made_with(flags):
    assert main(["precompile", "100", *flags.split()]) == 0
