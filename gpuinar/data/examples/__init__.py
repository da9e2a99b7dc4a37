"""Small real series, for trying the library out."""

from __future__ import annotations

from importlib.resources import files

from gpuinar.common import one_of, pd

NAMES = ("coal", "christenings", "seatbelts")


def example(name: str = "coal") -> pd.Series:
    """A real count series, indexed by year or by month.

    "coal": explosions in British coal mines that killed ten or more, 1851 to March 1962 (Jarrett 1979,
    Biometrika 66). Counted by year from the dates in the R package boot, by Angelo Canty and Brian Ripley,
    whose licence is "Unlimited".

    "christenings": christenings in London, 1629 to 1710 (Arbuthnot 1710, Philosophical Transactions; in
    the public domain). Boys and girls summed, from the transcription in the R package HistData.

    "seatbelts": car drivers killed or seriously injured in Great Britain, by month, 1975 to 1984. Wearing a
    belt became compulsory on 31 January 1983. Official road statistics (Harvey & Durbin 1986), as given by
    Brockwell & Davis (2016) and distributed in statsmodels under the BSD 3-Clause licence.

    >>> int(example("coal").sum())
    191
    """
    one_of("The example's name", name, NAMES)
    with files(__name__).joinpath(f"{name}.csv").open() as file:
        series = pd.read_csv(file, index_col=0).iloc[:, 0]
    return series.set_axis(pd.PeriodIndex(series.index, freq="M")) if series.index.name == "month" else series
